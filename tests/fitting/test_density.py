"""The fitted density, from simulated positions in air that wanders by a quarter."""

import numpy as np
import pytest
import wandering
from numpy.testing import assert_allclose

import fitting
import jaxorb
from jaxorb.environment.atmosphere import ExponentialAtmosphere
from jaxorb.forces import Drag

pytestmark = pytest.mark.slow

TIMES = np.arange(0, 43201, 120.0)


@pytest.fixture(scope="module")
def truth():
    return wandering.Truth(TIMES[-1], sigma=1e-9, seed=5, density=0.25)


def fit(truth, scale=1.0, **settings):
    air = ExponentialAtmosphere(wandering.DENSITY, wandering.RADIUS, wandering.SCALE_HEIGHT, np.zeros(3))
    drag = Drag(air, 2.2, wandering.BALLISTIC / 2.2, 1.0, density_scale=scale)
    model = jaxorb.Model("Earth", {"drag": drag}, wandering.EPOCH)
    return fitting.fit(truth.table(TIMES, 0.02), frame="GCRF", sigma=0.02, model=model, **settings)


def test_with_a_known_cd_it_follows_the_truth_within_its_sigma(truth):
    found = fit(truth, 0.8, estimate=[], process_noise="estimate").accelerations
    fitted, sigma, model = found.density.T
    radii = np.linalg.norm(truth.states(found.times)[:3], axis=0)
    assert_allclose(
        model, wandering.DENSITY * np.exp((wandering.RADIUS - radii) / wandering.SCALE_HEIGHT), 1e-5
    )
    true = model * truth.thickness(found.times)
    # The truth also wanders within a revolution, which the spline cannot follow nor its sigma cover.
    assert np.sqrt(np.mean((fitted / true - 1) ** 2)) < 0.1 < np.std(model / true) / 2
    assert 0.7 < np.sqrt(np.mean(((fitted - true) / sigma) ** 2)) < 1.5


@pytest.mark.parametrize("level", ["cd", "density_scale"])
def test_its_sigma_is_that_of_finite_differences_through_the_whole_covariance(truth, level):
    result = fit(truth, estimate=[level], prior={level: 0.5}, process_noise="estimate")
    (estimate, orbit), found = result.answer(), result.accelerations
    times, (_, sigma, model) = found.times[::16], found.density[::16].T

    def density(x):
        drag = orbit.arc.model_at(x).drag
        return model * drag.density_scale * (1 + np.asarray(drag.variation(times)))

    steps = 1e-4 * estimate.dense_root().T
    changes = [(density(estimate.x + step) - density(estimate.x - step)) / 2e-4 for step in steps]
    assert_allclose(sigma, np.linalg.norm(changes, axis=0), rtol=1e-4)
