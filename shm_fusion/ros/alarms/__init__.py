"""Alarms to people: what is one, when it goes out, and how."""
