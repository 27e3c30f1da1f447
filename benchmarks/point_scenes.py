"""Simulated sites for `fuse`: a structure, its sensors, and what goes wrong with them in the field.

Motion is built on a fine grid from modal responses, and each effect acts on the signal as it would
physically. Nothing here uses the estimator's model.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

import shm_fusion
from shm_fusion.core.arrays import to_stamps

FINE_HZ, GRAVITY = 400, 9.80665
CAMERA_EFFECTS = ("knock", "frozen", "end stop", "shimmer", "scale", "creep")
GNSS_EFFECTS = ("wrong fix", "float", "multipath", "heading")
SHARED_EFFECTS = ("AC coupling", "tilt", "lag", "reversed", "outliers", "outage", "clipping")


@dataclass
class Site:
    """`effects` maps each name to its size, or to None for a random one."""

    seed: int
    motion: str  # traffic, wind, train or steady
    aid: str  # displacement or gnss
    effects: dict[str, float | None] = field(default_factory=dict)
    duration_s: float = 60.0
    aid_hz: float = 10.0
    aid_noise_m: float = 3e-4
    accel_hz: float = 100.0
    accel_noise: float = 2e-3

    def fused(self, **options):
        """The result, and its errors and sigmas with a column for each channel."""
        self.random = np.random.default_rng(self.seed)
        self.time_s = np.arange(-5 * FINE_HZ, (self.duration_s + 5) * FINE_HZ) / FINE_HZ
        axes = 3 if "heading" in self.effects else 1
        truth = CubicSpline(self.time_s, np.column_stack([self._moved() for _ in range(axes)]))
        aids = {self.aid: self._aid(truth)}
        if "creep" in self.effects:  # only a second aid can show it
            fix_s = np.arange(0.07, self.duration_s, 0.2)
            aids["gnss"] = fix_s, truth(fix_s) + self.random.normal(20, 5e-3, (len(fix_s), 1))
        result = shm_fusion.fuse(self._accel(truth), **aids, **options)
        table = result.tables["displacement"]
        return result, table.values[:, ::4] - truth(table.time_s), table.values[:, 1::4]

    def _size(self, effect, low, high, *, signed=False):
        """0 if the effect is absent."""
        size = np.exp(self.random.uniform(np.log(low), np.log(high)))
        size *= self.random.choice([-1, 1]) if signed else 1
        return (self.effects[effect] or size) if effect in self.effects else 0.0

    def _during(self, time_s, length_s):
        start_s = self.random.uniform(0.15, 0.7) * self.duration_s
        return (time_s > start_s) & (time_s < start_s + length_s)

    def _mode(self, hz, damping, force):
        w = 2 * np.pi * hz
        smooth = signal.butter(4, 3 * hz, fs=FINE_HZ, output="sos")
        mode = signal.bilinear([w * w], [1, 2 * damping * w, w * w], FINE_HZ)
        response = signal.lfilter(*mode, signal.sosfilt(smooth, force))
        return response / np.abs(response).max()

    def _moved(self):
        random, time_s = self.random, self.time_s
        white = random.normal(size=(3, len(time_s)))
        if self.motion == "steady":
            machine = 3e-3 * np.sin(2 * np.pi * random.uniform(1.9, 2.3) * time_s)
            return machine + 5e-3 * np.sin(2 * np.pi * 0.1 * time_s)
        if self.motion == "wind":
            gusts = 0.03 * self._mode(0.03, 0.7, white[0])
            sway = 0.03 * self._mode(random.uniform(0.25, 0.5), 0.02, white[1])
            return gusts + sway + 8e-3 * self._mode(random.uniform(0.8, 1.5), 0.01, white[2])
        shares = [0.75] if self.motion == "train" else np.array([0.2, 0.5, 0.8])
        load = sum(
            random.uniform(0.6, 1.2) * np.exp(-(((time_s - at_s) / random.uniform(1.5, 3)) ** 4))
            for at_s in self.duration_s * (shares + random.uniform(-0.05, 0.05, len(shares)))
        )
        force = load + (0.002 if self.motion == "train" else 0.03)
        ringing = 2.5e-3 * self._mode(random.uniform(1.8, 3.2), 0.02, force * white[0])
        return -0.01 * load + ringing + 3e-4 * self._mode(7.3, 0.02, force * white[1])

    def _accel(self, truth):
        felt = truth(self.time_s, 2)
        felt += GRAVITY * self._size("tilt", 0.01, 0.1, signed=True) * truth(self.time_s)
        if angle := np.radians(self._size("heading", 5, 175, signed=True)):
            felt[:, :2] = felt[:, :2] @ [
                [np.cos(angle), -np.sin(angle)],
                [np.sin(angle), np.cos(angle)],
            ]
        if corner_hz := self._size("AC coupling", 0.05, 0.8):
            felt = signal.lfilter(*signal.butter(1, corner_hz, "high", fs=FINE_HZ), felt, axis=0)
        time_s = np.arange(0, self.duration_s, 1 / self.accel_hz)
        felt = CubicSpline(self.time_s, felt)(time_s) * self.random.uniform(0.985, 1.015)
        if share := self._size("clipping", 0.005, 0.03):
            limit = np.quantile(np.abs(felt), 1 - share)
            felt = np.clip(felt, -limit, limit)
        felt += self.random.normal(0.1, self.accel_noise, felt.shape)
        felt += self._slow(felt.shape, 1e-4, 100 * self.accel_hz)
        return time_s, -felt if "reversed" in self.effects else felt

    def _slow(self, shape, size, samples):
        """Correlated over this many samples."""
        decay, white = np.exp(-1 / samples), self.random.normal(0, size, shape)
        white[1:] *= np.sqrt(1 - decay**2)
        return signal.lfilter([1], [1, -decay], white, axis=0)

    def _aid(self, truth):
        random, noise = self.random, self.aid_noise_m
        time_s = np.arange(0.013, self.duration_s, 1 / self.aid_hz)
        seen = truth(time_s) * (1 + self._size("scale", 0.1, 0.3, signed=True))
        white, sigma = random.normal(0, noise, seen.shape), np.full(seen.shape, noise)
        if size := self._size("tracking loop", 5e-3, 5e-3):
            white = self._slow(seen.shape, size, self.aid_hz)
        seen += white
        given = self.effects.get("shimmer")
        time = 0.3 if given else random.uniform(0.1, 2)
        seen += self._slow(seen.shape, self._size("shimmer", noise, 5 * noise), time * self.aid_hz)
        size = self._size("multipath", noise / 2, 2 * noise)
        seen += self._slow(seen.shape, size, random.uniform(1, 15) * self.aid_hz)
        seen[:, 0] += self._size("creep", 0.01, 0.05, signed=True) * time_s / self.duration_s
        since_s = time_s - random.uniform(0.2, 0.8) * self.duration_s
        ring = np.exp(-np.abs(since_s) / 0.5) * np.sin(2 * np.pi * random.uniform(3, 9) * since_s)
        knock = self._size("knock", 4 * noise, 60 * noise, signed=True)
        seen[:, 0] += (since_s > 0) * knock * (1 + random.uniform(0.3, 1.2) * ring)
        seen[self._during(time_s, 10)] += self._size("wrong fix", 0.03, 0.3, signed=True)
        if size := self._size("float", 0.05, 0.5, signed=True):
            rows = self._during(time_s, self.duration_s / 8)
            seen[rows] += size + self._slow(seen[rows].shape, 0.02, 10 * self.aid_hz)
            sigma[rows] = 0.2
        if share := self._size("outliers", 0.005, 0.05):
            rows = random.random(len(seen)) < share
            seen[rows] += random.normal(0, 40 * noise, seen[rows].shape)
        if share := self._size("end stop", 0.03, 0.12):
            seen = np.maximum(seen, np.quantile(seen, share))
        if length_s := self._size("frozen", 1, 5):
            rows = self._during(time_s, length_s)
            seen[rows] = seen[rows][0]
        kept = ~self._during(time_s, self._size("outage", 2, 8))
        stamp_s = time_s[kept] + self._size("lag", 0.02, 3, signed=True)
        names = ("east", "north", "up")[-seen.shape[1] :]
        stated = sigma[kept] if self.aid == "gnss" else None
        return shm_fusion.Series(to_stamps(stamp_s), seen[kept], names, ("m",) * len(names), stated)


def camera(seed, effects, motion="traffic", **options):
    """A camera under a road bridge."""
    return Site(seed, motion, "displacement", effects, **options)


def gnss(seed, effects, **options):
    """GNSS on a long span in wind."""
    usual = {"duration_s": 120.0, "aid_hz": 5.0, "aid_noise_m": 5e-3, "accel_hz": 50.0}
    return Site(seed, "wind", "gnss", effects, **usual | options)


def drawn(seed):
    """A site with one to three effects; every fourth has none."""
    random = np.random.default_rng([seed, 1])
    by_camera = random.random() < 0.55
    pool = (*(CAMERA_EFFECTS if by_camera else GNSS_EFFECTS) * 2, *SHARED_EFFECTS)
    effects = dict.fromkeys(random.choice(pool, random.integers(1, 4)).tolist() if seed % 4 else [])
    noise = {"accel_noise": 10 ** random.uniform(-3.2, -2)}
    if not by_camera:
        return gnss(seed, effects, aid_noise_m=random.uniform(2e-3, 8e-3), **noise)
    motion = random.choice(["traffic", "traffic", "train", "wind", "steady"])
    rate_hz, noise_m = random.choice([5.0, 10.0, 15.0]), 10 ** random.uniform(-4, -3.2)
    return camera(seed, effects, motion, aid_hz=rate_hz, aid_noise_m=noise_m, **noise)
