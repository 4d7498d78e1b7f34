"""Many objects and arcs in one solution. All data are simulated."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import fitting
from fitting.estimators.elimination import Combination, Reduced, eliminated
from fitting.estimators.steps import optimizer_named
from fitting.joint import solve
from fitting.joint.verdict import scatter_factors
from jaxorb import InputError

J2, BIAS = 1.0826e-3, 30.0
PLAIN = {"forces": "j2", "j2": 1.083e-3, "estimate": [], "process_noise": "off", "reject": 0}
SAMPLES = Path(__file__).parent / "samples"


def simulated(folder, jaxorb_command, name, *changes):
    changes = (f"object={name}", 'simulate.types=["position", "range"]', *changes)
    flags = [part for change in changes for part in ("--set", change)]
    assert jaxorb_command("simulate", folder / "truth.toml", *flags, "--out", folder / name).status == 0
    return folder / name


@pytest.fixture(scope="module")
def pair(folder, jaxorb_command):
    return [
        simulated(folder, jaxorb_command, "A1", "simulate.seed=1"),
        simulated(folder, jaxorb_command, "B2", "simulate.seed=2", "orbit.i_deg=98", "orbit.a=7500e3"),
    ]


@pytest.fixture(scope="module")
def ranges(pair, folder):
    return [*(own / name for own in pair for name in ("tracking.csv", "truth.oem")), folder / "stations.csv"]


@pytest.fixture(scope="module")
def joint(ranges):
    return fitting.fit(
        ranges, shared="j2,range_bias", prior={"range_bias": BIAS}, sigma={"range": 1.0}, **PLAIN
    )


def test_it_equals_one_dense_least_squares_solve(joint, ranges):
    assert joint.converged and not joint.doubt and not joint.warnings
    names, own, common, residuals = list(joint.shared), [], [], []
    for result in joint.results:
        settings = PLAIN | {"estimate": ["j2", "range_bias"], "sigma": {"range": 1.0}}
        alone = fitting.prepare(ranges, object=result.data.settings.object, **settings)
        values = [joint.shared[name].value for name in alone.names[6:]]
        equations = alone.equations(alone.evaluate(np.r_[result.state, values]))
        own.append(equations[:, :6])
        common.append(equations[:, 6:-1] @ np.equal.outer(alone.names[6:], names))
        residuals.append(equations[:, -1])
    values, priors = np.array([entry.value for entry in joint.shared.values()]), np.eye(len(names))[1:] / BIAS
    design = np.block([[block_diag(*own), np.vstack(common)], [np.zeros((len(priors), 12)), priors]])
    scale = np.linalg.norm(design, axis=0)
    root = np.linalg.pinv(design / scale) / scale[:, None]
    covariance, step = root @ root.T, root @ np.r_[*residuals, -priors @ values]
    sigmas = np.sqrt(np.diag(covariance))
    assert np.abs(step / sigmas).max() < 1e-6
    assert_allclose(joint.covariance, covariance[12:, 12:], rtol=2e-6)
    assert_allclose(joint.results[1].covariance[:6, :6], covariance[6:12, 6:12], rtol=1e-4)
    assert abs(joint.shared["j2"].value - J2) < 3 * joint.shared["j2"].sigma


def test_every_arc_holds_the_shared_values(joint):
    for result in joint.results:
        assert_allclose(result.parameters["j2"][:2], joint.shared["j2"][:2], rtol=1e-7)
        assert abs(result.parameters["j2"].value - joint.shared["j2"].value) < 1e-6 * joint.shared["j2"].sigma
        assert result.parameters["j2"].note.startswith("shared")


def test_the_command_cuts_arcs_leaves_a_bad_one_out_and_writes_what_loads(pair, jaxorb_command, tmp_path):
    lines = (pair[0] / "positions.csv").read_text().splitlines()
    head = next(k for k, line in enumerate(lines) if not line.startswith("#"))
    lone = tmp_path / "lone.csv"
    lone.write_text("\n".join(lines[: head + 2]).replace("A1", "<b>C3") + "\n")
    files = [own / "positions.csv" for own in pair]
    flags = "--shared", "j2", "--forces", "j2", "--set", "arc=4h", "--workers", 1, "--json"
    run = jaxorb_command("fit", *files, lone, *flags, "--out", tmp_path / "out")
    found = run.json
    assert run.status == 0 and found["status"] == "converged"
    assert [(arc["object"], arc["used"]) for arc in found["results"]] == [
        *[("A1", True)] * 2,
        *[("B2", True)] * 2,
        ("<b>C3", False),
    ]
    assert sum(arc["residuals"]["position"]["used"] for arc in found["results"][:4]) == 2 * 241
    assert abs(found["shared"]["j2"]["value"] - J2) < 3 * found["shared"]["j2"]["sigma"]
    assert "<b>C3 arc 1 is left out" in run.err and "<b>C3" not in (tmp_path / "out/report.html").read_text()
    stored = fitting.load(tmp_path / "out")
    assert stored.to_dict() == found == json.loads((tmp_path / "out/result.json").read_text())
    truth = fitting.read(pair[0] / "truth.oem").records("ephemerides")[0]
    assert (
        np.linalg.norm(stored.results[0].predict(truth.epochs[-1:]).states[0, :3] - truth.positions[-1]) < 5
    )
    again = jaxorb_command(
        "fit", tmp_path / "out/case.toml", "--workers", 1, "--json", "--out", tmp_path / "again"
    )
    assert again.json["shared"] == found["shared"]
    assert "joint solution" in jaxorb_command("propagate", tmp_path / "out/result.json", "--for", "1h").err
    replace(stored, arcs=stored.arcs[:1]).save(tmp_path / "out")
    assert [len(list((tmp_path / "out" / name).iterdir())) for name in ("arcs", "earlier-arcs")] == [1, 4]


def test_a_frozen_joint_result_opens():
    stored = fitting.load(SAMPLES / "joint-1.json")
    assert stored.converged and [arc.name for arc in stored.arcs] == ["A1", "B2"]
    assert stored.shared["j2"].sigma == pytest.approx(np.sqrt(stored.covariance[0, 0]))
    assert "j2" in str(stored)


@pytest.mark.slow
def test_other_processes_give_the_same_answer(joint):
    assert fitting.fit(joint.data, workers=2).shared["j2"][:2] == pytest.approx(
        joint.shared["j2"][:2], rel=1e-9
    )


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answer(joint, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "local_directory": str(tmp_path),
    }
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=1, processes=False, scheduler_kwargs=quiet, **options) as cluster:
        found = fitting.fit(joint.data, scheduler=cluster.scheduler_address)
    assert found.shared["j2"][:2] == pytest.approx(joint.shared["j2"][:2], rel=1e-9)


def test_arcs_that_share_nothing_are_separate_fits(pair):
    file = pair[0] / "positions.csv"
    cut, alone = fitting.fit(file, arc="4h", **PLAIN), fitting.fit(file, stop="2024-03-01T03:59:00", **PLAIN)
    assert cut.converged and cut.shared == {} and len(cut.results) == 2
    assert_allclose(cut.results[0].covariance, alone.covariance, rtol=0.02)


def test_a_network_with_no_datum_is_under_determined(ranges):
    found = fitting.fit(ranges, shared="station_position", **PLAIN)
    assert found.status == "under-determined" and "station_position.South.x" in found.message
    assert found.shared == {} and not any(arc.used for arc in found.arcs)


def test_results_of_read_keep_their_own_settings(pair):
    parts = [
        fitting.read(own / "positions.csv", sigma=sigma, **PLAIN)
        for own, sigma in zip(pair, (2.0, 2e3), strict=True)
    ]
    together, alone = fitting.fit(parts, shared=["j2"]), fitting.fit(parts[0], estimate=["j2"])
    assert together.shared["j2"].sigma == pytest.approx(alone.parameters["j2"].sigma, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shared": "jay2"}, "jay2"),
        ({"shared": "cd"}, "cd cannot be shared"),
        ({"shared": "j2", "arc": "4h", "epoch": "2024-03-01T00:00:00"}, "its own epoch"),
    ],
)
def test_misuse_is_explained(pair, settings, message):
    with pytest.raises(InputError, match=message):
        fitting.fit([own / "positions.csv" for own in pair], **PLAIN, **settings)


def random_parts(random, count, spread=0.0):
    """Arcs of two unknowns of their own, which see some of three shared ones. `spread` errs the first."""
    for k in range(count):
        names = ("a", "b", "c")[: 2 + k % 2]
        design = random.normal(size=(12, 2 + len(names)))
        residuals = random.normal(size=12) + design[:, 2] * spread * random.normal()
        yield Reduced(
            names, np.zeros(len(names)), eliminated(np.c_[design, residuals], range(2, 2 + len(names)))
        )


def test_what_the_others_know_and_an_arc_make_the_whole():
    whole = Combination(list(random_parts(np.random.default_rng(0), 5)))
    for part, others in zip(whole.parts, whole.others(), strict=True):
        two, size = Combination([part, others]), len(part.names)
        assert_allclose(two.values, whole.values[:size], atol=1e-14)
        root = whole.system.inverse[:size]
        assert_allclose(two.system.inverse @ two.system.inverse.T, root @ root.T, atol=1e-15)


def test_arcs_that_disagree_widen_that_sigma_until_it_is_honest():
    random, errors, widened = np.random.default_rng(0), [], []
    for _ in range(150):
        whole = Combination(list(random_parts(random, 20, spread=2.0)))
        errors.append(
            whole.values[0] / np.linalg.norm(whole.system.inverse[0]) / scatter_factors(whole, 20)[0]
        )
        widened.append(scatter_factors(Combination(list(random_parts(random, 20))), 20) > 1)
    assert 0.85 < np.std(errors) < 1.2 and np.mean(widened) < 0.02


@pytest.mark.slow
def test_the_pure_problem_has_the_dense_minimum_and_its_implicit_derivative(pair):
    files = [own / "positions.csv" for own in pair]
    problem = fitting.prepare(files, shared=["j2"], prior={"j2": 1e-6}, sigma=2.0, **PLAIN)
    assert list(problem.start) == ["j2", "A1/state", "B2/state"] and len(problem.stacks) == 1
    observed, direction = problem.observed["position"], np.random.default_rng(0).normal(size=(482, 3))

    def solve(observed):
        solution = fitting.least_squares(problem.with_observed({"position": observed}))
        return problem.flatten(solution.values), solution

    flat, moved, solution = jax.jvp(solve, (observed,), (direction,), has_aux=True)
    assert solution.converged and problem.names[:2] == ["j2", "A1/x"]

    rows, rights, pushes = [np.eye(13)[:1] / 1e-6], [[(PLAIN["j2"] - flat[0]) / 1e-6]], [[0.0]]
    for k, file in enumerate(files):
        alone, columns = (
            fitting.prepare(file, sigma=2.0, **PLAIN | {"estimate": ["j2"]}),
            np.r_[1 + 6 * k : 7 + 6 * k, 0],
        )
        equations = alone.equations(alone.evaluate(np.asarray(flat)[columns]))
        rows.append(equations[:, :-1] @ np.eye(13)[columns])
        rights.append(equations[:, -1])
        pushes.append(direction[241 * k : 241 * (k + 1)].ravel() / 2.0)
    scale = np.linalg.norm(np.vstack(rows), axis=0)
    root = np.linalg.pinv(np.vstack(rows) / scale) / scale[:, None]
    sigmas = np.linalg.norm(root, axis=1)
    assert np.abs(root @ np.concatenate(rights) / sigmas).max() < 1e-6
    assert_allclose(np.sqrt(np.diag(solution.covariance)), sigmas, rtol=1e-5)
    assert_allclose(moved / sigmas, root @ np.concatenate(pushes) / sigmas, atol=1e-7)
    assert problem.loss(solution.values) == pytest.approx(np.sum(np.concatenate(rights) ** 2) / 2, rel=1e-6)


@pytest.mark.parametrize("name", ["lm", "lbfgs"])
def test_the_chosen_optimizer_steps_the_shared_parameters(joint, ranges, monkeypatch, name):
    """Its first guess, which is as a rule close enough already, is spoiled by 30 sigmas."""
    minimise, used = solve.minimise, []

    def from_afar(objective, start, at, minimiser, known):
        used.append(minimiser.optimizer)
        sigmas = np.array([entry.sigma for entry in joint.shared.values()])
        return minimise(objective, start + 30 * sigmas, at, minimiser, known)

    monkeypatch.setattr(solve, "minimise", from_afar)
    settings = {"shared": "j2,range_bias", "prior": {"range_bias": BIAS}, "sigma": {"range": 1.0}}
    found = fitting.fit(ranges, optimizer=name, **settings, **PLAIN)
    assert found.converged and used == [optimizer_named(name)] and found.iterations > joint.iterations
    for key, entry in joint.shared.items():
        assert abs(found.shared[key].value - entry.value) < 0.05 * entry.sigma
