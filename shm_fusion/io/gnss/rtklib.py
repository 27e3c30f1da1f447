"""RTKLIB solutions: dates or GPS weeks; degrees, degrees-minutes-seconds, ECEF or a baseline."""

import datetime
import re
from collections import Counter
from pathlib import Path

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps, to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.geodesy import LocalFrame
from shm_fusion.io.gnss.log import mixed_quality, position_channels
from shm_fusion.io.recording import Recording
from shm_fusion.io.table.decoding import whole_text

_GPS_EPOCH_S = 315_964_800
# The Unix times at which GPS time came to be 14, 15, 16, 17 and 18 s ahead of UTC.
_LEAPS_S = (1_136_073_600, 1_230_768_000, 1_341_100_800, 1_435_708_800, 1_483_228_800)
# RTKLIB's own sigma is far too small unless the solution is fixed. By Q: fixed, float, SBAS,
# DGPS, single, PPP.
_LEAST_SIGMA_M = np.array([np.nan, 1e-4, 0.1, 0.5, 0.3, 1.0, 0.02])
_FORMS = {"latitude(deg)": "degrees", "latitude(d'": "dms", "x-ecef": "ecef", "e-baseline": "enu"}
_SEPARATORS = str.maketrans(",;/:", "    ")


def read(path: Path) -> Recording:
    warnings: list[str] = []
    lines = whole_text(path, warnings).split("\n")
    legend = next((x for x in lines if x.startswith("%") and any(f in x for f in _FORMS)), "")
    rows = [line for line in lines if line.strip() and not line.startswith("%")]
    table = _numbers(rows, path, warnings)
    dated = "/" in rows[len(rows) // 2]
    time, table = np.hsplit(table, [6 if dated else 2])
    form = next((form for mark, form in _FORMS.items() if mark in legend), "")
    form = form or _guess_form(table, path, warnings)
    place, rest = np.hsplit(table, [7 if form == "dms" else 3])
    if rest.shape[1] < 8:
        raise InputError(f"{path} lacks RTKLIB's columns of quality and standard deviations.")
    solved = np.isin(rest[:, 0], range(1, 7))
    if not solved.any():
        raise InputError(f"{path} holds no position: Q is never between 1 and 6.")
    if not solved.all():
        warnings.append(f"{path}: left out {int((~solved).sum())} epoch(s) without a solution.")
    time, place, rest = time[solved], place[solved], rest[solved]

    geodetic, sigma = _geodetic_and_sigma(form, place, rest[:, 2:8])
    baseline = place if form == "enu" else np.full(geodetic.shape, np.nan)
    enu = baseline - baseline[0] if form == "enu" else LocalFrame().to_enu(geodetic)
    quality = rest[:, 0]
    sigma = np.maximum(sigma, _LEAST_SIGMA_M[quality.astype(int), None] * [1, 1, 2])
    stamp_ns = _utc_stamps(time, legend, path, warnings)
    warnings += mixed_quality(int((quality == 1).sum()), len(quality), path)
    order = slice(None, None, -1 if (np.diff(stamp_ns) < 0).all() else 1)  # a backward solution
    columns = (part[order] for part in (enu, sigma, geodetic, baseline, quality))
    return Recording("RTKLIB solution", position_channels(stamp_ns[order], *columns), warnings)


def _numbers(rows: list[str], path: Path, warnings: list[str]) -> Floats:
    cells = [row.translate(_SEPARATORS).split() for row in rows]
    width = Counter(map(len, cells)).most_common(1)[0][0] if cells else 0
    number = re.compile(r"-?\d{1,12}(\.\d+)?", re.A).fullmatch
    whole = [row for row in cells if len(row) == width and all(map(number, row))]
    if not whole or width < 13:
        raise InputError(f"{path} has no rows of an RTKLIB solution.")
    if len(whole) < len(rows):
        warnings.append(f"{path}: left out {len(rows) - len(whole)} damaged line(s).")
    return np.array(whole, dtype=np.float64)


def _guess_form(table: Floats, path: Path, warnings: list[str]) -> str:
    """Without the header, by the size of the numbers and by how finely they are written."""
    place = table[:, :3]
    if abs(np.median(np.linalg.norm(place, axis=1)) / 6.37e6 - 1) < 0.01:
        form = "ecef"
    elif not (table[:, [0, 1, 3, 4]] % 1).any():
        form = "dms"
    else:
        form = "enu" if np.allclose(place, place.round(4), rtol=0, atol=1e-10) else "degrees"
    warnings.append(f"{path} has no header: its positions are taken as {form}.")
    return form


def _geodetic_and_sigma(form: str, place: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """`roots` are three standard deviations, then three signed roots of covariances."""
    if form == "enu":
        return np.full(place.shape, np.nan), roots[:, :3]
    if form == "degrees":
        return place, roots[:, [1, 0, 2]]
    if form == "dms":
        angles = [
            np.copysign(np.abs(p) @ [1, 1 / 60, 1 / 3600], p[:, 0])
            for p in (place[:, :3], place[:, 3:6])
        ]
        return np.column_stack([*angles, place[:, 6]]), roots[:, [1, 0, 2]]
    import pymap3d

    geodetic = np.column_stack([np.ravel(part) for part in pymap3d.ecef2geodetic(*place.T)])
    to_enu = np.array([pymap3d.ecef2enuv(*axis, *geodetic[0, :2]) for axis in np.eye(3)]).T
    covariance = (roots * np.abs(roots))[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]
    variance = np.einsum("ij,njk,ik->ni", to_enu, covariance, to_enu)
    return geodetic, np.sqrt(np.abs(variance))


def _utc_stamps(time: Floats, legend: str, path: Path, warnings: list[str]) -> Stamps:
    if time.shape[1] == 2:
        whole_s = _GPS_EPOCH_S + time[:, 0] * 604_800
    else:
        try:
            days = [datetime.date(*map(int, row[:3])).toordinal() - 719_163 for row in time]
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path} has an impossible date: {error}.") from None
        whole_s = np.array(days) * 86_400 + time[:, 3] * 3600 + time[:, 4] * 60
    if (np.abs(whole_s + time[:, -1]) > 4e9).any():
        raise InputError(f"{path} has times after the year 2096.")
    ahead_s = 9 * 3600 if "JST" in legend else 0
    if not re.search("UTC|JST", legend):
        ahead_s = 13 + int(np.searchsorted(_LEAPS_S, whole_s[0] + time[0, -1]))
        warnings.append(f"{path}: GPS time is turned into UTC, which is {ahead_s} s behind it.")
    return to_stamps(whole_s) + to_stamps(time[:, -1]) - ahead_s * NS_PER_S
