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
from shm_fusion.ros.station import station_nodes
from shm_fusion.ros.web.regions import regions_file, with_picked

_SINKS = ("recorder", "web", "alarms")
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
    web: str | None = None,
    alarms: bool = False,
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
    specs += station_nodes(
        web=web or "", alarms=alarms, recorded=bool(record), simulated=bool(simulate)
    )
    given, regions = rig, regions_file(rig, web=bool(web))
    specs = [spec.given(regions=regions) if spec.name == "web" else spec for spec in specs]
    warm_up((spec.executable for spec in specs), rig)
    left_s, again = duration_s or math.inf, True
    while again:  # once more for each set of regions that is picked on the page
        rig = with_picked(given, regions)
        with open_session(namespace=namespace, direct=True) as session:
            nodes = start(session, rig, specs)
            stages = {name: node for name, node in nodes.items() if isinstance(node, EstimatorNode)}
            collector = Collector(stages, output) if output else None
            with readout(nodes) as show:
                next(iter(stages.values())).every(show.period_s, show)
                deadline_s = time.monotonic() + left_s
                session.spin(left_s)
                left_s = deadline_s - time.monotonic()
            finish(session, nodes)
        picked = bool(web) and nodes["web"].has_old_regions
        again = picked and left_s > 0 and not session.stopped.is_set()
    for zero in filter(None, (stage.zero for stage in stages.values())):
        rig = zero.resolved(rig)
    results = collector.write(rig.updated({"causal": True}), force=force) if collector else {}
    if record and nodes["recorder"].failure:
        raise OSError(nodes["recorder"].failure)
    return results


def start(session: Session, rig: Rig, specs: list[graph.NodeSpec]) -> dict[str, Any]:
    """Create the nodes. The sources come last, so that no sample waits for a node to load."""
    listeners = (*graph.estimators(rig), *_SINKS)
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
        if node not in stages and name not in _SINKS:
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
