"""One mode's states, what its filter remembers and reports, the presets, and the thresholds.

Equation numbers in this package are those of Lo Feudo et al., "Video analysis of nonlinear systems
with extended Kalman filtering for modal identification". docs/methods/modes.md has the matrices.
In the kernels, `x` is the state, `cov` its covariance and `m` the mode's memory.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured

# The paper's three states (eq. 7). Amplitudes are in the unit of the input, u.
RE = 0  # u: the phasor's real part, which is the modal coordinate
IM = 1  # u: its imaginary part
OMEGA = 2  # rad/s; the paper holds this times the step, which must then be constant
# Two more, so that a ring-down is followed without lag.
SWEEP = 3  # rad/s²: the frequency's slope
DECAY = 4  # 1/s: the amplitude's decay rate
# What else the coordinate holds.
LEVEL = 5  # u: slower motion
SLOPE = 6  # u/s: its slope
NEIGHBOURS = 7  # u: from here on, a phasor for each of up to two close modes
MOST_STATES = NEIGHBOURS + 4

# The entries of one step's Jacobian (eq. 13).
COS, SIN = 0, 1  # the phasor's rotation, times its decay
COUPLED_DT = 2  # s: the step, or 0 while the phasor is too faint to correct frequency and decay
STEP = 3  # s
P_RE_DT, P_IM_DT = 4, 5  # the predicted phasor times the coupled step
RESTART = 6  # 1 where the filter started afresh
ROTATIONS = 7  # cosine and sine for each neighbour
JACOBIAN_SIZE = ROTATIONS + 4

# A row of results, for one mode and sample. A variance follows its value; frequencies are in rad/s.
SIGNAL, FREQUENCY, FREQUENCY_VAR, AMPLITUDE, AMPLITUDE_VAR, TRACKED = range(6)
NOISE = 6  # R: the variance of one sample
Q_PHASOR, Q_SWEEP, Q_DECAY = 7, 8, 9  # process noise densities
IMPACT = 10  # the innovation that was taken as an impact; 0 elsewhere
OUTLIER = 11
BANDWIDTH_SCALE = 12  # 1 for free or forced motion; less under random excitation
NEIGHBOUR_OMEGA = 13  # and 14
QUADRATURE = 15  # the phasor's imaginary part; SIGNAL is its real part
Q_SLOPE = 16
Q_NEIGHBOUR = 17  # and 18
FIELDS = 19

# What a smoothing pass found of R and of each Q, each followed by its weight or expectation.
FOUND_NOISE, FOUND_Q = 0, 2
EVIDENCE = 8

MOST_SLOTS = 256


class ModeMemory:
    """What one mode's filter keeps beside its state."""

    # Fixed at the start.
    adaptive: bool  # as in the preset
    states: int  # how many are in use
    neighbour1: int  # their indices; the mode's own where there is none
    neighbour2: int
    step: float  # s, the usual one
    lowest: float  # rad/s: the bounds that keep a mode off its neighbours
    highest: float
    spread: float  # rad/s: how far an impact may move the frequency
    max_bandwidth: float  # rad/s, of the tracking loops
    least_noise: float
    share: float  # the mode's part of its coordinate's peak
    q_phasor: float  # the constant process noise densities of a filter that does not adapt
    q_omega: float

    # Noise, as the variance of one sample.
    noise: float  # of white noise as strong as what surrounds the mode's frequency
    recent_noise: float
    noise_floor: float  # the lowest of late
    noise_share: float  # the part of `noise` that is surely not the filter's own lag
    broadband: float  # over all frequencies
    recent_broadband: float
    band_re: float  # the innovations, band-passed at the mode's frequency
    band_im: float

    # For phasor, sweep and decay: the tracking bandwidth in rad/s, and sums of recent corrections.
    bandwidth: Annotated[Floats, 3]
    correction: Annotated[Floats, 3]
    correction_var: Annotated[Floats, 3]

    last_omega: float  # rad/s: the last tracked frequency
    settled: float  # rad/s: the last one tracked for long
    peak: float  # the coordinate's largest value
    shared_re: float  # the phasor that the other modes subtract
    shared_im: float
    shared_weight: float  # 0 to 1: how closely that follows the state
    mean_square: float  # of the amplitude
    trough: float  # the least amplitude since it last swelled
    amplitude_rises: float  # how often it grew without an impact
    impact_size: float  # of the last
    outlier_run: float  # samples
    visible: float  # 1 while the mode stands above the noise

    since_impact: float  # s
    since_sample: float  # s
    visible_s: float
    lost_s: float

    # The coordinate's recent past in `slots` means over `slot` seconds, to search for a lost mode.
    history: Annotated[Floats, MOST_SLOTS]
    slot: float
    slots: float
    slot_time: float

    # For diagnostics.
    nis: float  # mean normalised innovation squared
    recent_nis: float
    outliers: float
    impacts: float


Memories = Structured[ModeMemory]


@dataclass(frozen=True)
class ModalPreset:
    """What `modal.method` chooses."""

    adaptive: bool  # all states, learnt noise, impacts and outliers; else the paper's filter
    smoothed: bool  # offline
    # Constant process noise: the random walk in one cycle, as a share of the mode's own value.
    amplitude_walk: float = 0.0
    frequency_walk: float = 0.0


PRESETS = {
    "auto": ModalPreset(adaptive=True, smoothed=True),
    # The paper states no noise levels. These follow a lightly damped ring-down that softens.
    "ksami": ModalPreset(adaptive=False, smoothed=False, amplitude_walk=0.01, frequency_walk=0.001),
}

# Of the amplitude over its sigma. The two differ so that the flag does not flicker.
LOST_VAR, FOUND_VAR = 3.0**2, 5.0**2
OUTLIER_VAR = 5.0**2  # Gaussian noise passes this once in two million samples
IMPACT_POWER = 20.0  # band power over the noise; noise of known level passes it once in 5e8 tries
MISFIT_NIS = 3.0**2  # over a cycle: constant noise levels do not describe this motion
CONFIRM_RAD = 4 * math.pi  # two cycles above the noise; one could be a step or a spike
GAP_RAD = 6 * math.pi  # a gap of three cycles loses the phase
OUTLIER_RUN_RAD = 0.4  # outliers that last this long are motion, so an impact
SETTLING = 6.0  # time constants of the widest bandwidth, for a transient to die away
LEAST_RELATIVE_NOISE = 1e-8  # variance over squared amplitude; rounding spoils the smoother below
# Bandwidths of phasor, sweep and decay, as shares of the widest.
NARROWEST = 0.01  # keeps the gain above zero, so that a change is still noticed
START_BANDS = (0.2, 0.5, 0.2)
WIDEST_BANDS = (1.0, 0.6, 0.3)  # the outer loops are stable only if slower than the phasor's
