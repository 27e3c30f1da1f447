"""The recent samples that a live run keeps."""

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.structured import structured
from shm_fusion.fusion.point.measurements import TIME, PointMeasurements
from shm_fusion.fusion.point.preintegration import AccelEnvelope, condition

_MAX_AID_ROWS = 500_000  # reached only while the accelerometer is silent


class PointHistory:
    """Each channel's accelerometer and aid samples, in time order."""

    def __init__(self, channels: int, aids: tuple[str, ...], origin_ns: int) -> None:
        self._accel = [Buffer(3) for _ in range(channels)]
        self._envelopes = [structured(AccelEnvelope) for _ in range(channels)]
        self._aids = {aid: [Buffer(2) for _ in range(channels)] for aid in aids}
        self._origin_ns = origin_ns
        self.newest_s = dict.fromkeys(aids, -np.inf)  # by each aid's clock

    @property
    def time_s(self) -> Floats:
        """The accelerometer's times."""
        return self._accel[0].rows[:, TIME]

    def channels(self) -> list[PointMeasurements]:
        """Each channel's samples, as views."""
        return [
            PointMeasurements(
                accel.rows, {aid: buffers[i].rows for aid, buffers in self._aids.items()}
            )
            for i, accel in enumerate(self._accel)
        ]

    def add_accel(self, stamp_ns: Stamps, values: Floats) -> None:
        """Add rows whose stamps rise past all earlier ones."""
        for buffer, envelope, column in zip(self._accel, self._envelopes, values.T, strict=True):
            rows = buffer.append(stamp_ns, 0.0, self._origin_ns)
            condition(envelope, rows[:, TIME].copy(), column.copy(), rows)

    def add_aid(self, aid: str, stamp_ns: Stamps, values: Floats, sigma: Floats) -> None:
        """Add rows in any order. Each channel keeps those in which it has a value."""
        first_s, last_s = (np.array([stamp_ns.min(), stamp_ns.max()]) - self._origin_ns) / NS_PER_S
        in_order = first_s > self.newest_s[aid] and (stamp_ns[1:] > stamp_ns[:-1]).all()
        self.newest_s[aid] = max(self.newest_s[aid], last_s)
        usable = np.isfinite(values) & (sigma != np.inf)
        for i, buffer in enumerate(self._aids[aid]):
            new_ns, new = (
                stamp_ns[usable[:, i]],
                np.column_stack([values[:, i], sigma[:, i]])[usable[:, i]],
            )
            buffer.drop(len(buffer) - _MAX_AID_ROWS)
            if in_order:
                buffer.append(new_ns, new, self._origin_ns)
            else:  # a late row may come twice
                new_ns, first = np.unique(new_ns, return_index=True)
                fresh = ~np.isin(new_ns, buffer.stamp_ns)
                buffer.insert(new_ns[fresh], new[first][fresh], self._origin_ns)

    def clear_accel(self) -> None:
        """Forget the accelerometer's samples and its level of shaking."""
        self._accel = [Buffer(3) for _ in self._accel]
        self._envelopes = [structured(AccelEnvelope) for _ in self._accel]

    def forget(self, before_s: float, aids_before_s: dict[str, float]) -> None:
        """Drop old samples."""
        for buffer in self._accel:
            buffer.drop(buffer.count_until(before_s))
        for aid, buffers in self._aids.items():
            for buffer in buffers:
                buffer.drop(buffer.count_until(aids_before_s[aid]))
