"""Python objects in place of files, and results that are loaded and predicted. All data are simulated."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fitting
import jaxorb
from jaxorb.environment.frames import transform

SETTINGS = {
    "forces": "j2",
    "estimate": ["j2"],
    "process_noise": "off",
    "j2": 1.1e-3,
    "stop": "2024-03-01T06:00:00",
}
SAMPLES = Path(__file__).with_name("samples")


@pytest.fixture(scope="module")
def columns(folder):
    (part,) = fitting.read(folder / "positions.csv").records("ephemerides")
    return {
        "epoch_utc": part.epochs.iso("UTC"),
        **dict(zip(["x_m", "y_m", "z_m"], part.positions.T, strict=True)),
    }


@pytest.mark.parametrize(
    "convert",
    [
        dict,
        pd.DataFrame,
        lambda c: c | {"epoch_utc": np.array(c["epoch_utc"], "datetime64[ns]")},
        lambda c: pd.DataFrame(c | {"epoch_utc": pd.to_datetime(c["epoch_utc"], utc=True)}).set_index(
            "epoch_utc"
        ),
        lambda c: c | {"epoch_utc": jaxorb.Epoch.parse(c["epoch_utc"], "UTC")},
    ],
    ids=["dict", "DataFrame", "datetime64", "index", "Epoch"],
)
def test_a_table_in_memory_fits_as_its_file_does(columns, result, convert):
    other = fitting.fit(convert(columns), frame="GCRF", sigma=2.0, **SETTINGS)
    assert_allclose(other.state, result.state, rtol=0, atol=1e-5)
    sigmas = np.sqrt(np.diag(result.covariance))
    assert_allclose((other.covariance - result.covariance) / np.outer(sigmas, sigmas), 0, atol=1e-7)


def test_a_table_is_read_again_when_a_hint_changes(columns):
    data = fitting.read(columns, frame="GCRF")
    assert [own.records("ephemerides")[0].frame for own in (data, data.updated({"frame": "ITRF"}))] == [
        "GCRF",
        "ITRF",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c | {"x_m": c["x_m"][1:]}, "one length"),
        (lambda c: c | {"x_m": np.where(np.arange(len(c["x_m"])) == 4, np.inf, c["x_m"])}, "table 1, line 6"),
        (lambda c: c | {"x_m": np.ones((241, 3))}, "one number"),
        (lambda c: {}, "have rows"),
        (lambda c: np.ones((3, 4)), "no file, table or measurement"),
        (lambda c: [c, jaxorb.Orbit(np.ones(6))], "orbit="),
    ],
)
def test_a_faulty_table_is_refused(columns, change, message):
    with pytest.raises(jaxorb.InputError, match=message):
        fitting.fit(change(columns), frame="GCRF")


def test_simulated_data_fit_as_they_are_and_as_real_data_would(folder):
    data = fitting.simulate(folder / "truth.toml", **{"simulate.types": "range,azel"})
    real = replace(data, tracks=[replace(track, simulated=False) for track in data.tracks])
    guess = jaxorb.Orbit(np.r_[data.truth.positions[0] + 100, data.truth.velocities[0]], data.truth.epochs[0])
    labelled, plain = (
        fitting.fit(own, forces="j2", j2=1.0826e-3, orbit=guess, compare=data.truth) for own in (data, real)
    )
    assert labelled.data.simulated and not plain.data.simulated
    assert labelled.names == plain.names and "range_bias.North" in plain.names
    assert np.array_equal(labelled.covariance, plain.covariance)
    assert labelled.comparison.summary()["fitted"]["within_3_sigma"] == 1


def test_positions_and_station_measurements_mix_on_request(folder, result):
    files = [folder / name for name in ("positions.csv", "tracking.csv", "stations.csv")]
    mixed = fitting.fit(files, types="position,range", **SETTINGS)
    assert list(mixed.residuals) == ["position", "range"]
    assert mixed.parameters["j2"].sigma < 0.97 * result.parameters["j2"].sigma
    assert abs(mixed.parameters["j2"].value - 1.0826e-3) < 3 * mixed.parameters["j2"].sigma
    with pytest.raises(jaxorb.InputError, match="types names range"):
        fitting.fit(files[0], types="position,range")


def test_a_model_of_ones_own_replaces_ours(folder, result, tmp_path):
    model = jaxorb.earth_model(result.orbit, 21600.0, preset="j2").replace(j2=1.1e-3)
    settings = {key: value for key, value in SETTINGS.items() if key not in ("forces", "j2")}
    own = fitting.fit(folder / "positions.csv", model=model, orbit=result.orbit, **settings)
    assert own.parameters["j2"].value == pytest.approx(
        result.parameters["j2"].value, abs=0.05 * own.parameters["j2"].sigma
    )
    own.save(tmp_path)
    assert_allclose(
        fitting.load(tmp_path, model=model).predict(1e4).states, own.predict(1e4).states, atol=1e-3
    )
    with pytest.raises(jaxorb.InputError, match="model="):
        fitting.load(tmp_path).predict(1e4)
    with pytest.raises(jaxorb.InputError, match="degree has no effect"):
        fitting.fit(folder / "positions.csv", model=model, degree=4)
    with pytest.raises(jaxorb.InputError, match="tables cover"):
        fitting.fit(folder / "positions.csv", model=jaxorb.earth_model(result.orbit, 60.0))


def test_the_users_settings_stay_apart_from_our_choices(result):
    assert result.data.stated.epoch is None and result.data.settings.epoch == str(result.epoch)
    assert {"epoch", "mass", "center"} <= set(result.to_dict()["chosen"])
    assert not {"forces", "estimate", "j2"} & set(result.to_dict()["chosen"])


def test_a_prediction_follows_the_truth_in_any_frame(result, truth):
    ahead = result.predict(truth.epochs)
    assert (
        np.abs(
            (ahead.states[:, :3] - truth.positions) / np.sqrt(np.diagonal(ahead.covariances, 0, 1, 2)[:, :3])
        ).max()
        < 4
    )
    fixed = result.predict(ahead.times, frame="itrf")
    assert_allclose(fixed.states, transform(ahead.states, truth.epochs, "GCRF", "ITRF"), rtol=0, atol=1e-6)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(6), ahead.covariances[-1], 20000)
    turned = transform(draws, truth.epochs[-1], "GCRF", "ITRF")
    assert_allclose(np.sqrt(np.diag(fixed.covariances[-1])), turned.std(axis=0), rtol=0.03)


def test_times_come_in_any_form(result):
    expected = result.predict([-3600.0, 7200.0]).states
    texts = ["2024-02-29T23:00:00", "2024-03-01T02:00:00"]
    for times in (
        [f"{text} UTC" for text in texts],
        np.array(texts, "datetime64"),
        np.array([-1, 2], "timedelta64[h]"),
    ):
        assert_allclose(result.predict(times).states, expected, rtol=0, atol=1e-6)
    assert result.predict(7200).covariances.shape == (6, 6)
    with pytest.raises(jaxorb.InputError, match="unknown frame"):
        result.predict(0.0, frame="galactic")


def stored_and_loaded(result, folder):
    (path := folder / "result.json").write_text(json.dumps(result.to_dict()))
    return fitting.load(path)


def assert_same_prediction(first, second, times):
    found, expected = first.predict(times), second.predict(times)
    assert_allclose(found.states, expected.states, rtol=0, atol=5e-3)
    assert_allclose(
        np.diagonal(found.covariances, 0, 1, 2), np.diagonal(expected.covariances, 0, 1, 2), rtol=1e-4
    )


def test_a_loaded_result_is_the_fit(result, tmp_path):
    loaded = stored_and_loaded(result, tmp_path)
    assert loaded.to_dict() == result.to_dict()
    for name in ("status", "converged", "epoch", "names", "parameters", "elements", "iterations"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.model.parameter("j2") == result.parameters["j2"].value
    assert_same_prediction(loaded, result, [-1e4, 0.0, 86400.0])


@pytest.mark.slow
@pytest.mark.parametrize("process_noise", ["estimate", "consider"])
def test_process_noise_is_stored_and_carried_over_any_span(folder, tmp_path, process_noise):
    result = fitting.fit(
        folder / "positions.csv", forces="j2", j2=1.085e-3, estimate=[], process_noise=process_noise
    )
    assert result.estimate.noise.variances is not None
    assert_same_prediction(stored_and_loaded(result, tmp_path), result, [-1e4, 1e4, 86400.0])
    near, far = result.predict([86400.0]), result.predict([86400.0, 30 * 86400.0])
    assert_allclose(np.diag(far.covariances[0]), np.diag(near.covariances[0]), rtol=1e-3)
    assert far.covariances[1].trace() > 100 * near.covariances[0].trace()


def test_a_result_of_the_first_release_with_process_noise_predicts_with_a_warning():
    """The states and sigmas are those that release gave for the fit itself."""
    with pytest.warns(jaxorb.JaxorbWarning, match="only rough"):
        ahead = fitting.load(SAMPLES / "result-process-noise.json").predict([0.0, 20000.0, 42480.0, 60000.0])
    assert_allclose(ahead.states[1, :3], [6940111.0409, 677960.6732, 665854.1841], rtol=0, atol=5e-3)
    assert_allclose(ahead.states[2, :3], [-7246146.1086, 2688673.8395, 2640661.6763], rtol=0, atol=5e-3)
    ratios = np.sqrt(np.trace(ahead.covariances[:, :3, :3], axis1=1, axis2=2)) / [0.709, 0.400, 0.681, 24.29]
    assert_allclose(ratios[[0, 2]], 1, rtol=2e-3)
    assert np.all(ratios[[1, 3]] > 1)


@pytest.mark.parametrize("damage", ["", "AAAA", "!"])
def test_a_damaged_joint_covariance_is_refused(folder, tmp_path, damage):
    stored = fitting.fit(folder / "case.toml", estimate=[], consider={"j2": 1e-9}, j2=1.0826e-3).to_dict()
    stored["joint"]["root"] = damage
    (tmp_path / "result.json").write_text(json.dumps(stored))
    with pytest.raises(jaxorb.InputError, match='"joint" is missing or damaged'):
        fitting.load(tmp_path).predict(0.0)
