"""Local east, north and up from WGS 84 positions."""

from __future__ import annotations

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError

_FARTHEST_M = 10.0  # more than a structure moves, and less than the geoid's usual height


class LocalFrame:
    """East, north and up in metres, from an origin, or else the first valid fix that it is given.

    A live node and a file reader that see the same fixes therefore agree.
    """

    def __init__(self, origin: tuple[float, float, float] | None = None) -> None:
        self.origin = origin

    def to_enu(self, geodetic: Floats) -> Floats:
        """Convert rows of latitude [deg], longitude [deg], height [m]; invalid rows give NaN.

        A row without a height keeps its east and north.
        """
        import pymap3d

        valid = np.isfinite(geodetic[:, :2]).all(axis=1) & (np.abs(geodetic[:, 0]) <= 90)
        enu = np.full(geodetic.shape, np.nan)
        if valid.any():
            latitude, longitude, height = geodetic[valid].T
            known = np.isfinite(height)
            *place, level = self.origin or (float(latitude[0]), float(longitude[0]), np.nan)
            level = float(height[known][0]) if np.isnan(level) and known.any() else level
            self.origin, level = (place[0], place[1], level), float(np.nan_to_num(level))
            east, north, up = pymap3d.geodetic2enu(
                latitude, longitude, np.where(known, height, level), *place, level
            )
            enu[valid] = np.column_stack([east, north, np.where(known, up, np.nan)])
        return enu


def check_near(enu_m: Floats, label: str) -> None:
    """Refuse a typical position that is too far from `gnss.origin` to be a displacement."""
    across_m, up_m = float(np.hypot(*enu_m[:2])), float(enu_m[2])
    if max(across_m, abs(up_m)) > _FARTHEST_M:
        raise InputError(
            f"{label} is {across_m:.1f} m from gnss.origin and {up_m:+.1f} m above it; the limit "
            f"is {_FARTHEST_M:g} m. The origin is [latitude, longitude, ellipsoidal height], not "
            "the height above sea level. A kept zero holds an origin too."
        )
