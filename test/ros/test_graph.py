from pathlib import Path

import pytest

from shm_fusion.core.errors import InputError
from shm_fusion.io.rig.file import load_rig
from shm_fusion.ros import graph
from shm_fusion.ros.base.parameters import parameters_of, rig_from

CONFIG = Path(__file__).parents[2] / "config"
SHIPPED = {
    "uav": "imu_laser_driver camera_driver vision platform laser limits",
    "hover": "imu_laser_driver camera_driver vision platform laser limits",
    "frame": "accel_driver camera_driver vision fusion limits",
    "gnss": "accel_driver gnss_driver fusion limits",
    "geophone": "accel_velocity_driver fusion limits",
    "beam": "modal limits",
}


def rig_of(*keys, **sections):
    return load_rig({key: {"topic": f"/{key}_in"} for key in keys} | sections)


@pytest.mark.parametrize("name", SHIPPED)
def test_each_shipped_rig_has_its_graph_and_a_launch_file(name):
    rig = load_rig(CONFIG / f"{name}.yaml")
    assert [spec.name for spec in graph.graph(rig)] == SHIPPED[name].split()
    assert f'"{name}.yaml"' in (CONFIG.parent / "launch" / f"{name}.launch.py").read_text()


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_rig_survives_as_ros_parameters(path):
    rig = load_rig(path)
    assert rig_from(parameters_of(rig)) == rig


@pytest.mark.parametrize(
    ("rig", "nodes"),
    [
        (rig_of("accel"), "fusion"),
        (rig_of("accel", modal={"frequencies": []}), "modal"),
        (rig_of("accel", "gnss", modal={"frequencies": []}), "fusion modal"),
        (rig_of("velocity"), "modal"),
        (rig_of("camera"), "vision"),
        (rig_of("imu", "camera"), "platform"),
    ],
)
def test_the_sensors_decide_the_nodes(rig, nodes):
    assert graph.estimators(rig) == nodes.split()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ((), "no sensor"),
        (("gnss",), "nothing to estimate"),
        (("imu", "laser"), "has no camera"),
        (("imu", "camera", "accel"), "two rigs"),
        (("accel", "camera", "displacement"), "both camera and displacement"),
    ],
)
def test_a_rig_that_gives_no_graph_says_why(keys, words):
    with pytest.raises(InputError, match=words):
        graph.graph(rig_of(*keys))


@pytest.mark.parametrize(
    ("sensor", "feed"),
    [
        ({"topic": "/imu/data:az"}, ("/imu/data", "az")),
        ({"source": "/data/run_1:/imu/data"}, ("/imu/data", "")),
        ({"source": "run.mcap:/imu:ax,ay"}, ("/imu", "ax,ay")),
        ({"source": "/data/accel.csv:2"}, ("sensors/accel", "")),
        ({"source": str(CONFIG)}, ("sensors/accel", "")),
    ],
)
def test_where_a_sensor_is_heard(sensor, feed):
    assert graph.feed(load_rig({"accel": sensor}), "accel") == feed
