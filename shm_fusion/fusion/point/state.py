"""The filter's states, presets and thresholds. Everything is SI, along the accelerometer's axis.

| State           | Unit      | Is                                          | Paper           |
| --------------- | --------- | ------------------------------------------- | --------------- |
| `D`, `V`        | m, m/s    | displacement and velocity                   | Ponsi eq. 1     |
| `bias`          | m/s²      | the accelerometer's                         | Geophone eq. 3  |
| `scale`         | 1         | true = (1 - scale) (measured - bias)        | Meng eq. 13, 15 |
| `coupling`      | m/s²      | what its AC coupling has taken off          |                 |
| `offset`        | m         | GNSS's zero less the displacement sensor's  | Meng's δL       |
| `wander`        | m         | how far those two have parted since         |                 |
| `float_offset`  | m         | of the present run of RTK float             |                 |
| `coloured`      | the aid's | an aid's Gauss-Markov error, or multipath   |                 |
| `jumped`        | m         | the sum of a position aid's own jumps       |                 |
| `velocity_bias` | m/s       | the velocity sensor's                       | Geophone eq. 2  |
| `geophone`      | m, m/s    | the coil's stretch, and its speed in space  |                 |
| `band`          | m s, m s² | the displacement, integrated once and twice |                 |

The filter stops at *epochs*: each aid sample, and enough others that no step is long. Between
them the acceleration is only integrated, so the cost follows the aids' rate.
"""

from dataclasses import dataclass, field
from typing import Annotated

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured

AIDS = ("displacement", "gnss", "velocity")
# What an epoch observes. The aids come first, in the order above.
DISPLACEMENT, GNSS, VELOCITY, STILL, BAND, NOTHING = range(6)
D, V = 0, 1
OPTIONAL_STATES = {  # with their widths
    "bias": 1, "scale": 1, "coupling": 1, "offset": 1, "wander": 1, "float_offset": 1,
    "velocity_bias": 1, "geophone": 2, "band": 2,
}  # fmt: skip
AID_STATES = ("coloured", "jumped")  # one for each aid
# The rig keys of each aid's Gauss-Markov error: its standard deviation and its time.
COLOURED = {
    "displacement": ("displacement.coloured_noise", "displacement.coloured_time"),
    "gnss": ("gnss.multipath", "gnss.multipath_time"),
    "velocity": ("velocity.coloured_noise", "velocity.coloured_time"),
}
# Those of the accelerometer's response, with the values of an ideal one.
GAIN, CORNER, TILT = "accel.gain_correction", "accel.corner_hz", "accel.tilt"
IDEAL_RESPONSE = {GAIN: 1.0, CORNER: 0.0, TILT: 0.0}

GATE = 16.0  # an innovation over 4 sigma is an outlier; noise gives one in 16 000
JUMP_SAMPLES, JUMP_S = 4, 1.0  # a run of outliers this long is a jump, not a glitch
JUMP_COST = 30.0  # in -2 log likelihood: a jump is as unlikely as two outliers
FOUND_JUMP_COST = 20.0  # less, as the noise that was fitted without it hides a part of it
FLOAT_WEIGHT = 16.0  # a fix that states 4 times the usual sigma has lost its integer solution
GAIN_TOLERANCE = 0.06  # two calibrated sensors agree better than this
VAGUE_LAG_S = 0.03  # a lag with a larger sigma is not known
OFFSET_WALK = 1e-10  # m²/s: two position sensors part by 0.6 mm in an hour
VELOCITY_BIAS_WALK = 1e-6  # of a sample's variance, per s: a tenth of the noise in three hours
LONGEST_STEP_S = 0.125  # keeps the bias's and the band's series expansions accurate
LONGEST_GAP_S = 10.0  # without acceleration, after which the old state says nothing
LATE_S = 2.0  # live, an aid sample that arrives later than this is not worth filtering again
SAMPLES_TO_START = 8  # of an aid: fewer show neither its noise nor the velocity
JUST_BEFORE_S = 1e-6  # the filter starts this much early, to take a sample at the very start


class PointModel:
    """One channel's state indices and noise levels, as the kernels read them."""

    size: int
    bias: int  # this state's index, or -1; and so the next ten
    scale: int
    coupling: int
    offset: int
    wander: int
    float_offset: int
    velocity_bias: int
    geophone: int
    band: int
    coloured: Annotated[Floats, (3,)]  # by aid
    jumped: Annotated[Floats, (3,)]
    gain: float  # on the measured acceleration
    coupling_omega: float  # rad/s
    tilt: float  # 1/s²: the acceleration read per m of displacement
    white: float  # (m/s²)² s: the acceleration's noise density, Ponsi's q
    walk: float  # (m/s²)²/s: that of the bias's rate
    shake_white: float  # growth of those two with the mean square acceleration
    shake_walk: float
    bias_time: float  # s, Meng's τ_b
    scale_variance: float
    scale_time: float  # s, Meng's τ_f
    coloured_variance: Annotated[Floats, (3,)]
    coloured_time: Annotated[Floats, (3,)]
    wander_walk: float  # m²/s
    float_noise: float  # a float solution's variance, over the one that it states
    float_walk: float  # that of its offset, likewise, per s
    stated_variance: float  # m², what GNSS usually states
    lag_sigma: Annotated[Floats, (3,)]  # s, live
    omega: float  # rad/s, the geophone's corner
    damping: float
    band_omega: float  # rad/s, the band's edge
    band_aid_noise: float  # the velocity aid's noise density there, as an acceleration
    start_speed: float  # m/s: a bound on the motion at the start, for a band-limited result
    variance: Annotated[Floats, (4,)]  # of one sample, by kind
    shake_variance: float  # the displacement sensor's, per mean square acceleration
    robust: bool


class PointStep:
    """The acceleration from one epoch to the next, and the sample at its end."""

    t: float  # s, at the end
    dt: float
    dv: float  # m/s: the measured acceleration, integrated once
    dd: float  # m: twice
    ddd: float  # m s: and three times
    shaking: float  # its mean square, integrated once
    power: float  # its mean square at the end
    gap_variance: float  # (m/s)², from missing samples
    kind: int
    y: float  # the sample, Ponsi's z
    weight: float  # its variance over its sensor's usual one
    since: float  # s, since this aid's last sample
    aid_jump: float  # m: a jump of this aid that an earlier pass has found


class PointEpoch:
    """What the filter decided for one step. The smoother rebuilds the transition from it."""

    moving: float  # 0 to 1: how far the scale error acts
    bias: float  # m/s², the estimate that is fed back
    shake_boost: float  # relative increase of `shake_white`
    displacement_sigma: float  # m: sigma added to the displacement, for a jump
    velocity_sigma: float  # m/s: to the velocity; and over `JUMP_S`, to the bias
    aid_jump: float  # m: about how far this step's aid has jumped by itself
    aid_returns: bool  # that jump undoes the earlier ones
    ringing: float  # m²: of a displacement sensor that was knocked, before the step
    added_variance: float  # to the sample's, for that and for an unknown lag
    innovation: float  # in sigmas
    inflation: float  # of the innovation's variance, for an outlier
    cost: float  # -2 log likelihood, with outliers capped
    ignored: bool
    jump_sigma: float  # m: the size of a jump that is suspected but not yet accepted
    timing_sigma: float  # m: what the unknown lag could do to the estimate


class PointMonitor:
    """What the outlier tests carry from one epoch to the next. Arrays are by aid."""

    jump_sigma: float
    jump_size: float  # of a jump that was just found; else 0
    timing_error: float  # m: the displacement less its mean over the lag's sigma
    timing_sigma: float  # the envelope of that
    ringing: float
    cusum: float  # of the squared innovations' excess
    seen_s: Annotated[Floats, (3,)]
    run: Annotated[Floats, (3,)]  # outliers in the present run
    run_start_s: Annotated[Floats, (3,)]
    run_start: Annotated[Floats, (3,)]  # the first one's step; -1 if before the present steps
    run_sums: Annotated[Floats, (3, 4)]  # of t, t², e and t e, for a line through the errors e
    before_run: Annotated[Floats, (3,)]  # the last good sample's error
    run_sudden: Annotated[Floats, (3,)]  # 1 if its first error is one the accelerometer contradicts
    run_blind: Annotated[Floats, (3,)]  # m: a jump that the accelerometer could have missed
    run_passed: Annotated[Floats, (3,)]  # good samples within the run
    trend: Annotated[Floats, (3,)]  # two stages of a low-pass
    second_trend: Annotated[Floats, (3,)]
    motion: Annotated[Floats, (3,)]  # envelope of what they leave, in sigmas


@dataclass
class PointState:
    """The filter at an epoch."""

    time_s: float
    x: Floats
    p: Floats
    monitor: Structured[PointMonitor]

    def copy(self) -> "PointState":
        """One that later steps leave alone."""
        return PointState(self.time_s, self.x.copy(), self.p.copy(), self.monitor.copy())


@dataclass
class PointTrack:
    """The filter before some steps (row 0 of `x` and `p`) and after each."""

    steps: Structured[PointStep]
    epochs: Structured[PointEpoch]  # one more than the steps: the last is for the step to come
    x: Floats
    p: Floats


@dataclass(frozen=True)
class PointPreset:
    """Which states a method has, and what it fixes."""

    states: frozenset[str]
    smooths: bool = True
    robust: bool = False  # gates outliers, and fits the sensors' errors and response
    bias_walk: float | None = None  # m/s² per √s; None: estimated
    bias_time_s: float = 1e5  # so long that the bias is a random walk
    scale_sigma: float = 0.05  # an uncalibrated MEMS sensor's
    scale_time_s: float = 3000.0  # the gain follows the temperature


PRESETS = {
    "default": PointPreset(frozenset([*OPTIONAL_STATES, *AID_STATES]), robust=True),
    "multirate": PointPreset(frozenset({"offset", "velocity_bias"}), bias_walk=0.0),
    "geophone": PointPreset(
        frozenset({"bias", "offset", "velocity_bias"}), smooths=False, bias_walk=0.0
    ),
    # Meng's Table 1: correlation times of 200 and 1000 s, and a scale error of 4000 ppm.
    "closed-loop": PointPreset(
        frozenset({"bias", "scale", "offset", "velocity_bias"}),
        smooths=False,
        bias_time_s=200.0,
        scale_sigma=0.004,
        scale_time_s=1000.0,
    ),
}


@dataclass(frozen=True)
class PointTuning:
    """All that is estimated about one channel before it is filtered."""

    levels: dict[str, float]  # by rig key, as in `accel.noise`
    accel_step_s: float
    usual_sigma: dict[str, float]  # of the aids that state one for each sample
    # By sensor: a typical reading, taken off first so that gravity or a height is not an outlier.
    typical: dict[str, float]
    zero_m: float = 0.0  # the filter's displacement at the result's zero
    zero_sigma_m: float = 0.0
    velocity_step_s: float = 0.0
    start_speed: float = 1.0
    still: tuple[tuple[float, float], ...] = ()  # periods that show the velocity aid's bias
    still_variance: float = 0.0  # of the true velocity in them
    low_hz: float = 0.0  # above 0: the result is band-limited
    lag_sigma_s: dict[str, float] = field(default_factory=dict)  # of the lags that are not given
    better_lag_s: dict[str, float] = field(
        default_factory=dict
    )  # where a given one is contradicted
    # The aid's motion over the accelerometer's, and its sigma.
    aid_gain: tuple[float, float] = (1.0, 1.0)
    scale_sigma: float = 0.0  # the share of the displacement that a disputed scale adds to sigma
    scale_from_m: float = 0.0  # the level that it counts from
    aid_jumps: tuple[tuple[str, float, float], ...] = ()  # aid, time by its clock, and size
