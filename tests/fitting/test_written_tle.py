"""A TLE is judged by the `sgp4` library, against a search of the test's own."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sgp4.api import WGS72, Satrec
from sgp4.io import verify_checksum

import fitting
from fitting.formats.tle_writer import tle_lines
from fitting.inputs.reference import ReferenceSystem
from fitting.jobs.propagate import start_of
from fitting.results.tle_fit import fit_tle
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.frames import transform

DAY = 86400.0
ORBITS = {
    "geostationary": {"a": 42164170.0},
    "geostationary, over the equator of date": {"a": 42164170.0, "e": 1e-4, "i_deg": 0.13, "node_deg": 90.0},
    "Molniya": {"a": 26600e3, "e": 0.74, "i_deg": 63.4, "argp_deg": 270.0, "mean_anomaly_deg": 180.0},
    "retrograde": {"a": 8000e3, "i_deg": 180.0},
}


def misses(satellite, epochs, teme):
    return 1e3 * satellite.sgp4_array(*epochs.julian("UTC"))[1] - teme


def rms_and_least(lines, epochs, teme):
    """The least is over the classical elements and any B* up to 1, from several nodes."""
    verify_checksum(*lines)
    own, found = Satrec.twoline2rv(*lines), []

    def residuals(x):
        trial, epoch = Satrec(), own.jdsatepoch - 2433281.5 + own.jdsatepochF
        trial.sgp4init(WGS72, "i", 0, epoch, np.tanh(x[0]), 0, 0, abs(x[1]), x[2], abs(x[3]), *x[4:])
        return np.nan_to_num(misses(trial, epochs, teme), nan=1e8).ravel()

    for turn in np.arange(6.0) if own.inclo < 0.01 else [0.0]:
        x = 0, own.ecco, own.argpo - turn, own.inclo, own.mo + 1e-3, own.no_kozai, own.nodeo + turn
        found.append(least_squares(residuals, x, method="lm", x_scale="jac", max_nfev=400).fun)
    return np.sqrt(3 * np.mean(misses(own, epochs, teme) ** 2)), np.sqrt(
        3 * np.mean(np.square(found), 1)
    ).min()


@pytest.mark.parametrize("name", ORBITS)
def test_the_rms_is_the_least_that_sgp4_reaches(name):
    orbit = {"epoch": "2024-03-01T03:00:00 UTC"} | ORBITS[name]
    start = start_of(fitting.read(orbit=orbit, degree=8, without="tides,radiation,relativity,drag"), (0, DAY))
    trajectory, times = start.propagate(DAY), np.linspace(0, DAY, 361)
    fitted = fit_tle(lambda t: np.asarray(trajectory.state(t)), start.reference, (0.0, DAY))
    epochs = start.reference.epochs(times)
    teme = transform(np.asarray(trajectory.position(times)), epochs, "GCRF", "TEME")
    rms, least = rms_and_least(tle_lines(fitted.elements), epochs, teme)
    assert rms == pytest.approx(fitted.rms, rel=0.02) and rms < 1.025 * least


def test_the_first_swarm_day(shared):
    path = min((shared / "data/orbits/swarm-a-2018-10").glob("*.sp3.gz"))
    (real,) = fitting.read(path).records("ephemerides")
    reference = ReferenceSystem("Earth", real.epochs[0], EarthOrientation.default())
    states = transform(np.c_[real.positions, real.velocities], real.epochs, "ITRF", "GCRF")
    fitted = fit_tle(lambda t: states[np.rint(t / 10).astype(int)], reference, (0.0, 86340.0))
    teme = transform(real.positions, real.epochs, "ITRF", "TEME")
    rms, least = rms_and_least(tle_lines(fitted.elements), real.epochs, teme)
    assert rms < 1.001 * least < 625 and 4e-5 < fitted.elements.bstar < 6e-5


def test_a_fit_writes_every_format(jaxorb_command, folder, result, truth, tmp_path):
    flags = "--write", "tle,sp3", "--write", "csv,stk", "--out", tmp_path, "--json"
    found = jaxorb_command("fit", folder / "case.toml", *flags).json
    assert json.loads((tmp_path / "result.json").read_text()) == found
    assert fitting.load(tmp_path).to_dict()["tle"] == found["tle"]
    lines = (tmp_path / "orbit.tle").read_text().splitlines()
    (from_omm,) = fitting.read(tmp_path / "orbit.omm").records("mean_elements")
    assert lines == found["tle"]["lines"] and from_omm.line2[:63] == lines[1][:63]
    assert from_omm.line1[:43] == lines[0][:43] and from_omm.name == "TESTSAT"
    epochs = truth.epochs[:181]
    rms, _ = rms_and_least(lines, epochs, transform(truth.positions[:181], epochs, "GCRF", "TEME"))
    assert rms == pytest.approx(found["tle"]["rms"], rel=0.05) and rms < 200
    for name, frame in {"orbit.sp3": "ITRF", "orbit.csv": "GCRF", "orbit.e": "GCRF"}.items():
        (read,) = fitting.read(tmp_path / name).records("ephemerides")
        assert read.frame == frame and "SIMULATED" in (tmp_path / name).read_text()
        assert_allclose(read.positions, result.predict(read.epochs, frame).states[:, :3], atol=2e-3, rtol=0)

    written = {path.name for path in result.save(tmp_path, write="csv", frame="ECEF")}
    assert "orbit.csv" in written and not (tmp_path / "orbit.tle").exists()
    assert (tmp_path / "earlier-orbit.tle").read_text().splitlines() == lines
    (fixed,) = fitting.read(tmp_path / "orbit.oem").records("ephemerides")
    expected = result.predict(fixed.covariance_epochs, "ITRF").covariances
    assert fixed.frame == "ITRF"
    assert_allclose(fixed.covariances, expected, rtol=1e-6, atol=1e-12)


def test_a_short_span_has_no_drag_and_says_so(jaxorb_command, folder, fitted, tmp_path):
    flags = "--for", "-30min", "--write", "tle", "--out", tmp_path, "--json"
    found = jaxorb_command("propagate", folder / "fit/result.json", *flags).json
    satellite = Satrec.twoline2rv(*found["tle"]["lines"])
    assert (satellite.epochdays, satellite.bstar) == (61.0, 0.0) and "B* is zero" in found["warnings"][-1]
    assert found["tle"]["rms"] < 20
