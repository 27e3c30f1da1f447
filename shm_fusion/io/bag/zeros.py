"""The zeros that were set during a recording, as `Samples` of one row on the topic `zeros`."""

from pathlib import Path
from typing import Any

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.rig import SENSORS
from shm_fusion.core.settings.zero import Zero
from shm_fusion.io.bag.files import find_files, is_bag
from shm_fusion.io.kept_zero import without_overruled_rest
from shm_fusion.io.locator import split_source

Origin = tuple[float, float, float]

_ORIGIN = {"latitude": "deg", "longitude": "deg", "height": "m"}


def zero_columns(zero: Zero, origin: Origin | None) -> list[tuple[str, str, float, float]]:
    """The name, unit, value and sigma of each channel. The message's stamp is `zero.start`."""
    sigma = zero.sigma or [0.0] * len(zero.offset)
    return [
        ("duration", "s", zero.end - zero.start, 0.0),
        *((f"offset{c + 1}", "m", value, sigma[c]) for c, value in enumerate(zero.offset)),
        *(
            (*field, value, 0.0)
            for field, value in zip(_ORIGIN.items(), origin or (), strict=False)
        ),
    ]


def zero_of(message: Any) -> tuple[Zero, Origin | None]:
    """What `zero_columns` was given."""
    start_s = message.header.stamp.sec + message.header.stamp.nanosec / NS_PER_S
    values = dict(zip(message.name, map(float, message.values), strict=True))
    offsets = [c for c, name in enumerate(message.name) if name.startswith("offset")]
    zero = Zero(
        start=start_s,
        end=start_s + values["duration"],
        offset=tuple(float(message.values[c]) for c in offsets),
        sigma=tuple(float(message.sigma[c]) for c in offsets),
    )
    if "latitude" not in values:
        return zero, None
    return zero, (values["latitude"], values["longitude"], values["height"])


def with_recorded_zeros(rig: Rig) -> Rig:
    """The rig of an offline job or a replay: with its bag's zeros, unless it lists its own."""
    sources = [split_source(text) for key in SENSORS if (text := rig.sensor(key).source)]
    bag = next((source for source in sources if is_bag(source[0])), None)
    if bag and "history" not in rig.zero.model_fields_set and (found := _recorded(*bag)):
        rig = rig.updated({"zero.history": [zero.model_dump() for zero, _ in found]})
        if rig.gnss.origin is None and found[0][1]:
            rig = rig.updated({"gnss.origin": found[0][1]})
    rig = without_overruled_rest(rig)
    return rig.updated({"zero.keep": None}) if rig.zero.keep else rig


def _recorded(path: Path, selector: str) -> list[tuple[Zero, Origin | None]]:
    from shm_fusion.io.bag.reader import open_bag

    declared = find_files(path).declared
    if declared and not any(name.endswith(f"/{topics.ZEROS}") for name in declared):
        return []
    # In a bag of several rigs, a sensor on its usual topic shows which namespace is meant.
    sensor = "/" + selector.partition(":")[0].strip("/")
    namespace, usual, _ = sensor.rpartition("/sensors/")
    with open_bag(path) as bag:
        names = [
            topic.name
            for topic in bag.topics.values()
            if topic.msgtype == "shm_fusion/msg/Samples"
            and topic.name.endswith(f"/{topics.ZEROS}")
            and (not usual or topic.name == f"{namespace}/{topics.ZEROS}")
        ]
        if len(names) != 1:
            return []
        found = list(dict.fromkeys(zero_of(bag.decode(m)) for m in bag.messages(names)))
    # A node that restarts announces the kept zero again.
    return [each for n, each in enumerate(found) if n == 0 or each[0].end > each[0].start]
