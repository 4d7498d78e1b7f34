from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxorb
from jaxorb import InputError, Orbit, Status, batch, propagate_many

from . import fleet

pytestmark = pytest.mark.slow

TIMES = np.array([3000.0, -1000.0, 9000.0])


class Tide(jaxorb.AbstractForce):
    """It changes with time, so a wrong epoch shows."""

    broadcasts: ClassVar[bool] = True
    strength: jax.Array

    def acceleration(self, t, position, velocity):
        return self.strength * jnp.sin(t / 5000) * position


MODEL = jaxorb.Model(jaxorb.Body("Earth", fleet.GM, 6.378e6), {"tide": Tide(0.0)}, fleet.EPOCH)


def run(states, times=TIMES, starts=0.0, strength=0.0):
    """Every call has the same shapes, and so the same program."""
    orbits = Orbit(states, fleet.EPOCH + starts)
    return propagate_many(orbits, MODEL, times, parameters={"strength": np.atleast_1d(strength)}, width=4)


def test_many_chunks_match_the_closed_form_in_the_order_given():
    numbers = np.random.default_rng(0).permutation(101)
    times = TIMES * np.linspace(0.2, 2, len(numbers))[:, None]
    result = run(np.array([fleet.states(k, 0.0) for k in numbers]), times)
    assert not result.status.any()
    assert_allclose(
        result.states, [fleet.states(k, t) for k, t in zip(numbers, times, strict=True)], atol=1e-3
    )
    assert_allclose(result.span, times[:, 1:])


def test_a_sweep_with_an_epoch_for_each_matches_scipy():
    state, starts, strengths = fleet.states(3, 0.0), np.array([0.0, 4000.0, -7000.0]), [1e-10, 3e-10, -2e-10]
    result = run(state, starts=starts, strength=strengths)
    for found, start, strength in zip(result.states[:, -1], starts, strengths, strict=True):

        def rates(t, y, start=start, strength=strength):
            pull = strength * np.sin((t + start) / 5000) - fleet.GM / np.linalg.norm(y[:3]) ** 3
            return np.r_[y[3:], pull * y[:3]]

        expected = solve_ivp(rates, (0, TIMES[-1]), state, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]
        assert_allclose(found, expected, atol=2e-3)
        assert np.linalg.norm(found - fleet.states(3, TIMES[-1])) > 100


def test_failures_get_a_status_and_spoil_no_other():
    good = fleet.states(0, 0.0)
    result = run(np.array([good, good * [1, 1, 1, 1, 0.8, 1], good * np.nan, good / 1000, good]))
    assert result.status.tolist() == [0, Status.IMPACT, Status.SINGULAR, Status.IMPACT, 0]
    assert_array_equal(result.states[[0, 4]], run(good).states[[0, 0]])
    assert np.isnan(result.states[1:4, 2]).all()
    # Kepler's equation gives the time from apogee to the ground.
    a, e = 7e6 / 1.36, 0.36
    anomaly = np.arccos((6.378e6 / a - 1) / e)
    assert result.span[1, 1] == pytest.approx(
        (anomaly + e * np.sin(anomaly)) * np.sqrt(a**3 / fleet.GM), abs=1
    )


def test_rounds_are_narrowed_to_the_memory_given():
    def width(memory):
        return batch._Machine(jax.devices(), None, memory)._shape(10**6, MODEL, 64, 1000, True)[1]

    assert width(1) == 1 < width(2**26) < width(2**30)


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        ([np.nan], {}, "finite"),
        ([], {}, "shape"),
        (np.ones((2, 4)), {}, "equally many"),
        (1.0, {"parameters": {"strength": 1.0}}, "for each orbit"),
        (1.0, {"parameters": {"strenth": [1.0]}}, 'Did you mean "strength"'),
        (1.0, {"tolerance": 0.0}, "tolerance"),
        (1.0, {"width": 0}, "width"),
    ],
)
def test_bad_input_is_refused(times, options, cause):
    with pytest.raises(InputError, match=cause):
        propagate_many([Orbit(fleet.states(k, 0.0)) for k in range(3)], MODEL, times, **options)


def test_it_says_what_to_use_under_jit():
    with pytest.raises(InputError, match=r"jax\.vmap"):
        jax.jit(lambda state: propagate_many(state, MODEL, 1.0))(fleet.states(0, 0.0))
