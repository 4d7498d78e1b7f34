from pathlib import Path

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sgp4.api import Satrec

import fitting
from jaxorb.environment.body_orientation import to_body_axes
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import FRAMES, from_geodetic, transform

SAMPLES = Path(__file__).parents[1] / "formats/samples"
GM, RADIUS = 3.986004415e14, 8e6
TIANGONG = """\
1 37820U 11053A   18090.63734353  .01995214  91302-5  18234-3 0  9994
2 37820  42.7537 203.0502 0007804 350.3894   9.7592 16.37770827373815
"""
ONLY_DRAG = "--set", "degree=8", "--set", "without=sun,moon,tides,radiation,relativity"


def circle(times):
    rate = np.sqrt(GM / RADIUS**3)
    cos, sin, zero = np.cos(rate * times), np.sin(rate * times), 0 * times
    return RADIUS * np.c_[cos, sin, zero, -rate * sin, rate * cos, zero]


@pytest.fixture
def circular(tmp_path):
    text = f'forces = "two-body"\n[orbit]\nepoch = "2016-12-31T23:00:00 UTC"\na = {RADIUS}\n'
    (tmp_path / "circle.toml").write_text(text)
    return tmp_path / "circle.toml"


@pytest.mark.parametrize(
    ("span", "times", "last"),
    [
        ("2h", [0, 3000, 6000, 7200], "2017-01-01T00:59:59"),  # over a leap second
        ("-100min", [0, -3000, -6000], "2016-12-31T21:20:00"),
        ("0", [0], "2016-12-31T23:00:00"),
    ],
)
def test_case_file_follows_the_circle(jaxorb_command, circular, monkeypatch, span, times, last):
    monkeypatch.chdir(circular.parent)
    found = jaxorb_command("propagate", circular, "--for", span, "--step", "50min", "--json").json
    assert (found["epoch"], found["frame"]) == ("2016-12-31T23:00:00.000000 UTC", "GCRF")
    assert found["times"] == times and found["epochs"][-1] == f"{last}.000000 UTC"
    assert_allclose(found["states"], circle(np.array(times, float)), atol=1e-3, rtol=0)
    assert list(circular.parent.iterdir()) == [circular]


@pytest.mark.slow
def test_formulation_and_solver_can_be_chosen(jaxorb_command, circular, tmp_path):
    method = "--formulation", "cowell", "--solver", "dopri8"
    run = jaxorb_command("propagate", circular, "--for", "2h", "--step", "50min", *method, "--out", tmp_path)
    assert run.status == 0 and "4 states" in run.out
    (written,) = fitting.read(tmp_path / "orbit.oem").records("ephemerides")
    error = np.abs(written.positions - circle(np.array([0, 3000, 6000, 7200.0]))[:, :3]).max()
    assert 0 < error < 1e-2


def test_result_brings_its_fitted_model(jaxorb_command, folder, fitted, result):
    flags = "--for", "8h", "--step", "2min", "--json"
    found = jaxorb_command("propagate", folder / "fit/result.json", *flags).json
    expected = result.answer()[1].states(np.array(found["times"]))
    assert_allclose(found["states"], expected, atol=2e-3, rtol=0)
    changed = jaxorb_command("propagate", folder / "fit/result.json", "--set", "j2=1.1e-3", *flags).json
    assert np.abs(changed["states"] - expected).max() > 1000


def test_opm_of_a_fit_reproduces_the_truth(jaxorb_command, folder, fitted, truth):
    flags = "--forces", "j2", "--set", "j2=1.0826e-3", "--for", "8h", "--step", "2min", "--json"
    found = jaxorb_command("propagate", folder / "fit/orbit.opm", *flags).json
    assert np.linalg.norm(np.array(found["states"])[:, :3] - truth.positions, axis=1).max() < 10


def test_tle_stays_near_sgp4_and_says_what_it_is(jaxorb_command):
    flags = "--forces", "j2", "--for", "1h", "--step", "1h", "--json"
    run = jaxorb_command("propagate", SAMPLES / "elements.tle", *flags)
    (elements,) = fitting.read(SAMPLES / "elements.tle").records("mean_elements")
    _, position, velocity = Satrec.twoline2rv(elements.line1, elements.line2).sgp4_tsince(60.0)
    expected = transform(1e3 * np.r_[position, velocity], elements.epoch + 3600.0, "TEME", "GCRF")
    assert np.linalg.norm((run.json["states"][1] - expected)[:3]) < 1000
    assert "not SGP4" in run.err and "not SGP4" in run.json["warnings"][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_impact_is_an_answer_with_status_1(jaxorb_command, circular, tmp_path, sign):
    falling = "--set", "orbit.e=0.3", "--set", "orbit.mean_anomaly_deg=180", "--set", "orbit.i_deg=50"
    run = jaxorb_command(
        "propagate", circular, *falling, "--for", f"{2 * sign}h", "--json", "--out", tmp_path
    )
    found, impact = run.json, run.json["impact"]
    assert (run.status, found["status"]) == (1, "impact") and "impact" in run.err
    eccentric = np.arccos((1 - 6378137.0 / RADIUS) / 0.3)
    fall = (np.pi - eccentric + 0.3 * np.sin(eccentric)) * np.sqrt(RADIUS**3 / GM)
    assert found["times"][-1] == pytest.approx(sign * fall, abs=1e-3) and found["times"][1] == sign * 60
    assert impact["epoch"] == found["epochs"][-1]
    place = from_geodetic(impact["latitude"], impact["longitude"], impact["height"])
    assert_allclose(
        transform(place, Epoch.parse(impact["epoch"]), "ITRF", "GCRF"), found["states"][-1][:3], atol=1e-3
    )
    (written,) = fitting.read(tmp_path / "orbit.oem").records("ephemerides")
    assert_allclose(written.positions[::sign], np.array(found["states"])[:, :3], atol=1e-5, rtol=0)


def test_impact_on_the_moon_is_in_its_own_coordinates(jaxorb_command, circular):
    falling = "orbit.a=2e6", "orbit.e=0.3", "orbit.mean_anomaly_deg=180", "center=Moon"
    found = jaxorb_command("propagate", circular, *(f"--set={text}" for text in falling), "--json").json
    days = sum(Epoch.parse(found["impact"]["epoch"]).julian("TDB")) - 2451545.0
    expected = erfa.c2s(to_body_axes("Moon", np.array([days]))[0] @ found["states"][-1][:3])
    assert_allclose([found["impact"]["longitude"], found["impact"]["latitude"]], expected, atol=1e-8)


@pytest.mark.slow
def test_reentry_with_the_drag_of_a_tle(jaxorb_command, tmp_path):
    """Tiangong-1 came down 33 h after this TLE. The textbook's Cd A/m = 12.74 B* gives 91 h."""
    (tmp_path / "falling.tle").write_text(TIANGONG)
    command = "propagate", tmp_path / "falling.tle", *ONLY_DRAG, "--json"
    run = jaxorb_command(*command, "--for", "3d", "--step", "1h")
    assert run.status == 1 and 33 < run.json["impact"]["time"] / 3600 < 44
    assert 7e4 < run.json["impact"]["height"] < 9e4 and abs(run.json["impact"]["latitude"]) < np.radians(43)
    assert any("B*" in text and "Cd A/m" in text for text in run.json["assumed"])

    lines = jaxorb_command(*command, "--for", "3h", "--write", "tle", "--out", tmp_path).json["tle"]["lines"]
    assert lines[0][:32] == TIANGONG.splitlines()[0][:32]
    assert float(lines[0][33:43]) == pytest.approx(0.01995, rel=0.06)  # the rate of decay comes back

    own = jaxorb_command(*command, "--for", "3h", "--set", "area=27", "--set", "mass=8500").json
    assert (own["status"], own["impact"]) == ("success", None)
    assert [text[:15] for text in own["assumed"] if text.startswith("drag")] == ["drag: cd = 2.2,"]


def test_a_tle_without_decay_leaves_the_usual_spacecraft(jaxorb_command, tmp_path, monkeypatch):
    monkeypatch.delattr("fitting.jobs.propagate.propagate")  # the host driver must follow the fall to its end
    (tmp_path / "rising.tle").write_text(TIANGONG.replace(" 18234-3 0  9994", "-18234-3 0  9995"))
    run = jaxorb_command("propagate", tmp_path / "rising.tle", *ONLY_DRAG, "--for", "5d", "--out", tmp_path)
    assert run.status == 1 and "impact: the orbit ends at 2018-04-01T01:" in run.out
    assert "gives no rate of decay" in run.out and "drag: mass = 1000 kg, area = 10 m^2, cd = 2.2" in run.out


@pytest.mark.parametrize("frame", FRAMES)
def test_every_format_holds_the_states_in_any_frame(jaxorb_command, circular, tmp_path, frame):
    write = "sp3,csv" if frame == "ECLIPDATE" else "sp3,csv,stk"
    flags = "--for", "2h", "--step", "10min", "--frame", frame.lower(), "--write", write, "--out", tmp_path
    found = jaxorb_command("propagate", circular, *flags, "--json").json
    times = np.array(found["times"])
    epochs = Epoch.parse(found["epoch"]) + times
    assert found["frame"] == frame
    assert_allclose(found["states"], transform(circle(times), epochs, "GCRF", frame), atol=1e-3, rtol=0)
    paths = list(tmp_path.glob("orbit.*"))
    assert len(paths) == 2 + write.count(",")
    for path in paths:
        (read,) = fitting.read(path).records("ephemerides")
        states = transform(np.c_[read.positions, read.velocities], read.epochs, read.frame, frame)
        assert np.abs(read.epochs - epochs).max() < 1e-8
        assert np.all(np.abs(states - found["states"]) < np.repeat([1e-3, 1e-6], 3))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--write", "tle,sp4"], 'Did you mean "sp3"'),
        (["--frame", "ITRS-X"], "unknown frame"),
        (["--write", "csv,tle", "--for", "0"], "at least a minute"),
        (["--write", "csv,tle", "--set", "orbit.a=-8e6", "--set", "orbit.e=2"], "elliptic"),
        (["--write", "csv,sp3", "--set", "center=Mars"], "about the Earth"),
        (["--frame", "ITRF", "--set", "center=Mars"], "frame of the Earth"),
        (["--write", "csv,stk", "--frame", "ECLIPDATE"], "STK has no"),
        (["--write", "csv,sp3", "--set", "orbit.a=2e9"], "million kilometres"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(jaxorb_command, circular, tmp_path, flags, cause):
    run = jaxorb_command("propagate", circular, "--for", "1h", *flags, "--out", tmp_path / "out")
    assert run.status == 2 and cause in run.err and not (tmp_path / "out").exists()


def test_an_input_is_not_overwritten(jaxorb_command, tmp_path):
    (tmp_path / "orbit.tle").write_text(TIANGONG)
    run = jaxorb_command("propagate", tmp_path / "orbit.tle", "--forces=j2", "--write=tle", "--out", tmp_path)
    assert run.status == 2 and "overwritten" in run.err and (tmp_path / "orbit.tle").read_text() == TIANGONG
