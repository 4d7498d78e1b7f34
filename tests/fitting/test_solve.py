"""The default fit as a traced function, and the covariance as one. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from wandering import BALLISTIC, DENSITY, EPOCH, RADIUS, SCALE_HEIGHT, Truth

import fitting
import jaxorb
from fitting import SolverStatus
from jaxorb.environment import ExponentialAtmosphere
from jaxorb.forces import Drag

pytestmark = pytest.mark.slow

TIMES, NOISE, MASS, OUTLIERS = np.arange(0, 30000, 120.0), 0.05, 100.0, [17, 140]


@pytest.fixture(scope="module")
def data():
    table = Truth(TIMES[-1], sigma=3e-7, seed=3, density=0.2).table(TIMES, noise=NOISE)
    table["x_m"][OUTLIERS] += 30.0
    air = ExponentialAtmosphere(DENSITY, RADIUS, SCALE_HEIGHT)
    drag = Drag(air, 2.2, BALLISTIC * MASS / 2.2, MASS)
    return fitting.read(table, model=jaxorb.Model("Earth", {"drag": drag}, EPOCH), frame="GCRF", sigma=NOISE)


@pytest.fixture(scope="module")
def host(data):
    return fitting.fit(data)


def flat(result):
    return np.r_[result.state, [own.value for own in result.parameters.values()]]


def sigmas(found):
    return np.sqrt(np.diag(found.covariance))


@pytest.fixture(scope="module")
def differentiated(data):
    """Of a sum of the unknowns in their sigmas, by the observations and the mass, for two members at once."""
    problem = fitting.prepare(data)

    def one(observed, mass, weights, mix):
        changed = problem.with_model(problem.model.replace(mass=mass)).with_weights({"position": weights})
        solution = fitting.solve(changed.with_observed({"position": observed}))
        return mix @ problem.flatten(solution.values), solution

    program = jax.jit(jax.vmap(jax.grad(one, (0, 1), has_aux=True), (0, 0, 0, None)))

    def run(observed, mass=(MASS, MASS), weights=1 / NOISE, mix=np.zeros(7)):  # noqa: B008
        return jax.device_get(
            program(np.array(observed), np.array(mass), weights * np.ones((2, len(TIMES), 3)), mix)
        )

    return problem, np.array(problem.observed["position"]), run


def test_it_equals_fit_and_a_member_with_nan_fails_alone(host, differentiated):
    problem, observed, run = differentiated
    both = run([observed, np.nan * observed])[1]
    solution = jax.tree.map(lambda leaf: leaf[0], both)
    assert both.status.tolist() == [SolverStatus.CONVERGED, SolverStatus.NOT_FINITE]
    assert solution.process_noise and host.estimate.smoother
    assert np.abs((problem.flatten(solution.values) - flat(host)) / sigmas(host)).max() < 0.01
    assert_allclose(sigmas(solution), sigmas(host), rtol=1e-3)
    assert np.flatnonzero(~solution.used["position"]).tolist() == OUTLIERS


def test_a_row_of_no_weight_may_hold_nan(differentiated):
    _, observed, run = differentiated
    weights, padded = np.full(observed.shape, 1 / NOISE), observed.copy()
    weights[60:70], padded[60:70] = 0.0, np.nan
    (by_rows, _), both = run([observed, padded], weights=weights, mix=np.ones(7))
    assert both.converged.all() and not both.used["position"][:, 60:70].any()
    assert_allclose(*both.values["state"], rtol=1e-14)
    assert_allclose(*by_rows, atol=1e-9)


def test_its_gradient_matches_differences_with_process_noise(host, differentiated):
    """The differences size the noise again, which the gradient holds."""
    _, observed, run = differentiated
    mix = np.eye(7)[0]
    by_rows = run([observed] * 2, mix=mix)[0][0][0]
    step = 0.1 * NOISE * by_rows / np.abs(by_rows).max()  # twice that changes whether lasting errors are kept
    moved = run([observed + step, observed - step])[1].values["state"][:, 0]
    assert np.sum(by_rows * step) == pytest.approx((moved[0] - moved[1]) / 2, rel=0.015)
    by_mass = run([observed] * 2, mix=np.eye(7)[6])[0][1][0]
    moved = run([observed] * 2, (MASS + 0.5, MASS - 0.5))[1].values["cd"]
    assert by_mass == pytest.approx(moved[0] - moved[1], rel=0.01)


def test_optax_takes_every_step_of_a_default_fit_with_process_noise(data, host, monkeypatch):
    """Each orbit that is tried follows from an update by L-BFGS, and so does the answer."""
    from fitting.estimators import minimise, steps

    events, update, evaluated = [], steps._jitted_update, minimise.evaluated
    monkeypatch.setattr(steps, "_jitted_update", lambda *a: events.append(a[0].optimizer) or update(*a))
    monkeypatch.setattr(minimise, "evaluated", lambda *a: events.append(a[1]) or evaluated(*a))
    result = fitting.fit(data, optimizer="lbfgs")
    assert all(own is steps.optimizer_named("lbfgs") for own in events[::2])
    assert np.array_equal(events[-1], result.estimate.x) and result.estimate.x[7:].all()
    assert np.abs((flat(result) - flat(host)) / sigmas(host)).max() < 0.05


def test_adam_reaches_the_minimum_with_process_noise(data):
    """At the usual tolerance, the integration's error lets a fit of these data stop half a sigma short."""
    found, expected = (fitting.fit(data, optimizer=name, tolerance=3e-5) for name in ("adam", "lm"))
    assert np.abs((flat(found) - flat(expected)) / sigmas(expected)).max() < 0.05


def test_the_priors_of_radio_biases_are_learned_as_in_fit(folder):
    files = folder / "tracking.csv", folder / "stations.csv", folder / "truth.oem"
    data = fitting.read(*files, forces="j2", j2=1.0826e-3, types="range", process_noise="off")
    result, problem = fitting.fit(data), fitting.prepare(data)
    solution = jax.jit(fitting.solve)(problem)
    assert solution.converged and result.data.settings.prior == {"range_bias": 1.0}
    assert np.abs((problem.flatten(solution.values) - flat(result)) / sigmas(result)).max() < 0.05
    assert_allclose(sigmas(solution), sigmas(result), rtol=1e-3)


def test_process_noise_is_considered_as_in_fit(data):
    result, solution = (
        fitting.fit(data, estimate=["cd"]),
        fitting.solve(fitting.prepare(data, estimate=["cd"])),
    )
    assert solution.process_noise and result.estimate.stages and not result.estimate.smoother
    assert_allclose(sigmas(solution), sigmas(result), rtol=1e-3)


def test_the_covariance_has_the_derivatives_of_differences(folder):
    files = folder / "tracking.csv", folder / "stations.csv", folder / "truth.oem"
    settings = {"forces": "j2", "estimate": ["j2"], "j2": 1.0826e-3, "process_noise": "off", "types": "range"}
    problem, result = fitting.prepare(files, **settings), fitting.fit(files, **settings)
    times, weights = problem.times["range"], problem.weights["range"]
    wave = np.sin(np.arange(len(times)))

    def changed(by):
        own = problem.with_weights({"range": weights * (1 + by[0] * wave[:, None])})
        own = own.with_times({"range": times + 300 * by[1] * wave})
        own = own.with_stations_moved({"North": by[2] * jnp.array([1e6, -1e6, 0.0])})
        return own.with_model(
            own.model.replace({"gravity.radius": problem.model.gravity.radius * (1 + by[3])})
        )

    @jax.jit
    @jax.value_and_grad
    def log_sigma(by):
        return jnp.log(fitting.covariance(changed(by), problem.start)[-1, -1]) / 2

    value, slopes = log_sigma(np.zeros(4))
    assert np.exp(value) == pytest.approx(result.parameters["j2"].sigma, rel=1e-4)
    differences = [(log_sigma(step)[0] - log_sigma(-step)[0]) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert_allclose(slopes, differences, rtol=1e-4)
    assert np.abs(slopes).min() > 1e-4


def test_fit_function_has_the_gains_of_influence_with_process_noise(host):
    """The one is traced and the other on the host, and both hold the noise."""
    refit = fitting.fit_function(host)
    cd = jax.jit(jax.value_and_grad(lambda observed: refit(None, observed).parameters["cd"]))
    value, slopes = cd(refit.observed)
    gains = fitting.influence(host, []).gains["position"][..., 6]
    assert value == pytest.approx(host.parameters["cd"].value, abs=0.01 * host.parameters["cd"].sigma)
    assert_allclose(slopes["position"], gains, atol=1.5e-3 * np.abs(gains).max())
