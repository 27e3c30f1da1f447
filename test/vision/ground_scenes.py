"""Short flights over rendered ground, and their poses' errors."""

from dataclasses import replace
from functools import cache

import numpy as np

from shm_fusion.core.settings.camera import Camera
from shm_fusion.sim.hover import camera_path, hover_flight
from shm_fusion.sim.hover_render import gravel, ground_frames
from shm_fusion.sim.render import pinhole
from shm_fusion.vision.poses import pose_tracker
from shm_fusion.vision.scene.geometry import best_similarity

LENS = pinhole(400, 240, 300)
RATE_HZ = 30


@cache
def _gravel():
    return gravel(0, 0.0, 1.0)


def ground(height=1.3, relief=0.05):
    """From 1.3 m, the small lens sees the texture as the hover's does from 3 m."""
    return replace(_gravel(), heights=relief * _gravel().heights - np.float32(height))


def flight_path(seed=0, drift=0.4, **changes):
    flight = replace(hover_flight(seed), **changes)
    flight.motion.amplitude[:3] *= drift
    return lambda time_s: camera_path(flight, time_s)


def film(path, count, over=None, lens=LENS, readout_s=0.02):
    time_s = np.arange(count) / RATE_HZ
    return list(ground_frames(lens, over or ground(), path, time_s, seed=0, readout_s=readout_s))


def followed(frames, lens=LENS, *, causal=False, stamps_ns=None, **camera):
    tracker = pose_tracker(Camera(**camera or {"reference": "scene"}), lens, causal=causal)
    if stamps_ns is None:
        stamps_ns = [round(k * 1e9 / RATE_HZ) for k in range(len(frames))]
    poses = [pose for pair in zip(stamps_ns, frames, strict=True) for pose in tracker.push(*pair)]
    return [*poses, *tracker.flush()], tracker


def errors(poses, path):
    """Position errors and their sigmas in m, after the similarity that suits them best."""
    time_s = np.rint([stamp_ns / 1e9 * RATE_HZ for stamp_ns, _ in poses]) / RATE_HZ
    position, attitude = path(time_s)
    rotations, positions, covariances = (np.array([p[k] for _, p in poses]) for k in range(3))
    change = best_similarity(rotations, positions, attitude.as_matrix(), position)
    turned = change.rotation @ covariances[:, :3, :3] @ change.rotation.T
    return change.positions(positions) - position, change.scale * np.sqrt(turned.diagonal(0, 1, 2))
