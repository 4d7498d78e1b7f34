from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sgp4.api import Satrec

import fitting
from jaxorb.environment.frames import transform

SAMPLES = Path(__file__).parents[1] / "formats/samples"
GM, RADIUS = 3.986004415e14, 8e6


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


def test_impact_exits_with_1(jaxorb_command, circular):
    falling = "--set", "orbit.e=0.3", "--set", "orbit.mean_anomaly_deg=180"
    run = jaxorb_command("propagate", circular, *falling, "--for", "2h", "--json")
    assert (run.status, run.out) == (1, "") and "impact" in run.err
