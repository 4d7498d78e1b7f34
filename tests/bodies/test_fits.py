"""Whole fits: the two examples on DE440, and a simulated moon of a user's own planet."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fitting
from fitting.pipeline.modelling import with_body_chosen
from jaxorb import Epoch

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_moon_recedes():
    result = fitting.fit(EXAMPLES / "moon_tides.toml")
    assert result.data.settings.values == {"k2": 0.3, "tidal_lag": 0.0}
    assert result.parameters["tidal_lag"].value == pytest.approx(629, rel=0.002)
    assert result.derived["recession"].quoted == pytest.approx(3.82, abs=0.015)
    assert result.to_dict()["residuals"]["position"]["rms"] < 3.65
    assert all(words in str(result) for words in ("cm/yr", "not an independent measurement"))
    assert not result.warnings


def test_the_short_case_of_the_moon_chooses_the_same_fit():
    short, full = (
        with_body_chosen(fitting.read(EXAMPLES / name).of_one_object()).settings.table()
        for name in ("moon.toml", "moon_tides.toml")
    )
    assert short == {key: full[key] for key in full.keys() - {"k2", "tidal_lag", "sample_step"}}


def test_the_perihelion_of_mercury_advances():
    result = fitting.fit(EXAMPLES / "mercury.toml")
    assert result.data.settings.values == {"relativity": 0.0}
    assert result.derived["periapsis_advance"].quoted == pytest.approx(42.98, abs=0.005)
    assert result.to_dict()["residuals"]["position"]["rms"] < 5
    assert "42.98 arcsec/century" in str(result)


def test_a_simulated_moon_inside_corotation_falls(tmp_path):
    """The positions are from SciPy, and the rate is Burns's for a circular equatorial orbit."""
    gm, radius, spin, k2, lag, mass, a = 4e13, 3e6, 2 * np.pi / 86400, 0.2, 400.0, 1e19, 9e6
    ratio = 6.6743e-11 * mass / gm
    both = gm * (1 + ratio)
    n = np.sqrt(both / a**3)

    def rates(t, y):
        r, v = y[:3], y[3:]
        drift = 2 * (r @ v) * r / (r @ r) + spin * np.array([r[1], -r[0], 0]) + v
        tide = 3 * k2 * both * ratio * radius**5 * (r + lag * drift) / (r @ r) ** 4
        return [*v, *(-both * r / (r @ r) ** 1.5 - tide)]

    times = np.arange(0, 15 * 2 * np.pi / n, 2000.0)
    path = solve_ivp(rates, times[[0, -1]], [a, 0, 0, 0, n * a, 0], "DOP853", times, rtol=1e-12, atol=1e-9)
    epochs = Epoch.parse("2030-01-01T00:00:00 TDB").shifted(times, "TDB").iso("TDB", 9)
    rows = [f"{epoch},{x},{y},{z}" for epoch, (x, y, z) in zip(epochs, path.y[:3].T, strict=True)]
    (tmp_path / "simulated.csv").write_text("\n".join(["epoch_tdb,x_m,y_m,z_m", *rows]))

    values = f"center=Ares body.gm={gm} body.radius={radius} body.spin_period=1d mass={mass} k2={k2}"
    arguments = [str(tmp_path / "simulated.csv"), "--out", str(tmp_path / "out"), "--json"]
    arguments += [f"--set={value}" for value in (*values.split(), "frame=GCRF", "tolerance=1e-4")]
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "fitting",
            "fit",
            *arguments,
            "--forces",
            "two-body",
            "--estimate",
            "tidal_lag",
        ],
        env=os.environ | {"JAXORB_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert result["center"] == "Ares"
    assert result["parameters"]["tidal_lag"]["value"] == pytest.approx(lag, rel=1e-3)
    expected = 6 * k2 * lag * ratio * (radius / a) ** 5 * n * a * (spin - n)
    assert result["derived"]["recession"]["value"] == pytest.approx(expected, rel=2e-3)
    assert expected < 0
