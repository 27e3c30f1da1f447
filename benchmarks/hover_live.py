"""What the live graph costs on a scene at 720p and 30 frames/s."""

import heapq
import re
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import Figure
from shm_fusion.core.arrays import to_stamps
from shm_fusion.devices.protocol import Sample
from shm_fusion.io.rig.file import load_rig
from shm_fusion.sim import hover, playback
from shm_fusion.sim.render import pinhole

_SIZE = (1280, 720)
_FLIGHT = replace(hover.hover_flight(1), duration_s=15.0)
_SETTLED_S = 7.0  # by then the map has all its key frames, and the filters have started


def run(folder):
    path = folder / "frames.raw"
    with path.open("wb") as file:
        for _, image in hover.footage(_FLIGHT, 1, _SIZE).frames():
            file.write(image)
    # A fresh process, so that its peak of memory is the graph's own.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        load, peak_mb, readings = pool.submit(_measure, path).result()
    name = "Live graph on a simulated scene at 720p and 30 frames/s: share of one core"
    yield Figure(name, 100 * load, "%", at_most=100, beside=f"{readings} displacements published")
    yield Figure("… peak memory", peak_mb, "MB", at_most=500)


def _frames(path):
    with path.open("rb") as file:
        for stamp_ns in to_stamps(_FLIGHT.times(_FLIGHT.camera_hz)).tolist():
            image = np.fromfile(file, np.uint8, _SIZE[0] * _SIZE[1]).reshape(_SIZE[::-1])
            yield Sample("camera", stamp_ns, image)


def _measure(path):
    from benchmarks.endurance import Counting
    from shm_fusion.ros import graph
    from shm_fusion.ros.base.node import RigNode
    from shm_fusion.ros.drivers import outlets
    from shm_fusion.ros.executables import node_type
    from shm_fusion.ros.run.lockstep import Lockstep
    from shm_fusion.ros.run.session import open_session
    from shm_fusion.ros.run.warm_up import warm_up

    cv2.setNumThreads(1)
    flown = hover.scenario(1, _FLIGHT)
    sources = {f"{key}.source": "simulated" for key in flown.sensors}
    rig = load_rig(flown.rig, sources | {"camera.calibration": None})
    warm_up(graph.estimators(rig), rig)
    with open_session(private=True) as session:
        source, sent = session.add(RigNode, "sensors", rig=rig), Counter()
        lens = pinhole(*_SIZE, hover.FOCAL_PX * _SIZE[0] / hover.FRAME[0])
        ends = {
            "imu": outlets.ImuOutlet(source),
            "laser": outlets.RangeOutlet(source),
            "camera": outlets.ImageOutlet(source, lens),
        }
        for outlet in ends.values():
            outlet.publisher = Counting(outlet.publisher, sent)
        nodes = [session.add(node_type(name), rig=rig) for name in graph.estimators(rig)]
        session.drain(0.3)  # until all are matched
        lockstep = Lockstep(session, nodes, sent.__getitem__)
        rows = [playback.rows(key, flown.sensors[key]) for key in ("imu", "laser")]
        for sample in heapq.merge(_frames(path), *rows, key=lambda sample: sample.stamp_ns):
            if sample.stamp_ns <= _SETTLED_S * 1e9:
                start_s = time.process_time()
            ends[sample.sensor].put(sample)
            if sample.sensor == "camera":
                lockstep.catch_up()
        load = (time.process_time() - start_s) / (_FLIGHT.duration_s - _SETTLED_S)
        readings = nodes[2].outputs[0].sent
    peak_kb = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return load, int(peak_kb) * 1024 / 1e6, readings
