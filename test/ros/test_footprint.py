"""What a running graph loads."""

import subprocess
import sys

_UAV_GRAPH = """
import sys
from shm_fusion.ros.run import live
from shm_fusion.ros.executables import node_type
for name in "arduino_driver camera_driver vision platform laser limits recorder".split():
    node_type(name)
print(*sys.modules)
"""


def test_the_uav_graph_loads_no_library_that_it_does_not_use(ros):
    loaded = subprocess.check_output([sys.executable, "-c", _UAV_GRAPH], text=True).split()
    unused = {"av", "plotly", "polars", "pyubx2", "rich", "rosbags", "scipy.optimize"}
    assert not unused.intersection(loaded)
