"""A simulated flight through the whole deployed chain: serial bytes and a video in, a bag out."""

import copy
import os
import shutil
import time
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo

from benchmarks.node_processes import Processes
from benchmarks.wire import Cable, imu_frame, laser_frame, until
from shm_fusion.core.settings import Sensor
from shm_fusion.io.bag.reader import open_bag
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.sources import load_series
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.uav import uav
from shm_fusion.ros.base.discovery import stay_on_this_machine
from shm_fusion.sim.render import pinhole
from shm_fusion.sim.uav import FOCAL_PX, Flight, scenario

FRAME = (1280, 720)
SPAN_M = (1.6, 1.1)
LEADER_S = 1.5  # of video without the board, in which the Arduino is told when to begin
BOARD_CLOCK = 1.004  # the Nano's resonator runs fast, and its counter wraps in the flight
IMU_AGE_S, LASER_AGE_S = 0.010, 0.011  # when the sketch sends them


class Score(NamedTuple):
    rms_m: float
    coverage: float  # of the laser's samples after the rest


class Load(NamedTuple):
    cores: float
    peak_mb: float
    latency_s: np.ndarray  # from each laser frame's last byte to its displacement
    in_view: np.ndarray  # for each, whether the camera's next frame showed the board


class Rehearsal:
    """The rig, the video and the serial frames of one flight, which can be flown many times."""

    def __init__(self, folder, test="TY", seed=0):
        self._folder, self._scenario = folder, scenario(seed=seed, test=test)
        self._first_stamp_s = _write_video(folder / "video.mp4", self._scenario.footage)
        self._rig = _write_rig(folder, self._scenario)
        self._frames = _serial_frames(self._scenario.sensors)

    def twin(self, folder):
        """The same flight in a new folder, to be flown at the same time."""
        twin = copy.copy(self)
        twin._folder = shutil.copytree(self._folder, folder)
        twin._rig = _write_rig(folder, self._scenario)
        return twin

    def in_processes(self):
        """The scores of the live displacement, and of the smoothed one from the recording."""
        bag = self._folder / "separate"
        with Cable(self._folder / "port") as cable, Processes(self._rig) as nodes:
            nodes.start("recorder", record=bag)
            for executable in ("laser", "platform", "vision", "arduino_driver"):
                nodes.start(executable)
            origin_ns = self._origin_ns(nodes, lambda: nodes.start("camera_driver"))
            _send(cable, self._frames, origin_ns)
            nodes.wait("camera_driver")
            time.sleep(0.5)
            nodes.stop()
        source = f"{bag}:{nodes.namespace}/displacement"
        live = load_series(source, Sensor(), key="displacement", quantity="displacement")
        smoothed = uav(rig=bag / "rig.yaml").tables["displacement"]
        return self._score(live, origin_ns), self._score(smoothed, origin_ns)

    def in_one_process(self, *options):
        """What `live` costs while it measures and records, from the end of the rest on."""
        bag = self._folder / f"together_{time.time_ns()}"
        resting = [frame for frame in self._frames if frame[0] < Flight.rest_s]
        moving = [frame for frame in self._frames if Flight.rest_s <= frame[0] < 29.5]
        with Cable(self._folder / "port") as cable, Processes(self._rig) as nodes:
            pid = nodes.start_live("--record", bag, *options)
            origin_ns = self._origin_ns(nodes, None)
            _send(cable, resting, origin_ns)
            before_s = _cpu_s(pid)
            sent_ns = _send(cable, moving, origin_ns)
            cores = (_cpu_s(pid) - before_s) / (moving[-1][0] - moving[0][0])
            status = Path(f"/proc/{pid}/status").read_text()
            nodes.stop()
        peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1.024e-3
        with open_bag(bag) as opened:
            messages = opened.messages([f"{nodes.namespace}/displacement"])
            times = np.array([(header_stamp_ns(opened.decode(m)), m.time_ns) for m in messages])
        stamp_s, latency_s, in_view = (times[:, 0] - origin_ns) / 1e9, [], []
        pose_s = self._scenario.sensors["camera"].time_s - Flight.camera_lag_s
        for (due_s, key, _), at_ns in zip(moving, sent_ns, strict=True):
            nearest = np.abs(stamp_s - (due_s - LASER_AGE_S)).argmin()
            if key == "laser" and abs(stamp_s[nearest] - (due_s - LASER_AGE_S)) < 0.005:
                latency_s.append((times[nearest, 1] - at_ns) / 1e9)
                in_view.append((np.abs(pose_s - stamp_s[nearest] - 0.02) < 0.02).any())
        return Load(cores, peak_mb, np.array(latency_s), np.array(in_view))

    def _origin_ns(self, nodes, start_camera):
        """The host's time at the simulation's zero, which the video's start decides."""
        return _first_frame_ns(nodes, start_camera) - round(self._first_stamp_s * 1e9)

    def _score(self, series, origin_ns):
        time_s, truth = (series.stamp_ns - origin_ns) / 1e9, self._scenario.truth
        error_m = series.values[:, 0] - np.interp(time_s, truth.time_s, truth.values[:, 0])
        error_m = error_m[time_s > Flight.rest_s]
        expected = (Flight.duration_s - Flight.rest_s) * Flight.laser_hz
        return Score(float(np.sqrt(np.nanmean(error_m**2))), np.isfinite(error_m).sum() / expected)


def _send(cable, frames, origin_ns):
    sent_ns = []
    for time_s, _, frame in frames:
        time.sleep(max(0, (origin_ns - time.time_ns()) / 1e9 + time_s))
        sent_ns.append(time.time_ns())
        cable.write(frame)
    return sent_ns


def _cpu_s(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _first_frame_ns(nodes, start_camera):
    stay_on_this_machine(unless_chosen=False)
    context = rclpy.Context()
    context.init([], domain_id=nodes.domain)
    observer = rclpy.create_node("observer", context=context, namespace=nodes.namespace)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(observer)
    infos = []
    qos = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    observer.create_subscription(CameraInfo, "camera/camera_info", infos.append, qos)

    def wait_for(condition):
        until(lambda: nodes.check() or condition(), 180, lambda: executor.spin_once(0.05))

    try:
        if start_camera:  # once each of these has its two listeners: the next node and the recorder
            inner = ("sensors/imu", "sensors/laser", "camera/pose", "platform")
            wait_for(lambda: all(observer.count_subscribers(topic) == 2 for topic in inner))
            start_camera()
        wait_for(lambda: infos)
    finally:
        observer.destroy_node()
        context.shutdown()
    return header_stamp_ns(infos[0])


def _write_video(path, footage):
    """Returns the stamp of its first frame."""
    frames = ((stamp_ns, _middle(image)) for stamp_ns, image in footage.frames())
    first_ns, image = first = next(frames)
    leader_ns = first_ns + np.arange(-round(LEADER_S * footage.rate_hz), 0) * 1e9 / footage.rate_hz
    leader = [(round(stamp_ns), np.full_like(image, 128)) for stamp_ns in leader_ns]
    write_video(path, chain(leader, [first], frames), footage.rate_hz)
    return leader[0][0] / 1e9


def _middle(image):
    top, left = (np.array(image.shape) - FRAME[::-1]) // 2
    return image[top : top + FRAME[1], left : left + FRAME[0]]


def _serial_frames(sensors):
    """When the sketch would send each frame, its sensor, and its bytes."""
    imu, laser = sensors["imu"], sensors["laser"]
    counts = np.rint(imu.values * np.repeat([8192 / 9.80665, np.degrees(65.5)], 3)).astype(int)
    levels = np.rint((laser.values[:, 0] - SPAN_M[0]) / np.diff(SPAN_M) * 65536).astype(int)
    readings = [(t + IMU_AGE_S, "imu", v) for t, v in zip(imu.time_s, counts, strict=True)]
    readings += [(t + LASER_AGE_S, "laser", v) for t, v in zip(laser.time_s, levels, strict=True)]
    frames = []
    for sequence, (sent_s, key, value) in enumerate(sorted(readings, key=lambda row: row[0])):
        build, age_s = (imu_frame, IMU_AGE_S) if key == "imu" else (laser_frame, LASER_AGE_S)
        time_us, age_us = (round(s * BOARD_CLOCK * 1e6) for s in (sent_s - 12, age_s))
        frames.append((sent_s, key, build(sequence, time_us, value, age_us)))
    return frames


def _write_rig(folder, flown):
    calibration = calibration_yaml(pinhole(*FRAME, FOCAL_PX))
    (folder / flown.rig["camera"]["calibration"]).write_text(calibration)
    arduino = {"driver": "arduino", "port": str(folder / "port")}
    devices = {
        "imu": arduino,
        "laser": {**arduino, "span": list(SPAN_M)},
        "camera": {"driver": "camera", "file": "video.mp4"},
    }
    sections = {key: {**flown.rig.get(key, {}), "device": d} for key, d in devices.items()}
    (folder / "rig.yaml").write_text(yaml.safe_dump(flown.rig | sections))
    return folder / "rig.yaml"
