"""From a file's columns to a sensor's channels: which ones, their unit and their time."""
