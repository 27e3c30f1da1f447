"""What follows a randomly forced mode: K-SAMI's phasor at constant gains, and their reasons."""

from typing import Annotated

from shm_fusion.core.arrays import Floats

# Two phasors a mode. A wide band follows the amplitude; a narrow one measures the frequency, which
# the lopsided tails of a resonance would bias.
WIDE, NARROW = range(2)
NARROW_DECAYS = 6.0  # the narrow phasor's gain, at most, over the decay rate

# A row of results, for one mode and sample. Frequencies are in rad/s.
FREQUENCY, FREQUENCY_VAR, AMPLITUDE, AMPLITUDE_VAR, TRACKED = range(5)
MEASURED, INFORMATION = 5, 6  # of the frequency, where a block ends; else the information is -1
FIELDS = 7

BLOCK_DECAYS = 0.4  # a block's length times the decay rate: twice the narrow phasor's memory
EFFICIENCY = 0.85  # of a block's information, against Cramér and Rao's bound
SUCCESSIVE = (
    0.55  # successive blocks share the phasor's memory: their variance over independent ones'
)
MEMORY_BLOCKS = 16.0  # over which a mode's power and presence are averaged
RANGE = 0.12  # a mode's frequency stays within this share of where it was found
BURSTY = 0.5  # a mode that is excited for less of the time feels each vehicle's own spectrum
DRIFT = 0.018  # decay rates of random walk in a block, for a sigma of a sixth of the decay rate
LEAST_DRIFT = 1.5e-4  # of the frequency in a root second, offline: warmth ignores the damping
SHARED_JUMP = 0.2  # the chance that a mode has jumped about as another just did
JUMP_EVERY_S = 700.0  # the prior. Rarer jumps are seen later; more frequent ones are imagined.
FIRST_BLOCKS = 3  # before a mode can count as present
USUAL_BIAS = 0.35  # decay rates, before it is measured
# Decay rates of error that forces with a spectrum of their own leave: in bursts, or in one event.
BURST_BIAS, EVENT_BIAS = 0.08, 0.6


class AmbientMemory:
    """One mode's filter."""

    # Fixed at the start.
    decay: float  # 1/s; 0 for a forced line
    width: float  # 1/s: the decay rate, or how much a forced line wanders
    gain: Annotated[Floats, 2]  # 1/s
    noise_power: float  # the narrow phasor's mean square from noise alone
    least_presence: float
    scale: float  # undoes the high-pass filter's loss
    bias: float  # rad/s: of a measurement, from the spectrum's skew and the other modes' loops
    bias_sigma: float
    efficiency: float
    block_s: float
    first_s: float  # until then, a line beside it is still being learnt, and leaks into it
    drift: float  # of `predict_grid`
    jump: float

    re: Annotated[Floats, 2]
    im: Annotated[Floats, 2]
    omega: float
    omega_var: float
    settled: float  # the frequency before any jump; 0 until it is known
    error_power: float  # the wide phasor's mean squared error
    recent_power: float  # its mean square
    since_sample: float  # s
    age: float  # s
    jumped_at: float  # the age at the last jump
    tracked: bool

    # Integrals over the present block, of the narrow phasor.
    elapsed_s: float
    seen_s: float
    power: float
    innovation_power: float  # which rises with the forces
    radial: float  # its corrections along itself
    tangential: float  # and across, which turn it

    # Over recent blocks.
    blocks: float
    mean_power: float
    mean_radial: float
    mean_innovation: float
    mean_clarity: float  # its power over its innovations', over the tracked blocks
    measurements: float
    last_measured: float
    last_variance: float
    nis: float  # from one measurement to the next, so that a jump does not raise it


class ChannelMemory:
    """One channel's conditioning, in units of its noise."""

    level: Annotated[Floats, 2]  # of two high-pass stages
    mean_square: float
