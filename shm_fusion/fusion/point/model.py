"""A channel's model and first state, from the rig and the channel's tuning."""

import numpy as np

from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured, structured
from shm_fusion.core.units import STANDARD_GRAVITY
from shm_fusion.fusion.point.state import (
    AID_STATES,
    AIDS,
    COLOURED,
    CORNER,
    GAIN,
    OPTIONAL_STATES,
    PRESETS,
    TILT,
    VELOCITY,
    D,
    PointModel,
    PointMonitor,
    PointState,
    PointTuning,
    V,
)


def build_model(
    rig: Rig, aids: tuple[str, ...], tuning: PointTuning, *, coupled: bool = False
) -> Structured[PointModel]:
    """The states that the method, the aids and the tuning call for."""
    preset, levels = PRESETS[rig.fusion.method], tuning.levels
    corner_hz = rig.velocity.corner_hz
    needed = {
        "coupling": coupled or levels.get(CORNER, 0.0) > 0,
        "offset": "displacement" in aids and "gnss" in aids,
        "wander": levels.get("gnss.wander", 0.0) > 0,
        "float_offset": "gnss.float_walk" in levels,
        "velocity_bias": "velocity" in aids,
        "geophone": "velocity" in aids and corner_hz is not None,
        "band": tuning.low_hz > 0,
    }
    model = structured(PointModel)
    size = 2
    for state, width in OPTIONAL_STATES.items():
        present = state in preset.states and needed.get(state, True)
        model[state] = size if present else -1
        size += width if present else 0
    for kind, aid in enumerate(AIDS):
        own = {"coloured": levels.get(COLOURED[aid][0], 0.0) > 0, "jumped": kind != VELOCITY}
        for state in AID_STATES:
            present = state in preset.states and aid in aids and own[state]
            model[state][0, kind] = size if present else -1
            size += present
    model["start_speed"] = tuning.start_speed
    model["stated_variance"] = tuning.usual_sigma.get("gnss", 0.0) ** 2
    model["lag_sigma"] = [tuning.lag_sigma_s.get(aid, 0.0) if rig.causal else 0.0 for aid in AIDS]
    model["size"], model["robust"] = size, preset.robust
    model["bias_time"], model["scale_time"] = preset.bias_time_s, preset.scale_time_s
    model["scale_variance"] = preset.scale_sigma**2
    model["omega"], model["damping"] = 2 * np.pi * (corner_hz or 0.0), rig.velocity.damping
    model["band_omega"] = 2 * np.pi * tuning.low_hz
    set_levels(model, tuning, tuning.levels)
    return model


def set_levels(
    model: Structured[PointModel], tuning: PointTuning, levels: dict[str, float]
) -> None:
    """Put noise levels, by rig key, into a model."""
    model["white"] = levels["accel.noise"] ** 2 * tuning.accel_step_s
    model["walk"] = levels["accel.bias_walk"] ** 2
    model["shake_white"] = levels["accel.shake_noise"] ** 2
    model["shake_walk"] = levels["accel.shake_walk"] ** 2
    model["shake_variance"] = levels.get("displacement.shake_noise", 0.0) ** 2
    model["gain"] = levels.get(GAIN, 1.0)
    model["coupling_omega"] = 2 * np.pi * levels.get(CORNER, 0.0)
    model["tilt"] = STANDARD_GRAVITY * levels.get(TILT, 0.0)
    model["coloured_variance"] = [levels.get(key, 0.0) ** 2 for key, _ in COLOURED.values()]
    model["coloured_time"] = [levels.get(key, 1.0) for _, key in COLOURED.values()]
    model["wander_walk"] = levels.get("gnss.wander", 0.0) ** 2
    model["float_noise"] = levels.get("gnss.float_noise", 1.0) ** 2
    model["float_walk"] = levels.get("gnss.float_walk", 0.0) ** 2
    variances = [levels.get(f"{aid}.noise", 0.0) ** 2 for aid in AIDS]
    model["variance"] = [
        *variances,
        max(tuning.still_variance - variances[VELOCITY], 0.02 * variances[VELOCITY]),
    ]
    if tuning.low_hz:
        w, w0, damping = (model[key][0] for key in ("band_omega", "omega", "damping"))
        response = w**4 / ((w0**2 - w**2) ** 2 + (2 * damping * w0 * w) ** 2)
        model["band_aid_noise"] = variances[VELOCITY] * tuning.velocity_step_s * w**2 / response


def initial_state(model: Structured[PointModel], time_s: float, *, anchored: bool) -> PointState:
    """Before any sample: Ponsi eq. 8. Unless an aid has `anchored` it, the start is the zero."""
    sigma = np.ones(model["size"][0])  # 1 m and 1 m/s say next to nothing about a structure
    if not anchored and model["band"][0] < 0:
        sigma[D] = 1e-9
    indices = _indices(model)
    sigmas = {"bias": 2.0, "coupling": 2.0, "scale": model["scale_variance"][0] ** 0.5, "wander": 0}
    for kind, variance in enumerate(model["coloured_variance"][0]):
        sigmas |= {f"coloured{kind}": variance**0.5, f"jumped{kind}": 0.0}
    if "band" in indices:  # so little is seen of slow motion that its prior matters for minutes
        speed, omega = model["start_speed"][0], model["band_omega"][0]
        periods = {"v": 0, "geophone'": 0, "d": 1, "geophone": 1, "band": 2, "band'": 3}
        sigmas |= {state: min(speed / omega**power, 1.0) for state, power in periods.items()}
    for state in sigmas.keys() & indices.keys():
        sigma[indices[state]] = sigmas[state]
    monitor = structured(PointMonitor)
    monitor["seen_s"] = -np.inf
    return PointState(time_s, np.zeros(len(sigma)), np.diag(sigma**2), monitor)


def carried(
    state: PointState, old: Structured[PointModel], new: Structured[PointModel]
) -> PointState:
    """The state for a model that has gained or lost states."""
    before, after = _indices(old), _indices(new)
    result = initial_state(new, state.time_s, anchored=True)
    source, target = ([each[name] for name in before if name in after] for each in (before, after))
    result.x[target], result.monitor = state.x[source], state.monitor.copy()
    result.p[np.ix_(target, target)] = state.p[np.ix_(source, source)]
    return result


def _indices(model: Structured[PointModel]) -> dict[str, int]:
    indices = {"d": D, "v": V}
    for state, width in OPTIONAL_STATES.items():
        if (first := int(model[state][0])) >= 0:
            indices |= {state + "'" * i: first + i for i in range(width)}
    for state in AID_STATES:
        indices |= {f"{state}{k}": int(i) for k, i in enumerate(model[state][0]) if i >= 0}
    return indices
