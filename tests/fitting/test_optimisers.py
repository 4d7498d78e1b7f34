import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.estimators.levenberg_marquardt import levenberg_marquardt


def minimum(residuals, start, steps):
    optimizer = levenberg_marquardt()

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update(
            None, state, x, residuals=residuals(x), jacobian=jax.jacfwd(residuals)(x)
        )
        return (optax.apply_updates(x, updates), state), None

    start = jnp.array(start)
    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[0][1].best


def test_levenberg_marquardt_follows_rosenbrocks_valley():
    found = minimum(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1.0], 40)
    assert_allclose(found, [1, 1], atol=1e-12)


def test_levenberg_marquardt_solves_browns_badly_scaled_problem():
    found = minimum(lambda x: jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1.0, 1.0], 60)
    assert_allclose(found, [1e6, 2e-6], rtol=1e-10)


def test_levenberg_marquardt_backs_away_from_nan_and_leaves_alone_what_is_not_felt():
    # The first Gauss-Newton step goes to a negative x.
    assert_allclose(minimum(lambda x: jnp.log(x[:1]), [10.0, 7.0], 30), [1, 7], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "adam", optax.sgd(0.7)], ids=["lbfgs", "adam", "own"])
def test_every_optimiser_reaches_the_same_optimum(folder, result, optimizer):
    other = fitting.fit(folder / "case.toml", optimizer=optimizer)
    assert other.converged, other.message
    assert not np.array_equal(other.state, result.state)
    gap = np.r_[other.state - result.state, other.parameters["j2"].value - result.parameters["j2"].value]
    sigmas = np.sqrt(np.diag(result.covariance))
    correlations = result.covariance / np.outer(sigmas, sigmas)
    assert (gap / sigmas) @ np.linalg.solve(correlations, gap / sigmas) < 0.1**2
