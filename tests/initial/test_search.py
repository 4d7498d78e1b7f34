"""Initial orbit determination from station measurements: simulated under J2, and real."""

from dataclasses import replace

import numpy as np
import pytest
from initial import draws
from measurements import real_cases
from measurements.scenes import EPOCH, GM, RADIUS, TwoBody, network

import fitting
from fitting.initial.base import UnderDeterminedError
from fitting.initial.candidates import first_orbits
from fitting.measurements.blocks import station_blocks
from fitting.measurements.simulate import simulate_tracks
from jaxorb.body import Body
from jaxorb.environment.frames import transform
from jaxorb.errors import JaxorbWarning, NoAnswerError

pytestmark = pytest.mark.filterwarnings("error:.*equally well")
EARTH = Body("Earth", GM, RADIUS)


@pytest.fixture
def small_search(monkeypatch):
    """Fewer orbits in the first attempts, which only makes the search harder."""
    monkeypatch.setattr("fitting.initial.search.POPULATIONS", (32, 64, 64, 64, 128, 256))


def search(tracks, stations, **options):
    return first_orbits(station_blocks(tracks, stations, EPOCH, corrections=draws.SETTINGS), EARTH, **options)


def assert_near(candidate, truth, relative=1e-3):
    for part in (slice(3), slice(3, 6)):
        assert np.linalg.norm((candidate.state - truth)[part]) < relative * np.linalg.norm(truth[part])


@pytest.mark.parametrize(
    "scene", [draws.geostationary_angles, draws.two_radar_passes, draws.low_angles, draws.low_doppler]
)
def test_simulated_tracking(scene, small_search):
    draw = scene(np.random.default_rng(0))
    best = search(draw.tracks, draw.stations)[0]
    assert_near(best, draw.truth(best.time))
    assert best.window[0] <= best.time <= best.window[1]
    assert best.window[1] - best.window[0] > 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "seed"), [(draws.amateur_doppler, 0), (draws.amateur_doppler, 8), (draws.medium_doppler, 3)]
)
def test_a_few_noisy_doppler_passes_with_unknown_carriers(scene, seed, monkeypatch):
    """Over three stations, and over one. The noise itself moves the orbit by up to 1.5%."""
    monkeypatch.setattr("fitting.initial.search.POPULATIONS", ())
    draw = scene(np.random.default_rng(seed))
    best = search(draw.tracks, draw.stations)[0]
    assert_near(best, draw.truth(best.time), 0.02)


def test_real_doppler_passes_converge_with_no_guess(shared):
    """The answer is that which the object's TLE leads to."""
    result = fitting.fit(
        [shared / "faults/users" / name for name in ("doppler.csv", "sites.csv")], forces="j2"
    )
    assert result.converged and result.to_dict()["residuals"]["frequency"]["rms"] == pytest.approx(103, abs=1)
    assert result.elements["a"] == pytest.approx(6757.1e3, abs=100)
    assert np.degrees(result.elements["i"]) == pytest.approx(96.94, abs=0.01)


def test_the_state_has_the_energy_that_keeps_it_on_track():
    draw = draws.two_radar_passes(np.random.default_rng(1))
    best = search(draw.tracks, draw.stations)[0]
    found, true = (
        1 / (2 / np.linalg.norm(s[:3]) - s[3:] @ s[3:] / GM) for s in (best.state, draw.truth(best.time))
    )
    assert abs(found - true) < 100  # the mean and osculating axes differ by kilometres


@pytest.mark.slow
def test_gross_outliers_do_not_mislead():
    draw = draws.two_radar_passes(np.random.default_rng(2))
    for track in draw.tracks:
        track.values[3::9, 0] *= 1.2
    best = search(draw.tracks, draw.stations)[0]
    assert_near(best, draw.truth(best.time), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [-1.0, 1.0, 1.6])
def test_equatorial_circles_and_a_fly_by(speed):
    start = np.array([8e6, 0, 0, 0, speed * np.sqrt(GM / 8e6), 0])
    below = transform(start[:3], EPOCH, "GCRF", "ITRF")
    stations = network((3.0, np.degrees(np.arctan2(below[1], below[0]))))
    tracks = simulate_tracks(
        TwoBody(start), EPOCH, stations, ["range", "azel"], np.arange(-300.0, 300, 10), noise=False
    )
    best = search(tracks, stations, j2=0.0)[0]
    assert_near(best, np.array(TwoBody(start).state(best.time)))


@pytest.mark.slow
def test_the_mirror_image_of_an_equatorial_station_is_announced(small_search):
    draw = draws.two_radar_passes(np.random.default_rng(0))
    stations, times = network((0.0, 0.0)), np.arange(0, 40000.0, 30.0)
    tracks = simulate_tracks(TwoBody(draw.truth(0.0)), EPOCH, stations, ["range"], times, min_elevation=0.0)
    with pytest.warns(JaxorbWarning, match="equally well"):
        search(tracks, stations, j2=0.0)


def test_too_little_data_is_under_determined():
    draw = draws.two_radar_passes(np.random.default_rng(0))
    ranges, angles = (
        next(track for track in draw.tracks if track.kind == kind) for kind in ("range", "azel")
    )
    with pytest.raises(UnderDeterminedError, match="one pass over one station"):
        search([ranges], draw.stations)
    with pytest.raises(UnderDeterminedError, match="six measured numbers"):
        search(
            [replace(angles, epochs=angles.epochs[:2], values=angles.values[:2], sigmas=None)], draw.stations
        )
    with pytest.raises(UnderDeterminedError, match="no observations"):
        first_orbits([], EARTH)


def test_ten_minutes_of_geostationary_angles_are_under_determined():
    draw = draws.geostationary_angles(np.random.default_rng(0))
    night = draw.tracks[0]
    with pytest.raises(UnderDeterminedError, match="10 minutes of angles"):
        search([replace(night, epochs=night.epochs[:3], values=night.values[:3], sigmas=None)], draw.stations)


@pytest.mark.slow
def test_data_of_no_orbit_give_no_answer(monkeypatch):
    monkeypatch.setattr("fitting.initial.search.POPULATIONS", (32, 32))
    draw, random = draws.two_radar_passes(np.random.default_rng(0)), np.random.default_rng(0)
    scrambled = [replace(track, values=random.permutation(track.values)) for track in draw.tracks]
    with pytest.raises(NoAnswerError, match="no orbit was found"):
        search(scrambled, draw.stations)


def test_real_laser_ranges_alone(shared):
    case = real_cases.laser(shared, "lageos1-2026-04")
    best = first_orbits(case.blocks, EARTH)[0]
    assert_near(best, np.array(case.reference.state(best.time)), 1e-4)


def test_real_transfer_orbit(shared):
    best = first_orbits(real_cases.w3b_blocks(shared), EARTH)[0]
    assert_near(best, np.array(TwoBody(real_cases.W3B_STATE).state(best.time)), 0.01)


def test_the_real_gps_track_is_under_determined(shared):
    with pytest.raises(UnderDeterminedError, match="too little to fix the distance"):
        first_orbits(real_cases.gps_track(shared).blocks, EARTH)
