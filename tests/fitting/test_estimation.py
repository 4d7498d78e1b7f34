"""What `fit` makes of simulated data: station types, priors, covariance and the ways to fail."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from jaxorb import AbstractForce, NoAnswerError

J2 = 1.0826e-3
MODEL = {"forces": "j2", "j2": J2, "estimate": ["j2"], "process_noise": "off"}
ROUGH = {"epoch": "2024-03-01T00:00:00 UTC", "a": 8002e3, "e": 0.011, "i_deg": 60.05, "node_deg": 170.02}
SIGMAS = {"range": 1.0, "range_rate": 0.01, "frequency": 0.1, "azel": 1e-4, "radec": 1e-5}


def mahalanobis_squared(result, truth):
    error = np.r_[
        result.state - np.r_[truth.positions[0], truth.velocities[0]], result.model.parameter("j2") - J2
    ]
    sigmas = np.sqrt(np.diag(result.covariance))
    return (error / sigmas) @ np.linalg.solve(result.covariance / np.outer(sigmas, sigmas), error / sigmas)


def with_records(data, kind, change):
    files = [dataclasses.replace(c, **{kind: change(getattr(c, kind))}) for c in data.files]
    return dataclasses.replace(data, files=tuple(files))


def with_positions(data, positions):
    return with_records(
        data, "ephemerides", lambda parts: [dataclasses.replace(parts[0], positions=positions)]
    )


def tracking(folder, *kinds, name="tracking.csv", **settings):
    settings = MODEL | {"orbit": ROUGH, "epoch": ROUGH["epoch"], "sigma": SIGMAS} | settings
    data = fitting.read(folder / name, folder / "stations.csv", **settings)
    return with_records(data, "tracks", lambda tracks: [track for track in tracks if track.kind in kinds])


@pytest.mark.parametrize("kind", SIGMAS)
def test_each_station_type_alone_recovers_the_orbit(folder, truth, kind):
    result = fitting.fit(tracking(folder, kind))
    assert result.converged, result.message
    assert result.to_dict()["residuals"][kind]["rms"] == pytest.approx(SIGMAS[kind], rel=0.25)
    assert mahalanobis_squared(result, truth) < 24.3  # the 99.9% point for 7 unknowns


def test_tdm_and_csv_give_one_answer_and_mixing_types_helps(folder):
    from_csv, from_tdm = (
        fitting.fit(tracking(folder, *SIGMAS, name=name)) for name in ("tracking.csv", "tracking.tdm")
    )
    assert from_csv.residuals.keys() == SIGMAS.keys()
    assert_allclose(from_tdm.state, from_csv.state, atol=0.01, rtol=0)
    assert from_csv.parameters["j2"].sigma < fitting.fit(tracking(folder, "range")).parameters["j2"].sigma


def test_range_bias_is_found_and_an_outlier_rejected(folder):
    def spoil(tracks):
        biased = [dataclasses.replace(t, values=t.values + 30 * (t.station == "North")) for t in tracks]
        for track in biased[:1]:
            track.values[3] += 500
        return biased

    result = fitting.fit(with_records(tracking(folder, "range"), "tracks", spoil), estimate="j2,range_bias")
    for station, bias in {"North": 30, "South": 0, "West": 0}.items():
        found = result.parameters[f"range_bias.{station}"]
        assert found.sigma < 1.5 and abs(found.value - bias) < 3.5 * found.sigma
    ranges = result.residuals["range"]
    assert_allclose(ranges.values[~ranges.used], [[500]], atol=5)


def test_prior_combines_with_the_data_by_bayes_rule(folder, result):
    alone = result.parameters["j2"]
    centre = alone.value + 2 * alone.sigma
    both = fitting.fit(folder / "case.toml", j2=centre, prior={"j2": alone.sigma}).parameters["j2"]
    assert both.value == pytest.approx(alone.value + alone.sigma, abs=0.1 * alone.sigma)
    assert both.sigma == pytest.approx(alone.sigma / np.sqrt(2), rel=0.05)


def test_parameter_that_the_data_cannot_feel_returns_its_prior_and_is_flagged(folder, result):
    # On the scale of this prior, the partials are near 1e-10.
    felt = fitting.fit(folder / "case.toml", j2=J2, prior={"j2": 1e-18})
    held = fitting.fit(folder / "case.toml", j2=J2, estimate=[], consider={"j2": 1e-18})
    assert_allclose(felt.state, held.state, atol=1e-3, rtol=0)
    assert_allclose(felt.covariance[:6, :6], held.covariance, rtol=1e-3)
    assert_allclose(felt.parameters["j2"][:2], [J2, 1e-18], rtol=1e-6)
    assert "unobserved" in felt.parameters["j2"].note and "unobserved" in str(felt)
    assert result.parameters["j2"].note == "unnormalised, zero-tide"


def test_prior_on_the_state_makes_up_for_too_few_data(folder, result):
    orbit = {"epoch": str(result.epoch), "state": result.state.tolist()}
    prior = {"position": 1.0, "velocity": 1e-3, "j2": 1e-8}
    held = fitting.fit(folder / "case.toml", stop="2024-03-01T00:02:00 UTC", j2=J2, orbit=orbit, prior=prior)
    assert held.converged
    # One sigma of 1 m, and two positions of 2 m.
    assert_allclose(np.sqrt(np.diag(held.covariance)[:3]), (1 + 2 / 4) ** -0.5, rtol=0.05)


@pytest.mark.slow
def test_covariance_matches_the_scatter_of_repeats(folder, truth):
    data, random = fitting.read(folder / "positions.csv", **MODEL), np.random.default_rng(5)
    draws = truth.positions + random.normal(0, 2, (20, *truth.positions.shape))
    squares = [mahalanobis_squared(fitting.fit(with_positions(data, draw)), truth) for draw in draws]
    assert np.mean(squares) == pytest.approx(7, abs=3 * np.sqrt(14 / len(draws)))


@pytest.mark.slow
def test_considered_parameter_covers_its_own_error(folder, truth):
    data = fitting.read(folder / "positions.csv", **MODEL | {"estimate": [], "j2": J2 + 2e-7})
    result = fitting.fit(data, consider={"j2": 2e-7})
    error = result.state - np.r_[truth.positions[0], truth.velocities[0]]
    formal = np.linalg.norm(result.answer()[0].formal_root[:6], axis=1)
    assert result.parameters == {} and np.abs(error / formal).max() > 5
    assert np.abs(error / np.sqrt(np.diag(result.covariance))).max() < 3


def test_ten_minutes_of_angles_are_under_determined(folder):
    result = fitting.fit(tracking(folder, "azel", stop="2024-03-01T00:20:00 UTC", **{"sigma.azel": 1e-2}))
    assert result.status == "under-determined"
    with pytest.raises(NoAnswerError, match="under-determined"):
        _ = result.state


@pytest.mark.slow
def test_positions_of_no_single_orbit_diverge(folder, truth):
    broken = truth.positions * np.where(np.arange(241) < 120, 1.0, 1.05)[:, None]
    result = fitting.fit(with_positions(fitting.read(folder / "positions.csv", **MODEL), broken))
    assert result.status == "diverged" and result.to_dict()["state"] is None


def test_running_out_of_iterations_is_not_success(folder):
    result = fitting.fit(folder / "case.toml", optimizer="adam", max_iterations=2)
    assert result.status == "diverged" and "max_iterations" in result.message


def test_start_on_the_wrong_side_of_the_orbit_is_mended(folder, result):
    other = fitting.fit(folder / "case.toml", orbit=ROUGH | {"mean_anomaly_deg": 180.0})
    assert other.converged and "far from the data" in other.warnings[0]
    assert_allclose(other.state, result.state, atol=0.1, rtol=0)


def test_nan_observation_is_never_fitted(folder, tmp_path):
    lines = (folder / "positions.csv").read_text().splitlines()
    cells, first = lines[9].split(","), next(k for k, line in enumerate(lines) if line[0].isdigit())
    lines[9] = ",".join([*cells[:5], "nan", *cells[6:]])
    (tmp_path / "nan.csv").write_text("\n".join(lines))
    whole, (holed,) = (
        fitting.read(folder / "positions.csv").files[0],
        fitting.read(tmp_path / "nan.csv").files,
    )
    assert (
        holed.ephemerides[0].positions == np.delete(whole.ephemerides[0].positions, 9 - first, axis=0)
    ).all()
    assert "without a fix are skipped, the first on line 10" in holed.warnings[0]


def test_another_days_file_traces_and_compiles_nothing(jaxorb_command, folder, result, tmp_path):
    changes = "orbit.epoch=2024-06-11T07:00:00 UTC", "orbit.a=8050e3", "simulate.types=position"
    flags = [part for change in changes for part in ("--set", change)]
    run = jaxorb_command(
        "simulate", folder / "truth.toml", *flags, "--for", "470min", "--out", tmp_path, "--json"
    )
    assert run.json["counts"] == {"position": 236}
    result.save(tmp_path / "first")
    events = []

    def listen(event, seconds, **details):
        events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x)(1.0)
        assert events, "the listener hears nothing"
        events.clear()
        settings = MODEL | {"j2": 1.09e-3, "tolerance": 2e-3, "stop": "2024-06-11T12:50:00 UTC"}
        other = fitting.fit(tmp_path / "positions.csv", compare=[str(tmp_path / "truth.oem")], **settings)
        other.save(tmp_path / "second")
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert other.converged and events == []


class Oblateness(AbstractForce):
    """J2 about the z axis, as a user would write it."""

    bulge: jax.Array

    def acceleration(self, t, position, velocity):
        square = position @ position
        shape = position * (1 - 5 * position[2] ** 2 / square) + 2 * position * np.array([0, 0, 1])
        return -1.5 * self.bulge * 3.986004415e14 * 6378136.3**2 * shape / square**2.5


@pytest.mark.slow
def test_field_of_a_users_force_is_estimated(jaxorb_command, folder, tmp_path):
    # The true pole is 0.13 degrees from z, so the model's own J2 carries all but a thousandth.
    own = {"extra": Oblateness(1e-7)}
    settings = MODEL | {"j2": J2 - 1e-6, "estimate": ["bulge"]}
    result = fitting.fit(folder / "positions.csv", own_forces=own, **settings)
    found = result.parameters["bulge"]
    assert found.sigma < 2e-8 and abs(found.value - 1e-6) < 3.5 * found.sigma
    result.save(tmp_path)
    run = jaxorb_command("propagate", tmp_path / "result.json", "--for", "8h", "--step", "2min", "--json")
    assert "this run lacks: extra" in run.err
