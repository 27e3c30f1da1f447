"""The camera's pose in a scene, frame by frame, while its map is built."""

from collections import Counter

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.annotate import annotate_scene
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.pnp import Pose, StampedPose
from shm_fusion.vision.scene.bundle import MOVING, Fit, adjust
from shm_fusion.vision.scene.features import FEWEST, Features
from shm_fusion.vision.scene.geometry import best_similarity, project
from shm_fusion.vision.scene.initialize import best_shape, first_view, parallax
from shm_fusion.vision.scene.map import KeyFrame, Map, revisions
from shm_fusion.vision.scene.warnings import AWAY, LOST, failure, fit_warnings, gap_warnings
from shm_fusion.vision.shutter import NEIGHBOURS, Frame, Readout, ShutterTracks, readout_warnings

_KEY_EVERY = 6  # frames; half as many until the map has its shape
_FIRST_KEYS = 10  # enough changes of speed to tell the readout from the ground's shape
_MOST_KEYS = 36
_NEWEST_KEYS = 4  # always kept, for the features that are just joining
_PATIENCE = 15  # frames without a pose, before a search or a fresh start


class SceneTracker:
    """Poses in the first view's optical frame, in units of that view's median depth.

    Each comes one frame late, since the rolling shutter's correction needs the next frame.
    """

    map: Map
    tracks: ShutterTracks
    _features: Features
    hopeless = False  # better ground or more parallax may always come

    def __init__(self, camera: Camera, lens: Lens) -> None:
        self._camera, self._lens = camera, lens
        self.counts: Counter[str] = Counter()
        self.moving_share = 0.0  # of the sightings in the latest adjustment
        self.ready = False  # whether the map has its shape, so that poses are given out
        self._parallax: tuple[float, float] | None = None
        self._shape: tuple[int, ...] = ()
        self._missed = self._away = self._since_key = 0  # frames in a row
        self._first_ids = 0  # those below this were there when the map took shape
        # The latest features, and which of them move: one tuple, since another thread draws them.
        self._shown: tuple[Floats, Bools] = np.zeros((0, 2)), np.zeros(0, bool)
        self._revisions: Floats = np.zeros((6, 6))

    @property
    def readout(self) -> Readout:
        """As given, or as adjusted last."""
        given = self._camera.readout is not None
        return Readout(self.map.readout_s, 0.0 if given else self.map.preferred_readout.sigma_s)

    @property
    def sees_reference(self) -> bool:
        """Whether the latest frame is placed in a map that has its shape."""
        return self.ready and not self._missed

    def push(self, stamp_ns: int, image: Image) -> list[StampedPose]:
        """The pose at the frame before, if it has one."""
        self._lens.check_size(image.shape[1], image.shape[0])
        if image.shape != self._shape or (self._missed >= _PATIENCE and not self.ready):
            self._start(image)
        self.counts["frames"] += 1
        renew = self.counts["frames"] % _KEY_EVERY == 0
        search = self._missed % _PATIENCE == _PATIENCE - 1
        ids, pixels, variances = self._features.push(image, renew=renew, search=search)
        self._shown = pixels, self.map.misfits(ids) >= MOVING
        rays = self._lens.rays(pixels) if len(ids) else pixels
        frame = self.tracks.push(
            stamp_ns, ids, rays, pixels[:, 1], variances / self._lens.focal_px**2
        )
        if frame is None:
            return []
        frame = Frame(frame.stamp_ns, frame.seen[frame.seen["neighbours"] == NEIGHBOURS])
        pose = self._locate(frame)
        if pose is None:
            self._missed += 1
            self.counts["lost"] += self.ready
            return []
        self._missed, self._since_key, self._pose = 0, self._since_key + 1, pose
        stated = pose._replace(covariance=pose.covariance + self._revisions)
        published = [StampedPose(frame.stamp_ns, stated)] if self.ready else []
        self._watch_for_travel(frame.seen["id"])
        self.map.add(frame.seen, *pose[:2])
        if not self.keys or self._since_key >= _KEY_EVERY // (1 if self.ready else 2):
            self._add_key(frame, pose)
        return published

    def flush(self) -> list[StampedPose]:
        """Nothing: the last frame has no next one."""
        return []

    def health(self) -> dict[str, float]:
        """Counts of frames, and the state of the latest pose and of the map."""
        health: dict[str, float] = {key: self.counts[key] for key in ("frames", "lost")}
        if self.ready:
            health |= {"reprojection_px": self._pose.rms_px, "features": len(self._pose.errors_px)}
            health |= {"moving": int(self._shown[1].sum()), "readout_s": self.map.readout_s}
        return health

    def problem(self) -> str | None:
        """What keeps poses from coming now, or makes them doubtful."""
        if not self.ready:
            waited = self.counts["frames"] > _FIRST_KEYS * _KEY_EVERY * 2
            return str(self.failure("the frames so far")) if waited else None
        if self._missed > _PATIENCE:
            return LOST
        if self._away > _PATIENCE:
            return AWAY
        return next(iter(self._fit_warnings(self._pose.rms_px)), None)

    def failure(self, where: str) -> InputError:
        """Why no frame gave a pose, and what to try."""
        enough = self.counts["frames"] > _FIRST_KEYS * _KEY_EVERY
        return failure(where, self._parallax, self._lens.focal_px, enough=enough)

    def warnings(self, error_px: float) -> list[str]:
        """About a whole recording, of which this is the usual reprojection error."""
        gaps = gap_warnings(self.counts["lost"], self.counts["frames"])
        return [*gaps, *[AWAY] * (self.counts["away"] > _PATIENCE), *self._fit_warnings(error_px)]

    def annotated(self, image: Image) -> Bytes:
        """The latest frame, with what was found in it."""
        return annotate_scene(image, *self._shown)

    def _fit_warnings(self, error_px: float) -> list[str]:
        wrong = readout_warnings(self._camera.readout, self.map.preferred_readout)
        return wrong or fit_warnings(error_px, self.moving_share)

    def _start(self, image: Image) -> None:
        if self.ready:
            raise InputError("The frames change their size. Use frames of one recording.")
        self._shape, self._missed, self._since_key, self._tries = image.shape, 0, 0, 0
        self._features, self.tracks = Features(*image.shape[::-1]), ShutterTracks(image.shape[0])
        self.map, self._parallax = Map(self._lens.focal_px, self._camera.readout), None
        self.keys: list[KeyFrame] = []
        self._pose = Pose(np.eye(3), np.zeros(3), np.eye(6), np.zeros(1))

    def _locate(self, frame: Frame) -> Pose | None:
        if not self.keys:
            return self._pose if len(frame.seen) >= FEWEST else None
        return self.map.locate(frame.seen, *self._pose[:2])

    def _watch_for_travel(self, ids: Ints) -> None:
        if not self.ready:
            self._first_ids = ids.max() + 1
        self._away = self._away + 1 if (ids < self._first_ids).sum() < FEWEST else 0
        self.counts["away"] += self._away > 0

    def _add_key(self, frame: Frame, pose: Pose) -> None:
        self._since_key = 0
        self.keys.append(KeyFrame(frame.seen, *pose[:2], published=pose[:2]))
        if len(self.keys) > 1:
            self._adjust()
        newest = self.keys[-1]
        self._pose = pose._replace(rotation=newest.rotation, position=newest.position)
        ids = self._features.ids
        placed = self.map.misfits(ids) > 0
        view = project(self.map.points["place"][ids], newest.rotation, newest.position)
        pixels = self._lens.pixels(np.where(placed[:, None], view.rays, np.nan))
        self._features.expect(pixels, view.by_point[:, :, :2])

    def _adjust(self) -> None:
        bundle, ids = self.map.bundle(self.keys, self.tracks.period_s)
        if len(ids) < FEWEST:
            return
        fit = adjust(bundle, 1 if len(self.keys) > 2 * _FIRST_KEYS else 3)
        if was_ready := self.ready:
            # What was given out is the frame that the platform's filter has come to know.
            published = map(np.array, zip(*(key.published for key in self.keys), strict=True))
            change = best_similarity(fit.bundle.rotations, fit.bundle.positions, *published)
        else:
            fit = self._initialize(fit)
            change = first_view(fit)
        self.map.take(fit, ids, self.keys, change)
        self.moving_share = fit.moving_share
        for key in [] if was_ready else self.keys:
            key.published = key.rotation, key.position
        if self.ready:  # the newest have had no time to be revised
            self._revisions = revisions(self.keys[:-_NEWEST_KEYS])
        if len(self.keys) >= _MOST_KEYS:
            del self.keys[self._least_useful(fit, ids)]

    def _initialize(self, fit: Fit) -> Fit:
        self._parallax = found, needed = parallax(fit)
        if len(self.keys) < _FIRST_KEYS or found < needed:
            return fit
        self._tries += 1
        if self._tries % 5 == 1:  # the rivals take as long as several frames
            fit, self.ready = best_shape(adjust(fit.bundle, 10))
        return fit

    def _least_useful(self, fit: Fit, ids: Ints) -> int:
        """The key frame that tells least about the still points that can yet be seen."""
        frame, point = fit.bundle.pairs
        matters = np.isin(ids, self._features.ids) & (np.bincount(point) > 2)
        use = np.bincount(frame, fit.leverages * matters[point], len(self.keys))
        first = int(not self.ready)  # until then it defines the map's frame
        return first + int(use[first:-_NEWEST_KEYS].argmin())
