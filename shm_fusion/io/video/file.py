"""Video files: grey frames, upright, at the times that the file states."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import av
import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.video.images import MAX_PIXELS, check_size
from shm_fusion.vision.image import Image

# A playlist must not make us fetch anything, nor a header make us allocate.
_OPTIONS = {"protocol_whitelist": "file", "max_pixels": str(MAX_PIXELS)}
_ONE_THREAD_PX_PER_S = 1280 * 720 * 31  # what one core of a small computer decodes with ease
_PLANAR = {f"yuv{j}{kind}p" for j in ("", "j") for kind in (420, 422, 444)} | {"gray", "nv12"}


class VideoFile:
    """Time starts at the first frame. `rate_hz` is the capture rate of a slow-motion file."""

    def __init__(
        self, path: Path, rate_hz: float | None, warnings: list[str], *, paced: bool = False
    ) -> None:
        self._path, self._rate_hz, self._warnings = path, rate_hz, warnings
        with self._open() as container:
            stream = container.streams.video[0]
            check_size(stream.width, stream.height, f"The video {path}")
            self._playback_hz = float(stream.guessed_rate or stream.average_rate or 0)
            self._mean_hz = float(stream.average_rate or self._playback_hz)
            pixel_rate = stream.width * stream.height * (rate_hz or self._playback_hz)
            self._one_thread = paced and pixel_rate <= _ONE_THREAD_PX_PER_S
            self._declared = int(stream.frames)
            self._duration_s = float((stream.duration or 0) * stream.time_base)
            if len(container.streams) == 1 and not self._duration_s:
                self._duration_s = (container.duration or 0) / av.time_base
            if (aspect := stream.sample_aspect_ratio) and abs(aspect - 1) > 0.01:
                warnings.append(
                    f"The pixels of {path} are not square ({aspect}). One camera.scale or "
                    "camera.length then holds in one direction only."
                )
        self.count = self._declared or round(self._duration_s * self._playback_hz) or None

    def frames(self, from_ns: int = 0) -> Generator[tuple[int, Image], None, None]:
        """Each frame's stamp and image, from a key frame before `from_ns`."""
        slowdown, first = 1.0, None
        with self._open() as container:
            if from_ns > 0 and (first := self._first_pts()) is not None:
                slowdown, stream = self._slowdown(), container.streams.video[0]
                ticks = int(from_ns * slowdown / NS_PER_S / stream.time_base)
                with suppress(av.FFmpegError):  # without an index, it is read from its start
                    container.seek(first + ticks, stream=stream)
            for index, frame in enumerate(self._decoded(container, whole=first is None)):
                if frame.pts is not None:
                    if first is None:
                        slowdown, first = self._slowdown(), frame.pts
                    stamp_ns = round((frame.pts - first) * frame.time_base * NS_PER_S / slowdown)
                elif self._rate_hz:
                    stamp_ns = round(index * NS_PER_S / self._rate_hz)
                else:
                    raise InputError(
                        f"{self._path} holds no frame times. Add --set camera.rate=FRAMES_PER_S."
                    )
                yield stamp_ns, _upright_grey(frame)

    def _first_pts(self) -> int | None:
        with self._open() as container:
            return next((frame.pts for frame in self._decoded(container)), None)

    def _open(self) -> Any:
        try:
            container = av.open(
                f"file:{self._path.absolute()}", options=_OPTIONS, metadata_errors="replace"
            )
        except av.FFmpegError as error:
            with self._path.open("rb") as file:
                cut = file.read(12)[4:8] == b"ftyp"
            advice = (
                "If it was cut short, its index of frames, which comes last, is lost. Copy it "
                "again, or rebuild the index with a tool such as untrunc."
                if cut
                else "Give a video file, a folder of images or BAG:/topic."
            )
            raise InputError(
                f"{self._path} is no readable video ({error.strerror}). {advice}"
            ) from None
        video = container.streams.video
        if not video or video[0].codec_context is None or container.format.name == "tty":
            container.close()
            raise InputError(
                f"{self._path} holds no video. Give a video file, a folder of images or BAG:/topic."
            )
        return container

    def _slowdown(self) -> float:
        if not self._rate_hz or not self._playback_hz:
            return 1
        ratio, steady = self._rate_hz / self._playback_hz, self._mean_hz == self._playback_hz
        # A nominal 30 must not replace a true 29.97, nor times that were recorded as they varied.
        if abs(ratio - 1) < 0.01 or (not steady and ratio < 1.5):
            return 1
        self._warnings.append(
            f"{self._path} plays at {self._playback_hz:.5g} frames a second. Its times were "
            f"rescaled to camera.rate, {self._rate_hz:g}."
        )
        return ratio

    def _decoded(self, container: Any, *, whole: bool = True) -> Iterator[Any]:
        """The frames that are whole. Damage is skipped and reported."""
        stream = container.streams.video[0]
        stream.thread_type = "AUTO"
        if self._one_thread:  # each further one holds frames, and costs time in handing over
            stream.thread_count = 1
        stream.codec_context.options = {"err_detect": "explode"}  # fail, rather than invent pixels
        packets = frames = damaged = 0
        end_s, spoilt = 0.0, False
        for packet in _packets(container, stream):
            packets += packet is not None
            try:
                if packet is not None and packet.is_corrupt:
                    raise av.InvalidDataError(0, "cut short")
                decoded = stream.decode(packet)
            except av.FFmpegError:
                decoded, damaged, spoilt = [], damaged + 1, True
            for frame in decoded:
                # Frames predicted from a damaged one show old content at a new time.
                spoilt = frame.is_corrupt or (spoilt and not frame.key_frame)
                damaged += spoilt
                if not spoilt:
                    frame.time_base = stream.time_base  # before PyAV 18, the last frames have none
                    frames, end_s = frames + 1, frame.time or 0.0
                    yield frame
        late_s = self._duration_s - end_s
        counted = self._declared and whole
        if packets < self._declared if counted else late_s > 3 / (self._playback_hz or 1):
            self._warnings.append(
                f"{self._path} is truncated: {frames} of about {self.count} frames could be read."
            )
        elif damaged:
            self._warnings.append(
                f"{self._path} is damaged or truncated: {damaged} frames were left out."
            )


def _packets(container: Any, stream: Any) -> Iterator[Any]:
    """The stream's packets as far as they can be read, then None to empty the decoder."""
    with suppress(av.FFmpegError):  # the caller compares what came with what was declared
        yield from (packet for packet in container.demux(stream) if packet.size)
    yield None


def _upright_grey(frame: Any) -> Image:
    if frame.format.name in _PLANAR:  # the first plane is the grey image already
        plane = frame.planes[0]
        image = np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[:, : frame.width]
    else:
        deep = frame.format.components[0].bits > 8
        image = frame.to_ndarray(format="gray16le" if deep else "gray")
    return np.rot90(image, round(frame.rotation / 90)).copy()
