"""The packages in the wheel. pyproject.toml has the metadata; colcon builds with CMakeLists.txt."""

from setuptools import find_namespace_packages, setup

setup(
    # The example rigs stay in config/, where ROS users look, and go into the wheel from there.
    packages=[*find_namespace_packages(include=["shm_fusion*"]), "shm_fusion.config"],
    package_dir={"shm_fusion": "shm_fusion", "shm_fusion.config": "config"},
)
