"""Sensitivity and uncertainty of fits to simulated data, each against fitting again."""

import json
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.cli.main import main
from jaxorb import InputError
from jaxorb.forces import LearnedForce

pytestmark = pytest.mark.slow

HALFWAY, LATER = "2024-03-01T04:01:00 UTC", "2024-03-01T05:00:00 UTC"


@contextmanager
def compiling_quickly():
    """For programs that one test alone runs, where optimising costs more than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def answer(result):
    return np.r_[result.state, [entry.value for entry in result.parameters.values()]]


def sigmas(result):
    return np.sqrt(np.diag(result.covariance))


def assert_same_covariance(first, second, atol):
    scale = np.outer(*2 * [np.sqrt(np.diag(second))])
    assert_allclose(first / scale, second / scale, atol=atol)


def exact_minimum(result, weights=None, residuals=None):
    """By plain least squares on the fit's last Jacobian."""
    evaluation, block = result.estimate.evaluation, result.estimate.problem.blocks[0]
    weights = (block.weights if weights is None else weights).ravel()
    rows = evaluation.jacobians[0].reshape(len(weights), -1) * weights[:, None] * sigmas(result)
    right = (evaluation.residuals[0] if residuals is None else residuals).ravel() * weights
    return np.linalg.lstsq(rows, right)[0] * sigmas(result)


def test_leaving_out_or_biasing_a_pass_matches_solving_again(ranged):
    found, block = fitting.influence(ranged, []), ranged.estimate.problem.blocks[0]
    assert found.leverage["range"].sum() == pytest.approx(8)
    assert len(found.passes) == len(set(block.passes)) > 3
    for entry in found.passes:
        times = block.measurement.times
        own = ((block.stations == entry.station) & (times >= entry.start) & (times <= entry.stop))[:, None]
        biased = exact_minimum(ranged, residuals=1.0 * own)
        assert_allclose(entry.per_bias[:, 0] / sigmas(ranged), biased / sigmas(ranged), atol=1e-6)
        if entry.shift is not None:
            shift = exact_minimum(ranged, block.weights * ~own) - exact_minimum(ranged)
            assert_allclose(entry.shift / sigmas(ranged), shift / sigmas(ranged), atol=1e-6)


def test_an_assumption_and_its_consider_covariance_match_fitting_with_it_wrong(fit_positions):
    sigma, true = 1e-9, 1.0826e-3
    plain, wrong = (
        fit_positions(estimate=[], consider={"j2": tiny}, j2=j2)
        for j2, tiny in [(true, 1e-20), (true + sigma, sigma)]
    )
    shift = wrong.state + exact_minimum_of_state(wrong) - plain.state - exact_minimum_of_state(plain)
    assumed = fitting.influence(plain, ["j2"]).assumptions["j2"]
    assert_allclose(assumed.derivative * sigma / sigmas(plain), shift / sigmas(plain), atol=0.01)
    assert assumed.tolerance == pytest.approx(sigma / np.abs(shift / sigmas(plain)).max(), rel=0.02)
    assert_same_covariance(wrong.covariance, plain.covariance + np.outer(shift, shift), atol=0.02)


def exact_minimum_of_state(result):
    return result.estimate.problem.system(result.estimate.evaluation).step(np.arange(6), 6)


def test_grad_through_a_fit_gives_the_gains_and_the_effect_of_an_assumption(ranged):
    refit = fitting.fit_function(ranged)

    @jax.jit
    @jax.value_and_grad
    def j2(given):
        return refit(refit.model.replace({"gravity.radius": given[0]}), {"range": given[1]}).parameters["j2"]

    radius, observed, entry = (
        float(refit.model.gravity.radius),
        refit.observed["range"],
        ranged.parameters["j2"],
    )
    value, (by_radius, by_range) = jax.device_get(j2((radius, observed)))
    gains = fitting.influence(ranged, []).gains["range"][..., 6]
    assert value == pytest.approx(entry.value, abs=0.1 * entry.sigma)
    assert_allclose(by_range, gains, atol=1e-4 * np.abs(gains).max())
    # Only j2 radius^2 acts on the orbit, so these hold however far the radius moves.
    assert by_radius == pytest.approx(-2 * value / radius, rel=1e-5)
    moved, (by_radius, _) = jax.device_get(j2((1.05 * radius, observed)))
    assert moved == pytest.approx(value / 1.05**2, abs=0.05 * entry.sigma)
    assert by_radius == pytest.approx(-2 * moved / (1.05 * radius), rel=1e-4)


def test_covariance_at_any_time_is_that_of_a_fit_with_that_epoch(result, fit_positions):
    assert_same_covariance(result.covariance_at(0.0), result.covariance[:6, :6], 1e-9)
    for epoch in (HALFWAY, "2024-03-01T10:00:00 UTC"):
        assert_same_covariance(
            result.covariance_at(epoch), fit_positions(epoch=epoch).covariance[:6, :6], 1e-3
        )
    local, elements = (result.covariance_at([0.0, 36000.0], form) for form in ("local", "keplerian"))
    r, v, gm = result.state[:3], result.state[3:], float(result.model.body.gm)
    normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
    assert local[0, 2, 2] == pytest.approx(normal @ result.covariance[:3, :3] @ normal)
    by_state = 2 * result.elements["a"] ** 2 * np.r_[r / np.linalg.norm(r) ** 3, v / gm]
    assert elements[0, 0, 0] == pytest.approx(by_state @ result.covariance[:6, :6] @ by_state, rel=1e-6)


@pytest.fixture(scope="module")
def stored(fit_positions, tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "result.json"
    path.write_text(json.dumps(fit_positions(stop=HALFWAY, prior={"j2": 1e-3}).to_dict()))
    return path


@pytest.mark.parametrize("epoch", [None, LATER])
def test_a_stored_result_and_new_data_give_the_joint_fit(folder, fit_positions, stored, epoch):
    joined = fitting.fit([folder / "positions.csv", stored], start=HALFWAY, epoch=epoch)
    joint = fit_positions(epoch=epoch)
    assert (joined.epoch, joined.names, joined.warnings) == (joint.epoch, joint.names, [])
    assert_allclose((answer(joined) - answer(joint)) / sigmas(joint), 0, atol=0.1)
    assert_same_covariance(joined.covariance, joint.covariance, 1e-3)


def test_data_that_a_stored_result_holds_are_not_counted_twice(result, fit_positions, stored):
    again = fit_positions(stored)
    assert "only the a priori orbit" in again.warnings[0]
    assert_same_covariance(again.covariance, result.covariance, 1e-3)


def test_a_damaged_prior_is_refused(fit_positions, stored, tmp_path):
    contents = json.loads(stored.read_text())
    contents["covariance"]["matrix"][0][0] = -1.0
    (tmp_path / "result.json").write_text(json.dumps(contents))
    with pytest.raises(InputError, match="positive definite"):
        fit_positions(tmp_path / "result.json", start=HALFWAY)


def test_a_plan_foretells_the_covariance_of_its_fit(folder, ranged):
    plan = fitting.plan_tracking(
        folder / "plan.toml", simulate={"types": ["range"]}, estimate=["j2", "range_bias.North"]
    )
    assert plan.names == ranged.names and not plan.blind
    assert_same_covariance(plan.covariance, ranged.covariance, 1e-3)
    assert np.all(plan.sigmas_alone <= sigmas(ranged))


def test_a_plan_from_a_stored_result_leaves_out_biases_that_it_cannot_have(ranged, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(ranged.to_dict()))
    assert fitting.plan_tracking(tmp_path / "result.json", simulate={"types": ["position"]}).names[6:] == [
        "j2"
    ]


def test_a_plan_names_what_cannot_be_told_apart(folder):
    estimate = ["j2", "range_bias.North", "pass_bias.range.North"]
    plan = fitting.plan_tracking(folder / "plan.toml", estimate=estimate)
    assert plan.blind == [plan.names[7:]] and len(plan.names) > 8
    assert [name for name, sigma in plan.sigmas.items() if sigma < np.inf] == plan.names[:7]
    assert not fitting.plan_tracking(folder / "plan.toml", estimate=estimate, prior={"pass_bias": 1.0}).blind


def test_the_posterior_of_a_near_linear_fit_is_the_fits(result):
    pytest.importorskip("blackjax")
    with compiling_quickly():
        posterior = fitting.sample_posterior(result, draws=200, warmup=30)
    assert posterior.converged
    assert_allclose(list(posterior.sigmas.values()), sigmas(result), rtol=0.2)
    assert_allclose((posterior.samples.mean(axis=(0, 1)) - answer(result)) / sigmas(result), 0, atol=0.25)


def test_a_network_learns_an_error_in_j2(fit_positions):
    error = 1e-5
    wrong = fit_positions(estimate=[], consider={"j2": 1e-20}, j2=1.0826e-3 + error, stop=LATER, reject=0)
    times = np.linspace(0, 18000, 100)
    states = wrong.fitted.states(times)
    with compiling_quickly():
        training = fitting.learn_force(wrong, LearnedForce.around(states, 5e-5, width=8), steps=400)
    assert training.losses[-1] < 0.05
    points = times, *np.split(states.T, 2)
    missing = wrong.model.replace(j2=-error).gravity.acceleration(*points)
    left = training.model.learned.acceleration(*points) - missing
    assert np.linalg.norm(left) < 0.5 * np.linalg.norm(missing)


def run_command(capsys, monkeypatch, *arguments):
    monkeypatch.setenv("JAXORB_CACHE", "off")
    with pytest.raises(SystemExit) as stop:
        main(["sensitivity", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


def test_the_command_judges_a_plan(folder, tmp_path, capsys, monkeypatch):
    status, out, _ = run_command(
        capsys, monkeypatch, folder / "plan.toml", "--estimate", "j2", "--out", tmp_path, "--json"
    )
    found = json.loads(out)
    assert status == 0 and found == json.loads((tmp_path / "sensitivity.json").read_text())
    assert found["partials"]["columns"][5:] == ["v_cross0", "j2"]
    # The displacement without J2 is, to first order, J2 times the derivative by it.
    by_j2 = np.linalg.norm(np.array(found["partials"]["matrix"])[:, :3, 6], axis=1).max()
    assert found["forces"]["gravity"]["displacement"] == pytest.approx(1.0826e-3 * by_j2, rel=0.02)
    assert 0 < found["observability"]["sigmas"]["j2"] < 1e-8
    assert "<svg" in (tmp_path / "sensitivity.html").read_text()


def test_the_command_differentiates_a_fit(folder, tmp_path, capsys, monkeypatch):
    flags = "--estimate", "none", "--set", "consider.j2=1e-9", "--set", "process_noise=off", "--out", tmp_path
    inputs = folder / "plan.toml", folder / "tracking.csv"
    status, out, _ = run_command(capsys, monkeypatch, *inputs, "--by", "j2,time_bias", *flags)
    assert status == 0
    for text in ("simulated data", "Force budget", "Leaving out a pass", "time_bias.North"):
        assert text in out


@pytest.mark.parametrize(
    "flags", [("--form", "polar"), ("--by", "cd"), ("--for", "0s"), ("--estimate", "nothing")]
)
def test_bad_flags_exit_with_2_and_write_nothing(folder, tmp_path, capsys, monkeypatch, flags):
    status, out, err = run_command(
        capsys, monkeypatch, folder / "plan.toml", "--out", tmp_path / "out", *flags
    )
    assert (status, out) == (2, "") and "error: " in err and not (tmp_path / "out").exists()
