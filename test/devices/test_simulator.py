from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from benchmarks.wire import until
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.io.rig.file import load_rig
from shm_fusion.jobs.simulate import scenario_named
from shm_fusion.ros import graph
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.drivers.simulator import Simulator
from shm_fusion.ros.run.session import open_session

CONFIG = Path(__file__).parents[2] / "config"


def first_messages(rig, name):
    with open_session(private=True) as session:
        simulator = session.add(Simulator, rig=rig, parameters={"scenario": name})
        listener = session.add(RigNode, "listener", rig=rig)
        heard = {key: [] for key in graph.sensors(rig)}
        for key, messages in heard.items():
            Link(listener, graph.feed(rig, key).topic, messages.append)
        until(lambda: min(map(len, heard.values())) >= 3, wait=session.spin_once)
        return heard, simulator.differences


@pytest.mark.parametrize("name", ["uav", "frame", "gnss", "geophone", "beam"])
def test_each_shipped_rig_gets_its_scenario(name):
    heard, differences = first_messages(graph.simulated(load_rig(CONFIG / f"{name}.yaml")), name)
    assert differences == []
    scenario = scenario_named(name, 0)
    starts_ns = set()
    for key, messages in heard.items():
        if key == "camera":
            stamp_ns, image = next(scenario.footage.frames())
            assert bytes(messages[0].data) == image.tobytes()
        else:
            stamp_ns, values = scenario.sensors[key].stamp_ns[0], scenario.sensors[key].values
            if key == "gnss":
                assert messages[2].altitude - 100 == pytest.approx(values[2, 0], abs=1e-6)
            elif key == "imu":
                assert messages[2].angular_velocity.z == values[2, 5]
            elif key == "laser":
                assert messages[2].range == pytest.approx(values[2, 0], abs=1e-6)
            else:
                sent = np.concatenate([message.values for message in messages])
                assert (sent == values.ravel()[: len(sent)]).all()
        starts_ns.add(header_stamp_ns(messages[0]) - stamp_ns)
    assert len(starts_ns) == 1


def test_a_rig_without_a_board_gets_poses_and_hears_of_its_other_mounting():
    rig = Rig(imu={"source": "."}, camera={"source": ".", "rpy_deg": [180, 0, -90]})
    heard, differences = first_messages(rig, "uav")
    assert heard["camera"][0].pose.pose.position.z == pytest.approx(-0.65, abs=0.05)
    assert any(text.startswith("camera.position is") for text in differences)


def test_a_scenario_for_another_rig_is_refused():
    with pytest.raises(InputError, match="has gnss, which the scenario geophone does not"):
        first_messages(load_rig(CONFIG / "gnss.yaml"), "geophone")
