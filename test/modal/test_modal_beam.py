"""The beam model against closed forms."""

from pathlib import Path

import numpy as np
import pytest

from shm_fusion import InputError
from shm_fusion.core.settings.modal import Beam
from shm_fusion.io.rig.file import load_rig
from shm_fusion.modes.beam_model import beam_modes
from shm_fusion.sim.beam import COST_F3, POSITIONS_M

BAR = {"length": 1.0, "width": 0.02, "thickness": 0.01, "modulus": 2e11, "density": 8000}
UNIT_HZ = np.sqrt(2e11 * 0.01**2 / 12 / 8000) / (2 * np.pi)


def bar(start, end, segments=(BAR,), **spring):
    return Beam(segments=segments, start={"support": start, **spring}, end={"support": end})


@pytest.mark.parametrize(
    ("start", "end", "roots"),
    [
        ("clamped", "free", [1.875104, 4.694091, 7.854757]),
        ("pinned", "pinned", np.pi * np.arange(1, 4)),
        ("clamped", "clamped", [4.730041, 7.853205, 10.995608]),
        ("free", "free", [4.730041, 7.853205, 10.995608]),
        ("pinned", "free", [3.926602, 7.068583, 10.210176]),
    ],
)
def test_frequencies_of_uniform_beams(start, end, roots):
    frequencies_hz, _ = beam_modes(bar(start, end), [0.3])
    assert frequencies_hz == pytest.approx(UNIT_HZ * np.square(roots), rel=1e-4)


def test_a_soft_clamp_is_a_pin_and_a_stiff_joint_is_none():
    halves = [BAR | {"length": 0.37, "spring": 1e9}, BAR | {"length": 0.63}]
    x = np.linspace(0.013, 0.95, 25)
    _, shapes = beam_modes(bar("clamped", "pinned", halves, spring=1e-6), x)
    sines = np.sin(np.pi * np.outer(x, [1, 2, 3]))
    assert np.abs(shapes) == pytest.approx(np.abs(sines) / np.abs(sines).max(axis=0), abs=1e-4)


def test_the_shipped_config_is_the_cost_f3_beam():
    section = load_rig(Path(__file__).parents[2] / "config" / "cost_f3_beam.yaml").modal
    assert section.beam == Beam.model_validate(COST_F3)
    assert section.positions == pytest.approx(POSITIONS_M)
    assert beam_modes(section.beam, section.positions)[0] == pytest.approx(
        [32.1, 147.9, 409.1], abs=0.1
    )


def test_a_position_beyond_the_beam_is_refused():
    with pytest.raises(InputError, match=r"1 m long, but modal.positions are 100 to 900"):
        beam_modes(bar("clamped", "free"), [100, 900])
