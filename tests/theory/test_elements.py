import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxorb.elements import equinoctial, keplerian
from jaxorb.elements.kepler import eccentric_anomaly, hyperbolic_anomaly, kepler_state

GM = 398600.4418e9
RADIUS = 7000e3
SPEED = np.sqrt(GM / RADIUS)

angles = st.floats(0, 2 * np.pi)
conics = st.tuples(
    st.one_of(st.just(0.0), st.floats(0, 0.99), st.floats(1.01, 5)),
    st.one_of(st.sampled_from([0.0, np.pi / 2, np.pi]), st.floats(0, np.pi)),
    angles,
    angles,
    st.floats(-3, 3),
).map(lambda rest: np.array([1 / (1 - rest[0]), *rest]))


def at_periapsis(e, i=0.0):
    return np.array([1.0, 0, 0, 0, np.sqrt(1 + e) * np.cos(i), np.sqrt(1 + e) * np.sin(i)])


def test_keplers_equation_is_solved_to_rounding_error():
    m = np.concatenate([np.linspace(-20, 20, 401), np.geomspace(1e-14, 1, 60)])[:, None]
    e = np.array([0, 1e-9, 0.3, 0.9, 0.999, 1 - 1e-9])
    anomaly = np.asarray(jax.jit(eccentric_anomaly)(m, e))
    assert np.all(np.abs(anomaly - e * np.sin(anomaly) - m) <= 1e-15 * np.abs(anomaly))

    m, e = np.concatenate([m, 1e5 * m]), np.array([1 + 1e-9, 1.001, 1.5, 3, 1e3])
    anomaly = np.asarray(jax.jit(hyperbolic_anomaly)(m, e))
    assert np.all(np.abs(e * np.sinh(anomaly) - anomaly - m) <= 5e-15 * e * np.abs(np.sinh(anomaly)))


@given(conics)
def test_keplerian_round_trip(elements):
    state = keplerian.to_cartesian(1.0, elements)
    found = np.asarray(keplerian.from_cartesian(1.0, state))
    assert_allclose(found[:3], elements[:3], rtol=1e-11, atol=1e-13)
    assert_allclose(keplerian.to_cartesian(1.0, found), state, atol=1e-9)


@given(conics, st.floats(-300, 300))
def test_universal_variables_agree_with_the_mean_anomaly(elements, t):
    later = elements + np.eye(6)[5] * t / abs(elements[0]) ** 1.5
    found = kepler_state(1.0, keplerian.to_cartesian(1.0, elements), t)
    assert_allclose(found, keplerian.to_cartesian(1.0, later), rtol=1e-9, atol=1e-9)


@given(conics)
def test_equinoctial_elements_follow_their_definition(elements):
    a, e, i, node, argp, _ = elements
    state = keplerian.to_cartesian(1.0, elements)
    factor = float(equinoctial.retrograde_factor(state))
    found = np.asarray(equinoctial.from_cartesian(1.0, state, factor))
    shape = e * np.exp(1j * (argp + factor * node))
    tilt = np.tan(i / 2) ** factor * np.exp(1j * node)
    assert_allclose(found[:5], [a * (1 - e**2), shape.real, shape.imag, tilt.real, tilt.imag], atol=1e-10)
    assert_allclose(equinoctial.to_cartesian(1.0, found, factor), state, atol=1e-9)


def test_undefined_angles_are_zero():
    retrograde = np.asarray(keplerian.from_cartesian(GM, np.array([1e7, 0, 0, 0, -8e3, 0])))
    assert_allclose(retrograde, [25356.120e3, 0.605618, np.pi, 0, 0, 0], rtol=1e-6, atol=1e-14)
    circle = keplerian.from_cartesian(GM, np.array([0, RADIUS, 0, -SPEED, 0, 0]))
    assert_allclose(circle, [RADIUS, 0, 0, 0, 0, np.pi / 2], rtol=1e-14, atol=1e-14)


@jax.jit
def round_trip_jacobians(state):
    factor = equinoctial.retrograde_factor(state)

    def round_trip(state):
        return equinoctial.to_cartesian(1.0, equinoctial.from_cartesian(1.0, state, factor), factor)

    return jax.jacfwd(round_trip)(state), jax.jacrev(round_trip)(state)


@pytest.mark.parametrize("i", [0.0, np.pi / 2, np.pi])
@pytest.mark.parametrize("e", [0.0, 0.1025, 1.0, 3.0])
def test_equinoctial_round_trip_has_identity_jacobian(e, i):
    assert_allclose(round_trip_jacobians(at_periapsis(e, i)), [np.eye(6)] * 2, atol=1e-13)


def test_one_factor_gives_no_jump_across_a_polar_orbit():
    below, above = (
        np.asarray(equinoctial.from_cartesian(1.0, at_periapsis(0.1, i)))
        for i in np.radians([89.999, 90.001])
    )
    assert_allclose(above, below, atol=4e-5)


def test_motion_is_smooth_across_the_parabola():
    scale = np.repeat([RADIUS, SPEED], 3)
    before, at, after = (
        np.asarray(kepler_state(GM, scale * at_periapsis(e), 3600.0)) for e in (1 - 1e-9, 1, 1 + 1e-9)
    )
    assert np.linalg.norm(at[:3]) == pytest.approx(23516.351e3, abs=0.5)
    assert np.degrees(np.arctan2(at[1], at[0])) == pytest.approx(113.8704, abs=5e-5)
    assert_allclose(before + after, 2 * at, atol=1e-7, rtol=0)


@jax.jit
def derivatives(state, t):
    def x(state):
        return kepler_state(1.0, state, t)[0]

    return jax.jvp(jax.grad(x), (state,), (np.ones(6),))


@pytest.mark.parametrize(("e", "t"), [(0, 2 * np.pi), (0.7, -40.0), (1, 5.0), (3, 5.0), (0.2, 0.0)])
def test_two_body_derivatives_match_differences(e, t):
    state, step = at_periapsis(e), 1e-7
    gradient, curvature = derivatives(state, t)
    ends = np.array([[kepler_state(1.0, state + s * d, t) for d in np.eye(6)] for s in (step, -step)])
    assert_allclose(gradient, (ends[0] - ends[1])[:, 0] / (2 * step), rtol=1e-6, atol=1e-6)
    ahead, behind = (np.asarray(derivatives(state + s, t)[0]) for s in (step, -step))
    assert_allclose(curvature, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-5)
