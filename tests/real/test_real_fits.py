"""Default fits of real data. Each compiles its own model, so the rest are left to the benchmark."""

import pytest
import real_fits


@pytest.fixture(scope="module")
def fit(shared, tmp_path_factory):
    cases = real_fits.cases(shared / "data", tmp_path_factory.mktemp("converted"))
    return lambda name, **settings: real_fits.run(cases[name][0], cases[name][1] | settings)


def test_lageos_from_its_normal_points_alone(fit):
    result = fit("laser lageos1, no guess")
    ranges = result.residuals["range"]
    assert ranges.summary()["rms"] < 0.01 and ranges.used.mean() > 0.95
    assert result.comparison.summary()["fitted"]["rms"] < 0.10
    assert any(note.startswith("station 7817 is wrong") for note in result.warnings)


def test_ten_minutes_of_angles_fix_no_orbit(fit):
    assert fit("optical gps, alone", forces="two-body").status == "under-determined"
