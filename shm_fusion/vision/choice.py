"""What a rig asks to be tracked, as the first frame shows it."""

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.image import Image
from shm_fusion.vision.natural import natural_points
from shm_fusion.vision.targets import SMALLEST_PX, Target, find_targets, region

_FEW_DOTS = 5  # any scene may hold so many bolts and holes
_SMALL_PX = 20  # and texture may pass for a checker or a ring below this size


class NothingToTrackError(InputError):
    """The first frame shows nothing of the kind asked for."""

    def __init__(self, message: str, first: Image) -> None:
        super().__init__(message)
        self.first = first


def choose_targets(camera: Camera, first: Image) -> tuple[dict[str, Target], list[Target]]:
    """The targets by name, and what else was found."""
    wanted = camera.targets
    numbered = any(isinstance(entry, int) for entry in wanted.values())
    only_fixed = not numbered and set(wanted) <= set(camera.fixed)
    found, ignored = _found(camera, first) if numbered or only_fixed else ([], [])
    targets = {}
    for name, entry in wanted.items():
        if isinstance(entry, int) and not 1 <= entry <= len(found):
            raise InputError(
                f"camera.targets.{name} is {entry}, but the targets found are numbered 1 to "
                f"{len(found)}. Run `shm-fusion track` without camera.targets to see them."
            )
        targets[name] = found[entry - 1] if isinstance(entry, int) else region(entry, first, name)
    if only_fixed:
        letter = "p" if any(name[0] == "t" and name[1:].isdigit() for name in wanted) else "t"
        outside = [t for t in found if not _within(t, list(targets.values()))]
        targets = {f"{letter}{k}": target for k, target in enumerate(outside, 1)} | targets
    for key, names in (("fixed", camera.fixed), ("distances", camera.distances)):
        if unknown := [name for name in names if name not in targets]:
            raise InputError(
                f"camera.{key} names {listed(unknown)}, but the targets are "
                f"{listed(list(targets))}."
            )
    if camera.distances and (left := [name for name in targets if name not in camera.distances]):
        raise InputError(f"camera.distances lacks {listed(left)}. Give every target's, or none.")
    if set(camera.fixed) == set(targets):
        raise InputError("camera.fixed names every target. Leave out those on the structure.")
    return targets, [] if wanted else ignored


def listed(names: list[str], most: int = 12) -> str:
    """The first few, and how many more."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def _found(camera: Camera, first: Image) -> tuple[list[Target], list[Target]]:
    found, ignored = (
        ([], []) if camera.pattern == "natural" else find_targets(first, camera.pattern)
    )
    chance = [t.kind == "dot" or max(t.size) < _SMALL_PX for t in found]
    unprinted = all(chance) and sum(target.kind == "dot" for target in found) <= _FEW_DOTS
    natural = camera.pattern in ("auto", "natural") and unprinted and camera.method != "klt"
    if natural and camera.target_size is None:
        points = [p for p in natural_points(first, camera.points) if not _within(p, found)]
        # A rig that gives a scale or names targets was written for those.
        if found and (camera.has_scale or camera.fixed):
            ignored += points
        else:
            found += points
    if found:
        return found, ignored
    size = f"{first.shape[1]}×{first.shape[0]}"
    if natural and camera.target_size is None:
        raise NothingToTrackError(
            f"No target, edge or texture stands above the noise in the first frame ({size}). "
            "Check its light and focus, start later with --start, or give a region with "
            "--roi X,Y,W,H.",
            first,
        )
    kind = (
        "ring, dot, checker or ArUco" if camera.pattern in ("auto", "natural") else camera.pattern
    )
    raise NothingToTrackError(
        f"No {kind} target of {SMALLEST_PX} px or more was found in the first frame ({size}). "
        "Give any textured region or edge with --roi X,Y,W,H, or print targets with "
        "`shm-fusion target`.",
        first,
    )


def _within(target: Target, others: list[Target]) -> bool:
    return any(
        (2 * np.abs(target.centre - o.centre) < np.add(o.size, target.size)).all() for o in others
    )
