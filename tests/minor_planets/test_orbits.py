"""Orbits from astrometry alone: simulated for every class of object, and real ones beside JPL's."""

import re

import jax
import numpy as np
import pytest
from erfa import DAS2R, DAU
from real_asteroids import CASES, against, jpl_state

import fitting
import jaxorb
from fitting.formats.ades_writer import write_ades
from fitting.formats.records import Track
from fitting.initial.two_body import coast_state
from fitting.measurements.simulate import simulate_astrometry
from jaxorb.elements.kepler import kepler_state
from jaxorb.environment import ephemeris
from jaxorb.propagation import Options
from jaxorb.sensitivity.linearised import linearise

DAY, GM = 86400.0, ephemeris.GM["Sun"]
EPOCH = jaxorb.Epoch.parse("2020-09-23T07:00:00 UTC")  # near midnight at G96, and opposition at 0h
SETTINGS = {"without": "asteroids", "epoch": str(EPOCH)}
#: The position in au, the velocity in km/s, and the nights.
OBJECTS = {
    "main belt": ([2.6, 0.1, 0.3], [1.5, 16.0, 9.0], [-3000, -480, -470, 0, 3, 25, 460]),
    "near-Earth": ([1.03, 0.0, 0.01], [7.0, 31.0, 8.0], [0, 1, 2, 6, 15]),
    "trans-Neptunian": ([42.0, 3.0, 5.0], [0.3, 4.2, 1.5], [-730, -380, 0, 1, 30, 60, 370, 1100]),
    "interstellar": ([1.4, 0.2, 0.1], [38.0, -20.0, 25.0], [0, 1, 4, 12, 30]),
}


def state_of(kind):
    return np.r_[DAU * np.array(OBJECTS[kind][0]), 1e3 * np.array(OBJECTS[kind][1])]


def seen(kind, nights=None, name="2020 SA", **forces):
    """Three simulated positions a night, good to 0.2"."""
    times = (DAY * np.array(nights or OBJECTS[kind][2])[:, None] + [0, 1200, 2400]).ravel()
    orbit, span = jaxorb.Orbit(state_of(kind), EPOCH), (times[0] - DAY, times[-1] + DAY)
    model = jaxorb.minor_planet_model(orbit, span, without=["asteroids"], **forces)
    pattern = Track(name, "G96", "astrometry", EPOCH + times, np.zeros((len(times), 2)))
    run = linearise(orbit, model, span, (), Options(1.0))
    return simulate_astrometry(run.trajectory, EPOCH, [pattern], sigma=0.2 * DAS2R, object=name)


def written(folder, tracks):
    (path := folder / "simulated.psv").write_text(write_ades(tracks))
    return path


def squared_distance(state, covariance, truth):
    sigmas = np.sqrt(np.diag(covariance)[:6])
    error = (state - truth) / sigmas
    return error @ np.linalg.solve(np.array(covariance)[:6, :6] / np.outer(sigmas, sigmas), error)


@pytest.mark.parametrize("kind", ["main belt", "interstellar"])
def test_a_conics_velocity(kind):
    times = DAY * np.array([-900.0, 0.1, 40.0])
    expected = np.asarray(kepler_state(GM, state_of(kind), times)).T
    np.testing.assert_allclose(coast_state(GM, state_of(kind), times), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", ["main belt", "interstellar"])
def test_a_complex_step_gives_a_conics_derivatives(kind):
    times, state = DAY * np.array([-900.0, 0.1, 40.0]), state_of(kind)
    units = np.repeat([DAU, 3e4], 3)
    expected = np.asarray(jax.jit(jax.jacfwd(lambda own: kepler_state(GM, own, times)))(state)).T
    found = coast_state(GM, (state + 1e-30j * np.eye(6))[:, None], times).imag / 1e-30
    assert np.abs((found - expected) * units[:, None, None] / units).max() < 1e-12


@pytest.mark.slow
def test_a_survey_of_every_class_is_fitted_within_its_covariance(tmp_path):
    tracks = [track for number, kind in enumerate(OBJECTS) for track in seen(kind, name=str(1000 + number))]
    summary = fitting.fit_many(written(tmp_path, tracks), **SETTINGS)
    assert len(summary.converged) == len(OBJECTS) and not summary.doubtful
    assert max(summary.columns()["cometary_e"]) > 1 and min(summary.columns()["cometary_q_sigma"]) > 0
    for kind, result in zip(OBJECTS, sorted(summary.results, key=lambda own: own["name"]), strict=True):
        assert result["residuals"]["astrometry"]["rejected"] <= 1 and result["center"] == "Sun"
        assert (
            squared_distance(result["state"], np.array(result["covariance"]["matrix"]), state_of(kind)) < 17
        )


@pytest.mark.slow
def test_a_wrong_position_is_rejected_and_a_far_night_is_not(tmp_path):
    (track,) = seen("main belt", [0, 1, 9, 2500])
    track.values[4] += 300 * DAS2R
    result = fitting.fit(written(tmp_path, [track]), **SETTINGS)
    assert np.flatnonzero(~result.residuals["astrometry"].used).tolist() == [4]
    assert squared_distance(result.state, result.covariance, state_of("main belt")) < 17


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "nights"), [("main belt", [0]), ("main belt", [0, 1]), ("trans-Neptunian", [0, 1, 20, 50])]
)
def test_a_short_arc_gives_a_range_that_holds_the_truth(kind, nights, tmp_path):
    result, state = fitting.fit(written(tmp_path, seen(kind, nights)), **SETTINGS), state_of(kind)
    assert result.status == "under-determined"
    truth = {
        "distance": np.linalg.norm(state[:3] - ephemeris.position("Earth", "Sun", EPOCH)) / DAU,
        " e": float(jaxorb.Orbit(state, EPOCH, GM).elements()[1]),
    }
    for name, value in truth.items():
        least, most = map(float, re.search(rf"{name} (\S+) to ([\d.]+)", result.message).groups())
        assert least <= value <= most


@pytest.mark.slow
def test_three_nights_years_apart_are_not_linked(tmp_path):
    result = fitting.fit(written(tmp_path, seen("main belt", [-3000, 0, 460])), **SETTINGS)
    assert result.status == "under-determined" and "revolutions" in result.message


@pytest.mark.slow
def test_a_comets_outgassing_is_a_doubt_until_it_is_estimated(tmp_path):
    nights = [-20, -10, -5, 0, 1, 4, 12, 30, 60, 90]
    path = written(tmp_path, seen("interstellar", nights, "C/2020 S1", a1=3e-5, law="comet"))
    assert any("--estimate a1" in note for note in fitting.fit(path, **SETTINGS).warnings)
    result = fitting.fit(path, estimate="a1", **SETTINGS)
    value, sigma, *_ = result.parameters["a1"]
    assert result.data.settings.law == "comet" and not result.doubt and abs(value - 3e-5) < 3 * sigma < 1e-5


@pytest.mark.slow
def test_a_perturber_does_not_pull_itself_and_has_no_area(tmp_path):
    path = written(tmp_path, seen("trans-Neptunian", name="134340"))
    assert "Pluto" not in fitting.fit(path, **SETTINGS).model.planets.names
    with pytest.raises(jaxorb.InputError, match="area has no effect on a minor planet"):
        fitting.fit(path, area=3.0)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("119839", (1e-6, 2e-6, 3)), ("2023DW", (2e-5, 8e-5, 0.6)), ("2008TC3", (2e-7, 2e-5, 1.2))],
)
def test_real_asteroids_have_jpls_orbits(name, bounds, shared):
    folder = shared / "data/asteroids"
    result = fitting.fit([folder / file for file in CASES[name][0]])
    assert not result.doubt and np.less(against(result, jpl_state(folder / name)), bounds).all()


def test_a_batch_lists_an_impact(shared):
    (result,) = fitting.fit_many(shared / "data/asteroids/2008TC3/2008TC3.txt").doubtful
    assert result["remark"].startswith("it hits Earth at 2008-10-07T02:45:5")


def test_oumuamua_has_the_acceleration_of_micheli_et_al(shared):
    path = shared / "data/asteroids/1I-oumuamua/1I.txt"
    assert "away from the Sun" in fitting.fit(path).doubt
    assert fitting.fit(path, estimate="a1").parameters["a1"].value == pytest.approx(4.92e-6, rel=0.05)
