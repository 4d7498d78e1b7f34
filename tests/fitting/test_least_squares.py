"""The traced solver. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting import SolverStatus

pytestmark = pytest.mark.slow

SIGMA, J2 = 1.0, 1.0826e-3


@pytest.fixture(scope="module")
def case(folder):
    settings = {"forces": "j2", "estimate": ["j2"], "j2": J2, "process_noise": "off", "types": "range"}
    return fitting.read(folder / "tracking.csv", folder / "stations.csv", folder / "truth.oem", **settings)


@pytest.fixture(scope="module")
def problem(case):
    """Ranges from three stations. It starts at the truth."""
    return fitting.prepare(case, elements="equinoctial")


def distance(problem, solution, values):
    """The Mahalanobis distance from a solution."""
    sigmas = np.sqrt(np.diag(solution.covariance))
    gap = (np.asarray(problem.flatten(values)) - np.asarray(problem.flatten(solution.values))) / sigmas
    return np.sqrt(gap @ np.linalg.solve(np.asarray(solution.covariance) / np.outer(sigmas, sigmas), gap))


def perturbed(problem, random, *count):
    """About a kilometre off."""
    sizes = {"elements": np.array([50.0, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4]), "j2": 1e-5}
    return {
        name: np.asarray(v) + sizes[name] * random.normal(size=(*count, *v.shape))
        for name, v in problem.start.items()
    }


@pytest.fixture(scope="module")
def solution(problem):
    return fitting.least_squares(problem, perturbed(problem, np.random.default_rng(0)))


def test_it_gives_the_estimate_and_the_covariance_of_fit(case, problem, solution):
    result = fitting.fit(case)
    assert solution.converged and solution.status == SolverStatus.CONVERGED and 1 < solution.steps < 8
    assert distance(problem, solution, problem.values_of(result.estimate.x, solution.values)) < 0.05
    sigmas = np.sqrt(np.diag(solution.covariance))
    assert_allclose(sigmas[:6], np.sqrt(np.diag(result.covariance_at(0.0, "equinoctial"))), rtol=1e-4)
    assert sigmas[6] == pytest.approx(result.parameters["j2"].sigma, rel=1e-4)


def test_256_fits_in_one_call_have_honest_covariances_and_one_with_nan_fails_alone(problem):
    random, exact = np.random.default_rng(1), np.asarray(problem.predict(problem.start)["range"])
    observed, starts = exact + random.normal(0, SIGMA, (256, *exact.shape)), perturbed(problem, random, 256)
    fits = jax.jit(
        jax.vmap(lambda ranges, start: fitting.least_squares(problem.with_observed({"range": ranges}), start))
    )
    clean = jax.device_get(fits(observed, starts))
    assert clean.converged.all()
    members = (jax.tree.map(lambda leaf, k=k: leaf[k], clean) for k in range(256))
    squares = [distance(problem, member, problem.start) ** 2 for member in members]
    assert np.mean(squares) == pytest.approx(7, rel=0.1)

    observed[5, 3] = np.nan
    spoilt, others = jax.device_get(fits(observed, starts)), np.arange(256) != 5
    assert spoilt.status[5] == SolverStatus.NOT_FINITE and np.isnan(spoilt.covariance[5]).all()
    assert np.array_equal(spoilt.converged, others)
    assert_allclose(spoilt.values["j2"][others], clean.values["j2"][others], rtol=1e-12)


def test_derivatives_match_fitting_again_and_a_masked_failure_spoils_none(problem):
    ranges, radius = np.asarray(problem.observed["range"]), float(problem.model.gravity.radius)
    row = np.eye(len(ranges))[:, 7:8]

    @jax.jit
    def gradients(shared, observed, used):
        def total(shared, observed):
            model = problem.model.replace({"gravity.radius": shared["radius"]})
            changed = problem.with_model(model).with_weights({"range": shared["weights"]})
            found = jax.vmap(lambda own: fitting.least_squares(changed.with_observed({"range": own})))(
                observed
            )
            return jnp.sum(jnp.where(used, found.values["j2"], 0.0)), found

        return jax.grad(total, (0, 1), has_aux=True)(shared, observed)

    def run(radius=radius, weight=0.0, shift=0.0, used=(True, False)):
        shared = {"radius": radius, "weights": 1 / SIGMA + weight * row}
        return jax.device_get(
            gradients(shared, np.stack([ranges + shift * row, np.nan * ranges]), np.array(used))
        )

    def slope(name, step):
        return (run(**{name: step})[1].values["j2"][0] - run(**{name: -step})[1].values["j2"][0]) / (2 * step)

    (by_shared, by_ranges), found = run()
    assert found.converged.tolist() == [True, False]
    assert by_shared["radius"] == pytest.approx(-2 * found.values["j2"][0] / radius, rel=1e-6)
    assert by_ranges[0, 7, 0] == pytest.approx(slope("shift", 5.0), rel=1e-3)
    assert by_shared["weights"][7, 0] == pytest.approx(slope("weight", 0.05), rel=1e-2)
    assert not by_ranges[1].any()
    (by_shared, unmasked), _ = run(used=(True, True))
    assert (
        np.isnan(by_shared["radius"])
        and np.isnan(unmasked[1]).all()
        and np.array_equal(unmasked[0], by_ranges[0])
    )


def test_a_masked_loss_that_is_not_finite_spoils_no_shared_gradient(problem):
    ranges = np.asarray(problem.observed["range"])

    @jax.jit
    @jax.grad
    def slope(j2, observed):
        losses = jax.vmap(lambda own: problem.with_observed({"range": own}).loss(problem.start | {"j2": j2}))(
            observed
        )
        return jnp.sum(jnp.where(jnp.isfinite(losses), losses, 0.0))

    assert slope(J2, np.stack([ranges, np.nan * ranges])) == pytest.approx(
        slope(J2, np.stack([ranges, ranges])) / 2
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(fitting.levenberg_marquardt(), optax.clip_by_global_norm(0.3), optax.scale(0.7)),
        optax.adam(0.1),
        "lbfgs",
    ],
    ids=["chain", "adam", "lbfgs"],
)
def test_any_optimiser_reaches_the_same_minimum(problem, solution, optimizer):
    other = fitting.least_squares(problem, perturbed(problem, np.random.default_rng(2)), optimizer)
    assert other.converged
    assert distance(problem, solution, other.values) < 0.01


def test_failure_is_a_status(problem):
    blind = fitting.least_squares(
        problem.with_weights({"range": 1.0 * (np.arange(len(problem.blocks[0])) < 4)[:, None]})
    )
    assert not blind.converged and blind.status == SolverStatus.UNDER_DETERMINED
    underground = problem.start | {"elements": np.asarray(problem.start["elements"]) * [0.5, 1, 1, 1, 1, 1]}
    lost = fitting.least_squares(problem, underground)
    assert lost.status == SolverStatus.NOT_FINITE and lost.steps == 0
    assert_allclose(lost.values["elements"], underground["elements"])


def test_a_considered_parameter_widens_the_covariance_as_in_fit(case):
    settings = {"estimate": [], "consider": {"j2": 1e-7}}
    result, solution = fitting.fit(case, **settings), fitting.least_squares(fitting.prepare(case, **settings))
    assert list(solution.values) == ["state"]
    assert_allclose(np.diag(solution.covariance), np.diag(result.covariance), rtol=1e-3)
    assert np.max(np.diag(result.covariance) / np.sum(result.estimate.formal_root[:6] ** 2, axis=1)) > 2
