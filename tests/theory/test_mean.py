import formulations as scene
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulations import DAY, GM, RADIUS
from numpy.testing import assert_allclose
from pytest import approx

from jaxorb import AbstractForce, InputError, JaxorbWarning, Orbit, PropagationError, propagate
from jaxorb.elements import broucke, keplerian
from jaxorb.forces.harmonics import Harmonics
from jaxorb.theory import from_mean, lifetime, mean_elements, propagate_averaged, to_mean

pytestmark = pytest.mark.slow

YEAR = 365.25 * DAY
MODEL = scene.model(with_drag=True).with_forces(moon=None)
VACUUM = MODEL.replace(cd=0.0)
LOW = np.array([RADIUS + 460e3, 0.002, 0.9, 0.4, 1.1, 0.9])


def gap(one, other, t):
    return np.linalg.norm(one.position(t) - other.position(t), axis=-1).max()


def test_a_year_of_decay_matches_the_full_propagation():
    orbit = Orbit.from_elements(*LOW)
    averaged, full = propagate_averaged(orbit, MODEL, YEAR), propagate(orbit, MODEL, YEAR, tolerance=1.0)
    first, last = np.asarray(mean_elements(averaged, [0.0, YEAR]))[:, 0]
    # The mean of a over ten revolutions owes nothing to the theory.
    t = YEAR - np.arange(1000) / 100 * 2 * np.pi * np.sqrt(last**3 / GM)
    miss = np.mean(full.elements(t)[:, 0]) - np.mean(mean_elements(averaged, t)[:, 0])
    assert first - last > 50e3
    assert abs(miss) < 1e-3 * (first - last)
    assert averaged.legs.count[0] < 40


def test_lifetime_and_its_gradient():
    orbit = Orbit.from_elements(*(LOW - [130e3, 0, 0, 0, 0, 0]))

    def life(cd):
        return lifetime(orbit, MODEL.replace(cd=cd), YEAR)

    full = propagate(orbit, MODEL, YEAR, tolerance=1.0, throw=False)
    assert life(2.2) == approx(float(full.span[1]), rel=1e-3)
    assert jax.grad(life)(2.2) == approx(float(life(2.21) - life(2.19)) / 0.02, rel=1e-3)
    assert life(0.1) == np.inf
    with pytest.raises(PropagationError, match="impact"):
        propagate_averaged(orbit, MODEL, YEAR)


@pytest.mark.parametrize(("e", "i"), [(0.002, 0.9), (0.0, 0.0), (0.0, np.pi), (0.02, 1.8)])
def test_the_same_numbers_as_mean_and_as_osculating(e, i):
    numbers, t = np.array([LOW[0], e, i, *LOW[3:]]), np.linspace(0, DAY, 50)
    orbit = from_mean(numbers, VACUUM)
    as_mean = propagate(orbit, VACUUM, DAY, formulation="averaged")
    assert gap(as_mean, propagate(orbit, VACUUM, DAY), t) < 150
    assert gap(as_mean, propagate(Orbit.from_elements(*numbers), VACUUM, DAY), t) > 1e4
    found, given = (keplerian.to_cartesian(GM, x) for x in (to_mean(orbit, VACUUM), numbers))
    assert_allclose(found, given, atol=1e-4, rtol=0)


def test_the_short_period_term_of_a_is_kozais():
    a, i, latitude = 7e6, 0.9, 0.4
    swing = from_mean([a, 0, i, 0, 0, latitude], VACUUM).elements()[0] - a
    assert swing == approx(1.5 * 1.08263e-3 * RADIUS**2 / a * np.sin(i) ** 2 * np.cos(2 * latitude), rel=5e-3)


def test_an_eccentric_orbit_under_a_moving_moon():
    orbit, model = Orbit.from_elements(26600e3, 0.7, 1.1, 0.4, 4.7, 0.9), scene.model(with_drag=False)

    def error(**changes):
        changed, t = model.replace(**changes), np.linspace(0, 10 * DAY, 50)
        full = propagate(orbit, changed, t[-1], formulation="cowell", solver="dopri8")
        return gap(propagate_averaged(orbit, changed, t[-1]), full, t)

    assert error() < 600
    third_order = error(body_gm=0, j2=2e-3) / error(body_gm=0, j2=1e-3)
    assert third_order == approx(8, rel=0.15)


def test_mean_longitude_elements_have_the_right_derivative_on_a_circle():
    round_trip = jax.jit(jax.jacfwd(lambda x: broucke.to_cartesian(1.0, broucke.from_cartesian(1.0, x))))
    for state in ([0.6, 0.8, 0, -0.8, 0.6, 0], [1.0, 0.2, 0.1, 0.3, 1.1, 0.4]):
        assert_allclose(round_trip(np.array(state)), np.eye(6), atol=1e-13)


def spinning(t):
    sine, cosine = jnp.sin(7.292115e-5 * t), jnp.cos(7.292115e-5 * t)
    return jnp.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])


def test_a_gravity_field_is_cut_to_its_zonal_terms_with_a_warning():
    coefficients = np.zeros((2, 3, 3))
    coefficients[0, 2, 2] = 2.4e-6
    field = VACUUM.with_forces(j2=Harmonics(GM, RADIUS, 1.08263e-3, coefficients, spinning))
    with pytest.warns(JaxorbWarning, match="zonal"):
        orbit = from_mean(LOW, field)
    assert_allclose(orbit.state, from_mean(LOW, VACUUM).state, atol=1e-6, rtol=0)


class ShortBurn(AbstractForce):
    def acceleration(self, t, position, velocity):
        return 0 * position

    def breakpoints(self):
        return jnp.array([100.0, 160.0])


def test_what_cannot_be_averaged_is_refused():
    orbit = Orbit.from_elements(*LOW)
    with pytest.raises(InputError, match="only ellipses"):
        to_mean(Orbit.from_elements(-7e6, 2.0), MODEL)
    with pytest.raises(InputError, match='"burn" switches twice'):
        propagate_averaged(orbit, MODEL.with_forces(burn=ShortBurn()), DAY)
    with pytest.raises(InputError, match="longest is a positive"):
        lifetime(orbit, MODEL, -DAY)
    with pytest.raises(InputError, match="not an averaged one"):
        mean_elements(propagate(orbit, MODEL, DAY), 0.0)
