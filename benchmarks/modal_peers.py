"""What the mode tracker is compared with."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import fsolve
from scipy.signal import decimate

from shm_fusion.sim.three_dof import CUBIC, SHAPES, STIFFNESS


class _KSami(ExtendedKalmanFilter):
    """The paper's eq. 9 and 13."""

    def predict_x(self, u=0):
        for i in range(0, self.dim_x, 3):
            re, im, angle = self.x[i : i + 3]
            c, s = np.cos(angle), np.sin(angle)
            re, im = c * re - s * im, s * re + c * im
            self.x[i : i + 2] = re, im
            self.F[i : i + 2, i : i + 3] = (c, -s, -im), (s, c, re)


def filterpy_ksami(values, shapes, start_hz, step_s):
    """Each row's frequencies in Hz, with noise levels that suit the simulated beam."""
    count = len(start_hz)
    ekf, observe = _KSami(3 * count, count), np.eye(3 * count)[::3]
    ekf.x = np.column_stack([np.zeros((count, 2)), 2 * np.pi * start_hz * step_s]).ravel()
    ekf.P, ekf.Q = (np.diag(np.tile(v, count)) for v in ([1e-6, 1e-6, 1e-5], [1e-13, 1e-13, 1e-8]))
    ekf.R = 1e-10 * np.linalg.inv(shapes.T @ shapes)
    angles = np.empty((len(values), count))
    for row, coordinates in enumerate(values @ np.linalg.pinv(shapes).T):
        ekf.predict()
        ekf.update(coordinates, lambda x: observe, lambda x: x[::3])
        angles[row] = ekf.x[2::3]
    return angles / (2 * np.pi * step_s)


def harmonic_balance(mode, amplitudes):
    """The three masses' nonlinear normal mode in rad/s, at these amplitudes on its linear shape."""
    orders = np.array([1, 3, 5, 7])
    waves = np.cos(np.outer(orders, np.linspace(0, 2 * np.pi, 64, endpoint=False)))
    steps, omegas = np.linspace(1e-3, amplitudes.max(), 60), []
    unknown = np.append(np.zeros(12), np.sqrt(np.linalg.eigvalsh(STIFFNESS)[mode]))
    unknown[:12:4] = steps[0] * SHAPES[:, mode]

    def imbalance(unknown, amplitude):
        x = unknown[:12].reshape(3, 4)
        force = STIFFNESS @ x - x * (orders * unknown[12]) ** 2
        force[1] += CUBIC * waves @ (x[1] @ waves) ** 3 / 32
        return np.append(force, np.linalg.solve(SHAPES, x[:, 0])[mode] - amplitude)

    for amplitude in steps:
        unknown = fsolve(imbalance, unknown, (amplitude,), full_output=True)[0]
        omegas.append(unknown[12])
    return np.interp(amplitudes, steps, omegas)


def pyoma_frequencies(values, rate_hz, near_hz):
    """pyOMA2's subspace poles nearest these frequencies; None if it is absent."""
    try:
        from pyoma2.functions import ssi
    except ImportError:
        return None
    factor, block_rows, most = int(rate_hz / (4 * max(near_hz))), 60, 80
    channels = decimate(values - values.mean(axis=0), factor, axis=0).T
    hankel = ssi.build_hank(channels, channels, block_rows, "cov")[0]
    observability, a, c, _ = ssi.SSI_fast(hankel, block_rows, most)
    poles_hz = ssi.SSI_poles(observability, a, c, most, factor / rate_hz)[0][:, most // 2 :: 2]
    nearest = [np.nanargmin(np.abs(poles_hz - hz), axis=0) for hz in near_hz]
    return np.median(np.take_along_axis(poles_hz, np.array(nearest), axis=0), axis=1)


def pyoma_stable_modes(values, rate_hz, block_rows, most):
    """The frequencies at which pyOMA2 labels a pole stable in a third of the orders, or None."""
    try:
        from pyoma2.functions import gen, ssi
    except ImportError:
        return None
    channels = (values - values.mean(axis=0)).T
    hankel = ssi.build_hank(channels, channels, block_rows, "cov")[0]
    observability, a, c, _ = ssi.SSI_fast(hankel, block_rows, most)
    hz, ratios, shapes = ssi.SSI_poles(observability, a, c, most, 1 / rate_hz)[:3]
    stable = gen.SC_apply(hz, ratios, shapes, 0, most, 1, 0.05, 0.05, 0.05) == 1  # its defaults
    hz, shapes, found = hz[stable], shapes[stable], []
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    alike = (np.abs(hz[:, None] / hz - 1) < 0.01) & (np.abs(shapes @ shapes.conj().T) ** 2 > 0.9)
    while len(hz) and (group := alike[alike.sum(axis=1).argmax()].copy()).sum() > most / 3:
        found.append(np.median(hz[group]))
        alike[group] = alike[:, group] = False
    return found
