"""The slopes of a trial burn's effect by its time and duration, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxorb
from fitting.manoeuvres.events import TrialBurn
from fitting.problem.arc import Arc


# The effect of a finite burn is itself summed from 65 samples.
@pytest.mark.parametrize(("duration", "bound"), [(0.0, 2e-9), (300.0, 1e-3)])
@pytest.mark.parametrize("origin", [0.0, 6000.0])
def test_the_slopes_match_differences(duration, bound, origin):
    orbit = jaxorb.Orbit.from_elements(7500e3, 0.1, 1.0, 0.3, 0.4, epoch="2024-03-01T00:00:00 UTC")
    arc = Arc(jaxorb.Model("Earth", {}, orbit.epoch), origin=np.float64(origin))
    motion, times = arc.motion(np.asarray(orbit.state), (0.0, 9000.0)), np.array([500.0, 2100.0, 8000.0])
    burn = TrialBurn(2000.0, duration, np.array([0.3, 1.0, -0.5]))

    def effect(later, longer):
        return (
            TrialBurn(2000 + later - longer / 2, duration + longer, burn.delta_v).effect(motion, times)
            @ burn.delta_v
        )

    slopes = np.moveaxis(burn.slopes(motion, times)[..., 3:], -1, 0)
    for found, move in zip(slopes, 0.1 * np.eye(2), strict=False):
        sizes = np.linalg.norm(slopes[0].reshape(-1, 2, 3), axis=-1).max(axis=0).repeat(3)
        assert_allclose(found / sizes, (effect(*move) - effect(*-move)) / 0.2 / sizes, rtol=0, atol=bound)
    assert len(slopes) == 1 + (duration > 0)
