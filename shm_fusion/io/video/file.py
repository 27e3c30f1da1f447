"""Video files: grey frames, upright, at the times that the file states."""

import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import av
import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.video.fields import BOTTOM_FIRST, field
from shm_fusion.io.video.images import MAX_PIXELS, check_size
from shm_fusion.vision.image import Image

# A playlist must not make us fetch anything, nor a header make us allocate.
_OPTIONS = {"protocol_whitelist": "file", "max_pixels": str(MAX_PIXELS)}
_ONE_THREAD_PX_PER_S = 1280 * 720 * 31  # what one core of a small computer decodes with ease
# These copy blocks from frame to frame, shifted by quarters or halves of a pixel.
_PREDICTING = re.compile(r"h26|hevc|vvc|mpeg|vp\d|av1|wmv|vc1|theora|flv")
_USUAL_STEP = 8.0  # of a phone's video, for codecs that do not tell theirs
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
            self._tagged_hz = (
                None if rate_hz else _capture_rate(container.metadata | stream.metadata)
            )
            self._predicted = bool(_PREDICTING.search(stream.codec_context.name))
            self._steps: list[float] = []
            self.interlaced = False  # known once a frame has been read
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

    @property
    def quantiser_step(self) -> float:
        """In grey levels; 0 where no frame is predicted from another."""
        return float(np.median(self._steps or [_USUAL_STEP])) * self._predicted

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
                if index < 8 or index % 37 == 0:
                    # Encoders quantise texture, which is what gets tracked, more coarsely than sky.
                    steps = sorted(_quantiser_steps(frame))
                    self._steps += steps[len(steps) * 4 // 5 :][:1]
                grey, pictures = _grey(frame), []
                if frame.interlaced_frame and self._playback_hz:
                    pictures = self._fields(container.streams.video[0], grey)
                for k, picture in enumerate(pictures or [grey]):
                    later_ns = k and round(NS_PER_S / (2 * self._playback_hz * slowdown))
                    yield stamp_ns + later_ns, np.rot90(picture, round(frame.rotation / 90)).copy()

    def _fields(self, stream: Any, grey: Image) -> list[Image]:
        """The earlier field, then the later."""
        bottom_first = getattr(stream.codec_context, "field_order", None) in BOTTOM_FIRST
        if not self.interlaced:
            self.interlaced = True
            self._warnings.append(
                f"{self._path} is interlaced. Each field was taken as a frame, "
                f"{'bottom' if bottom_first else 'top'} field first, at twice the rate."
            )
        return [field(grey, row) for row in ((1, 0) if bottom_first else (0, 1))]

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
        rate_hz = self._rate_hz or self._tagged_hz
        if not rate_hz or not self._playback_hz:
            return 1
        ratio, steady = rate_hz / self._playback_hz, self._mean_hz == self._playback_hz
        # A nominal 30 must not replace a true 29.97, nor times that were recorded as they varied.
        if abs(ratio - 1) < 0.01 or (not steady and ratio < 1.5):
            return 1
        origin = "camera.rate" if self._rate_hz else "the capture rate in its slow-motion tag"
        self._warnings.append(
            f"{self._path} plays at {self._playback_hz:.5g} frames a second. Its times were "
            f"rescaled to {origin}, {rate_hz:g}."
        )
        return ratio

    def _decoded(self, container: Any, *, whole: bool = True) -> Iterator[Any]:
        """The frames that are whole. Damage is skipped and reported."""
        stream = container.streams.video[0]
        stream.thread_type = "AUTO"
        if self._one_thread:  # each further one holds frames, and costs time in handing over
            stream.thread_count = 1
        # Fail rather than invent pixels, and tell the quantiser.
        stream.codec_context.options = {"err_detect": "explode", "export_side_data": "venc_params"}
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


def _capture_rate(tags: dict[str, str]) -> float | None:
    """From a tag such as Android's com.android.capture.fps."""
    for key, text in tags.items():
        if re.search(r"capture.?(fps|frame.?rate)", key, re.IGNORECASE):
            with suppress(ValueError):
                return rate_hz if 0 < (rate_hz := float(text)) < 1e7 else None
    return None


def _quantiser_steps(frame: Any) -> list[float]:
    """Of a few blocks, where the codec and this release of PyAV tell them."""
    with suppress(AttributeError, KeyError, ValueError):
        stated = frame.side_data["VIDEO_ENC_PARAMS"]
        blocks = range(0, stated.nb_blocks, stated.nb_blocks // 41 + 1)
        levels = [stated.qp + stated.block_params(k).delta_qp for k in blocks]
        if stated.codec_type.name == "H264":
            levels = [level - 6 * (frame.format.components[0].bits - 8) for level in levels]
            return [2 ** ((level - 4) / 6) if level > 0 else 0.0 for level in levels]
        if stated.codec_type.name == "MPEG2":
            return levels
    return []


def _grey(frame: Any) -> Image:
    if frame.format.name in _PLANAR:  # the first plane is the grey image already
        plane = frame.planes[0]
        image = np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[:, : frame.width]
    else:
        deep = frame.format.components[0].bits > 8
        image = frame.to_ndarray(format="gray16le" if deep else "gray")
    return image
