"""Elements, close approaches, impacts and ephemerides of minor planets."""

import csv
import json

import erfa
import numpy as np
import pytest
from erfa import DAS2R, DAU

import fitting
from fitting.cli.main import main
from fitting.formats.detect import read_string
from fitting.inputs.reference import ReferenceSystem
from fitting.jobs.predict import Subject
from fitting.jobs.predict_sky import predict_sky
from fitting.results.encounters import Passage
from fitting.results.heliocentric import element_sets
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import from_geodetic, transform

pytestmark = pytest.mark.filterwarnings("ignore:the 16 largest asteroids")
GM, DAY = ephemeris.GM["Sun"], 86400.0
SCENE = ReferenceSystem("Sun", Epoch.parse("2020-01-01T00:00:00 TDB"), EarthOrientation.default())
PER_DAY = DAU / np.repeat([1, DAY], 3)


def from_ecliptic(state):
    return transform(state, SCENE.epoch, "ECLIPJ2000", "GCRF")


def test_elements_of_oumuamua_are_horizons():
    state = [1.889136186533479, 0.6815829716216527, 0.259065170725899]
    state += [0.0210650228586455, 0.003903782164346327, 0.008115468208135282]
    sets = element_sets(SCENE, GM, from_ecliptic(state * PER_DAY), np.eye(6), [])
    a, _, *angles = sets["ecliptic"].values
    q, e, *_, time = sets["cometary"].values
    assert [a / DAU, q / DAU, e] == pytest.approx([-1.272345007428, 0.255911581296, 1.201133796102], rel=1e-9)
    assert np.degrees(angles) == pytest.approx(
        [122.74170628, 24.59690956, 241.81053603, 51.15761979], abs=1e-7
    )
    assert time / DAY == pytest.approx(58005.50732137 - 58080, abs=1e-7)


@pytest.mark.parametrize("e", [0.3, 0.97, 1 - 1e-9, 1 + 1e-9, 1.03, 3.0])
def test_the_perihelion_time_and_its_sigma_hold_through_a_parabola(e):
    def state(anomaly):
        p, (cos, sin) = DAU * (1 + e), (np.cos(anomaly), np.sin(anomaly))
        flat = np.array([p / (1 + e * cos) * np.r_[cos, sin], np.sqrt(GM / p) * np.r_[-sin, e + cos]])
        return (flat @ [[1, 0, 0], [0, 0.6, 0.8]]).ravel()

    # Kepler's second law, by quadrature.
    nodes, weights = np.polynomial.legendre.leggauss(30)
    time = sum(w / 2 * np.sum(state(-(x + 1) / 2)[:3] ** 2) for x, w in zip(nodes, weights, strict=True))
    here = state(-1.0)
    # An error of a second along the orbit moves that time alone.
    root = np.r_[here[3:], -GM * here[:3] / np.linalg.norm(here[:3]) ** 3][:, None]
    found = element_sets(SCENE, GM, here, root, [])["cometary"].with_sigmas()
    assert found["perihelion_time"] == pytest.approx((time / np.sqrt(GM * DAU * (1 + e)), 1.0), rel=1e-9)
    assert found["q"] == pytest.approx((DAU, 0.0), abs=1e-3)


def straight_past_the_earth(place, velocity, sigmas=None):
    def states(times):
        line = np.c_[place + np.outer(times, velocity), np.tile(velocity, (len(times), 1))]
        return line + ephemeris.state("Earth", "Sun", SCENE.epochs(times))

    return Passage(SCENE, states, sigmas and (lambda times: np.diag(np.square(sigmas))[None]))


def test_a_straight_flyby_has_its_closed_form():
    passage = straight_past_the_earth([-8e9, 0, 3e9], [8e3, 0, 0], [4e4, 7e4, 5e2, 0, 0, 8e-5])
    found = passage.encounters((-50 * DAY, 90 * DAY))
    ((body, epoch, *figures),) = found.approaches
    assert (body, found.fall) == ("Earth", None) and SCENE.seconds(epoch) == pytest.approx(1e6, abs=0.01)
    assert figures == pytest.approx([3e9, 8e3, 5e2, np.hypot(4e4 / 8e3, 3e9 * 8e-5 / 8e3**2)], rel=1e-6)
    assert passage.encounters((20 * DAY, 90 * DAY)).approaches == []


def test_a_vertical_fall_has_its_place():
    ground = transform(from_geodetic(0.0, 1.0, 0.0), SCENE.epoch, "ITRF", "GCRF")
    passage = straight_past_the_earth(ground, -1e4 * erfa.pn(ground)[1], [300.0] * 3 + [0.0] * 3)
    impact, entry, *figures = passage.encounters((-DAY, 0.0)).fall
    assert impact[2:] == pytest.approx((0.0, 1.0, 0.0, "Earth"), abs=1e-3)
    assert entry.time == pytest.approx(-10.0, abs=1e-3)
    assert figures == pytest.approx([1e4, 0.03, 300 * np.sqrt(2)])


def subject(epoch, state, start=None, **settings):
    orbit = {"epoch": str(epoch), "state": state.tolist()}
    return Subject.of(fitting.read([], orbit=orbit, center="Sun", minor_planet=True, **settings), start)


def test_the_ephemeris_of_oumuamua_is_horizons(shared):
    folder = shared / "data/asteroids/1I-oumuamua"
    (stated,), rows = (
        list(csv.DictReader((folder / f"horizons_{name}.csv").read_text().splitlines()))
        for name in ("elements_sun_ec", "ephemeris")
    )
    state = from_ecliptic([float(stated[key]) for key in ("x", "y", "z", "vx", "vy", "vz")] * PER_DAY)
    row = min(rows, key=lambda row: abs(float(row["mjd_utc"]) - 58080))
    start = str(Epoch.from_mjd(float(row["mjd_utc"]), 0.0, "UTC"))
    sky = predict_sky(
        subject(Epoch.from_mjd(58080, 0, "TDB"), state, start), 60, 60, 0, [row["observatory_code"]]
    )
    found = sky.to_dict()["rows"][0]
    for ours, theirs, unit, limit in (
        ("right_ascension", "RA", erfa.DD2R, 2e-9),
        ("declination", "DEC", erfa.DD2R, 2e-9),
        ("right_ascension_rate", "RA_rate", DAS2R / 3600, 0.01),
        ("declination_rate", "DEC_rate", DAS2R / 3600, 0.01),
        ("range", "delta", DAU, 2e-10),
        ("range_rate", "delta_rate", 1e3, 0.002),
        ("elongation", "elong", erfa.DD2R, 0.01),
        ("azimuth", "AZ", erfa.DD2R, 0.01),
        ("elevation", "EL", erfa.DD2R, 0.01),
    ):
        assert found[ours] / unit == pytest.approx(float(row[theirs]), abs=limit), ours
    assert found["ellipse_major"] is None


def test_jpls_orbit_of_2008_tc3_enters_over_sudan(shared):
    date, *state = np.loadtxt(
        shared / "data/asteroids/2008TC3/jpl_states_ssb_icrf.csv", delimiter=",", skiprows=1
    )[2]
    epoch = Epoch.from_julian(date, 0.0, "TDB")
    state = state * PER_DAY - ephemeris.state("Sun", "Solar system barycenter", epoch)
    found = predict_sky(subject(epoch, state), DAY, 3600, 0, []).to_dict()
    entry = found["impact"]["entry"]
    assert found["status"] == "impact" and len(found["rows"]) == 3
    # Farnocchia et al. (2017).
    assert abs(Epoch.parse(entry["epoch"]) - Epoch.parse("2008-10-07T02:45:30.3 UTC")) < 0.1
    assert np.degrees([entry["latitude"], entry["longitude"]]) == pytest.approx([21.09, 30.54], abs=0.01)


@pytest.mark.slow
def test_simulated_astrometry_is_fitted_and_its_ellipse_holds_sampled_orbits(tmp_path, capsys):
    orbit = {
        "epoch": str(SCENE.epoch),
        "frame": "ECLIPJ2000",
        "a": 1.4 * DAU,
        "e": 0.22,
        "i_deg": 5,
        "argp_deg": 105,
    }
    strategy = {"types": "astrometry", "observatories": "G96", "span": "20d", "step": "7h"}
    simulated = fitting.simulate([], orbit=orbit, center="Sun", minor_planet=True, simulate=strategy)
    text = simulated.files()["astrometry.psv"]
    assert all(track.simulated for track in read_string(text).tracks)
    (tmp_path / "seen.psv").write_text(text)
    result = fitting.fit(tmp_path / "seen.psv", orbit=orbit)
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    values, sigmas = (stored["ecliptic_elements"][key] for key in ("values", "sigmas"))
    assert abs(values["e"] - 0.22) < 3 * sigmas["e"] < 0.01 and stored["impact"] is None
    assert stored["close_approaches"][0]["body"] == "Earth" and "close approach" in str(result)
    assert "ecliptic of J2000" in (tmp_path / "report.html").read_text()

    with pytest.raises(SystemExit) as stop:
        main(
            [
                "predict",
                str(tmp_path / "result.json"),
                "--station",
                "500,g96",
                "--from",
                "90d",
                "--for",
                "1d",
                "--json",
            ]
        )
    found = json.loads(capsys.readouterr().out)
    assert not stop.value.code and {own["station"] for own in found["passes"]} == {"G96"}
    row = found["rows"][0]
    ahead = result.predict(row["epoch"])
    states = np.random.default_rng(0).multivariate_normal(
        ahead.states, ahead.covariances, 20_000, method="eigh"
    )
    sights = states[:, :3] - ephemeris.position("Earth", "Sun", ahead.epochs)
    east, north = erfa.tpxes(*erfa.c2s(sights), row["right_ascension"], row["declination"])
    cos, sin = np.cos(row["ellipse_angle"]), np.sin(row["ellipse_angle"])
    spreads = np.std([east * sin + north * cos, east * cos - north * sin, east], axis=1)
    assert spreads == pytest.approx(
        [row[key] for key in ("ellipse_major", "ellipse_minor", "sigma_right_ascension")], rel=0.03
    )
    assert row["ellipse_major"] > 3 * row["ellipse_minor"]
