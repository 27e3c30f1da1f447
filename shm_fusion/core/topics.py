"""The names of the ROS topics, relative to the graph's namespace. Bags use the same names."""

SENSORS = {
    "accel": "sensors/accel",
    "displacement": "sensors/displacement",
    "velocity": "sensors/velocity",
    "gnss": "sensors/gnss",
    "imu": "sensors/imu",
    "laser": "sensors/laser",
    "camera": "camera/image_raw",
}
CAMERA_INFO = "camera/camera_info"
CAMERA_POSE = "camera/pose"
ANNOTATED = "camera/annotated"
TRACKS = "tracks"
PLATFORM = "platform"
DISPLACEMENT = "displacement"
MODES = "modes"
EVENTS = "events"
ZERO = "zero"  # a service
ZEROS = "zeros"
MARKERS = "markers"
DIAGNOSTICS = "/diagnostics"

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


def camera_info_beside(frames: str) -> str | None:
    """The topic of the frames' calibration. Rectified ones lack the distortion that it states."""
    parent, slash, name = frames.removesuffix("/compressed").rpartition("/")
    return None if "rect" in name else f"{parent}{slash}camera_info"
