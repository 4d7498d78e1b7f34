"""Partials, the force budget, events and the Monte Carlo check, against closed forms and differences."""

from functools import partial

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxorb import Body, InputError, Model, Orbit, forces
from jaxorb.propagation import Options
from jaxorb.sensitivity import events, force_budget, force_sizes, monte_carlo, partials, second_partials
from jaxorb.sensitivity.forms import FORMS, into_form, out_of_form
from jaxorb.sensitivity.linearised import linearise

pytestmark = pytest.mark.slow

GM, RADIUS, J2, A = 3.986004415e14, 6378137.0, 1.0826e-3, 7.5e6
RATE = np.sqrt(GM / A**3)
PERIOD = 2 * np.pi / RATE
TIMES = np.array([-0.4, 0.3, 1.0, 2.2]) * PERIOD
SPAN = TIMES[0], TIMES[-1]


@pytest.fixture(scope="module", autouse=True)
def quick_compiles():
    """These programs run only a few times."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def model(j2=0.0, along=0.0):
    """Always the same forces, so that the tests share their compiled programs."""
    return Model(
        Body("Earth", GM, RADIUS), {"gravity": forces.J2(j2, GM, RADIUS), "push": forces.AlongTrack(along)}
    )


def orbit(e=0.1, i=0.9, mean_anomaly=1.0):
    return Orbit.from_elements(A, e, i, 0.4, 0.7, mean_anomaly)


@pytest.mark.parametrize("inclination", [0.0, 0.9, np.pi])
def test_local_partials_of_a_circular_orbit_are_hills(inclination):
    found = partials(orbit(0.0, inclination), model(), TIMES, ["along"], form="local")
    turn = RATE * TIMES
    assert_allclose(found.of("radial", by="along"), 2 * (turn - np.sin(turn)) / RATE**2, rtol=1e-7)
    assert_allclose(
        found.of("along", by="along"), 4 * (1 - np.cos(turn)) / RATE**2 - 1.5 * TIMES**2, rtol=1e-7
    )
    assert_allclose(found.of("along", by="v_along0"), (4 * np.sin(turn) - 3 * turn) / RATE, rtol=1e-7)
    assert_allclose(found.of("cross", by="cross0"), np.cos(turn), atol=1e-8)
    assert_allclose(np.linalg.det(found.transition), 1, rtol=1e-6)


def test_in_keplerian_elements_only_the_mean_anomaly_drifts():
    found = partials(orbit(), model(), TIMES, ["along"], form="keplerian")
    expected = np.tile(np.eye(6), (4, 1, 1))
    expected[:, 5, 0] = -1.5 * RATE * TIMES / A
    scale = np.array([A, 1, 1, 1, 1, 1])
    assert_allclose(found.transition * scale / scale[:, None], expected * scale / scale[:, None], atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("inclination", [0.3, 2.9])
def test_each_form_and_its_inverse_agree(form, inclination):
    state, scale = np.asarray(orbit(i=inclination).state), np.repeat([1, RATE], 3)
    product = out_of_form(form, np.array(GM), state) @ into_form(form, np.array(GM), state[None])[0]
    assert_allclose(product * scale / scale[:, None], np.eye(6), atol=1e-10)


def test_second_partials_match_differences_of_the_first():
    start, second = orbit(), second_partials(orbit(), model(J2, 1e-5), TIMES, ["along"])
    for column, step in enumerate([100.0] * 3 + [0.1] * 3 + [1e-5]):
        ahead, behind = (
            partials(
                Orbit(start.state + change[:6]), model(J2, 1e-5 + change[6]), TIMES, ["along"], tolerance=1e-6
            ).matrix
            for change in np.outer([step, -step], np.eye(7)[column])
        )
        expected = (ahead - behind) / (2 * step)
        size = np.abs(expected).max(axis=0)
        assert_allclose(second[..., column] / size, expected / size, atol=1e-4)


def test_the_budget_of_a_steady_push_is_hills():
    budget = force_budget(orbit(0.0), model(0.0, 1e-6), 2 * PERIOD)
    assert list(budget.sizes) == ["point mass", "push", "gravity"]
    assert_allclose([size.rms for size in budget.sizes.values()], [GM / A**2, 1e-6, 0], rtol=1e-4)
    assert budget.displacements["gravity"].max() < 1e-3
    assert_allclose(
        budget.displacements["push"][-1], 1e-6 * np.hypot(6 * PERIOD**2, 8 * np.pi / RATE**2), rtol=1e-4
    )


def test_a_small_cloud_is_linear_and_a_large_one_only_in_elements():
    def cloud(sigma, form):
        covariance = np.diag(np.array([1, 1, 1, RATE, RATE, RATE, 1e-9]) ** 2) * sigma**2
        return monte_carlo(orbit(), model(J2), TIMES, covariance, ["along"], samples=64, form=form)

    small, large = cloud(1.0, "local"), cloud(2e3, "local")
    assert small.nonlinearity.max() < 0.1 and large.nonlinearity[-1] > 1 and small.lost == 0
    assert_allclose(small.sigma_ratio, 1, atol=1e-3)
    assert_allclose(small.sampled.var(axis=0), np.einsum("tii->ti", small.covariance), rtol=0.6)
    assert cloud(2e3, "equinoctial").nonlinearity[-1] < large.nonlinearity[-1] / 50
    assert 0 < cloud(3e5, "local").lost < 64


def follow(start):
    """With the program that the partials have already compiled."""
    return linearise(start, model(), SPAN, [{"along": np.array(1.0)}], Options()).trajectory


@pytest.fixture(scope="module")
def ellipse():
    return follow(orbit())


def test_apsides_nodes_and_distances_follow_keplers_equation(ellipse):
    def time_of(eccentric_anomaly):
        return (eccentric_anomaly - 0.1 * np.sin(eccentric_anomaly) - 1.0) / RATE

    apsides = events.find(ellipse, events.Apsis())
    assert_allclose(apsides.times, time_of(np.pi * np.arange(5)), atol=1e-6)
    assert apsides.rising.tolist() == [True, False, True, False, True]
    node = 2 * np.arctan(np.sqrt(0.9 / 1.1) * np.tan(-0.35)) + 2 * np.pi * np.arange(3)
    assert_allclose(events.find(ellipse, events.Node(), 1).times, time_of(node), atol=1e-6)
    assert_allclose(
        events.find(ellipse, events.Distance(A), -1).times,
        time_of(np.pi * np.array([-0.5, 1.5, 3.5])),
        atol=1e-6,
    )
    assert events.find(ellipse, events.Distance(2 * A), -1).times.size == 0


def test_a_height_over_the_ellipsoid(ellipse):
    times = events.find(ellipse, events.Height(9e5, lambda t: jnp.eye(3)[..., None])).times
    assert len(times) >= 4
    assert_allclose(erfa.gc2gd(1, np.asarray(ellipse.position(times)))[2], 9e5, atol=1e-3)


def test_eclipses_and_closest_approaches_of_circular_orbits():
    flat, polar = (follow(Orbit.from_elements(A, i=i, mean_anomaly=m)) for i, m in [(0, 0), (1, 0.2)])
    far = 1e16
    shadow = events.Eclipse(
        lambda t: jnp.array([[far], [0], [0]]), RADIUS, umbra=True, sun_radius=far * np.sin(0.005)
    )
    half = np.arcsin(RADIUS / A) - 0.005
    assert_allclose(events.find(flat, shadow).times[1:3], (np.pi + np.array([-half, half])) / RATE, atol=1e-4)
    assert_allclose(
        events.find(flat, events.Approach(polar), 1).times[:2],
        np.array([-0.1, np.pi - 0.1]) / RATE,
        atol=1e-5,
    )


def test_event_times_have_gradients_under_jit():
    start = orbit()
    run = linearise(start, model(), SPAN, [{"along": np.array(1.0)}], Options())

    @eqx.filter_jit
    @partial(eqx.filter_grad, has_aux=True)
    def gradient(trajectory):
        found = events.find(trajectory, events.Apsis(), 1, count=4)
        return found.times @ np.array([1.0, 10.0, 100.0, 1000.0]), found.found

    by_trajectory, found = gradient(run.trajectory)
    by_state = np.tensordot(run.tangents.legs.coefficients[:6], by_trajectory.legs.coefficients, 4)
    by_elements = by_state @ out_of_form("keplerian", np.array(GM), np.asarray(start.state))
    times = (2 * np.pi * np.arange(3) - 1) / RATE
    assert found.tolist() == [True, True, True, False]
    assert_allclose(by_elements[[0, 5]], [1.5 / A * times @ [1, 10, 100], -111 / RATE], rtol=1e-6)


@pytest.mark.parametrize(
    "call, complaint",
    [
        (lambda: partials(orbit(), model(), TIMES, form="lokal"), 'Did you mean "local"'),
        (lambda: partials(orbit(), model(), TIMES, ["cd"]), "unknown parameter"),
        (lambda: partials(orbit(), model(), [np.nan]), "finite"),
        (lambda: partials(orbit(0.0), model(), TIMES, ["along"], form="keplerian"), "equinoctial"),
        (lambda: monte_carlo(orbit(), model(), TIMES, np.eye(6), ["along"]), "a row and a column"),
        (lambda: monte_carlo(orbit(), model(), TIMES, -np.eye(7), ["along"]), "semi-definite"),
        (lambda: force_sizes(model(), TIMES, np.zeros((3, 6))), "n times"),
    ],
)
def test_bad_input_is_refused(call, complaint):
    with pytest.raises(InputError, match=complaint):
        call()
