"""Faults that give a wrong number and no error, where no one part's tests could see them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
import jaxorb
from fitting.estimation.least_squares import LeastSquares
from jaxorb.environment import GravityField

EPOCH = "2024-03-01T00:00:00 UTC"


def test_covariance_survives_a_condition_number_of_1e10():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, 6)))[0] for rows in (200, 6))
    sizes = np.logspace(0, -10, 6)
    system = LeastSquares.from_rows(np.c_[left * sizes @ right.T, np.zeros(200)], np.arange(6), 200)
    assert system.full_rank
    assert_allclose(np.linalg.norm(right.T @ system.inverse, axis=1), 1 / sizes, rtol=1e-4)


def test_one_field_in_either_tide_system_gives_one_model():
    orbit, field = jaxorb.Orbit([7e6, 0, 0, 0, 5e3, 5.6e3], EPOCH), GravityField.default()
    fields = field.in_tide_system("tide_free"), field.in_tide_system("zero_tide")
    assert fields[1].j2 - fields[0].j2 == pytest.approx(4.2e-9 * np.sqrt(5), rel=0.02)
    for options in (
        {"preset": "j2"},
        {"degree": 4, "without": ["drag"]},
        {"degree": 4, "without": ["drag", "tides"]},
    ):
        first, second = (jaxorb.earth_model(orbit, 600, gravity=f, **options).gravity.j2 for f in fields)
        assert float(first) == pytest.approx(float(second), abs=1e-15)


def test_one_instant_in_three_time_scales_gives_one_orbit(jaxorb_command, folder):
    runs = [
        jaxorb_command(
            "propagate",
            folder / "truth.toml",
            "--set",
            f"orbit.epoch=2024-03-01T{time}",
            "--for",
            "8h",
            "--step",
            "2min",
            "--json",
        ).json
        for time in ("00:00:00 UTC", "00:01:09.184 TT", "00:00:18 GPS")
    ]
    assert [(run["epoch"], run["states"]) for run in runs[1:]] == [(runs[0]["epoch"], runs[0]["states"])] * 2


def test_fit_crosses_a_polar_inclination_without_a_jump(jaxorb_command, folder, tmp_path):
    changes = "--set", "orbit.i_deg=90.001", "--set", "simulate.types=position"
    assert jaxorb_command("simulate", folder / "truth.toml", *changes, "--out", tmp_path).status == 0
    orbit = fitting.read(folder / "truth.toml").settings.table()["orbit"]
    settings = {"forces": "j2", "estimate": "j2", "process_noise": "off"}
    below, above = (
        fitting.fit(tmp_path / "positions.csv", orbit=orbit | {"i_deg": start}, **settings)
        for start in (89.9, 90.1)
    )
    assert np.degrees(below.elements["i"]) == pytest.approx(90.001, abs=1e-5)
    assert_allclose(below.state, above.state, atol=0.05, rtol=0)
    assert_allclose(np.diag(below.covariance), np.diag(above.covariance), rtol=1e-3)


def test_single_precision_is_refused_with_the_remedy():
    orbit, model = jaxorb.Orbit([7e6, 0, 0, 0, 7.5e3, 0]), jaxorb.Model("Earth")
    with jax.enable_x64(False), pytest.raises(jaxorb.InputError, match="64"):
        jaxorb.propagate(orbit, model, 600.0)
