"""Local east, north and up from WGS 84 positions."""

from __future__ import annotations

import numpy as np

from shm_fusion.core.arrays import Floats


class LocalFrame:
    """East, north and up in metres, with the origin at the first valid fix that it is given.

    A live node and a file reader that see the same fixes therefore agree.
    """

    def __init__(self) -> None:
        self.origin: tuple[float, float, float] | None = None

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
