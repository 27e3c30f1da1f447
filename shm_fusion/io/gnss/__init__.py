"""GNSS logs and solutions."""
