"""The map: what is known of each feature's place, and the key frames that it rests on."""

from dataclasses import dataclass

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.vision.pnp import Pose, rotation_vector
from shm_fusion.vision.scene.bundle import MOVING, RANGE_PRIOR, Bundle, Fit
from shm_fusion.vision.scene.geometry import Similarity, inverse_depths, normalised, project
from shm_fusion.vision.scene.resect import resect
from shm_fusion.vision.scene.search import nearest
from shm_fusion.vision.shutter import Observations, Readout, at_stamp

_POINT = np.dtype([("place", "f8", 4), ("covariance", "f8", (3, 3)), ("misfit", "f8")])
_SMOOTHNESS_FRAMES = 20  # one frame tells it to 60 % only
_MOST_POINTS = 2000  # in one adjustment; those seen most often


@dataclass(eq=False)
class KeyFrame:
    """A frame that takes part in adjustments."""

    seen: Observations
    rotation: Floats
    position: Floats
    published: tuple[Floats, Floats]  # its pose as first given out, which holds the map's frame

    @property
    def revision(self) -> Floats:
        """Of its position and, as a small rotation, of its attitude."""
        rotation, position = self.published
        return np.append(self.position - position, rotation_vector(self.rotation @ rotation.T))


def revisions(frames: list[KeyFrame]) -> Floats:
    """The mean square of what adjustments have since changed in the poses that were given out.

    It shows the error of a map that is still growing, and so belongs in the next pose's covariance.
    """
    changes = np.array([frame.revision for frame in frames])
    return changes.T @ changes / len(frames)


class Map:
    """Points by their feature's id. One whose `misfit` is 0 has no place yet."""

    def __init__(self, focal_px: float, readout_s: float | None) -> None:
        self.points = np.zeros(0, _POINT)
        self.noise = 1.0  # as in `Fit`
        self._smoothness = 1.0  # as in `Resection`, over the latest frames
        self.readout_s = readout_s or 0.0
        self.preferred_readout = Readout(self.readout_s, 0.0)
        self._focal_px, self._readout_given = focal_px, readout_s is not None

    def misfits(self, ids: Ints) -> Floats:
        """As in `Fit`, or 0."""
        if (short := ids.max(initial=0) + 1 - len(self.points)) > 0:
            self.points = np.append(self.points, np.zeros(short + 1000, _POINT))
        return np.asarray(self.points["misfit"][ids])

    def locate(self, seen: Observations, rotation: Floats, position: Floats) -> Pose | None:
        """A frame's pose from a nearby one, with the doubt about the points and the readout."""
        misfits = self.misfits(seen["id"])
        seen = seen[(misfits > 0) & (misfits < MOVING)]
        points = self.points[seen["id"]]
        by_point = project(points["place"], rotation, position).by_point
        variances = self.noise * points["misfit"] * seen["variance"]
        variances += ((by_point @ points["covariance"]) * by_point).sum(axis=(1, 2)) / 2
        rays, by_readout = at_stamp(seen, self.readout_s)
        fit = resect(points["place"], rays, variances, rotation, position)
        if fit is None:
            return None
        preferred_s, sigma_s = self.preferred_readout
        skew = np.hypot(sigma_s, preferred_s - self.readout_s) * fit.gain @ by_readout.ravel()
        errors_px = self._focal_px * np.hypot(*fit.residuals.T)
        self._smoothness += (fit.smoothness - self._smoothness) / _SMOOTHNESS_FRAMES
        covariance = max(self._smoothness, 1.0) * fit.covariance + np.outer(skew, skew)
        return Pose(fit.rotation, fit.position, covariance, errors_px)

    def add(self, seen: Observations, rotation: Floats, position: Floats) -> None:
        """Give each new feature the depth of its nearest neighbour in the image, or else 1."""
        misfits = self.misfits(seen["id"])
        new, known = misfits == 0, (misfits > 0) & (misfits < MOVING)
        if not new.any():
            return
        rays, _ = at_stamp(seen, self.readout_s)
        nearness = np.ones(new.sum())
        if known.any():
            others = inverse_depths(self.points["place"][seen["id"][known]], rotation, position)
            nearness = np.maximum(others[nearest(rays[new], rays[known])], others.mean() / 10)
        directions = np.column_stack([rays[new], np.ones(new.sum())]) @ rotation.T
        places = normalised(np.column_stack([directions + np.outer(nearness, position), nearness]))
        by_point = project(places, rotation, position).by_point
        normals = by_point.transpose(0, 2, 1) @ by_point / seen["variance"][new, None, None]
        normals[:, 2, 2] += (RANGE_PRIOR * places[:, 3]) ** -2
        ids = seen["id"][new]
        self.points["place"][ids], self.points["misfit"][ids] = places, 1.0
        self.points["covariance"][ids] = np.linalg.inv(normals + 1e-9 * np.eye(3))

    def bundle(self, frames: list[KeyFrame], period_s: float) -> tuple[Bundle, Ints]:
        """These frames with the points that two or more of them see, and those points' ids."""
        seen = np.concatenate([frame.seen for frame in frames])
        rows = np.repeat(np.arange(len(frames)), [len(frame.seen) for frame in frames])
        ids, counts = np.unique(seen["id"], return_counts=True)
        counts[self.misfits(ids) == 0] = 0
        most = np.argsort(-counts, kind="stable")[: min((counts > 1).sum(), _MOST_POINTS)]
        ids = np.sort(ids[most])
        used = np.isin(seen["id"], ids)
        seen = seen[used]
        return Bundle(
            np.array([frame.rotation for frame in frames]),
            np.array([frame.position for frame in frames]),
            self.points["place"][ids],
            self.readout_s,
            self._readout_given,
            period_s,
            seen,
            (rows[used], np.searchsorted(ids, seen["id"])),
        ), ids

    def take(self, fit: Fit, ids: Ints, frames: list[KeyFrame], change: Similarity) -> None:
        """Adopt an adjustment of these points and frames, moved into the map's frame."""
        bundle = fit.bundle.moved(change)
        units = np.array([1, 1, 1 / change.scale])
        self.points["place"][ids], self.points["misfit"][ids] = bundle.points, fit.misfits
        self.points["covariance"][ids] = fit.covariances * np.outer(units, units)
        self.noise, self.readout_s = fit.noise, bundle.readout_s
        self.preferred_readout = fit.readout
        for k, frame in enumerate(frames):
            frame.rotation, frame.position = bundle.rotations[k], bundle.positions[k]
