"""Covariance-driven stochastic subspace identification, with canonical variate weighting.

After Van Overschee and De Moor, "Subspace Identification for Linear Systems". It runs at rates a
factor of four apart, so that modes decades apart each get lags that suit them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from shm_fusion.core.arrays import Floats, Ints

Complexes = NDArray[np.complex128]

ORDERS = 10  # model orders tried, two apart
_DECIMATION = 4
_LEAST_ROWS = 200
_MOST_COMPONENTS = 16
_HANKEL_ROWS = 128
_MOST_STACKS = 32768
_MOST_FIRST_ORDER = 50
_MOST_DAMPING = 0.15  # a broader pole describes the forces' spectrum or a filter


class Band(NamedTuple):
    """The record at one rate, as principal components."""

    components: Floats
    axes: Floats  # channels x components
    step_s: float
    limits_hz: tuple[float, float]  # of the poles that are taken from it


class OrderPoles(NamedTuple):
    """The poles of all model orders: the points of a stabilisation diagram."""

    order: Ints
    pole: Complexes  # 1/s: minus the decay rate, plus i times the angular frequency
    shape: Complexes  # poles x components, of unit length


def bands(grid: Floats, step_s: float) -> Iterator[Band]:
    """Evenly sampled channels in units of their noise, at ever lower rates."""
    top = 0.48
    while len(grid) >= _LEAST_ROWS:
        last = len(grid) < _DECIMATION * _LEAST_ROWS
        limits_hz = ((0.03 if last else 0.07) / step_s, top / step_s)
        axes = _principal_axes(grid)
        yield Band(grid @ axes, axes, step_s, limits_hz)
        grid, step_s, top = _decimated(grid), step_s * _DECIMATION, 0.4


def _principal_axes(grid: Floats) -> Floats:
    """Of the differences, so that drift takes no component. Those at the noise are left out."""
    changes = np.diff(grid, axis=0)
    powers, axes = np.linalg.eigh(changes.T @ changes)
    powers, axes = powers[::-1], axes[:, ::-1]
    count = int((powers > 1e-10 * powers[0]).sum())
    if count > 4:
        noise = powers[3 * count // 4] * (1 + np.sqrt(count / len(grid))) ** 4
        count = max(int((powers > 1.2 * noise).sum()), 4) if count > 8 else count
    return np.asarray(axes[:, : min(count, _MOST_COMPONENTS, len(grid) // 60)])


def _decimated(grid: Floats) -> Floats:
    """The filter's power and its alias's add up to 1, so white noise stays white."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = _DECIMATION * next_fast_len(len(grid) // _DECIMATION + 16, real=True)
    drift = np.linspace(grid[:16].mean(axis=0), grid[-16:].mean(axis=0), len(grid))
    spectrum = rfft(grid - drift, size, axis=0)
    cycles = np.arange(len(spectrum)) * _DECIMATION / size  # in a row of the result
    spectrum *= np.cos(np.pi / 2 * np.clip((cycles - 0.4) / 0.2, 0, 1))[:, None]
    slow = irfft(spectrum, size, axis=0)[: len(grid)] + drift
    return np.asarray(slow[::_DECIMATION])


def covariance(components: Floats, effective_rows: float) -> Floats:
    """Of the past, the present and the future, stacked: a block Toeplitz matrix."""
    rows, count = components.shape
    lags = 2 * max(min(max(_HANKEL_ROWS // count, 10), 64, int(effective_rows / 5 / count)), 4) + 1
    later = np.array([components[k:].T @ components[: rows - k] for k in range(lags)]) / rows
    both = np.concatenate([later[:0:-1].transpose(0, 2, 1), later])
    blocks = both[lags - 1 + np.subtract.outer(np.arange(lags), np.arange(lags))]
    return np.asarray(blocks.transpose(0, 2, 1, 3).reshape(lags * count, -1))


def weighted_covariance(components: Floats, weight: Floats, reach: int) -> Floats:
    """As `covariance`, over `reach` lags, with each stack of rows weighted as its least."""
    count, lags = components.shape[1], 2 * reach + 1
    stacked = sliding_window_view(components.ravel(), lags * count)[::count]
    weight = sliding_window_view(weight, lags).min(axis=1)
    if not weight.any():
        return np.zeros((lags * count, lags * count))
    rows = np.flatnonzero(weight)[:: len(weight) // _MOST_STACKS + 1]
    scaled = stacked[rows] * np.sqrt(weight[rows] / weight[rows].sum())[:, None]
    return np.asarray(scaled.T @ scaled)


def predictable(components: Floats, stacked: Floats, weight: Floats) -> Floats:
    """For each row: 1 where the past predicts the future as well as is usual among the weighted."""
    if not stacked.any():
        return weight
    count = components.shape[1]
    size = (len(stacked) - count) // 2
    rows = sliding_window_view(components.ravel(), len(stacked))[::count]
    gain = np.linalg.solve(_ridged(stacked[:size, :size]), stacked[:size, size:])
    error = np.sum((rows[:, size:] - rows[:, :size] @ gain) ** 2, axis=1)
    lags = size // count
    error = np.pad(error, (lags + lags // 2, lags - lags // 2), mode="edge")
    return np.asarray(np.clip(3 - error / (1.5 * np.median(error[weight > 0]) + 1e-300), 0.0, 1.0))


def _ridged(matrix: Floats) -> Floats:
    return np.asarray(matrix + 1e-9 * np.trace(matrix) / len(matrix) * np.eye(len(matrix)))


def poles_by_order(band: Band, stacked: Floats, effective_rows: float) -> OrderPoles | None:
    """From the stacked covariance. None if the past says no more of the future than noise would."""
    from scipy.linalg import solve_triangular

    if not np.trace(stacked) > 0:
        return None
    count = band.components.shape[1]
    size = (len(stacked) - count) // 2
    past, future, later = slice(size), slice(size, 2 * size), slice(size + count, None)
    of_past, of_future = (np.linalg.cholesky(_ridged(stacked[s, s])) for s in (past, future))
    hankel = solve_triangular(of_past, stacked[past, size:], lower=True).T
    left, correlations, right = np.linalg.svd(
        solve_triangular(of_future, hankel[:size], lower=True)
    )
    first = int((correlations > min(2.2 * np.sqrt(size / effective_rows), 0.9)).sum())
    if not first:
        return None
    first = min(first + first % 2, _MOST_FIRST_ORDER, max(size - ORDERS, 2))
    most = min(first + 2 * ORDERS - 2, size)
    root = np.sqrt(correlations[:most])
    to_state = right[:most].T / root
    shifted = solve_triangular(of_future, hankel[later.start - size :], lower=True)
    transition = (left[:, :most] / root).T @ shifted @ to_state
    output = hankel[:count] @ to_state
    found = []
    for order in range(first, most + 1, 2):
        roots, vectors = np.linalg.eig(transition[:order, :order])
        pole = np.log(roots.astype(np.complex128) + 1e-300) / band.step_s
        low, high = 2 * np.pi * np.array(band.limits_hz)
        keep = (pole.imag > low) & (pole.imag < high) & (-pole.real < _MOST_DAMPING * np.abs(pole))
        shape = (output[:, :order] @ vectors[:, keep]).T.astype(np.complex128)
        shape /= np.linalg.norm(shape, axis=1, keepdims=True)
        found.append((np.full(len(shape), order), pole[keep], shape))
    return OrderPoles(*(np.concatenate(field) for field in zip(*found, strict=True)))


def stable_clusters(poles: OrderPoles, duration_s: float) -> tuple[list[Ints], list[Ints]]:
    """Groups of poles, one an order, that agree in pole and shape over most of the orders.

    A mode that moved splits differently at each order. So loose groups follow, where no firm one
    lies: their poles need only stay within one peak.
    """
    free = np.ones(len(poles.pole), dtype=np.bool_)
    clusters = _clusters(poles, duration_s, 0.5, free)
    for members in clusters:
        centre = poles.pole[members].mean()
        free &= np.abs(poles.pole.imag - centre.imag) > -3 * (poles.pole + centre).real
        free[members] = False
    return clusters, _clusters(poles, duration_s, 2.0, free)


def _clusters(
    poles: OrderPoles, duration_s: float, decays: float, among: NDArray[np.bool_]
) -> list[Ints]:
    reach = np.maximum(-decays * poles.pole.real, 2 / duration_s) + 5e-4 * poles.pole.imag
    distance = np.abs(poles.pole[:, None] - poles.pole) / reach[:, None]
    distance += (1 - np.abs(poles.shape @ poles.shape.conj().T) ** 2) / 0.2
    orders = min(int(np.ptp(poles.order)) // 2 + 1, ORDERS) if len(reach) else 0
    free, clusters = among.copy(), []
    while free.any():
        support = np.where(free, np.maximum(1 - distance**2, 0.0) @ free, -1.0)
        centre = int(support.argmax())
        if support[centre] < 0.3 * orders:
            break
        near = np.flatnonzero(free & (distance[centre] < 1))
        free[near] = False
        near = near[np.argsort(distance[centre, near])]
        near = near[np.unique(poles.order[near], return_index=True)[1]]
        if len(near) >= max(0.6 * orders, 4):
            clusters.append(near)
    return clusters
