"""Footage of a deck before still background, with the effects of field work.

Scenes are drawn in linear light at twice the resolution, then exposed and encoded as H.264.
"""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np

WIDTH, HEIGHT, RATE_HZ = 256, 176, 30
TOP, BOTTOM = 66, 112  # the deck's rows
FINE, MARGIN = 2, 24
CORNERS = {
    "a": (14, 10, 40, 36),
    "b": (202, 10, 40, 36),
    "c": (14, 130, 40, 36),
    "d": (202, 130, 40, 36),
}


class Scene(NamedTuple):
    """Lengths are in px. The defaults leave each effect out."""

    seed: int = 0
    frames: int = 45
    amplitude: float = 1.0
    frequency_hz: float = 1.7
    surface: str = "texture"  # or plain, ribs, cable
    above: int = -6  # how far the region reaches above the deck
    fixed: bool = False
    shadow: float = 0.0  # the share of the light that it takes
    flicker: float = 0.0
    sky: bool = False  # the background is overexposed
    haze: float = 0.0
    shake: float = 0.0
    readout: float = 0.0  # of a frame's period
    sway: float = 0.0  # of what the first fixed region shows
    cover: bool = False
    repeat: int = 0  # every so many frames is the one before
    interlaced: str = ""  # tff or bff
    capture_hz: int = RATE_HZ
    noise: float = 1.5
    crf: int = 12

    def camera(self, source: Path) -> dict[str, object]:
        """The rig's section, at 1 mm a pixel."""
        targets = {"deck": (100, TOP - self.above, 56, 34)} | (CORNERS if self.fixed else {})
        fixed = tuple(targets)[1:]
        return {
            "source": str(source),
            "scale": 0.001,
            "direction": "up",
            "targets": targets,
            "fixed": fixed,
        }

    def up(self, time_s):
        """The deck's displacement at these times of the middle row."""
        phase = 2 * np.pi * self.frequency_hz * time_s
        return self.amplitude * (0.9 * np.sin(phase) + 0.15 * np.sin(2.7 * phase))

    def truth(self, time_s):
        """As the region's middle row sees it, from the first frame."""
        row = (TOP - self.above + 17) / HEIGHT - 0.5
        moved = self.up(time_s + self.readout * row / self.capture_hz)
        return moved - moved[0]

    def film(self, path: Path) -> Path:
        options = {"crf": str(self.crf), "preset": "veryfast", "threads": "1"}
        with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as container:
            if self.capture_hz != RATE_HZ:
                container.metadata["com.android.capture.fps"] = f"{self.capture_hz:f}"
            if self.interlaced:
                options |= {
                    "flags": "+ildct+ilme",
                    "field_order": {"tff": "tt", "bff": "bb"}[self.interlaced],
                }
            stream = container.add_stream("libx264", rate=RATE_HZ, options=options)
            stream.width, stream.height, stream.pix_fmt = WIDTH, HEIGHT, "yuv420p"
            for k, image in enumerate(self.images()):
                planes = np.vstack([image, np.full((HEIGHT // 2, WIDTH), 128, np.uint8)])
                frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
                frame.pts, frame.time_base = k, Fraction(1, RATE_HZ)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
        return path

    def images(self) -> Iterator[np.ndarray]:
        world, image = _World(self), None
        for k in range(self.frames):
            if not (self.repeat and k % self.repeat == self.repeat - 1):
                image = world.exposed(k / self.capture_hz)
            if self.interlaced:
                later = slice(int(self.interlaced == "tff"), None, 2)
                image[later] = world.exposed((k + 0.5) / self.capture_hz)[later]
            yield image


class _World:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.random = scene, np.random.default_rng(scene.seed)
        shape = (FINE * (HEIGHT + 2 * MARGIN), FINE * (WIDTH + 2 * MARGIN))
        y, x = (np.indices(shape, np.float32) + 0.5) / FINE - 0.5 - MARGIN
        self.back = (
            np.full(shape, 1.6, np.float32) if scene.sky else texture(self.random, shape, 0.5)
        )
        deck, inside = texture(self.random, shape, 0.35), np.minimum(y - TOP, BOTTOM - y)
        if scene.surface == "ribs":
            deck = 0.25 * (1 + 0.6 * np.sin(2 * np.pi * y / 8) + 0.2 * np.sin(2 * np.pi * x / 15))
        elif scene.surface != "texture":
            deck = np.full(shape, 0.04, np.float32)
        if scene.surface == "cable":
            angle = self.random.choice([-1, 1]) * self.random.uniform(0.2, 0.8)
            inside = 1.5 - np.abs((y - 89) * np.cos(angle) + (x - 128) * np.sin(angle))
        alpha = np.clip(FINE * inside + 0.5, 0, 1).astype(np.float32)
        self.back = cv2.GaussianBlur(self.back, (0, 0), 0.6 * FINE)
        self.deck, self.alpha = (
            cv2.GaussianBlur(p.astype(np.float32), (0, 0), 0.6 * FINE)
            for p in (deck * alpha, alpha)
        )
        inner = (slice(FINE * MARGIN, -FINE * MARGIN),) * 2
        self.x, self.y = x[inner], y[inner]
        self.tones = self.random.uniform(0.5, 7, (4, 6)), self.random.uniform(0, 7, (4, 6))
        self.air = self.random.normal(0, 1, (2, 4, 6))
        self.slope = self.random.uniform(-0.5, 0.5)

    def wander(self, which: int, time_s):
        """A random motion of unit RMS."""
        hertz, phases = (part[which] for part in self.tones)
        return np.sin(2 * np.pi * hertz * np.asarray(time_s)[..., None] + phases).sum(-1) / 3**0.5

    def exposed(self, time_s: float) -> np.ndarray:
        scene, x, y = self.scene, self.x, self.y
        row_s = time_s + scene.readout * (y[:, :1] / HEIGHT - 0.5) / scene.capture_hz
        if scene.shake:
            x, y = (
                p + np.float32(scene.shake * self.wander(k, row_s)) for k, p in enumerate((x, y))
            )
        if scene.haze:  # cells of 50 px that last 0.1 s
            self.air = 0.72 * self.air + 0.69 * self.random.normal(0, 1, self.air.shape)
            bent = (
                cv2.resize(np.float32(a), x.shape[::-1], interpolation=cv2.INTER_CUBIC)
                for a in self.air
            )
            x, y = (p + scene.haze * b for p, b in zip((x, y), bent, strict=True))
        tree = np.float32(scene.sway) * ((self.x < 70) & (self.y < 58))
        back = _seen(
            self.back, *(p + tree * float(self.wander(k, time_s)) for k, p in ((2, x), (3, y)))
        )
        lifted = y + np.float32(scene.up(row_s))
        light = back * (1 - _seen(self.alpha, x, lifted)) + _seen(self.deck, x, lifted)
        done = time_s * scene.capture_hz / scene.frames
        if scene.shadow:
            edge = y - 50 - 70 * done - self.slope * (x - 128)
            light *= 1 - scene.shadow * np.clip(0.5 - edge / 4, 0, 1)
        if scene.cover:
            light[np.abs(x + 150 - 560 * done) < 45] = 0.1
        light *= 1 + scene.flicker * np.sin(2 * np.pi * 9.7 * time_s)
        light = cv2.resize(light, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
        grey = 255 * np.maximum(light, 0) ** (1 / 2.2) + self.random.normal(
            0, scene.noise, light.shape
        )
        return np.clip(np.rint(grey), 0, 255).astype(np.uint8)


def texture(random: np.random.Generator, shape: tuple[int, int], contrast: float) -> np.ndarray:
    """Reflectance with detail at every scale, and some sharp borders."""
    total = np.zeros(shape, np.float32)
    for cell in (4, 8, 16, 32):
        coarse = random.normal(0, random.uniform(0.3, 0.7), (shape[0] // cell, shape[1] // cell))
        total += cv2.resize(np.float32(coarse), shape[::-1], interpolation=cv2.INTER_CUBIC)
    return 0.2 * np.exp(contrast * (total + 0.4 * np.sign(total)))


def _seen(layer: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    places = (np.float32(FINE * (p + MARGIN + 0.5) - 0.5) for p in (x, y))
    return cv2.remap(layer, *places, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
