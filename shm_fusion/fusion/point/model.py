"""A channel's model and first state, from the rig and the channel's tuning."""

import numpy as np

from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured, structured
from shm_fusion.fusion.point.state import (
    AIDS,
    OPTIONAL_STATES,
    PRESETS,
    VELOCITY,
    D,
    PointModel,
    PointMonitor,
    PointState,
    PointTuning,
)


def build_model(rig: Rig, aids: tuple[str, ...], tuning: PointTuning) -> Structured[PointModel]:
    """The states that the method and the aids call for."""
    preset = PRESETS[rig.fusion.method]
    corner_hz = rig.velocity.corner_hz
    needed = {
        "offset": "displacement" in aids and "gnss" in aids,
        "multipath": "gnss" in aids,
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
    model["multipath_variance"] = levels.get("gnss.multipath", 0.0) ** 2
    model["multipath_time"] = levels.get("gnss.multipath_time", 1.0)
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
    if (bias := model["bias"][0]) >= 0:
        sigma[bias] = 2.0
    for state in ("scale", "multipath"):
        if (index := model[state][0]) >= 0:
            sigma[index] = max(model[f"{state}_variance"][0] ** 0.5, 1e-9)
    monitor = structured(PointMonitor)
    monitor["seen_s"] = -np.inf
    return PointState(time_s, np.zeros(len(sigma)), np.diag(sigma**2), monitor)
