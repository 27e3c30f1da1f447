"""Each live graph on accelerated input, with every fault that sensors have."""

import heapq
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray

from benchmarks.endurance_inputs import GRAPHS, PERIOD_S
from benchmarks.harness import Figure, Note
from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.io.messages import Extractor, header_stamp_ns
from shm_fusion.io.rig.file import load_rig
from shm_fusion.ros import graph
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.ports import Input
from shm_fusion.ros.executables import node_type
from shm_fusion.ros.run.lockstep import Lockstep
from shm_fusion.ros.run.session import open_session

# Each fault, and the words by which the diagnostics may show it.
FAULTS = {
    "dropout": ("dropped", "gaps"),
    "nan": ("invalid", "missing", "lost"),
    "jump ahead": ("clock jumps",),
    "jump back": ("clock jumps",),
    "duplicate": ("duplicate",),
    "restart": ("starting",),  # at 30 s, when the UAV's structure rests: the laser needs a zero
    "late": ("late",),
}
_RARE = ("jump ahead", "jump back", "restart")  # they empty the filters, which would hide a leak
_RARE_EVERY = 15  # rounds
_CALM_S, _FAULT_EVERY_S = 10, 4
ROUND_S = 60  # a calm start, each fault once, and time to recover
_JUMP_NS = 100 * NS_PER_S
_EPOCH_NS = 1_800_000_000 * NS_PER_S
_MINUTES = 60
_DDS_PROFILE = Path(__file__).with_name("as_separate_processes.xml")


@dataclass
class Outcome:
    """What came out of one graph."""

    published: Counter = field(default_factory=Counter)
    nans: int = 0
    unexplained_steps_back: int = 0
    faults: int = 0
    unseen_faults: list = field(default_factory=list)
    silent_rounds: int = 0  # that ended without a fresh result
    memory_growth: float = 0.0  # from the end of the first round


def endure(name, seconds):
    """Run a graph through this many seconds' worth of input."""
    with open_session(private=True) as session:
        return _Run(session, name).through(seconds)


class _Run:
    def __init__(self, session, name):
        self._session, self._outcome = session, Outcome()
        settings, build = GRAPHS[name]
        self._rig = load_rig(settings)
        self._sent = Counter()
        self._feeds = build(session.add(RigNode, "sensors", rig=self._rig))
        for outlet, _ in self._feeds:
            outlet.publisher = Counting(outlet.publisher, self._sent)
        self._nodes = {
            name: session.add(node_type(name), rig=self._rig)
            for name in graph.estimators(self._rig)
        }
        self._judge = session.add(_Judge, self._outcome, list(self._nodes.values()), rig=self._rig)
        session.drain(0.3)  # until all are matched
        self._lockstep = self._new_lockstep()
        self._shift_ns = _EPOCH_NS
        self._fault, self._victim, self._spoilt = "", "", 0

    def through(self, seconds):
        outlets = {outlet.key: outlet for outlet, _ in self._feeds}
        stream = heapq.merge(*(_looped(s) for _, s in self._feeds), key=lambda s: s.stamp_ns)
        second, baseline = 0, math.nan
        for sample in stream:
            if sample.stamp_ns >= (second + 1) * NS_PER_S:
                second += 1
                self._each_second(second, list(outlets))
                baseline = _resident_bytes() if second == ROUND_S else baseline
                if second == seconds:
                    break
            for spoilt in self._spoil(sample._replace(stamp_ns=sample.stamp_ns + self._shift_ns)):
                before = self._sent.total()
                outlets[sample.sensor].put(spoilt)
                if self._sent.total() > before:
                    self._lockstep.catch_up()
        self._outcome.memory_growth = _resident_bytes() / baseline - 1
        return self._outcome

    def _each_second(self, second, sensors):
        self._lockstep.catch_up()
        self._judge.read_diagnostics(self._session, self._nodes.values())
        rounds, into = divmod(second, ROUND_S)
        slot, step = divmod(into - _CALM_S, _FAULT_EVERY_S)
        if into == 0:
            self._outcome.silent_rounds += not self._judge.is_fresh(
                second * NS_PER_S + self._shift_ns
            )
        if step == 2:
            self._victim = ""  # a dropout lasts two seconds
        if step == 0 and self._fault:
            if not self._judge.has_heard(FAULTS[self._fault]):
                self._outcome.unseen_faults.append((second, self._fault))
            self._fault = ""
        if step == 0 and 0 <= slot < len(FAULTS):
            self._begin(list(FAULTS)[slot], sensors[rounds % len(sensors)], rounds)

    def _begin(self, fault, victim, rounds):
        if fault in _RARE and rounds % _RARE_EVERY:
            return
        self._fault, self._victim, self._spoilt = fault, victim, 0
        self._outcome.faults += 1
        self._judge.texts.clear()
        if fault.startswith("jump"):
            self._shift_ns += _JUMP_NS if fault == "jump ahead" else -_JUMP_NS
            if fault == "jump back":
                self._judge.allow_step_back()
        elif fault == "restart":
            self._restart([n for n in self._nodes if n != "limits"][::-1], rounds // _RARE_EVERY)

    def _restart(self, names, turn):
        name = names[turn % len(names)]
        self._session.end(self._nodes[name])
        self._session.drain(0.02)
        self._nodes[name] = self._session.add(node_type(name), rig=self._rig)
        self._session.drain(0.3)  # until the new node is matched
        self._lockstep = self._new_lockstep()
        self._judge.allow_step_back()
        self._judge.read_diagnostics(self._session, self._nodes.values())

    def _new_lockstep(self):
        return Lockstep(self._session, [*self._nodes.values(), self._judge], self._sent.__getitem__)

    def _spoil(self, sample):
        if sample.sensor != self._victim:
            return [sample]
        self._spoilt += 1
        if self._fault == "dropout":
            return []
        if self._spoilt > 3:
            return [sample]
        late = sample._replace(stamp_ns=sample.stamp_ns - 510_300_000)  # between two stamps
        return {
            "nan": [sample._replace(value=_nan_like(sample.value))],
            "duplicate": [sample, sample],
            "late": [sample, late],
        }.get(self._fault, [sample])


class _Judge(EstimatorNode):
    """Listens to all that the graph publishes."""

    def __init__(self, outcome, nodes, **options):
        super().__init__("judge", **options)
        self.texts, self._outcome, self._reports = [], outcome, 0
        self._last_ns, self._allowed, self._resets = {}, set(), {}
        names = [output.publisher.topic_name for node in nodes for output in node.outputs]
        self._result = [name for name in names if not name.endswith(topics.EVENTS)][-1]
        for name in names:
            self.inputs[name] = Input(self, None, name, lambda m, name=name: self._judge(name, m))
        self.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, self._note, 100)

    def publish_diagnostics(self):
        """It has none of its own."""

    def read_diagnostics(self, session, nodes):
        expected = self._reports + len(nodes)
        for node in nodes:
            node.publish_diagnostics()
        while self._reports < expected:
            session.spin_once()

    def has_heard(self, words):
        return any(word in text for word in words for text in self.texts)

    def is_fresh(self, now_ns):
        return abs(now_ns - self._last_ns.get(self._result, 0)) < 2 * NS_PER_S

    def allow_step_back(self):
        self._allowed = set(self.inputs)

    def _note(self, message):
        if message.status and message.status[0].name.startswith(self.get_namespace()[1:]):
            self._reports += 1
            self.texts = self.texts[-200:] + [s.message for s in message.status if s.level != b"\0"]

    def _judge(self, topic, message):
        self._outcome.published[topic.rpartition("/")[2]] += 1
        self._outcome.nans += _has_nan(self.inputs[topic].link.msgtype, message)
        stamp_ns, resets = header_stamp_ns(message), getattr(message, "reset_count", None)
        if stamp_ns <= self._last_ns.get(topic, 0) and not topic.endswith(topics.EVENTS):
            marked = resets is None or resets != self._resets[topic] or resets == 0
            self._outcome.unexplained_steps_back += not (marked and topic in self._allowed)
            self._allowed.discard(topic)
        self._last_ns[topic], self._resets[topic] = stamp_ns, resets


class Counting:
    """A publisher that counts, as flow control needs."""

    def __init__(self, publisher, sent):
        self._publisher, self._sent, self._topic = publisher, sent, publisher.topic_name

    def publish(self, message):
        self._sent[self._topic] += 1
        self._publisher.publish(message)


def _looped(samples):
    for turn in count():
        for sample in samples:
            yield sample._replace(stamp_ns=sample.stamp_ns + turn * PERIOD_S * NS_PER_S)


def _nan_like(value):
    if isinstance(value, np.ndarray):
        return np.zeros_like(value)  # a black frame
    if hasattr(value, "latitude_deg"):
        return value._replace(latitude_deg=math.nan)
    return (math.nan,) * len(value)


def _has_nan(msgtype, message):
    if not msgtype.startswith("shm_fusion"):
        reading = Extractor(msgtype).read(message)
        return math.isnan(sum(reading.values))
    fields = message.get_fields_and_field_types()
    numbers = [getattr(message, name) for name, kind in fields.items() if "double" in kind]
    return any(math.isnan(sum(n) if hasattr(n, "__len__") else n) for n in numbers)


def _resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def _alone(name):
    """In a process of its own, so that the memory is this graph's alone."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        outcome = pool.submit(endure, name, 60 * _MINUTES).result()
    print(name, outcome, file=sys.stderr, flush=True)
    return outcome


def run() -> Iterator[Figure | Note]:
    os.environ["FASTDDS_DEFAULT_PROFILES_FILE"] = str(_DDS_PROFILE)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = dict(zip(GRAPHS, pool.map(_alone, GRAPHS), strict=True))
    for name, outcome in outcomes.items():
        what = f"{name} graph, {_MINUTES} simulated minutes with {outcome.faults} faults"
        breaches = outcome.nans + outcome.unexplained_steps_back + outcome.silent_rounds
        breaches += len(outcome.unseen_faults)
        yield Figure(f"{what}: memory growth", 100 * outcome.memory_growth, "%", at_most=5)
        yield Figure(
            f"{what}: breaches", breaches, "", at_most=0, beside=str(outcome) * bool(breaches)
        )
    yield Note(
        "Each minute, one sensor drops out for 2 s and sends NaN, duplicate and late samples. "
        "Every 15 minutes the clock jumps 100 s ahead and back, and a node is destroyed and made "
        "anew. A breach is a published NaN, a stamp that fails to rise without a reset, a fault "
        "that the diagnostics do not show, or a minute that ends without results. Memory is "
        "counted from the end of the first minute. The tests run the first minute."
    )
