"""`live`: the whole graph in one process."""

import math
import time
from pathlib import Path
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.jobs.result import Result, check_output
from shm_fusion.ros import graph
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.executables import node_type
from shm_fusion.ros.run.collector import Collector
from shm_fusion.ros.run.readout import readout
from shm_fusion.ros.run.session import Session, open_session
from shm_fusion.ros.run.warm_up import warm_up

_QUIET_S = 0.05
_PATIENCE_S = 2.0


def live(
    rig: Rig,
    *,
    record: Path | None = None,
    simulate: str | None = None,
    namespace: str | None = None,
    duration_s: float | None = None,
    output: Path | None = None,
    force: bool = False,
) -> dict[Path, Result]:
    """Run until Ctrl-C, SIGTERM or the end of the duration; then write the results, if asked."""
    if duration_s is not None and not duration_s > 0:
        raise InputError(f"--duration is {duration_s:g}; it must be above 0.")
    check_output(output, force=force)
    if simulate and not graph.sensors(rig):
        raise InputError(
            "--simulate stands in for a rig's sensors, and there is no rig. Add one, such as the "
            "example --rig config/uav.yaml with --simulate uav. `shm-fusion examples` writes it."
        )
    rig = graph.simulated(rig) if simulate else rig
    specs = graph.graph(rig, record=str(record or ""), simulate=simulate or "")
    warm_up((spec.executable for spec in specs), rig)
    with open_session(namespace=namespace, direct=True) as session:
        nodes = start(session, rig, specs)
        stages = {name: node for name, node in nodes.items() if isinstance(node, EstimatorNode)}
        collector = Collector(stages, output) if output else None
        with readout(nodes) as show:
            next(iter(stages.values())).every(show.period_s, show)
            session.spin(duration_s or math.inf)
        finish(session, nodes)
    for zero in filter(None, (stage.zero for stage in stages.values())):
        rig = zero.resolved(rig)
    results = collector.write(rig.updated({"causal": True}), force=force) if collector else {}
    if record and nodes["recorder"].failure:
        raise OSError(nodes["recorder"].failure)
    return results


def start(session: Session, rig: Rig, specs: list[graph.NodeSpec]) -> dict[str, Any]:
    """Create the nodes. The sources come last, so that no sample waits for a node to load."""
    listeners = (*graph.estimators(rig), "recorder")
    nodes = {}
    for spec in sorted(specs, key=lambda spec: spec.name not in listeners):
        nodes[spec.name] = session.add(
            node_type(spec.executable),
            rig=rig,
            parameters=spec.parameters,
            cli_args=["--ros-args", "-r", f"__node:={spec.name}"],
        )
        for node in nodes.values():
            node.check_links()
    return {spec.name: nodes[spec.name] for spec in specs}


def finish(session: Session, nodes: dict[str, Any]) -> None:
    """End the sources, then let what they sent run through the graph and into the recording."""
    stages = [node for node in nodes.values() if isinstance(node, EstimatorNode)]
    for name, node in nodes.items():
        if node not in stages and name != "recorder":
            session.end(node)
    deadline_s = time.monotonic() + _PATIENCE_S  # other programs may go on publishing
    lock = stages[0].callback_lock

    def drain() -> None:
        before = None
        while before != (now := [port.received for n in stages for port in n.inputs.values()]):
            with lock:
                before = None if sum(stage.settle() for stage in stages) else now
            session.drain(_QUIET_S)
            if time.monotonic() > deadline_s:
                return

    for stage in stages:
        drain()
        with lock:
            stage.flush()
    drain()
