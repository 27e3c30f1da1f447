"""A UAV without a board: its camera follows the ground."""

from shm_fusion.ros.launching import live_description


def generate_launch_description():
    return live_description("hover.yaml")
