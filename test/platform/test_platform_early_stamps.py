"""usb_cam stamps its frames up to 1 s early, anew at each start."""

from dataclasses import replace

import numpy as np
import pytest
from platform_flights import flown, rig_of, rms
from test_platform_stream import Chain, arrivals, truth_at


@pytest.mark.parametrize("delay_s", [0.8, -1.0], ids=["as they arrive", "without that hint"])
def test_the_live_filter_finds_a_lag_beyond_its_usual_search(delay_s):
    flight = flown("TY")
    poses = flight.sensors["camera"]
    early = replace(poses, stamp_ns=poses.stamp_ns - 760_000_000)
    flight = replace(flight, sensors=flight.sensors | {"camera": early})
    chain = Chain(rig_of(flight))
    for _, chunk in arrivals(flight, (5, 1, 5), (0, delay_s, 0)):
        chain.push(*chunk)
    stamp_ns, displacement, _ = chain.finish()
    assert chain.platform.problem is None
    assert chain.platform.diagnostics.gauges["camera.lag"] == pytest.approx(-0.7, abs=2e-3)
    if delay_s > 0:  # then the start is no later than usual, and the rest is not missed
        assert rms((displacement - truth_at(flight, stamp_ns))[-400:]) < 1e-3
    assert np.isfinite(displacement).all()
