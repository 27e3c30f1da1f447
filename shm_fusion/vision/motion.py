"""A record's tracks as a whole: what moves, at which frequencies, and in what shape."""

from typing import NamedTuple

import numpy as np

from shm_fusion.analysis.vibration import Vibration, VibrationRecord
from shm_fusion.core.arrays import Floats
from shm_fusion.vision.directions import LEAST_COSINE, Direction, across_and_along, unit_vector
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_WITNESSES = 3  # natural points that must share a frequency: one alone may be a leaf or a glint
_SMALLEST_SHARE = 0.15  # of a main vibration, for another to count, or for a point to take part
_WELL_SEEN = 0.5  # of the frames, for a natural point to count
_MOST_MAIN = 3
_MANY_CYCLES = 50


class Main(NamedTuple):
    """A vibration of the scene, as one target shows it."""

    target: int
    vibration: Vibration


class PointMotion:
    """Lengths are in the tracks' unit: m with a scale, else px."""

    def __init__(self, tracker: TargetTracker, time_s: Floats, tracks: Tracks) -> None:
        self.record, self._moved, self._edges = (
            VibrationRecord(time_s),
            tracks.moved,
            tracker.edges(),
        )
        self.natural = np.array([t.kind == "natural" for t in tracker.targets.values()])
        seen = np.isfinite(tracks.moved[..., 0])
        counts = np.maximum(seen.sum(axis=0), 1)[:, None]
        mean = np.nansum(tracks.moved, axis=0) / counts
        self.rms = np.sqrt(np.nansum((tracks.moved - mean) ** 2, axis=0) / counts)  # right, up
        known = np.where(seen[..., None].any(axis=0), tracks.moved_sigma, np.inf)
        self.sigma = np.nanmedian(known, axis=0)
        self._clear_sigma = float(np.sort(self.sigma.min(axis=1))[len(self.sigma) // 4])
        self._axes = across_and_along(self._edges, self.sigma)[0]
        # Rounding leaves lines in the track of a picture that never changes.
        self.vibrations = [
            [v for v in self._of(k) if v.amplitude > 1e-3 * sigma.min()]
            for k, sigma in enumerate(self.sigma)
        ]
        self.usable = np.isin(np.arange(len(self.natural)), tracker.moving)
        self.usable &= seen.mean(axis=0) > _WELL_SEEN * self.natural
        self.main = self._main()
        self.moves = self.usable & (self.rms > 3 * self.sigma).any(axis=1)
        for _, main in self.main:
            own = np.array([v.amplitude if v else 0 for v in self._sharing(main.frequency_hz)])
            self.moves |= self.usable & (own > _SMALLEST_SHARE * main.amplitude)

    def likely_direction(self) -> str:
        """Right or up: that of the vibrations, unless the targets move far more the other way."""
        chosen = self.usable if self.usable.any() else ~self.usable
        rms = np.sqrt((self.rms[chosen] ** 2).mean(axis=0))
        noise = np.median(self.sigma[chosen], axis=0)
        clear = rms * (rms > 3 * noise)
        # Where neither stands clear of its noise, the noisier axis must not win for that reason.
        axis = int(np.argmax(clear if clear.any() else rms / noise))
        if self.main and self.natural.any():
            axis = int(self.main[0].vibration.direction_deg > 45)
        elif self.main:
            shapes = np.array([self.shape(main) for main in self.main])
            shaking = int(np.argmax(np.abs(shapes / self.sigma)[:, chosen].sum(axis=(0, 1))))
            axis = shaking if clear[1 - shaking] < 3 * rms[shaking] else axis
        return ("right", "up")[axis]

    def cosines(self, direction: Direction) -> Floats:
        """The share of a motion in this direction that each target shows."""
        across = np.abs(self._axes[:, 0] @ unit_vector(direction))
        return np.where(self._edges.any(axis=1), across, 1.0)

    def as_directed(self, main: Main, direction: Direction) -> Vibration:
        """A region on an edge is taken to move in the direction, as its displacement is."""
        k, vibration = main
        cosine, (right, up) = self.cosines(direction)[k], unit_vector(direction)
        if self.natural[k] or not self._edges[k].any() or cosine <= LEAST_COSINE:
            return vibration
        degrees = float((np.degrees(np.arctan2(up, right)) + 45) % 180 - 45)
        return Vibration(vibration.frequency_hz, vibration.amplitude / cosine, degrees)

    def shape(self, main: Main) -> Floats:
        """Each target's deflection, right and up, at the moment when the main one's is largest."""
        frequency_hz, _, direction_deg = main.vibration
        phasors = np.array(
            [self.record.phasors(m, frequency_hz) for m in self._moved.swapaxes(0, 1)]
        )
        reference = phasors[main.target] @ unit_vector(direction_deg)
        size = np.sqrt(np.mean(np.abs(reference) ** 2)) * len(reference) + 1e-300
        shape = np.einsum("ksa,s->ka", phasors, reference.conj()).real / size
        return np.asarray(shape - self._edges * (shape * self._edges).sum(axis=1, keepdims=True))

    def _of(self, k: int) -> list[Vibration]:
        if not self._edges[k].any():
            found = self.record.vibrations(self._moved[:, k], 5)
            return sorted(found, key=lambda one: -self._size(Main(k, one)))[:3]
        right, up = normal = self._axes[k, 0]
        degrees = float((np.degrees(np.arctan2(up, right)) + 45) % 180 - 45)
        across = self.record.vibrations(self._moved[:, k] @ normal[:, None])
        return [one._replace(direction_deg=degrees) for one in across]

    def _size(self, main: Main) -> float:
        """The amplitude. Within the noise it counts less the more it is like wander.

        That has few cycles, is a small share of the motion, and shows where the noise is worst.
        """
        k, (frequency_hz, amplitude, direction_deg) = main
        least = sigma = float(self.sigma[k].min())
        if not self._edges[k].any():
            sigma = float(np.hypot(*self.sigma[k] * unit_vector(direction_deg)))
        if amplitude > 3 * sigma:
            return amplitude
        cycles = min(frequency_hz * self.record.span_s / _MANY_CYCLES, 1.0)
        share = amplitude / np.linalg.norm([*self.rms[k], amplitude])
        if self.natural[k]:  # weighed against the clearer points by inverse variance
            least *= min(self._clear_sigma / least, 1.0) ** 2
        return float(amplitude * least / sigma * np.sqrt(cycles * share))

    def _sharing(self, frequency_hz: float) -> list[Vibration | None]:
        """Each target's vibration at this frequency."""
        within_hz = min(0.6 * self.record.resolution_hz, 0.12 * frequency_hz)
        return [
            next((v for v in own if abs(v.frequency_hz - frequency_hz) < within_hz), None)
            for own in self.vibrations
        ]

    def _main(self) -> list[Main]:
        """The largest vibrations, at distinct frequencies."""
        witnesses = min(_WITNESSES, max(int((self.usable & self.natural).sum()) // 3, 1))
        candidates = [
            Main(int(k), v) for k in np.flatnonzero(self.usable) for v in self.vibrations[k]
        ]
        found: list[Main] = []
        larger: list[float] = []
        for one in sorted(candidates, key=self._size, reverse=True):
            frequency_hz = one.vibration.frequency_hz
            if found and self._size(one) < _SMALLEST_SHARE * self._size(found[0]):
                break
            within_hz = min(0.6 * self.record.resolution_hz, 0.12 * frequency_hz)
            larger.append(frequency_hz)
            shared = np.count_nonzero(np.abs(np.subtract(larger, frequency_hz)) < within_hz)
            new = all(abs(m.vibration.frequency_hz - frequency_hz) > 3 * within_hz for m in found)
            if new and (shared >= witnesses or not self.natural[one.target]):
                alike = [v.frequency_hz for v in self._sharing(frequency_hz) if v]
                if self.natural[one.target]:  # many points know the frequency better than one
                    frequency_hz = float(np.median(alike))
                found.append(Main(one.target, one.vibration._replace(frequency_hz=frequency_hz)))
        return found[:_MOST_MAIN]
