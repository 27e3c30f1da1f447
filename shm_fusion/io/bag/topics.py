"""A bag's topics as channels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core import topics as our_topics
from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.units import Quantity
from shm_fusion.io.bag.excerpt import messages_near
from shm_fusion.io.bag.reader import Bag, Topic
from shm_fusion.io.channels.roles import COVARIANCE
from shm_fusion.io.messages import Extractor, Field, Reading, as_channels, header_stamp_ns
from shm_fusion.io.recording import Channel, Clock, listing
from shm_fusion.io.stretch import TimeWindow

_POSES = ("PoseStamped", "PoseWithCovarianceStamped", "Odometry", "TransformStamped")
_TYPES_BY_KEY = {"imu": ("Imu",), "camera": _POSES, "gnss": ("NavSatFix",), "laser": ("Range",)}
_TYPES_BY_QUANTITY: dict[Quantity | None, tuple[str, ...]] = {
    "acceleration": ("Imu", "AccelStamped"),
    "displacement": ("Displacement", "Range", "PointStamped", *_POSES),
    "velocity": ("TwistStamped", "TwistWithCovarianceStamped", "Odometry"),
    None: ("Samples", "Imu", "Displacement"),
}
_MOST_FIELDS = 4096
_DATED_NS = 10**17  # a smaller stamp counts from a start, not from 1970
_NO_MEASUREMENT = re.compile(
    r"^(rcl_interfaces|rosgraph_msgs|diagnostic_msgs|tf2_msgs|rosbag2_interfaces|visualization_msgs)/"
    r"|/(Image|CompressedImage|CameraInfo|PointCloud2|LaserScan|LimitEvent)$"
)


def find_topic(bag: Bag, selector: str, key: str, quantity: Quantity | None) -> tuple[Topic, str]:
    """The topic and columns of `/topic`, `/topic:COLUMNS`, `/topic.field` or `/topic/field`."""
    name, _, columns = selector.partition(":")
    names = {topic.strip("/") for topic, details in bag.topics.items() if details.count}
    name = name.strip("/")
    if name and name not in names:
        parents = [topic for topic in names if re.match(rf"{re.escape(topic)}[./]", name)]
        if parents and not columns:
            parent = max(parents, key=len)
            return bag.pick_topic(parent), name[len(parent) + 1 :].replace("/", ".")
    if name:
        return bag.pick_topic(f"/{name}"), columns
    found = candidates(bag, key, quantity)
    if len(found) == 1 or len(names) == 1:
        return bag.pick_topic(found[0].name if found else None), columns
    return bag.pick_topic(None, {topic.msgtype for topic in found} or {"none"}), columns


def candidates(bag: Bag, key: str, quantity: Quantity | None) -> list[Topic]:
    """The topics that could be this sensor: those with our name for it, else by their type."""
    own = our_topics.SENSORS.get(key, our_topics.DISPLACEMENT)
    own = our_topics.CAMERA_POSE if key == "camera" else own
    filled = [topic for topic in bag.topics.values() if topic.count]
    kinds = _TYPES_BY_KEY.get(key) or _TYPES_BY_QUANTITY.get(quantity, _TYPES_BY_QUANTITY[None])
    ours = [topic for topic in filled if f"/{topic.name}".endswith(f"/{own}")]
    if key not in our_topics.SENSORS:  # `displacement` is the result; `sensors/displacement` is not
        ours = [topic for topic in ours if "sensors/" not in topic.name]
    return ours or [topic for topic in filled if topic.msgtype.rpartition("/")[2] in kinds]


def read_topic(bag: Bag, topic: Topic, window: TimeWindow | None = None) -> list[Channel]:
    """The topic's channels; InputError if it has none."""
    channels = _gather(bag, [topic], window)[topic.name]
    if not channels:
        problem = f"{bag.path}:{topic.name} ({topic.msgtype}) holds no numbers."
        raise InputError(" ".join([problem, *bag.warnings]))
    return channels


def read_all(bag: Bag, topics: Sequence[Topic], window: TimeWindow | None = None) -> list[Channel]:
    """The channels of all the topics that measure something, named `/topic:channel`."""
    wanted = [topic for topic in topics if not _NO_MEASUREMENT.search(topic.msgtype)]
    if unknown := [f"{t.name} ({t.msgtype})" for t in wanted if not bag.can_decode(t.name)]:
        bag.warnings.append(f"{bag.path} has no definition to read {listing(unknown)} with.")
    gathered = _gather(bag, [topic for topic in wanted if bag.can_decode(topic.name)], window)
    return [
        replace(channel, name=f"{topic}:{channel.name}")
        for topic, channels in gathered.items()
        for channel in channels
        if channel.name not in COVARIANCE
    ]


def _gather(
    bag: Bag, topics: Sequence[Topic], window: TimeWindow | None
) -> dict[str, list[Channel]]:
    gatherers = {topic.name: _Gatherer(topic) for topic in topics}
    for message in messages_near(bag, gatherers, window) if window else bag.messages(gatherers):
        gatherer = gatherers[message.topic]
        try:
            gatherer.add(bag.decode(message), message.time_ns)
        except InputError as error:
            if not bag.can_decode(message.topic):
                raise
            gatherer.spoil(str(error))
    return {name: g.channels(f"{bag.path}:{name}", bag.warnings) for name, g in gatherers.items()}


class _Run:
    """Messages that have the same fields: their rows and values, and those of any sigmas."""

    def __init__(self) -> None:
        self.values, self.sigma = (
            (out_of_core.DiskBuffer(), out_of_core.DiskBuffer()),
            (out_of_core.DiskBuffer(), out_of_core.DiskBuffer()),
        )


class _Gatherer:
    def __init__(self, topic: Topic) -> None:
        self._read = Extractor(topic.msgtype).read
        self._runs: dict[tuple[Field, ...], _Run] = {}
        self._stamp_ns = out_of_core.DiskBuffer()
        self._behind_s = 0.0
        self._messages = self._unstamped = self._spoilt = 0
        self._unstamped_rows, self._first_problem, self._has_header = (
            out_of_core.DiskBuffer(),
            "",
            False,
        )

    def spoil(self, problem: str) -> None:
        self._spoilt += 1
        self._first_problem = self._first_problem or problem

    def add(self, message: object, time_ns: int) -> None:
        try:
            reading = self._read(message)
        except (AttributeError, IndexError, TypeError):
            raise InputError("A message lacks fields that its type should have.") from None
        if len(reading.values) != len(reading.fields) * len(reading.offset_ns):
            raise InputError("A message's arrays differ in length.")
        stamp_ns = header_stamp_ns(message)
        self._has_header = hasattr(message, "header")
        self._messages += 1
        if min(stamp_ns, time_ns) > _DATED_NS:
            self._behind_s = (time_ns - stamp_ns) / 1e9
        offset_ns = np.asarray(reading.offset_ns, np.int64)
        rows = np.arange(len(self._stamp_ns), len(self._stamp_ns) + len(offset_ns))
        if not stamp_ns:
            self._unstamped += 1
            self._unstamped_rows.extend(np.column_stack([rows, np.full(len(rows), time_ns)]))
        self._stamp_ns.extend(stamp_ns + offset_ns)
        self._keep(reading, rows)

    def _keep(self, reading: Reading, rows: Ints) -> None:
        run = self._runs.get(reading.fields) or self._runs.setdefault(reading.fields, _Run())
        for (own_rows, kept), numbers in ((run.values, reading.values), (run.sigma, reading.sigma)):
            if numbers is not None:
                own_rows.extend(rows)
                kept.extend(np.asarray(numbers, np.float64))

    def channels(self, label: str, warnings: list[str]) -> list[Channel]:
        if self._spoilt:
            warnings.append(f"{label}: left out {self._spoilt} message(s). {self._first_problem}")
        fields = list(dict.fromkeys(field for run in self._runs for field in run))[:_MOST_FIELDS]
        if not fields:
            return []
        values = self._matrix(fields, "values")
        has_sigma = any(len(run.sigma[1]) for run in self._runs.values())
        sigma = self._matrix(fields, "sigma") if has_sigma else None
        return as_channels(fields, self._clock(label, warnings), values, sigma)

    def _matrix(self, fields: list[Field], part: str) -> Floats:
        matrix = out_of_core.full((len(self._stamp_ns), len(fields)), np.nan)
        columns = {field: column for column, field in enumerate(fields)}
        for own, run in self._runs.items():
            rows, numbers = (buffer.array() for buffer in getattr(run, part))
            if len(numbers):
                known = [i for i, field in enumerate(own) if field in columns]
                places, table = [columns[own[i]] for i in known], numbers.reshape(-1, len(own))
                for block in blocks.slices(len(rows)):
                    matrix[np.ix_(rows[block], places)] = table[block][:, known]
        return matrix

    def _clock(self, label: str, warnings: list[str]) -> Clock:
        stamp_ns = self._stamp_ns.array()
        rows, bag_ns = self._unstamped_rows.array().reshape(-1, 2).T
        if abs(self._behind_s) > 3600:
            warnings.append(
                f"{label}: the header stamps, which are used, are "
                f"{abs(self._behind_s) / 86_400:.3g} days "
                f"{'behind' if self._behind_s > 0 else 'ahead of'} the time of recording."
            )
        if self._unstamped == self._messages:
            stamp_ns += bag_ns
            why = "every header stamp is 0" if self._has_header else "the messages have no stamps"
            warnings.append(
                f"{label}: {why}, so the time of recording is used. It is later than the "
                "measurement, and less even."
            )
        # A clock that starts at zero, as in a simulation, gives one true stamp of 0.
        elif self._unstamped > 1 or (self._unstamped and blocks.median(stamp_ns) > _DATED_NS):
            fraction = out_of_core.zeros(stamp_ns.shape)
            fraction[rows] = np.nan
            return Clock(stamp_ns, fraction, "ns", "header.stamp")
        return Clock(stamp_ns, None, "ns", "header.stamp")
