"""Unlike problems in one stack, against the same problems alone. All data are simulated."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from calibration import STATIONS, gauss_markov
from numpy.testing import assert_allclose

import fitting
import jaxorb
from fitting.batch import together
from fitting.estimators import many
from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.position_csv import write_position_csv
from jaxorb.errors import InputError

from . import fleet

pytestmark = pytest.mark.slow

SETTINGS = {"degree": 4, "mass": 200.0, "area": 2.0}
#: By object: its types, hours, height in km and stations.
OBJECTS = {
    "1": ("position", 8, 450, ""),
    "2": ("position", 11, 700, ""),
    "3": ("range,azel", 12, 520, "ABCD"),
    "4": ("range,azel", 11, 640, "CDEF"),
}


def simulated(name):
    types, hours, height, sites = OBJECTS[name]
    number, rows = int(name), [k for k, own in enumerate(STATIONS["station"]) if own in sites]
    orbit = jaxorb.Orbit.from_elements(
        a=6378e3 + 1e3 * height, e=0.002, i=1.2, node=number, epoch=fleet.EPOCH + 1e5 * number
    )
    stations = [{key: [own[k] for k in rows] for key, own in STATIONS.items()}] if sites else []
    plan = {"types": types, "span": 3600 * hours, "step": 30 if sites else 50 * (1 + number), "seed": number}
    # A finer field and other air than the fit has, so that there is process noise.
    truth = SETTINGS | {"degree": 6, "storm_time": True}
    return fitting.simulate(stations, orbit=orbit, object=name, simulate=plan, **truth)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("unlike"), {name: simulated(name) for name in OBJECTS}
    positions = [replace(made[name].positions, sigmas=None) for name in "12"]
    positions[0].positions[[20, 111]] += 900.0
    times = np.asarray(positions[1].epochs - positions[1].epochs[0])
    positions[1].positions[:] += 5 * gauss_markov(times, 3, 900.0, np.random.default_rng(0))
    texts = [write_position_csv([own]) for own in positions]
    for tracks in (made[name].tracks for name in "34"):
        biased = [
            replace(t, values=t.values + 300.0 * (t.kind == "range" and t.station == "B")) for t in tracks
        ]
        texts.append(write_measurement_csv(biased))
    stations = [",".join(map(str, row)) for row in (STATIONS, *zip(*STATIONS.values(), strict=True))]
    (folder / "stations.csv").write_text("\n".join(stations))
    for name, text in zip(OBJECTS, texts, strict=True):
        (folder / f"{name}.csv").write_text(text)
        (folder / f"{name}.toml").write_text(f'inputs = ["{name}.csv", "stations.csv"]')
    return sorted(folder.glob("*.toml"))


@pytest.fixture(scope="module")
def problems(files):
    return [fitting.prepare(case, **SETTINGS) for case in files]


def test_padding_changes_no_linear_model(problems):
    stack = fitting.stack(problems)
    assert {len(leaf) for leaf in jax.tree.leaves(stack)} == {len(problems)}
    for k, problem in enumerate(problems):
        padded = jax.tree.map(lambda leaf, k=k: leaf[k], stack)
        own = [padded.names.index(name) for name in problem.names]
        ours, alone = (each.system(each.evaluate(each.x0)) for each in (padded, problem))
        sigmas = np.linalg.norm(alone.inverse, axis=1)
        assert_allclose(np.linalg.norm(ours.inverse, axis=1)[own], sigmas, rtol=1e-5)
        assert np.abs(((ours.inverse @ ours.right)[own] - alone.inverse @ alone.right) / sigmas).max() < 0.01


def test_a_stack_goes_through_vmap(positions, undisturbed):
    data = fitting.read(positions, **fleet.SETTINGS)
    stack = fitting.stack(fitting.prepare(data, object=f"S{k}") for k in (0, 5, 23))
    solutions = jax.jit(jax.vmap(fitting.solve))(stack)
    assert solutions.used["position"].sum(axis=1).tolist() == [30, 35, 53]
    assert_allclose(
        solutions.values["state"], [undisturbed.results[k]["state"] for k in (0, 5, 23)], atol=1e-3
    )


def test_what_padding_cannot_mend_is_named(files, problems):
    data = fitting.read(files[0], **SETTINGS)
    for settings, cause in (
        ({"without": "drag"}, 'problem 1 lacks the force "drag"'),
        ({"reject": 3.0}, "problems 0 and 1 differ in problem.strategy.reject"),
        ({"consider": {"cd": 0.1}}, "cd is estimated in some problems and considered in others"),
    ):
        with pytest.raises(InputError, match=cause):
            fitting.stack([problems[0], fitting.prepare(data, **settings)])
    with pytest.raises(InputError, match="one or more"):
        fitting.stack([])


def test_each_fit_of_a_traced_batch_equals_the_single_one(files, monkeypatch):
    alone, calls = fitting.fit_many(files, **SETTINGS).results, []
    solve = together.solve_many
    monkeypatch.setattr(
        together, "solve_many", lambda own, *rest: calls.append(len(own)) or solve(own, *rest)
    )
    monkeypatch.setattr("fitting.jobs.fit.Fit.run", None)  # so that nothing can fall back
    found = fitting.fit_many(files, width=4, **SETTINGS)
    assert calls == [4] and not found.fitted_again and len(found.converged) == 4
    for ours, single in zip(found.results, alone, strict=True):
        covariance, change = (
            np.array(single["covariance"]["matrix"])[:6, :6],
            np.subtract(ours["state"], single["state"]),
        )
        assert change @ np.linalg.solve(covariance, change) < 0.1**2
        assert_allclose(
            np.diag(ours["covariance"]["matrix"]), np.diag(single["covariance"]["matrix"]), rtol=0.05
        )
        for kind, figures in single["residuals"].items():
            assert ours["residuals"][kind]["rejected"] == figures["rejected"]
            assert ("errors" in ours["residuals"][kind]) == ("errors" in figures)
    first, second, third = (own["residuals"] for own in alone[:3])
    assert first["position"]["rejected"] == 2 and "errors" in second["position"] and "azel" in third
    assert alone[2]["parameters"]["range_bias.B"]["value"] == pytest.approx(300, abs=15)


def test_an_error_fails_its_own_fits_and_is_told(positions, monkeypatch):
    def prepared(dataset, usual=together.prepared):
        return 1 / 0 if dataset.data.settings.object == "S1" else usual(dataset)

    def exhausted(stack, *rest):
        widths.append(len(stack.x0))
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    widths = []
    monkeypatch.setattr(together, "prepared", prepared)
    monkeypatch.setattr(many, "sharded_fits", exhausted)
    results = fitting.fit_many(positions, only=["S0", "S1", "S2"], width=8, **fleet.SETTINGS).results
    assert widths == [8, 4, 2, 1] and {own["status"] for own in results} == {"failed"}
    assert ["ZeroDivisionError" in own["message"] for own in results] == [False, True, False]
    assert "RESOURCE_EXHAUSTED" in results[0]["message"]
