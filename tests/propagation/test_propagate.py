"""`propagate` outside `jit`: its checks, its messages and what it mends by itself."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fitting.measurements.link import Link
from jaxorb import (
    AbstractForce,
    Epoch,
    InputError,
    JaxorbWarning,
    Model,
    Orbit,
    PropagationError,
    Status,
    earth_model,
    forces,
    propagate,
)
from jaxorb._tools.table import Table
from jaxorb.elements.kepler import kepler_state
from jaxorb.models.earth import FORCE_NAMES

GM = 3.986004415e14
EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
STATE = np.array([7000e3, 0, 0, 0, 6000.0, 4600.0])


class Thrust(AbstractForce):
    """A user's force, written for one point: along the orbit's normal, with a size from a table."""

    size: Table
    gain: float

    def acceleration(self, t, position, velocity):
        normal = jax.numpy.cross(position, velocity)
        return self.gain * self.size(t) * normal / jax.numpy.linalg.norm(normal)


MODEL = Model("Earth", {"thrust": Thrust(Table.fit(lambda t: 1e-8 * t, -9000, 9000, 9000), 0.0)}, EPOCH)
ORBIT = Orbit(STATE, EPOCH)


def test_times_come_in_any_order_on_both_sides_of_the_epoch():
    times = np.array([600, -3600, 0, 600, -10.0])
    trajectory = propagate(ORBIT, MODEL, (-3600, 600))
    assert_allclose(trajectory.state(times), kepler_state(GM, STATE, times).T, atol=1e-6)
    assert_allclose(trajectory.state(EPOCH + times), trajectory.state(times), atol=1e-8)
    with pytest.raises(InputError, match="601 s is outside the trajectory"):
        trajectory.state(times + 1)


@pytest.mark.slow
def test_a_users_force_turns_the_plane_as_gauss_says_from_the_models_epoch():
    """Over one circular revolution, a normal push a + b t tilts the plane by b T / (n v)."""
    speed = np.sqrt(GM / 7000e3)
    period = 2 * np.pi * 7000e3 / speed
    pushed = MODEL.replace(gain=1.0)
    orbit = Orbit([7000e3, 0, 0, 0, speed, 0], EPOCH + 1000.0)
    trajectory = propagate(orbit, pushed, (0, period))
    assert trajectory.elements(period)[2] == pytest.approx(1e-8 * period * 7000e3 / speed**2, rel=1e-4)
    lift = trajectory.position(10.0)[2]
    assert lift == pytest.approx(1e-8 * (1000 * 10**2 / 2 + 10**3 / 6), rel=1e-3)


def test_a_span_beyond_a_table_is_refused():
    with pytest.raises(PropagationError, match=r"cover -9000\.0 s to 9000\.0 s"):
        propagate(ORBIT, MODEL, (0, 9001))
    assert (
        propagate(Orbit(STATE, EPOCH + 8000.0), MODEL, (0, 2000), throw=False).status == Status.OUTSIDE_TABLE
    )


def test_beyond_the_earth_orientation_table_one_warning_comes_before_jit():
    orbit = Orbit(STATE, "2045-01-01T00:00:00 TT")
    with pytest.warns(JaxorbWarning) as caught:
        model = earth_model(orbit, 600, degree=2, without=FORCE_NAMES[1:])
    assert len({str(w.message) for w in caught if "jaxorb data update" in str(w.message)}) == 1
    status = jax.jit(lambda span: propagate(orbit, model, span).status)
    assert (status(600.0), status(601.0)) == (Status.SUCCESS, Status.OUTSIDE_TABLE)


def test_a_signal_leaves_from_the_segment_that_holds_its_time():
    """Segments end at a burn, a third of a light time before the signal arrives."""
    far, station = np.array([9e8, 0, 0, 0, 600.0, 0]), np.array([[6.4e6, 0, 0]])
    model = Model("Earth", {"burn": forces.Burn([0.0, 0, 1000], 99.0)})
    link = Link(
        station, np.array([[0, 0, 1e-30]]), np.eye(3)[None], np.eye(3)[None], -np.ones(1), np.zeros(1)
    )
    legs = jax.jit(
        lambda: link.solve(propagate(Orbit(far), model, 200.0), np.array([100.0]), np.zeros((1, 6)))
    )()
    sent = kepler_state(GM, far, 100.0 - legs.length[0, 0] / 299792458.0)
    assert_allclose(legs.satellite[:, 0, 0], sent[:3], atol=1e-4)


def test_an_impact_is_named_with_its_time():
    with pytest.raises(PropagationError, match=r"impact.* Earth .*2024-03-01T00:"):
        propagate(Orbit(STATE * [1, 1, 1, 1, 0.8, 0.8], EPOCH), MODEL, (0, 9000))


@pytest.mark.slow
def test_a_force_that_is_not_finite_is_no_answer():
    with pytest.raises(PropagationError, match="not finite"):
        propagate(ORBIT, MODEL.replace(gain=np.nan), (0, 9000), formulation="ideal")


@pytest.mark.slow
def test_a_straight_rise_falls_back_on_cowells_equations():
    rising = np.array([7000e3, 0, 0, 9000.0, 0, 0])
    assert_allclose(
        propagate(Orbit(rising), Model(), 3000).state(3000), kepler_state(GM, rising, 3000), atol=1e-3
    )
    with pytest.raises(InputError, match="cowell"):
        propagate(Orbit(rising), Model(), 3000, formulation="ideal")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: Orbit(STATE.astype(np.float32)), "float64"),
        (lambda: Orbit(STATE[:3]), "x, y, z, vx, vy, vz"),
        (lambda: Orbit.from_elements(7000e3, 1.2), "hyperbola"),
        (lambda: Orbit(STATE).epoch, "no epoch"),
        (lambda: propagate(Orbit(STATE / 1e3), MODEL, 10), "inside the Earth.*not km"),
        (lambda: propagate(Orbit(STATE * np.nan), MODEL, 10), "not finite"),
        (lambda: propagate(ORBIT, MODEL, np.inf), "finite"),
        (lambda: propagate(ORBIT, MODEL, (10, -10)), "earlier to later"),
        (lambda: propagate(ORBIT, MODEL, 10, tolerance=0), "positive"),
        (lambda: propagate(ORBIT, MODEL, 10, solver="dopri9"), "Did you mean"),
        (lambda: MODEL.replace(gian=1.0), 'Did you mean "gain"'),
        (lambda: MODEL.replace(gain=[1.0, 2.0]), "shape"),
        (lambda: earth_model(ORBIT, 10, without=["darg"]), 'Did you mean "drag"'),
        (lambda: earth_model(ORBIT, 10, mass=0), "mass"),
    ],
)
def test_mistakes_get_advice(call, advice):
    with pytest.raises(InputError, match=advice):
        call()


@pytest.mark.parametrize(
    ("radius", "degree", "has_drag", "has_planets"),
    [
        (6900e3, 120, True, False),
        (12270e3, 30, False, False),
        (26560e3, 12, False, False),
        (2e8, 8, False, True),
    ],
)
def test_the_usual_model_suits_the_orbit(radius, degree, has_drag, has_planets):
    model = earth_model(Orbit([radius, 0, 0, 0, np.sqrt(GM / radius), 0], EPOCH), 600)
    assert model.gravity.coefficients.shape[-1] - 1 == degree
    assert ("drag" in model.forces, "jupiter" in model.forces) == (has_drag, has_planets)


def test_j2_alone_is_the_zonal_term_about_the_true_pole():
    """The pole is 0.13 degrees from the z axis, which would be an error of 4e-3."""
    field = earth_model(ORBIT, 600, degree=2, without=["drag"]).gravity
    zonal = eqx.tree_at(lambda force: force.coefficients, field, 0 * field.coefficients)
    at = np.float64(300), np.array([4e6, 3e6, 5e6]), STATE[3:]
    alone = earth_model(ORBIT, 600, preset="j2").gravity
    assert_allclose(
        eqx.filter_jit(alone.acceleration)(*at), eqx.filter_jit(zonal.acceleration)(*at), rtol=3e-5
    )
