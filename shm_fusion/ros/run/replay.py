"""`replay`: a bag through the ROS graph, as fast as the nodes can take it, with nothing dropped."""

import time
from pathlib import Path

from rich.console import Console
from rich.progress import track

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.bag.reader import open_bag
from shm_fusion.io.locator import split_source
from shm_fusion.io.rig.file import RigSource
from shm_fusion.jobs.arguments import Settings
from shm_fusion.jobs.result import Result, check_output
from shm_fusion.ros import graph
from shm_fusion.ros.bag.playback import Playback
from shm_fusion.ros.bag.topic_mapping import map_topics, rig_for
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.executables import node_type
from shm_fusion.ros.run.collector import Collector
from shm_fusion.ros.run.lockstep import Lockstep
from shm_fusion.ros.run.session import Session, open_session


def replay(
    bag: str | Path,
    *,
    rig: RigSource = None,
    settings: Settings = None,
    speed: float | None = None,
    output: Path,
    force: bool = False,
) -> dict[Path, Result]:
    """Write what the nodes estimate from this bag. `speed` holds it to a multiple of real time."""
    if speed is not None and not speed > 0:
        raise InputError(f"--speed is {speed:g}; it must be above 0. Leave it out for full speed.")
    path, selector = split_source(bag)
    if selector:
        raise InputError(f"Name the bag alone, and its topics in the rig: source: {bag}.")
    check_output(output, force=force)
    with open_bag(path) as opened:
        mapping = map_topics(opened, rig_for(path, rig, settings))
        inputs = {
            key: mapping.series(key) for key, played in mapping.sensors.items() if not played.frames
        }
        paced = speed is not None  # and so meant to be watched
        with open_session(namespace="replay", private=True, visible=paced) as session:
            if paced:
                print(f"The topics are under /{session.namespace}, on this machine.", flush=True)
            playback = Playback(session.add(RigNode, "player", rig=mapping.live), opened, mapping)
            names = graph.estimators(mapping.live)
            nodes = {name: session.add(node_type(name), rig=mapping.live) for name in names}
            collector = Collector(nodes, output, inputs)
            collector.check()
            lockstep = Lockstep(session, list(nodes.values()), playback.sent.__getitem__)
            _play(session, playback, lockstep, speed)
    return collector.write(mapping.offline, force=force)


def _play(session: Session, playback: Playback, lockstep: Lockstep, speed: float | None) -> None:
    console = Console(stderr=True)
    shown = {"console": console, "transient": True, "disable": not console.is_terminal}
    start_s, first_ns = time.monotonic(), None
    for item in track(playback.schedule(), "Replaying", playback.total, **shown):  # type: ignore[arg-type]
        if speed is not None:
            first_ns = item.due_ns if first_ns is None else first_ns
            session.spin(start_s + (item.due_ns - first_ns) / NS_PER_S / speed - time.monotonic())
        if session.stopped.is_set():
            raise KeyboardInterrupt
        playback.send(item)
        lockstep.catch_up()
    lockstep.flush()
