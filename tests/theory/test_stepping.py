import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from jaxorb import AbstractForce, Body, InputError, Model, Orbit, Status, propagate
from jaxorb.elements.kepler import kepler_state
from jaxorb.forces.j2 import J2
from jaxorb.rates.encke import Encke
from jaxorb.solvers.bulirsch_stoer import BulirschStoer
from jaxorb.solvers.modified_midpoint import ModifiedMidpoint
from jaxorb.theory import ideal_invariants, total_energy

pytestmark = pytest.mark.slow

GM, RADIUS, DAY = 398600.4418e9, 6378137.0, 86400.0
EARTH = Body("Earth", GM, RADIUS)
OBLATE = Model(EARTH, {"j2": J2(1.08263e-3, GM, RADIUS)})


class Kick(AbstractForce):
    """`size` m/s^2 along x between two times."""

    times: jax.Array
    size: jax.Array

    def acceleration(self, t, position, velocity):
        return self.size * ((t >= self.times[0]) & (t < self.times[1])) * np.eye(3)[0]

    def breakpoints(self):
        return self.times


def cowell(orbit, span, kick=(0.1, 0.2), size=0.0, gm=GM, solver="dopri8", **options):
    model = Model(
        Body("Earth", gm, RADIUS), {"kick": Kick(jnp.asarray(kick), jnp.asarray(size, dtype=float))}
    )
    return propagate(orbit, model, span, formulation="cowell", solver=solver, max_segments=1024, **options)


def two_body_error(trajectory, orbit, span):
    t = np.linspace(0, span, 101)
    return np.linalg.norm(trajectory.position(t).T - kepler_state(GM, orbit.state, t)[:3], axis=0).max()


@pytest.mark.parametrize("solver", ["dopri8", "bulirsch-stoer"])
@pytest.mark.parametrize("tolerance", [1.0, 1e-3])
@pytest.mark.parametrize(("e", "span"), [(0.0, DAY), (0.7, -DAY), (3.0, DAY), (0.1, 0.0)])
def test_the_tolerance_roughly_holds_between_the_steps_too(solver, tolerance, e, span):
    orbit = Orbit.from_elements(7e6 / (1 - e), e, 0.9)
    assert (
        two_body_error(cowell(orbit, span, solver=solver, tolerance=tolerance), orbit, span) < 3 * tolerance
    )


@pytest.mark.parametrize(
    ("solver", "tolerance"), [("euler", 1e3), ("modified-midpoint", 0.1), (diffrax.Kvaerno5(), 1e-3)], ids=str
)
def test_solvers_without_an_error_estimate_and_implicit_ones(solver, tolerance):
    orbit = Orbit.from_elements(7e6, 0.01, 0.9)
    assert (
        two_body_error(cowell(orbit, 300.0, solver=solver, tolerance=tolerance), orbit, 300.0) < 3 * tolerance
    )


@pytest.mark.parametrize("tolerance", [1e3, 1e-3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_burn_is_not_stepped_over(tolerance, sign):
    far, kick = Orbit([1e12, 0, 0, 0, 1.0, 0]), sorted([sign * 0.1, sign * 0.2])
    speed = cowell(far, sign * 60.0, kick, 0.1, gm=1e-9, tolerance=tolerance).state(sign * 60.0)[3]
    assert speed == approx(sign * 0.01, abs=1e-14)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.grad])
def test_derivatives_by_the_state_and_by_a_burns_times(jacobian):
    def height(x):
        return cowell(Orbit(x[:6]), 6000.0, x[6:8], x[8], tolerance=1e-5).position(5000.0)[0]

    x = np.array([7e6, 0, 0, 0, -np.sqrt(GM / 7e6), 0, 100.0, 160.0, 0.1])
    steps = np.diag([1, 1, 1, 1e-3, 1e-3, 1e-3, 0.5, 0.5, 1e-4])
    differences = [(height(x + step) - height(x - step)) / (2 * step.sum()) for step in steps]
    assert_allclose(jacobian(height)(x), differences, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("depth", [2e6, 500.0])
def test_an_impact_ends_the_run_at_the_ground_even_if_it_grazes(depth):
    a = (RADIUS - depth + 8e6) / 2
    e = 8e6 / a - 1
    trajectory = cowell(Orbit.from_elements(a, e, 0.9, mean_anomaly=np.pi), DAY, throw=False)
    anomaly = np.arccos((1 - RADIUS / a) / e)
    assert trajectory.status == Status.IMPACT
    assert trajectory.span[1] == approx(
        (np.pi - anomaly + e * np.sin(anomaly)) * np.sqrt(a**3 / GM), abs=1e-3
    )


def test_failures_are_visible():
    orbit = Orbit.from_elements(7e6, 0.01, 0.9)
    assert cowell(orbit, 30 * DAY, throw=False).status == Status.STEP_LIMIT
    broken = cowell(orbit, DAY, size=np.nan, throw=False)
    assert broken.status == Status.SINGULAR
    assert_allclose(broken.state(0.0), orbit.state, atol=1e-9)
    with pytest.raises(InputError, match="does not solve a plain"):
        cowell(orbit, DAY, solver=diffrax.SemiImplicitEuler())


def test_the_node_regresses_and_the_invariants_hold():
    orbit, t = Orbit.from_elements(6778137.0, 0, np.radians(51.6), 1.0), np.linspace(0, DAY, 2001)
    trajectory = propagate(orbit, OBLATE, DAY, solver="dopri8")
    states, elements = np.asarray(trajectory.state(t)), np.asarray(trajectory.elements(t))
    assert np.degrees(np.polyfit(t, elements[:, 3], 1)[0]) * DAY == approx(-5.024, abs=2e-3)
    assert np.ptp(elements[:, 0]) == approx(11.98e3, abs=20)
    momentum = np.cross(states[:, :3], states[:, 3:])
    size = np.linalg.norm(momentum, axis=1)
    assert np.ptp(size) / size[0] == approx(8.8e-4, abs=1e-5)
    for constant in (momentum[:, 2], np.asarray(total_energy(OBLATE, states))):
        assert np.ptp(constant) < 1e-11 * abs(constant[0])

    length, twist = np.abs(ideal_invariants(trajectory, t)).max(axis=1)
    assert length < 1e-11
    assert twist < 1e-13
    series = trajectory.legs.coefficients
    spoiled = eqx.tree_at(lambda x: x.legs.coefficients, trajectory, series.at[..., 3, 1].add(1e-4))
    assert np.all(np.abs(ideal_invariants(spoiled, t)).max(axis=1) > 1e-8)


def test_encke_rectifies_without_a_jump():
    orbit, t = Orbit.from_elements(6778137.0, 0, np.radians(51.6), 1.0), np.linspace(0, DAY, 2001)
    encke = propagate(orbit, OBLATE, DAY, formulation=Encke(), solver="dopri8")
    variables = np.asarray(encke.variables(t))
    assert np.unique(variables[:, 12].round()).size > 5
    assert np.linalg.norm(variables[:, :3], axis=1).max() < 0.013 * 6778137.0
    assert_allclose(
        encke.position(t), propagate(orbit, OBLATE, DAY, solver="dopri8").position(t), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(("solver", "order"), [(ModifiedMidpoint(), 2), (BulirschStoer(3), 6)])
def test_order_of_convergence_under_diffeqsolve(solver, order):
    term = diffrax.ODETerm(lambda t, y, _: {"y": y["y"] * jnp.cos(t)})

    def error(step):
        solution = diffrax.diffeqsolve(term, solver, 0.0, 2.0, jnp.array(step), {"y": jnp.ones(())})
        return abs(solution.ys["y"][0] - np.exp(np.sin(2.0)))

    assert np.log2(error(0.125) / error(0.0625)) == approx(order, abs=0.1)
