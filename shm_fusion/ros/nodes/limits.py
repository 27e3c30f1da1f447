"""The rig's limits: Displacement and ModalState in, LimitEvent out."""

from functools import partial
from typing import Any

import numpy as np

from shm_fusion.analysis.limits import LONGEST_STEP_S, DisplacementLimits, Event, FrequencyLimits
from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.msg import LimitEvent
from shm_fusion.ros import graph
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.health import ERROR, OK, WARN, Status
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.ports import Input

# By topic: the message type, its fields with the values and their sigma, and the monitor.
_WATCHED: dict[str, tuple[str, str, str, type[DisplacementLimits | FrequencyLimits]]] = {
    topics.DISPLACEMENT: ("Displacement", "displacement", "sigma", DisplacementLimits),
    topics.MODES: ("ModalState", "frequency", "frequency_sigma", FrequencyLimits),
}


class LimitsNode(EstimatorNode):
    def __init__(self, name: str = "limits", **options: Any) -> None:
        super().__init__(name, **options)
        limits = self.rig.limits
        self._events = self.output(LimitEvent, topics.EVENTS)
        self._monitors: dict[str, DisplacementLimits | FrequencyLimits] = {}
        self._names: dict[str, list[str]] = {}
        self._reset_counts: dict[str, int] = {}
        wanted = [topics.DISPLACEMENT] * bool(limits.displacement or limits.peak_to_peak)
        for topic in wanted + [topics.MODES] * bool(limits.frequency_shift):
            types = [f"shm_fusion/msg/{_WATCHED[topic][0]}"]
            self.inputs[topic] = Input(self, topic, topic, partial(self._check, topic), types)
        if limits.frequency_shift and graph.zero_node(self.rig) == "modal":
            Link(self, topics.ZEROS, self._new_references, expected=False)
        self.watch("filter", self._limit_status)

    def _new_references(self, message: Any) -> None:
        if isinstance(monitor := self._monitors.get(topics.MODES), FrequencyLimits):
            monitor.zero()

    def _check(self, topic: str, message: Any) -> None:
        _, value_field, sigma_field, monitor_type = _WATCHED[topic]
        values, sigma = getattr(message, value_field), getattr(message, sigma_field)
        if not len(message.name) == len(message.valid) == len(values) == len(sigma):
            raise InputError(f"A message on {topic} has arrays of different lengths.")
        if self._names.get(topic) != message.name:
            earlier, names = self._monitors.get(topic), self._names.get(topic, [])
            self._monitors[topic] = new = monitor_type(self.rig.limits, message.name)
            self._names[topic] = list(message.name)
            grown = message.name[: len(names)] == names
            if grown and isinstance(new, FrequencyLimits) and isinstance(earlier, FrequencyLimits):
                new.continue_from(earlier)
        monitor = self._monitors[topic]
        if self._reset_counts.setdefault(topic, message.reset_count) != message.reset_count:
            self._reset_counts[topic] = message.reset_count
            monitor.restart()
        stamp_ns = np.array([header_stamp_ns(message)])
        known = np.where(message.valid, values, np.nan)
        self.inputs[topic].stamps.add(stamp_ns, np.nansum(known).reshape(1, 1))
        for event in monitor.push(stamp_ns, known[None], np.array([sigma])):
            self._publish(event)

    def _publish(self, event: Event) -> None:
        message = self._events.message
        message.onset = encode.time(event.onset_ns)
        for name in set(Event._fields) - {"stamp_ns", "onset_ns"}:
            setattr(message, name, getattr(event, name))
        self._events.send(event.stamp_ns)
        if self.logs_to_console:
            self.get_logger().warning(_sentence(event))

    def _limit_status(self) -> Status:
        exceeded = [
            _named(alarm.quantity, channel)
            for monitor in self._monitors.values()
            for alarm in monitor.alarms
            for channel in alarm.exceeded
        ]
        unknown = [text for topic in self.inputs for text in self._unknown(topic)]
        values = {
            "exceeded": len(exceeded),
            "unknown": len(unknown),
            "age_s": max((port.silence_s for port in self.inputs.values()), default=0.0),
            "published": self._events.sent,
        }
        texts = [f"over the limit: {', '.join(exceeded)}"] * bool(exceeded)
        texts += [f"unknown: {', '.join(unknown)}"] * bool(unknown)
        level = ERROR if exceeded else WARN if unknown else OK
        return Status(level, "; ".join(texts) or "within limits", values)

    def _unknown(self, topic: str) -> list[str]:
        """What cannot be judged on this topic, and why."""
        port = self.inputs[topic]
        if topic not in self._monitors:
            return [f"no {topic} yet"]
        if port.silence_s > max(LONGEST_STEP_S, 5 * port.stamps.period_s):
            return [f"the last {topic} is {port.silence_s:.0f} s old"]
        return [
            f"{_named(alarm.quantity, channel)} is lost or too uncertain"
            for alarm in self._monitors[topic].alarms
            for channel in alarm.unknown
        ]


def _named(quantity: str, channel: str) -> str:
    return quantity if channel == "displacement" else f"{quantity} of {channel}"


def _sentence(event: Event) -> str:
    scale, unit = (1e3, "mm") if event.unit == "m" else (100, "%")
    return (
        f"{_named(event.quantity, event.channel)} is "
        f"{'over' if event.exceeded else 'back within'} its "
        f"limit of {scale * event.limit:.4g} {unit}: {scale * event.value:+.4g} {unit}, with a "
        f"peak of {scale * event.peak:+.4g} {unit}."
    )
