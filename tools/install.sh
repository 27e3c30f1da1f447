#!/bin/sh
# Make .venv with pinned versions, and with ROS 2 where there is a way to have it.
set -eu

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv

# Python 3.10 is ROS 2 Humble's, whose binaries need NumPy 1.
pins=requirements/pins.txt
if .venv/bin/python -c 'import sys; sys.exit(sys.version_info >= (3, 11))'; then
    pins=requirements/pins-py310.txt
fi

install() {
    .venv/bin/python -m pip install --quiet --constraint "$pins" "$@"
}

install --editable '.[formats,station,dev]'

if [ -n "${ROS_DISTRO:-}" ] && [ -n "${AMENT_PREFIX_PATH:-}" ]; then
    echo "Using the sourced ROS 2 $ROS_DISTRO."
    install catkin-pkg 'empy<4' lark # its message generators run in this environment
elif ! install --requirement requirements/ros.txt; then
    echo "The ROS 2 wheels do not install here and no ROS is sourced: going on offline."
    echo "Every command works but live and replay. For those, source ROS and run: make -B setup"
fi
