"""Modes under random forces: subspace identification, and a frequency averaged as it needs."""
