"""The recent samples that a streaming estimator keeps."""

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps

_SPARE_ROWS = 256


class Buffer:
    """Stamped rows in one contiguous array, which grows at its end and is cut at its start.

    Column 0 of `rows` is the time in s since an origin, as the kernels take it.
    """

    def __init__(self, columns: int) -> None:
        self._stamps = np.empty(_SPARE_ROWS, np.int64)
        self._rows = np.empty((_SPARE_ROWS, 1 + columns))
        self._start = self._end = 0

    def __len__(self) -> int:
        return self._end - self._start

    @property
    def stamp_ns(self) -> Stamps:
        """Each row's stamp, as a view."""
        return self._stamps[self._start : self._end]

    @property
    def rows(self) -> Floats:
        """The time, then the values, as a view."""
        return self._rows[self._start : self._end]

    def append(self, stamp_ns: Stamps, values: Floats | float, origin_ns: int) -> Floats:
        """Add rows that are later than all before. Returns a view of them."""
        count = len(stamp_ns)
        if self._end + count > len(self._stamps):
            room = len(self) // 2 + count + _SPARE_ROWS
            self._stamps = np.concatenate([self.stamp_ns, np.empty(room, np.int64)])
            self._rows = np.concatenate([self.rows, np.empty((room, self._rows.shape[1]))])
            self._start, self._end = 0, len(self)
        new = slice(self._end, self._end + count)
        self._stamps[new] = stamp_ns
        self._rows[new, 0] = (stamp_ns - origin_ns) / NS_PER_S
        self._rows[new, 1:] = values
        self._end += count
        return self._rows[new]

    def insert(self, stamp_ns: Stamps, values: Floats, origin_ns: int) -> None:
        """Add rows at their own times, in any order."""
        if not len(stamp_ns):
            return
        first = int(self.stamp_ns.searchsorted(stamp_ns.min(), side="right"))
        self.append(stamp_ns, values, origin_ns)
        order = first + np.argsort(self.stamp_ns[first:], kind="stable")
        self.stamp_ns[first:], self.rows[first:] = self.stamp_ns[order], self.rows[order]

    def drop(self, count: int) -> None:
        """Forget the oldest rows."""
        self._start += min(max(count, 0), len(self))

    def count_until(self, time_s: float) -> int:
        """How many rows are no later than this."""
        return int(self.rows[:, 0].searchsorted(time_s, side="right"))
