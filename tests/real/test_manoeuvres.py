"""Burns, thrust and steps in real files, each bounded just above the figure in docs/validation.md."""

import csv

import numpy as np
import pytest
from spliced_burns import spliced

import fitting
from fitting.report.page import page
from jaxorb.environment.epoch import Epoch


def middle(burn):
    return burn.epoch + burn.duration / 2


def test_a_starlink_burn_is_found_and_shown(shared, tmp_path):
    result = fitting.fit(shared / "faults/users/starlink_burn.csv", degree=50)
    (burn,) = result.burns
    assert not result.doubt and result.iterations < 20
    assert np.linalg.norm(burn.delta_v) == pytest.approx(0.096, rel=0.05)
    assert abs(middle(burn) - Epoch.parse("2024-07-04T05:28:32 UTC")) < 15
    html = page(result)
    assert html.count('class="burn"') == 10 and html.index("ballistic coefficient") < html.index(">cd<")

    result.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "accelerations.csv").read_text().splitlines()))
    assert np.diff(np.array([row["epoch_utc"] for row in rows], "M8[s]")).max() <= np.timedelta64(600, "s")
    ratios = [float(row["density_kg_m3"]) / float(row["model_density_kg_m3"]) for row in rows]
    variation = result.model.drag.variation(result.accelerations.times)
    assert ratios == pytest.approx(1 + np.asarray(variation), abs=1e-9)
    stored = fitting.load(tmp_path).predict(1.5e5)
    assert stored.states == pytest.approx(result.predict(1.5e5).states, abs=0.1)


def test_the_reboost_of_the_iss_gets_its_announced_time(shared):
    path = shared / "data/orbits/iss-2024/ISS.OEM_J2K_EPH.txt.gz"
    result = fitting.fit(path, start="2024-02-23T18:00", stop="2024-02-24T06:00", degree=40)
    (burn,) = result.burns
    assert not result.doubt and result.iterations < 20
    assert abs(burn.epoch - Epoch.parse("2024-02-24T00:21:00 UTC")) < 1
    assert np.linalg.norm(burn.delta_v) == pytest.approx(1.6, rel=0.02)


def test_two_simulated_burns_in_a_real_orbit(shared):
    (path,) = (shared / "data/orbits/sentinel3a-2018-12").iterdir()
    result = fitting.fit(spliced(path, 43200.0, [(20000.0, 0.01), (23000.0, 0.01)]), degree=50)
    assert not result.doubt
    assert [float(middle(burn) - result.epoch) for burn in result.burns] == pytest.approx(
        [20000, 23000], abs=20
    )
    assert [burn.delta_v[1] for burn in result.burns] == pytest.approx([0.01, 0.01], rel=0.02)


def test_a_cubesats_clock_jump(shared):
    result = fitting.fit(
        shared / "faults/users/gps_log_clock_jump.csv", frame="ITRF", mass=1, area=0.01, degree=40
    )
    assert "at 2019-07-22T20:17:5" in result.doubt and "clock jumped by 10 ms" in result.doubt
    assert result.burns == [] and result.parameters["cd"].value > 0


def test_simulated_low_thrust(shared):
    result = fitting.fit(shared / "faults/users/low_thrust.csv", degree=20)
    assert result.parameters["along"].value == pytest.approx(1.33e-4, rel=0.02)
    assert "thrust" in result.doubt and any("sustained thrust" in note for note in result.warnings)
    assert (
        result.parameters["cd"].value == pytest.approx(2.2, abs=0.2)
        and "too weak" in result.parameters["cd"].note
    )


def test_range_rates_of_a_geostationary_satellite_cannot_observe_its_longitude(shared):
    files = [
        shared / "faults/users" / name for name in ("geo_range_rate.csv", "geo_site.csv", "geo_guess.omm")
    ]
    result = fitting.fit(files)
    assert result.status == "under-determined" and "along-track position" in result.message
    assert result.iterations <= 12
