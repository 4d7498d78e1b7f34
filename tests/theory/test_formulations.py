import functools

import diffrax
import equinox as eqx
import formulations as scene
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxorb import InputError, Model, Orbit, propagate
from jaxorb._tools.vectors import rtn_axes
from jaxorb.elements import keplerian
from jaxorb.elements.kepler import kepler_state
from jaxorb.forces.total import ForceSum
from jaxorb.rates.brackets import Brackets, lagrange_brackets
from jaxorb.rates.equinoctial import Equinoctial
from jaxorb.rates.gauss import Gauss, gauss_rates
from jaxorb.rates.lagrange import Lagrange
from jaxorb.solvers.bulirsch_stoer import BulirschStoer
from jaxorb.theory import energy_rates

pytestmark = pytest.mark.slow

ELEMENTS = np.array([2, 0.3, 0.7, 0.4, 1.1, 0.9])
PUSH = np.array([0.1, 0.2, 0.3])


def one_day(formulation, model, steps=200):
    """The state and its Jacobian, in fixed steps: far less to compile than `propagate`."""
    forces, step = ForceSum(tuple(model.forces.values()), jnp.zeros(())), scene.DAY / steps

    def final(state):
        started, y0 = formulation.start(model.body.gm, state)
        term = diffrax.ODETerm(lambda t, y, _: started.rates(model.body.gm, t, y, forces))

        def advance(y, t):
            return BulirschStoer().step(term, t, t + step, y, None, None, False)[0], None

        y = jax.lax.scan(advance, y0, step * np.arange(steps))[0]
        state = jnp.concatenate(started.cartesian(model.body.gm, jnp.array(scene.DAY), y))
        return state, state

    return jax.jit(jax.jacfwd(final, has_aux=True))(
        keplerian.to_cartesian(scene.GM, np.array(scene.ELEMENTS))
    )


@functools.cache
def by_cowell(with_drag):
    return one_day(scene.formulation("cowell"), scene.model(with_drag), steps=500)


@pytest.mark.parametrize("name", [name for name in scene.EXACT if name != "cowell"])
def test_every_formulation_follows_cowell_for_a_day(name):
    formulation = scene.formulation(name)
    with_drag = not formulation.needs_potential
    jacobian, state = one_day(formulation, scene.model(with_drag))
    expected_jacobian, expected = by_cowell(with_drag)
    assert np.linalg.norm(np.subtract(state, expected)[:3]) < 1e-4
    assert scene.jacobian_error(jacobian, expected_jacobian) < 1e-8


class Push:
    def acceleration(self, t, position, velocity):
        return PUSH


@eqx.filter_jit
def misses_of_newtons_law(formulation, state):
    """The map's rate of change along the element rates, less Newton's; and the start's round trip."""
    started, y = formulation.start(1.0, state)
    t = jnp.zeros(())
    found, change = jax.jvp(
        lambda t, y: jnp.concatenate(started.cartesian(1.0, t, y)),
        (t, y),
        (t + 1, started.rates(1.0, t, y, Push())),
    )
    gravity = -state[:3] / jnp.linalg.norm(state[:3]) ** 3
    return jnp.stack([change - jnp.concatenate([state[3:], gravity + PUSH]), found - state])


@pytest.mark.parametrize("i", [0.0, 1.0, 2.5, np.pi])
@pytest.mark.parametrize("e", [0.0, 0.6, 2.0])
def test_equinoctial_rates_hold_for_any_conic_and_inclination(e, i):
    state = keplerian.to_cartesian(1.0, np.array([1 / (1 - e), e, i, 0.4, 1.1, 0.9]))
    assert_allclose(misses_of_newtons_law(Equinoctial(), state), 0, atol=1e-13)


def own_elements(gm, t, elements):
    """None of the usual sets: another order, the mean motion for a, and M at time zero."""
    node, e, n, chi, i, argp = elements
    return keplerian.ellipse_to_cartesian(gm, jnp.stack([jnp.cbrt(gm / n**2), e, i, node, argp, chi + n * t]))


@pytest.mark.parametrize(
    "elements", [ELEMENTS, [40, 0.05, 2.6, 4.0, 5.5, 3.0], [0.1, 0.8, 1.5, 2.0, 0.1, 6.0]]
)
def test_a_map_alone_makes_a_formulation(elements):
    state = keplerian.to_cartesian(1.0, np.array(elements))
    assert_allclose(misses_of_newtons_law(Brackets(own_elements), state), 0, atol=1e-9)


def test_a_faulty_map_is_refused():
    state = np.array([1.0, 0, 0, 0, 1.1, 0.2])
    with pytest.raises(InputError, match="returns 3 numbers"):
        Brackets(lambda gm, t, y: y[:3]).check(1.0, state)
    with pytest.raises(InputError, match="singular for this orbit"):
        Brackets(lambda gm, t, y: y.at[2].set(0), near=np.ones(6)).check(1.0, state)


def test_the_six_brackets_at_any_time():
    a, e, i = ELEMENTS[:3]
    n, eta = a**-1.5, np.sqrt(1 - e**2)
    half = np.zeros((6, 6))
    half[2, 3] = n * a**2 * eta * np.sin(i)
    half[0, 3:] = -n * a * eta * np.cos(i) / 2, -n * a * eta / 2, n**2 * a / 2
    half[1, 3:5] = n * a**2 * e * np.cos(i) / eta, n * a**2 * e / eta
    brackets = jax.jit(lambda t: lagrange_brackets(Gauss("tau").cartesian, 1.0, t, ELEMENTS))
    for t in (0.0, 7.3):
        assert_allclose(brackets(t), half - half.T, atol=1e-13)


def test_gauss_and_the_energy_form_give_the_test_vector():
    expected = [
        1.396738801855,
        0.263327555268,
        -0.332295968735,
        0.327337573106,
        1.473140515410,
        -1.894404507006,
    ]
    assert_allclose(jax.jit(gauss_rates)(1.0, ELEMENTS, PUSH), expected, atol=1e-12)

    @jax.jit
    def rates_and_definitions(state):
        def integrals(velocity):
            momentum = jnp.cross(state[:3], velocity)
            return velocity @ velocity / 2, momentum, jnp.cross(velocity, momentum)

        push = PUSH @ rtn_axes(state[:3], state[3:])
        return energy_rates(1.0, state, push), jax.jvp(integrals, (state[3:],), (push,))[1]

    found, defined = rates_and_definitions(keplerian.to_cartesian(1.0, ELEMENTS))
    assert_allclose(found.elements, expected, atol=1e-12)
    assert_allclose(np.hstack(found[:3]), np.hstack(defined), atol=1e-14)


def test_speeds_at_the_apsides_and_a_period_free_of_e():
    for e in (0.1, 0.7):
        peri, apo = (
            np.asarray(keplerian.to_cartesian(1.0, np.array([2, e, 1, 2, 3, m]))) for m in (0, np.pi)
        )
        speeds = np.linalg.norm([peri[3:], apo[3:]], axis=1)
        assert_allclose(speeds, np.array([1 + e, 1 - e]) / np.sqrt(2 * (1 - e**2)), rtol=1e-14)
        assert_allclose(kepler_state(1.0, peri, 2 * np.pi * 2**1.5), peri, atol=1e-11)


@pytest.mark.parametrize("name", ["gauss-tau", "equinoctial", "ideal-rodrigues", "ideal-apsidal"])
def test_the_first_guess_is_two_body_motion(name):
    state, t = keplerian.to_cartesian(1.0, ELEMENTS), jnp.array([-30.0, 0.0, 2.0, 50.0])

    @jax.jit
    def guessed(state):
        started, y = scene.formulation(name).start(1.0, state)
        y = started.guess(1.0, t[1], started.renew(1.0, t[1], y), t)
        return jnp.concatenate(started.cartesian_at(1.0, t, y))

    assert_allclose(guessed(state), kepler_state(1.0, state, t), atol=1e-12)


@pytest.mark.parametrize(
    ("formulation", "e", "i", "message"),
    [
        ("gauss", 0.0, 1.0, 'e = 0.*"ideal"'),
        ("lagrange", 0.1, 0.0, 'i = 0 .*"ideal"'),
        ("delaunay", 0.1, np.pi, 'i = 180 .*"ideal"'),
        ("jacobi", 1.5, 1.0, 'only ellipses.*"cowell"'),
        ("brackets", 0.0, 1.0, 'e = 0.*"ideal"'),
        ("ideal-apsidal", 0.0, 0.0, 'e = 0.*"ideal"'),
        (Equinoctial(1), 0.1, np.pi, 'singular at this inclination.*"equinoctial"'),
        (Equinoctial(2), 0.1, 1.0, r"must be \+1 or -1"),
    ],
)
def test_a_singular_set_names_one_that_is_not(formulation, e, i, message):
    with pytest.raises(InputError, match=message):
        propagate(Orbit.from_elements(7e6 / (1 - e), e, i), Model(), 60.0, formulation=formulation)


def test_lagrange_refuses_drag_and_unknown_sets():
    with pytest.raises(InputError, match=r'Drag has no disturbing function.*"gauss"'):
        propagate(Orbit.from_elements(*scene.ELEMENTS), scene.model(True), 60.0, formulation="lagrange")
    with pytest.raises(InputError, match='Did you mean "epsilon"'):
        Lagrange("epsilom")
