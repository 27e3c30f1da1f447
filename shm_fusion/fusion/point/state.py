"""The filter's states, presets and thresholds. Everything is SI, along the accelerometer's axis.

| State           | Unit      | Is                                          | Paper           |
| --------------- | --------- | ------------------------------------------- | --------------- |
| `D`, `V`        | m, m/s    | displacement and velocity                   | Ponsi eq. 1     |
| `bias`          | m/s²      | the accelerometer's                         | Geophone eq. 3  |
| `scale`         | 1         | true = (1 - scale) (measured - bias)        | Meng eq. 13, 15 |
| `offset`        | m         | GNSS's zero less the displacement sensor's  | Meng's δL       |
| `multipath`     | m         | GNSS's slow error                           |                 |
| `velocity_bias` | m/s       | the velocity sensor's                       | Geophone eq. 2  |
| `geophone`      | m, m/s    | the coil's stretch, and its speed in space  |                 |
| `band`          | m s, m s² | the displacement, integrated once and twice |                 |

The filter stops at *epochs*: each aid sample, and enough others that no step is long. Between
them the acceleration is only integrated, so the cost follows the aids' rate.
"""

from dataclasses import dataclass
from typing import Annotated

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured

AIDS = ("displacement", "gnss", "velocity")
# What an epoch observes. The aids come first, in the order above.
DISPLACEMENT, GNSS, VELOCITY, STILL, BAND, NOTHING = range(6)
D, V = 0, 1
OPTIONAL_STATES = {  # with their widths
    "bias": 1, "scale": 1, "offset": 1, "multipath": 1, "velocity_bias": 1, "geophone": 2, "band": 2
}  # fmt: skip

GATE = 16.0  # an innovation over 4 sigma is an outlier; noise gives one in 16 000
JUMP_SAMPLES, JUMP_S = 4, 1.0  # a run of outliers this long is a jump, not a glitch
JUMP_COST = 30.0  # in -2 log likelihood: a jump is as unlikely as two outliers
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
    bias: int  # this state's index, or -1; and so the next six
    scale: int
    offset: int
    multipath: int
    velocity_bias: int
    geophone: int
    band: int
    white: float  # (m/s²)² s: the acceleration's noise density, Ponsi's q
    walk: float  # (m/s²)²/s: that of the bias's rate
    shake_white: float  # growth of those two with the mean square acceleration
    shake_walk: float
    bias_time: float  # s, Meng's τ_b
    scale_variance: float
    scale_time: float  # s, Meng's τ_f
    multipath_variance: float
    multipath_time: float
    omega: float  # rad/s, the geophone's corner
    damping: float
    band_omega: float  # rad/s, the band's edge
    band_aid_noise: float  # the velocity aid's noise density there, as an acceleration
    variance: Annotated[Floats, (4,)]  # of one sample, by kind
    shake_variance: float  # the displacement sensor's, per mean square acceleration
    robust: bool


class PointStep:
    """The acceleration from one epoch to the next, and the sample at its end."""

    t: float  # s, at the end
    dt: float
    dv: float  # m/s: the measured acceleration, integrated once
    dd: float  # m: and twice
    shaking: float  # its mean square, integrated once
    power: float  # its mean square at the end
    gap_variance: float  # (m/s)², from missing samples
    kind: int
    y: float  # the sample, Ponsi's z
    weight: float  # its variance over its sensor's usual one


class PointEpoch:
    """What the filter decided for one step. The smoother rebuilds the transition from it."""

    moving: float  # 0 to 1: how far the scale error acts
    bias: float  # m/s², the estimate that is fed back
    shake_boost: float  # relative increase of `shake_white`
    displacement_sigma: float  # m: sigma added to the displacement, for a jump
    velocity_sigma: float  # m/s: to the velocity; and over `JUMP_S`, to the bias
    offset_sigma: float  # m: to the GNSS offset
    innovation: float  # in sigmas
    cost: float  # -2 log likelihood, with outliers capped
    ignored: bool
    jump_sigma: float  # m: the size of a jump that is suspected but not yet accepted


class PointMonitor:
    """What the outlier tests carry from one epoch to the next. Arrays are by aid."""

    jump_sigma: float
    jump_size: float  # of a jump that was just found; else 0
    cusum: float  # of the squared innovations' excess
    seen_s: Annotated[Floats, (3,)]
    run: Annotated[Floats, (3,)]  # outliers in a row
    run_start_s: Annotated[Floats, (3,)]
    run_start: Annotated[Floats, (3,)]  # the first one's step; -1 if before the present steps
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
    robust: bool = False  # gates outliers, lets noise follow the shaking, fits multipath
    bias_walk: float | None = None  # m/s² per √s; None: estimated
    bias_time_s: float = 1e5  # so long that the bias is a random walk
    scale_sigma: float = 0.05  # an uncalibrated MEMS sensor's
    scale_time_s: float = 3000.0  # the gain follows the temperature


PRESETS = {
    "default": PointPreset(frozenset(OPTIONAL_STATES), robust=True),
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
    still: tuple[tuple[float, float], ...] = ()  # periods that show the velocity aid's bias
    still_variance: float = 0.0  # of the true velocity in them
    low_hz: float = 0.0  # above 0: the result is band-limited
    vague_lags: tuple[str, ...] = ()  # the aids whose lag the motion does not show
