"""Footage from a video file, a folder of images or a bag, streamed in constant memory."""

import os
import re
import sys
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice, pairwise, takewhile
from pathlib import Path
from typing import Any, Protocol

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.topics import IMAGE_TYPES, camera_info_beside, is_rectified
from shm_fusion.io.bag.reader import header_stamp_ns, is_bag, open_bag
from shm_fusion.io.locator import split_source
from shm_fusion.io.rig.calibration import message_lens
from shm_fusion.io.stretch import Stretch
from shm_fusion.io.video.images import decode_picture, message_image
from shm_fusion.vision.image import Image
from shm_fusion.vision.lens import Lens

Frames = Generator[tuple[int, Image], None, None]

_PICTURES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp"}
_FRAMES_AHEAD = 4


class _Reader(Protocol):
    count: int | None

    def frames(self, from_ns: int = 0) -> Frames:
        """Frames before `from_ns` may be skipped."""


class Video:
    """`FILE`, `FOLDER` or `BAG:/topic`. `warnings` is complete once the frames have been read."""

    def __init__(
        self,
        source: str | os.PathLike[str],
        rate_hz: float | None = None,
        *,
        timed: bool = True,
        paced: bool = False,
        stretch: Stretch | None = None,
        lag_s: float | None = None,
    ) -> None:
        """Unless `timed`, images without a rate are numbered as if one second apart.

        Footage that is `paced` is read no faster than it plays, and so need not use every core.
        """
        path, topic = split_source(source)
        self.label = os.fspath(source)
        self.warnings: list[str] = []
        self.lens: Lens | None = None  # from a bag's CameraInfo
        self.rectified = False
        self._reader: _Reader
        if is_bag(path):
            self._reader = bag = _BagImages(path, topic, self.warnings)
            self.lens, self.rectified = bag.lens, bag.rectified
        elif topic:
            raise InputError(f"{path} is not a bag, so it has no topic {topic}.")
        elif path.is_dir():
            self._reader = _Folder(path, rate_hz, timed, self.warnings)
        else:
            from shm_fusion.io.video.file import VideoFile

            self._reader = VideoFile(path, rate_hz, self.warnings, paced=paced)
        self.count = None if stretch else self._reader.count
        self._stretch, self._lag_s = stretch, lag_s

    @property
    def quantiser_step(self) -> float:
        """In grey levels, of the frames read so far; 0 unless frames are predicted from others."""
        return float(getattr(self._reader, "quantiser_step", 0))

    @property
    def interlaced(self) -> bool:
        """Whether the frames read so far were fields."""
        return bool(getattr(self._reader, "interlaced", False))

    def frames(self) -> Frames:
        """Stamps in ns and grey images, decoded on another thread a few frames ahead."""
        read = 0
        wanted = self._within(self._stretch) if self._stretch else self._reader.frames()
        with closing(wanted) as frames, ThreadPoolExecutor(1) as pool:
            ahead = deque(pool.submit(next, frames, None) for _ in range(_FRAMES_AHEAD))
            while (frame := ahead.popleft().result()) is not None:
                ahead.append(pool.submit(next, frames, None))
                read += 1
                yield frame
        if not read:
            raise InputError(" ".join([f"{self.label} has no readable frame.", *self.warnings]))

    def _within(self, stretch: Stretch) -> Frames:
        with closing(self._reader.frames()) as frames:
            stamps = [stamp_ns for stamp_ns, _ in islice(frames, 2)]
        if not stamps:
            return
        first_ns, count, found = stamps[0], self._reader.count, False
        count = count and count * (2 if self.interlaced else 1)
        last_ns = first_ns + (stamps[-1] - first_ns) * count if count else None
        low_ns, high_ns = stretch.bounds(first_ns, last_ns, self._lag_s)
        self.warnings += stretch.warnings(self.label, first_ns, last_ns, self._lag_s)
        with closing(self._reader.frames(low_ns)) as frames:
            for frame in takewhile(lambda frame: frame[0] <= high_ns, frames):
                if frame[0] >= low_ns:
                    found = True
                    yield frame
        if not found:
            raise stretch.nothing_in(self.label, first_ns, last_ns)
        self.warnings[:] = dict.fromkeys(self.warnings)

    def with_progress(self, task: str) -> Iterator[tuple[int, Image]]:
        """The frames, with a progress bar if there is a terminal to show it."""
        if not sys.stderr.isatty():
            yield from self.frames()
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            yield from bar.track(self.frames(), total=self.count, description=task)


class _Folder:
    """Images in natural order: 2 before 10."""

    def __init__(self, path: Path, rate_hz: float | None, timed: bool, warnings: list[str]) -> None:
        files = [f for f in path.iterdir() if f.suffix.lower() in _PICTURES and f.name[0] != "."]
        if not files:
            raise InputError(f"{path} holds no images ({', '.join(sorted(_PICTURES))}).")
        self._files, self._warnings = sorted(files, key=_natural), warnings
        self.count: int | None = len(files)
        if rate_hz is None and all(re.fullmatch(r"1\d{18}", file.stem) for file in files):
            self._stamps = [int(file.stem) for file in self._files]  # epoch ns, as EuRoC names them
            return
        if rate_hz is None and timed:
            raise InputError(
                f"The images in {path} have no times. Add --set camera.rate=FRAMES_PER_S."
            )
        self._stamps = [round(k * NS_PER_S / (rate_hz or 1)) for k in range(len(files))]
        numbers = [int(found[-1]) for f in self._files if (found := re.findall(r"\d+", f.stem))]
        steps = {after - before for before, after in pairwise(numbers)}
        if rate_hz is None:
            warnings.append(f"No camera.rate was given: time counts the images in {path} from 0.")
        elif len(steps) > 1:
            warnings.append(
                f"The images in {path} are not evenly numbered, but were taken to be evenly "
                "spaced. If some are missing, the times after them are too early."
            )

    def frames(self, from_ns: int = 0) -> Frames:
        damaged = []
        for stamp_ns, file in zip(self._stamps, self._files, strict=True):
            if stamp_ns < from_ns:
                continue
            image = decode_picture(file.read_bytes(), str(file))
            if image is None:
                damaged.append(file)
            else:
                yield stamp_ns, image
        if damaged:
            self._warnings.append(f"{len(damaged)} unreadable images, from {damaged[0]}, are gaps.")


class _BagImages:
    """An Image or CompressedImage topic, at its header stamps."""

    def __init__(self, path: Path, topic: str, warnings: list[str]) -> None:
        self._path, self._warnings = path, warnings
        with open_bag(path) as bag:
            chosen = bag.pick_topic(topic or None, IMAGE_TYPES)
            self._topic, self.rectified = chosen.name, is_rectified(chosen.name)
            self.count: int | None = chosen.count or None
            self.lens = self._lens_beside(bag)

    def frames(self, from_ns: int = 0) -> Frames:
        label, unstamped = f"{self._path}:{self._topic}", 0
        faults: list[str] = []
        with open_bag(self._path) as bag:
            for index, record in enumerate(bag.messages([self._topic])):
                message = bag.decode(record)
                if (header_stamp_ns(message) or record.time_ns) < from_ns:
                    continue
                try:
                    image = message_image(message, f"Image {index + 1} of {label}")
                except InputError as error:
                    if len(faults) == index == 2:  # nothing readable so far: not mere damage
                        raise
                    faults.append(str(error))
                    continue
                unstamped += not header_stamp_ns(message)
                yield header_stamp_ns(message) or record.time_ns, image
            self._warnings += bag.warnings
        if faults:
            self._warnings.append(f"{len(faults)} unreadable images are gaps. {faults[0]}")
        if unstamped:
            self._warnings.append(
                f"{unstamped} images of {label} have no header stamp. The time of recording was "
                "used, which includes the delay in transport."
            )

    def _lens_beside(self, bag: Any) -> Lens | None:
        topic = camera_info_beside(self._topic)
        if topic in bag.topics:
            for record in bag.messages([topic]):
                label = f"The calibration {self._path}:{topic}"
                return message_lens(bag.decode(record), label, rectified=self.rectified)
        return None


def _natural(file: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", file.name.lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
