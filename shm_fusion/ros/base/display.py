"""TF and markers, for RViz and Foxglove. They are made only while something subscribes.

Where tf2_msgs or visualization_msgs is not installed, that part is left out.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from transforms3d.euler import euler2quat

from shm_fusion.core import topics
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.odometry import CAMERA_FRAME, IMU_FRAME, LASER_FRAME
from shm_fusion.ros.base.ports import EstimateOutput

STRUCTURE_FRAME = "structure"  # of a fixed rig: the channels stand side by side, and move along z
MAGNIFICATION = 20
_TF_PERIOD_S, _MARKER_PERIOD_S = 0.05, 0.1
_SPACING_M = 1.0
_LIFETIME_S = 1  # so that an old value leaves the view


def broadcast_frames(node: RigNode, odometry: EstimateOutput) -> None:
    """The IMU in the board's frame, and the camera and the laser in the IMU's."""
    if (kind := _installed("tf2_msgs", "TFMessage")) is None:
        return
    camera, laser = node.rig.camera, node.rig.laser
    x, y, z = laser.direction  # a Range is along its frame's x
    beam_rad = (0.0, -np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    mounted = [
        _mounting(CAMERA_FRAME, camera.position, np.radians(camera.rpy_deg)),
        _mounting(LASER_FRAME, laser.position, beam_rad),
    ]
    node.create_publisher(kind, "tf_static", latched).publish(kind(transforms=mounted))

    def moving(latest: Any) -> Any:
        transform = TransformStamped(header=latest.header, child_frame_id=latest.child_frame_id)
        place, pose = transform.transform.translation, latest.pose.pose
        place.x, place.y, place.z = pose.position.x, pose.position.y, pose.position.z
        transform.transform.rotation = pose.orientation
        return kind(transforms=[transform])

    _while_watched(node, node.create_publisher(kind, "tf", 100), _TF_PERIOD_S, odometry, moving)


def show_displacement(
    node: RigNode, displacement: EstimateOutput, range_m: Callable[[], float] | None = None
) -> None:
    """An arrow and a label for each channel; with a laser's `range_m`, at its spot."""
    if (kind := _installed("visualization_msgs", "MarkerArray")) is None:
        return

    def draw(latest: Any) -> Any:
        markers = []
        for c in np.flatnonzero(latest.valid).tolist():
            moved_m = latest.displacement[c]
            frame, base, axis = STRUCTURE_FRAME, np.array([c * _SPACING_M, 0, 0]), (0, 0, 1)
            if range_m is not None:  # positive toward the platform
                frame, base, axis = LASER_FRAME, np.array([range_m(), 0, 0]), (-1, 0, 0)
            text = f"{latest.name[c]}\n{1e3 * moved_m:+.2f}mm\nsigma={1e3 * latest.sigma[c]:.2f}mm"
            parts = _markers(base, base + MAGNIFICATION * moved_m * np.array(axis), text)
            for marker in parts:
                marker.header.frame_id, marker.id, marker.frame_locked = frame, c, True
                marker.lifetime.sec = _LIFETIME_S
            markers += parts
        return kind(markers=markers)

    publisher = node.create_publisher(kind, topics.MARKERS, 1)
    _while_watched(node, publisher, _MARKER_PERIOD_S, displacement, draw)


def _while_watched(
    node: RigNode,
    publisher: Any,
    period_s: float,
    output: EstimateOutput,
    make: Callable[[Any], Any],
) -> None:
    shown = 0

    def publish() -> None:
        nonlocal shown
        if output.sent != shown and publisher.get_subscription_count():
            shown = output.sent
            publisher.publish(make(output.latest))

    node.every(period_s, publish)


def _markers(base: Any, tip: Any, text: str) -> list[Any]:
    kind = _installed("visualization_msgs", "Marker")
    spot = kind(ns="spot", type=kind.SPHERE)
    arrow = kind(ns="displacement", type=kind.ARROW, points=[_point(base), _point(tip)])
    label = kind(ns="label", type=kind.TEXT_VIEW_FACING, text=text)
    spot.pose.position, label.pose.position = _point(base), _point(base - (0, 0, 0.15))
    looks = [
        (spot, (0.03, 0.03, 0.03), (0.9, 0.1, 0.1)),
        (arrow, (0.015, 0.04, 0.0), (0.1, 0.5, 0.9)),
        (label, (0.0, 0.0, 0.06), (1.0, 1.0, 1.0)),
    ]
    for marker, scale, colour in looks:
        marker.scale.x, marker.scale.y, marker.scale.z = scale
        marker.color.r, marker.color.g, marker.color.b, marker.color.a = (*colour, 1.0)
    return [spot, arrow, label]


def _point(xyz: Any) -> Any:
    return Point(**dict(zip("xyz", map(float, xyz), strict=True)))


def _mounting(frame: str, position_m: tuple[float, ...], rpy_rad: Any) -> Any:
    transform = TransformStamped(child_frame_id=frame)
    transform.header.frame_id = IMU_FRAME
    place, q = transform.transform.translation, transform.transform.rotation
    place.x, place.y, place.z = map(float, position_m)
    q.w, q.x, q.y, q.z = euler2quat(*rpy_rad).tolist()
    return transform


def _installed(package: str, name: str) -> Any:
    try:
        return getattr(import_module(f"{package}.msg"), name)
    except ImportError:
        return None
