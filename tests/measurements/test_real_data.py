"""Real tracking minus other people's orbits. Nothing is fitted."""

import numpy as np
import pytest
from measurements import real_cases
from measurements.scenes import ARCSECOND, TwoBody, residuals
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("name", "count", "beyond_a_metre", "rms", "mean"),
    [
        ("lageos1-2026-04", 1984, 31, 0.035, 0.02),
        ("etalon1-2026-04", 136, 0, 0.03, 0.02),
        ("starlette-2026-04", 858, 43, 0.17, 0.02),
        ("larets-2026-04", 309, 28, 0.42, 0.05),  # two standard errors, against a rough orbit
        ("lageos2-2016-02", 53, 0, 0.12, 0.02),
    ],
)
def test_laser_ranges(shared, name, count, beyond_a_metre, rms, mean):
    case = real_cases.laser(shared, name)
    block = case.covered()
    errors = residuals(block, case.reference)[:, 0]
    kept = abs(errors) < 1
    assert (len(block), np.sum(~kept)) == (count, beyond_a_metre)
    assert np.sqrt(np.mean(errors[kept] ** 2)) < rms
    assert abs(errors[kept].mean()) < mean
    assert not kept[block.stations == "7817"].any()


@pytest.mark.parametrize(
    "left_out", [{"solid_tides": False}, {"troposphere": False}, {"center_of_mass": 0.0}]
)
def test_each_large_correction_is_needed(shared, left_out):
    case = real_cases.laser(shared, "etalon1-2026-04", **left_out)
    assert np.sqrt(np.mean(residuals(case.covered(), case.reference) ** 2)) > 0.05


def test_artemis_doppler(shared):
    case = real_cases.artemis(shared)
    block = case.covered()
    errors = residuals(block, case.reference)[:, 0]
    days = [errors[block.passes == number] for number in np.unique(block.passes)]
    assert_allclose([day.mean() for day in days], [-826.5] * 3, atol=1.0)
    assert max(day.std() for day in days) < 1.0


@pytest.mark.parametrize(
    ("aberration", "time_bias", "mean"),
    [(False, 0.0, [-10.9, 1.3]), (True, 0.0, [7.4, 3.0]), (True, 0.22, [0.04, 0.04])],
)
def test_gps_optical_track(shared, aberration, time_bias, mean):
    case = real_cases.gps_track(shared, aberration=aberration)
    errors = residuals(case.covered(), case.reference, time_bias * np.eye(6)[2]) / ARCSECOND
    assert_allclose(errors.mean(axis=0), mean, atol=0.06)
    assert errors.std(axis=0).max() < 1


def test_the_first_hour_of_w3b_shows_the_biases_that_orekit_found(shared):
    orbit = TwoBody(real_cases.W3B_STATE)
    ranges, angles = (block.take(block.measurement.times < 3600) for block in real_cases.w3b_blocks(shared))
    at_uralla = residuals(ranges, orbit)[ranges.stations == "Uralla"]
    assert at_uralla[0, 0] == pytest.approx(13450.232 - 13314.655, abs=15)
    errors = np.degrees(residuals(angles, orbit))
    errors[:, 0] /= np.cos(angles.measurement.observed[:, 1])
    for station, biases in {"Uralla": [0.1678, -0.1231], "Kumsan": [-0.0236, -0.0545]}.items():
        assert_allclose(errors[angles.stations == station].mean(axis=0), biases, atol=0.02)
