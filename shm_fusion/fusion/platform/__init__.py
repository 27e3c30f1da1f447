"""A moving platform's motion from an IMU and camera poses: see docs/methods/platform.md."""
