"""Forces that are hard on a solver, taken through `propagate`."""

import jax
import numpy as np
import pytest
from erfa import DAU
from forces.examples import EPOCH, GM, RADIUS, SPAN, table
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxorb import Body, Model, Orbit, propagate
from jaxorb._tools.table import Table
from jaxorb.environment import tables
from jaxorb.environment.gravity_field import GravityField
from jaxorb.forces.burn import Burn
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.j2 import J2
from jaxorb.forces.radiation import RadiationPressure
from jaxorb.forces.shadow import Shadow

pytestmark = pytest.mark.slow

RATE = np.sqrt(GM / 7e6**3)
CIRCULAR = np.array([7e6, 0, 0, 0, 7e6 * RATE, 0])


@jax.jit
def final_state(burn, radiation, span, tolerance, burn_change, cr_change):
    """The state after `span`, and its derivative along a change of the burn and of cr."""

    def run(burn, cr):
        forces = {"burn": Burn(burn[:3], burn[3], burn[4], "inertial"), "radiation": radiation}
        model = Model(Body("Earth", GM, RADIUS), forces).replace(cr=cr)
        return propagate(Orbit(CIRCULAR), model, span, tolerance=tolerance, max_segments=32).state(span)

    return jax.jvp(run, (burn, radiation.cr), (burn_change, cr_change))


def radiation(cr, elevation_deg=0.0):
    angle = np.radians(elevation_deg)
    sun = Table.fit(
        lambda t: np.tile([DAU * np.cos(angle), 0, DAU * np.sin(angle)], (len(t), 1)), 0, 1e4, 1e4
    )
    return RadiationPressure(sun, Shadow(RADIUS), cr, 10.0, 100.0)


def integrate(state, start, stop, push=(0, 0, 0)):
    def rates(t, y):
        return np.r_[y[3:], push - GM * y[:3] / np.linalg.norm(y[:3]) ** 3]

    return solve_ivp(rates, (start, stop), state, "DOP853", rtol=1e-13, atol=1e-12).y[:, -1]


def burn_by_pieces(burn, span):
    delta_v, (ignition, duration) = burn[:3], burn[3:]
    state = integrate(CIRCULAR, 0, ignition)
    if duration:
        return integrate(
            integrate(state, ignition, ignition + duration, delta_v / duration), ignition + duration, span
        )
    return integrate(state + np.r_[0, 0, 0, delta_v], ignition, span)


@pytest.mark.parametrize("tolerance", [1e3, 1e-3])
def test_a_tenth_of_a_second_of_thrust_is_not_stepped_over(tolerance):
    # 10 N on 100 kg out of the plane, and the same thrust for longer.
    burn, longer = np.array([0, 0, 0.01, 0.1, 0.1]), np.array([0, 0, 0.1, 0, 1.0])
    state, slope = final_state(burn, radiation(0.0), 600.0, tolerance, longer, 0.0)
    assert_allclose(
        [state[5], slope[5]], [0.01 * np.cos(RATE * 599.85), 0.1 * np.cos(RATE * 599.8)], rtol=1e-5
    )


@pytest.mark.parametrize("duration", [0.0, 1500.0])
def test_a_burn_and_its_derivatives_match_integration_by_pieces(duration):
    burn = np.array([3.0, -2.0, 1.0, 2000.0, duration])
    for change in np.eye(5)[[0, 3, 4] if duration else [0, 3]]:
        state, slope = final_state(burn, radiation(0.0), 6000.0, 1e-4, change, 0.0)
        ahead, behind = (burn_by_pieces(burn + step * change, 6000.0) for step in (0.1, -0.1))
        assert_allclose(slope[:3], (ahead - behind)[:3] / 0.2, atol=1e-4 * np.abs(slope).max())
    assert_allclose(state[:3], burn_by_pieces(burn, 6000.0)[:3], atol=1e-3, rtol=0)


@pytest.mark.parametrize("elevation_deg", [0.0, 65.6])
def test_long_and_grazing_eclipses_match_a_fine_sum(elevation_deg):
    force, span = radiation(1.0, elevation_deg), float(2 * np.pi / RATE)
    t = (np.arange(100_000) + 0.5) * span / 100_000
    cos, sin = np.cos(RATE * t), np.sin(RATE * t)
    x, y, z = np.asarray(
        jax.jit(RadiationPressure.acceleration)(force, t, 7e6 * np.array([cos, sin, 0 * t]), None)
    )
    assert np.mean(x**2 < 0.25 * x[0] ** 2) * span == pytest.approx(133 if elevation_deg else 2126, abs=5)
    # Hill's equations give the displacement after one revolution, to first order in cr.
    radial, along = x * cos + y * sin, y * cos - x * sin
    responses = [
        2 * (1 - cos) * along - sin * radial,
        -2 * (1 - cos) * radial - (4 * sin + 3 * RATE * (span - t)) * along,
        -sin * z,
    ]
    expected = np.mean(responses, axis=1) * span / RATE
    for tolerance in (1e-2, 1e-5):
        state, slope = final_state(np.array([0, 0, 0, -1e3, 0]), force, span, tolerance, np.zeros(5), 1.0)
        assert_allclose(
            [state[:3] - CIRCULAR[:3], slope[:3]], [expected] * 2, atol=max(tolerance, 2e-4), rtol=0
        )


def test_j2_acts_about_the_pole_of_date():
    field = Harmonics.from_field(GravityField.default().truncated(2, 0), table("rotation"))
    acceleration = jax.jit(lambda force: force.acceleration(0.0, np.array([4e6, 3e6, 4.6e6]), None))
    expected = acceleration(field)
    tilted, upright = (
        np.linalg.norm(acceleration(J2(field.j2, field.gm, field.radius, pole)) - expected)
        / np.linalg.norm(expected)
        for pole in (tables.pole("Earth", EPOCH, *SPAN), None)
    )
    assert tilted < 1e-5 and upright > 1e-3
