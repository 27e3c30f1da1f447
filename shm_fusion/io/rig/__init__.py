"""Rig files and camera calibrations."""
