import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxorb
from jaxorb import forces

pytestmark = pytest.mark.slow

EARTH, J2 = jaxorb.Body.named("Earth"), 1.0826e-3
GM, RADIUS = float(EARTH.gm), float(EARTH.radius)
STATE, TIMES = np.array([7e6, 0, 1e5, 100.0, 5300, 5400]), np.array([2000.0, 6000.0])
MODEL = jaxorb.Model(EARTH, {"gravity": forces.J2(J2, GM, RADIUS)})


def by_scipy(j2):
    def rates(_, state):
        position, radius = state[:3], np.linalg.norm(state[:3])
        oblate = 1.5 * j2 * (RADIUS / radius) ** 2 * (np.array([1, 1, 3]) - 5 * (position[2] / radius) ** 2)
        return np.r_[state[3:], -GM * position / radius**3 * (1 + oblate)]

    return solve_ivp(rates, (0, TIMES[-1]), STATE, "DOP853", TIMES, rtol=1e-13, atol=1e-9).y.T


@pytest.mark.parametrize("formulation", ["equinoctial", "cowell", None])
def test_ones_own_diffeqsolve_gives_the_orbit_and_its_gradient(formulation):
    def states(j2):
        equations = jaxorb.equations_of_motion(
            jaxorb.Orbit(STATE), MODEL.replace(j2=j2), formulation=formulation
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(equations),
            diffrax.Dopri8(),
            0.0,
            TIMES[-1],
            None,
            equations.y0,
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(1e-13, 1e-13),
        )
        found = equations.state(solution.ts, solution.ys)
        return found[-1, 0], found

    slope, found = jax.jit(jax.grad(states, has_aux=True))(J2)
    assert_allclose(found, by_scipy(J2), rtol=0, atol=1e-3)
    assert slope == pytest.approx((by_scipy(J2 + 1e-6) - by_scipy(J2 - 1e-6))[-1, 0] / 2e-6, rel=1e-5)


def test_the_rates_are_nan_beyond_the_models_tables():
    orbit = jaxorb.Orbit(STATE, "2024-03-01T00:00:00 UTC")
    equations = jaxorb.equations_of_motion(orbit, jaxorb.earth_model(orbit, 600.0, preset="j2"))
    rates = jax.jit(lambda t: equations(t, equations.y0))
    assert np.isfinite(rates(300.0)).all() and np.isnan(rates(1e8)).all()
