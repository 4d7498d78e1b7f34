"""The filter and smoother against dense least squares on the same problem. The positions are simulated."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from wandering import EPOCH, Truth

import fitting
from fitting.estimators.process_noise import Evidence
from fitting.estimators.smoother import Smoother
from fitting.sensitivity import posterior

pytestmark = pytest.mark.slow

TIMES = np.arange(0, 30000, 120.0)
MODEL = {"forces": "two-body", "frame": "GCRF", "sigma": 0.05}
TRUTH = Truth(TIMES[-1], sigma=3e-7, seed=3)
GM = {"estimate": ["gm"], "prior": {"gm": 1e8}}


def fit(rows=slice(None), *others, **settings):
    table = TRUTH.table(TIMES, noise=0.05)
    return fitting.fit([{name: column[rows] for name, column in table.items()}, *others], **MODEL | settings)


def distance(gap, covariance):
    return np.sqrt(gap @ np.linalg.solve(covariance, gap))


@pytest.mark.parametrize(
    "settings",
    [
        {"process_noise": "estimate", **GM},
        {"process_noise": "estimate", "epoch": str(EPOCH + 12345.0), "consider": {"gm": 1e7}},
        {"process_noise": "consider", **GM},
        {"process_noise": "consider", "epoch": str(EPOCH + 12345.0)},
    ],
)
def test_the_covariance_at_any_time_is_that_of_dense_least_squares(settings):
    result = fit(**settings)
    estimate, orbit = result.answer()
    times = TIMES[::31] - float(result.epoch - EPOCH)
    roots = orbit.motion.at(times, with_processes=True)[1] @ estimate.dense_root()
    found = result.predict(times).covariances
    sigmas = np.sqrt(np.diagonal(found, 0, 1, 2))
    assert_allclose(
        (roots @ roots.swapaxes(1, 2) - found) / sigmas[:, None] / sigmas[..., None], 0, atol=1e-6
    )
    problem, evaluation = estimate.dense
    assert problem.system(evaluation).decrease < 0.1**2


def test_the_posterior_is_standard_normal_in_the_whitened_variables():
    result = fit(process_noise="estimate", epoch=str(EPOCH + 12345.0), **GM)
    problem, moved, size = posterior._whitened(result.estimate)

    def cost(z):
        change, cost_of = moved(z)
        at = problem.evaluate(problem.x0 + change)
        return cost_of(problem, at.x, at.residuals)

    z = np.random.default_rng(0).normal(size=size)
    assert_allclose((cost(z) + cost(-z)) / 2 - cost(0 * z), z @ z, rtol=1e-3)
    root = np.array([moved(unit)[0][:7] for unit in np.eye(size)]).T
    assert_allclose(np.linalg.norm(root, axis=1), np.sqrt(np.diag(result.covariance)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the chains have not converged")
def test_a_short_chain_with_process_noise_has_about_the_sigmas_of_the_fit():
    pytest.importorskip("blackjax")
    result = fit(process_noise="estimate", **GM)
    found = fitting.sample_posterior(result, draws=40, warmup=20, chains=1)
    assert found.acceptance > 0.7 and not found.divergences
    # 40 draws give a sigma to 11%.
    assert_allclose(list(found.sigmas.values()), np.sqrt(np.diag(result.covariance)), rtol=0.4)


def test_the_partials_by_a_coefficient_are_those_of_a_propagation():
    estimate, orbit = fit(process_noise="estimate", epoch=str(EPOCH + 12345.0)).answer()
    times, step = TIMES[::9] - 12345.0, np.zeros_like(estimate.x)
    step[6:] = np.random.default_rng(0).normal(0, 1e-8, len(step) - 6)
    moved = (orbit.arc.motion(estimate.x + sign * step, orbit.span).at(times)[0] for sign in (1, -1))
    change = (next(moved) - next(moved))[:, :3] / 2
    assert np.abs(orbit.motion.at(times, True)[1][:, :3] @ step - change).max() < 2e-4 * np.abs(change).max()


def test_beyond_the_data_the_covariance_is_that_of_a_smoother_that_runs_on_there():
    """The far observations have no weight, so they only lengthen the chain."""
    whole = fit(process_noise="estimate", epoch=str(EPOCH + 12000.0))
    spacing, estimate = float(whole.fitted.processes.spacing), whole.estimate
    inside = (3 * spacing <= TIMES) & (8 * spacing > TIMES)
    problem, evaluation = estimate.dense
    problem = problem.weighted([problem.blocks[0].weights * inside[:, None]])
    system, times = problem.system(evaluation), TIMES[::20] - 12000.0
    roots = whole.fitted.motion.at(times, True)[1] @ system.inverse

    chain = estimate.smoother.chain
    short = chain.of_orbit(
        Smoother(chain, chain.compressed([problem.blocks[0].weights]), estimate.noise).roots
    )[3:8]
    processes = whole.fitted.processes
    fitted = range(processes.fitted.start + 3, processes.fitted.start + 11)
    arc = replace(whole.fitted.arc, processes=replace(processes, fitted=fitted))
    known = type(evaluation.motion)(arc, estimate.x, evaluation.motion.run, evaluation.motion.span)
    orbit = replace(whole.fitted, arc=arc, known=known, stages=replace(estimate.stages, roots=short))
    expected = np.sum(roots**2, axis=2)
    assert_allclose(np.diagonal(orbit.at(times)[1], 0, 1, 2), expected, rtol=1e-6)


@pytest.mark.parametrize(("sized_alike", "bound"), [(True, 0.02), (False, 0.4)])
def test_part_by_part_equals_all_at_once(tmp_path, monkeypatch, sized_alike, bound):
    """Five revolutions do not determine the size of the noise, and the first part has to choose one."""
    settings = {"process_noise": "estimate", **GM}
    whole, last = fit(**settings), None
    if sized_alike:
        monkeypatch.setattr(Evidence, "sized", lambda *_: (whole.estimate.noise, 0.0))
    for part, rows in enumerate(np.array_split(np.arange(len(TIMES)), [150, 200])):
        last = fit(rows, *[tmp_path / f"{part - 1}.json"][:part], **({} if part else settings))
        (tmp_path / f"{part}.json").write_text(json.dumps(last.to_dict()))
    for time in (TIMES[-1], TIMES[-1] + 20000):
        expected, found = whole.predict(EPOCH + time), last.predict(EPOCH + time)
        sigmas = np.sqrt(np.diag(expected.covariances))
        assert np.abs((found.states - expected.states) / sigmas).max() < bound
        assert_allclose(np.sqrt(np.diag(found.covariances)), sigmas, rtol=bound)
    problem, evaluation = last.estimate.dense
    assert problem.system(evaluation).decrease < 0.1**2


def test_influence_is_that_of_dense_least_squares():
    result = fit(process_noise="estimate", epoch=str(EPOCH + 12345.0), **GM)
    found, (problem, evaluation) = fitting.influence(result, []), result.estimate.dense
    system, weights, sigmas = (
        problem.system(evaluation),
        problem.blocks[0].weights,
        np.sqrt(np.diag(result.covariance)),
    )
    basis = evaluation.jacobians[0] * weights[..., None] @ system.inverse
    gains = basis @ system.inverse[:7].T * weights[..., None]
    assert_allclose(found.gains["position"] / sigmas, gains / sigmas, atol=1e-5)
    assert_allclose(found.leverage["position"], np.sum(basis**2, axis=(1, 2)), rtol=1e-6)
    one, times = found.passes[2], problem.blocks[0].times
    fewer = problem.weighted([weights * ((times < one.start) | (times > one.stop))[:, None]]).system(
        evaluation
    )
    shift = (fewer.inverse @ fewer.right - system.inverse @ system.right)[:7]
    assert_allclose(one.shift / sigmas, shift / sigmas, atol=1e-4)
    assert one.shift_in_sigmas > 0.1
