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
RECTIFIED = "camera/image_rect"
CAMERA_INFO = "camera/camera_info"
CAMERA_POSE = "camera/pose"
ANNOTATED = "camera/annotated"
TRACKS = "tracks"
PLATFORM = "platform"
DISPLACEMENT = "displacement"
MODES = "modes"
EVENTS = "events"
ZERO = "zero"  # a service
PICTURE, TRY_REGIONS = "camera/_picture", "camera/_try_regions"  # hidden services, for the page
ZEROS = "zeros"
MARKERS = "markers"
DIAGNOSTICS = "/diagnostics"

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


def camera_info_beside(frames: str) -> str:
    """The topic of the frames' calibration."""
    parent, slash, _ = frames.removesuffix("/compressed").rpartition("/")
    return f"{parent}{slash}camera_info"


def is_rectified(frames: str) -> bool:
    """By the names that image_proc and camera drivers give, such as `image_rect_color`."""
    name = frames.removesuffix("/compressed").rpartition("/")[2]
    return any(word.startswith("rect") for word in name.split("_"))
