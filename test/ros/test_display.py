"""TF and markers, against the geometry of the rig."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shm_fusion.io.rig.file import load_rig

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
pytest.importorskip("tf2_msgs.msg", reason="run `make setup` again")
pytest.importorskip("visualization_msgs.msg", reason="run `make setup` again")
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.executables import node_type

CAMERA = {"position": [0.25, 0, -0.05], "rpy_deg": [170, 10, -80]}
LASER = {"position": [0.5, 0.02, 0], "direction": [2, 1, -2]}


def placed(transform, point):
    t, q = transform.transform.translation, transform.transform.rotation
    return Rotation.from_quat([q.x, q.y, q.z, q.w]).apply(point) + np.array([t.x, t.y, t.z])


def test_the_frames_and_markers_show_the_spot_and_the_displacement(session):
    rig = load_rig({"camera": CAMERA, "laser": LASER})
    platform, laser = (session.add(node_type(name), rig=rig) for name in ("platform", "laser"))
    viewer, fixed, moving, drawn = session.add(RigNode, "viewer"), [], [], []
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    viewer.create_subscription(TFMessage, "tf_static", fixed.append, latched)
    viewer.create_subscription(TFMessage, "tf", moving.append, 9)
    viewer.create_subscription(MarkerArray, "markers", drawn.append, 9)
    odometry, result = platform.outputs[0], laser.outputs[0]
    odometry.message.pose.pose.position.z, laser._range_m = 0.8, 3.0
    message = result.message
    message.name, message.valid, message.displacement, message.sigma = ["a"], [True], [0.01], [1e-4]
    odometry.send(1)
    result.send(1)
    session.until(lambda: fixed and moving and drawn)

    (imu,), frames = moving[0].transforms, {t.child_frame_id: t for t in fixed[0].transforms}
    assert (imu.header.frame_id, imu.child_frame_id) == ("board", "imu")
    axis = Rotation.from_euler("xyz", CAMERA["rpy_deg"], degrees=True).apply([1, 2, 3])
    assert placed(frames["camera_optical"], [1, 2, 3]) == pytest.approx(axis + CAMERA["position"])
    _, arrow, label = drawn[0].markers
    base, tip = (placed(imu, placed(frames["laser"], [p.x, p.y, p.z])) for p in arrow.points)
    assert base == pytest.approx([2.5, 1.02, -1.2])
    assert base - tip == pytest.approx(0.2 * np.array(LASER["direction"]) / 3)
    assert "+10.00mm" in label.text
