"""Lasting errors of the measurements, against generalised least squares in closed form. All is simulated."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.stats
from calibration import STATIONS, gauss_markov
from numpy.testing import assert_allclose

import fitting
import jaxorb
from fitting.estimators import significance
from fitting.estimators.process_noise import Evidence
from fitting.formats.conventions import rtn_axes
from fitting.initial.two_body import coast
from fitting.report.page import page
from jaxorb.body import EARTH_GM
from jaxorb.errors import InputError

pytestmark = pytest.mark.slow

EPOCH = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC")
START = np.array([7.0e6, 0, 0, 0, 5.4e3, 5.3e3])
SIGMAS, TIME, WHITE = np.array([3.0, 1.5, 1.0]), 1500.0, 0.5
MODEL = {"forces": "two-body", "frame": "GCRF"}
STATED = {"sigma": WHITE, "correlated_sigma": SIGMAS.tolist(), "correlation_time": "25min"}
# Further apart than the knots, so that each fix has its own and the process is exact.
SPARSE = np.arange(0, 43200, 600.0)


def axes_at(times):
    return rtn_axes(np.c_[(here := coast(EARTH_GM, START, times)), coast(EARTH_GM, START, times + 1) - here])


def fixes(times, seed=0, inertial=False, size=1.0):
    random = np.random.default_rng(seed)
    errors = size * SIGMAS * gauss_markov(times, 3, TIME, random)
    errors = errors if inertial else (errors[:, None] @ axes_at(times))[:, 0]
    x, y, z = (coast(EARTH_GM, START, times) + errors + random.normal(0, WHITE, errors.shape)).T
    return {"epoch_utc": EPOCH + times, "x_m": x, "y_m": y, "z_m": z}


def true_covariance(times):
    spread, kernel = axes_at(times) * SIGMAS[:, None], np.exp(-abs(times - times[:, None]) / TIME)
    lasting = np.einsum("nai,nm,maj->nimj", spread, kernel, spread).reshape(3 * len(times), -1)
    return lasting + WHITE**2 * np.eye(len(lasting))


def linear_model(result):
    at = result.estimate.evaluation
    return at.jacobians[0].reshape(-1, at.jacobians[0].shape[-1]), at.residuals[0].ravel()


def assert_same_covariance(found, expected, bound):
    sigmas = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(sigmas, sigmas)).max() < bound


def assert_generalised_least_squares(result, covariance, bound):
    slopes, residuals = linear_model(result)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.c_[slopes, residuals])
    inverse = np.linalg.pinv(whitened[:, :-1])
    assert_same_covariance(result.covariance, inverse @ inverse.T, bound)
    assert np.linalg.norm(whitened[:, :-1] @ inverse @ whitened[:, -1]) < 0.05


@pytest.fixture(scope="module")
def stated():
    return fitting.fit(fixes(SPARSE), **MODEL | STATED)


def test_stated_errors_give_generalised_least_squares(stated):
    inflation = stated.estimate.noise.inflation[0]
    extra = (inflation**2 - 1) * WHITE**2 * np.eye(3 * len(SPARSE))
    assert_generalised_least_squares(stated, true_covariance(SPARSE) + extra, 1e-3)
    assert inflation < 1.05


def test_the_problem_of_a_result_has_them_too(stated):
    residuals, slopes = stated.problem.linearise(stated.values)
    inverse = np.linalg.pinv(slopes / (sizes := np.linalg.norm(slopes, axis=0))) / sizes[:, None]
    assert_same_covariance((inverse @ inverse.T)[:6, :6], stated.covariance, 1e-3)
    assert np.linalg.norm(slopes @ inverse @ residuals) < 0.05


def test_a_refit_has_the_gains_of_the_closed_form(stated):
    refit, (slopes, _) = fitting.fit_function(stated), linear_model(stated)
    found = jax.grad(lambda own: refit(observed={"position": own}).state[0])(refit.observed["position"])
    expected = (stated.covariance @ np.linalg.solve(true_covariance(SPARSE), slopes).T)[0]
    assert_allclose(np.ravel(found), expected, atol=0.01 * abs(expected).max())
    assert_allclose(found, fitting.influence(stated, []).gains["position"][..., 0], atol=1e-5)


def test_a_dynamic_fit_has_the_covariance_of_plain_least_squares_under_them():
    result = fitting.fit(fixes(SPARSE), **MODEL | STATED, process_noise="consider")
    gain = np.linalg.pinv(linear_model(result)[0])
    assert_same_covariance(result.covariance, gain @ true_covariance(SPARSE) @ gain.T, 0.01)


def test_the_bias_of_a_pass_is_one_unknown_whatever_stages_it_reaches():
    """The passes of this high orbit overlap, and last up to two stages."""
    case = {
        "orbit": {"epoch": str(EPOCH), "a": 2.6e7, "e": 0.1, "i_deg": 55},
        "forces": "two-body",
        "sigma": {"range": 1.0},
    }
    made = fitting.simulate(STATIONS, simulate={"types": "range", "span": "2d", "step": "20min"}, **case)
    random = np.random.default_rng(0)
    made = replace(
        made, tracks=[replace(own, values=own.values + random.normal(0, 20)) for own in made.tracks]
    )
    biased = {"correlated_sigma.range": 20.0, "correlation_time.range": "100y", "process_noise": "estimate"}
    result = fitting.fit(made, estimate=[], find_burns=False, **case | biased)
    (block,), noise = result.estimate.problem.blocks, result.estimate.noise
    stages = result.estimate.smoother.chain.stages[0]
    assert sum(np.ptp(stages[block.passes == number]) > 0 for number in np.unique(block.passes)) > 5
    white = (noise.scales[0] * noise.inflation[0]) ** 2 * np.eye(len(block))
    apart = abs(block.times - block.times[:, None]) / (100 * 365.25 * 86400)
    assert_generalised_least_squares(
        result, white + 400 * (block.passes == block.passes[:, None]) * np.exp(-apart), 2e-3
    )


@pytest.mark.parametrize("inertial", [False, True])
def test_their_sizes_time_and_axes_are_learned(inertial):
    """Two days hold 58 independent errors on each axis, which give a sigma to 9%."""
    result = fitting.fit(fixes(np.arange(0, 172800, 60.0), 1, inertial), **MODEL)
    errors = result.to_dict()["residuals"]["position"]["errors"]
    assert list(errors["correlated"]) == (list("xyz") if inertial else ["radial", "along", "cross"])
    assert_allclose(list(errors["correlated"].values()), SIGMAS, rtol=0.2)
    assert errors["correlation_time"] == pytest.approx(TIME, rel=0.3)
    assert not result.doubt and not result.burns and not result.estimate.noise.beyond
    assert "correlated over" in str(result) and "correlated over" in page(result)


def test_the_learned_sizes_maximise_the_evidence():
    estimate = fitting.fit(fixes(np.arange(0, 172800, 600.0), 2), **MODEL).estimate
    evidence, sizes = Evidence(estimate.smoother.chain, estimate.robust), estimate.noise.correlated

    def log_evidence(variance=1.0, time=1.0):
        changed = sizes._replace(variances=sizes.variances * variance, times=sizes.times * time)
        return evidence.smoother(estimate.noise._replace(correlated=changed)).log_evidence

    others = [log_evidence(*own) for f in (0.8, 1.25) for own in ((f, 1), (1, f), (f, f))]
    assert log_evidence() > max(others)


def test_a_constant_error_along_the_track_takes_the_size_of_the_others():
    """It is itself an orbit, so only the radial and the cross-track ones show."""
    times = np.arange(0, 86400, 120.0)
    table = fixes(times, size=0.0)
    for name, own in zip(("x_m", "y_m", "z_m"), ([3.0, 3.0, -3.0] @ axes_at(times)).T, strict=True):
        table[name] = table[name] + own
    result = fitting.fit(table, **MODEL)
    error, sigma = np.linalg.norm(result.state[:3] - START[:3]), np.trace(result.covariance[:3, :3]) ** 0.5
    assert error == pytest.approx(3, abs=0.2) and 0.6 < sigma / error < 1.5


def with_velocities(times, noise):
    apart = coast(EARTH_GM, START, times + 0.01) - coast(EARTH_GM, START, times - 0.01)
    velocities = apart / 0.02 + np.random.default_rng(5).normal(0, noise, apart.shape)
    return fixes(times) | dict(zip(("vx_m_s", "vy_m_s", "vz_m_s"), velocities.T, strict=True))


def test_a_receivers_velocities_are_fitted_and_add_their_information():
    times = np.arange(0, 21600, 10.0)
    both, alone = (
        fitting.fit(
            with_velocities(times, 0.01), **MODEL | STATED | {"correlated_sigma.logged_velocity": 0}, **own
        )
        for own in ({}, {"types": "position"})
    )
    assert list(alone.residuals) == ["position"] and not both.doubt
    assert both.residuals["logged_velocity"].summary()["rms"] == pytest.approx(0.01 * 3**0.5, rel=0.02)
    slopes = both.estimate.evaluation.jacobians[1][..., :6].reshape(-1, 6) / 0.01
    expected = np.linalg.inv(np.linalg.inv(alone.covariance) + slopes.T @ slopes)
    assert_same_covariance(both.covariance, expected, 0.1)
    miss = both.state - START
    assert miss @ np.linalg.solve(both.covariance, miss) < 17 and "logged" in page(both)


@pytest.mark.parametrize(("step", "noise"), [(10.0, 0.0), (600.0, 0.01)])
def test_smooth_or_sparse_velocities_are_fitted_only_on_request(step, noise):
    table = with_velocities(np.arange(0, 21600, step), noise)
    assert list(fitting.fit(table, **MODEL).residuals) == ["position"]
    asked = fitting.fit(table, **MODEL, types="position,logged_velocity")
    assert asked.converged and asked.residuals["logged_velocity"].summary()["rms"] < 0.02
    with pytest.raises(InputError, match="needs positions with velocities"):
        fitting.fit(fixes(SPARSE), **MODEL, types="position,logged_velocity")


@pytest.mark.parametrize(("late", "fitted"), [(0.05, True), (1.0, False)])
def test_velocities_of_another_instant_spoil_no_fit(late, fitted):
    times = np.arange(0, 21600, 10.0)
    result = fitting.fit(with_velocities(times + late, 0.01) | fixes(times), **MODEL)
    assert result.converged and ("logged_velocity" in result.residuals) == fitted
    miss = result.state - START
    assert np.linalg.norm(miss[:3]) < 3 and miss @ np.linalg.solve(result.covariance, miss) < 17


def test_the_thresholds_have_their_false_alarm_probabilities():
    assert 2 * scipy.stats.norm.sf(significance.ALARM_SIGMAS) == pytest.approx(significance.FALSE_ALARM)
    for unknowns, trials in (3, 1), (5, 100), (6, 10**5):
        exact = scipy.stats.chi2.isf(significance.FALSE_ALARM / trials, unknowns)
        assert 1 < significance.chi_squared(significance.FALSE_ALARM, unknowns, trials) / exact < 1.1


def test_white_errors_get_none_and_a_sigma_of_zero_turns_them_off():
    times = np.arange(0, 43200, 60.0)
    for result in (
        fitting.fit(fixes(times, size=0.0), **MODEL),
        fitting.fit(fixes(times), **MODEL, correlated_sigma=0),
    ):
        assert result.converged and "errors" not in result.to_dict()["residuals"]["position"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"correlated_sigma": [1.0, 2.0]}, "takes one number or 3, not 2"),
        ({"correlated_sigma": -1.0}, "correlated_sigma"),
        ({"correlation_time": "1h", "process_noise": "off"}, "need process_noise"),
    ],
)
def test_a_statement_that_cannot_act_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fitting.fit(fixes(SPARSE), **MODEL | settings)


def test_a_statement_about_absent_measurements_draws_a_warning():
    result = fitting.fit(fixes(SPARSE), **MODEL | {"correlation_time.range": "1h"})
    assert any("no range measurements are fitted" in note for note in result.warnings)
