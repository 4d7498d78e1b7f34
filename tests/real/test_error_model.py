"""Real orbits with simulated errors and mistakes, and real files that are slow to fit."""

import calibration
import numpy as np
import pytest

import fitting
from fitting.report.page import page

SWARM = {"mass": 430, "area": 1}


@pytest.fixture(scope="module")
def receiver(shared):
    folder = shared / "faults/receiver"
    truth = {"compare": [folder / "truth6.csv", folder / "truth7.csv"]}
    return lambda name, **settings: fitting.fit(folder / f"{name}.csv", **SWARM | truth | settings)


@pytest.fixture(scope="module")
def grace(shared):
    truth = sorted((shared / "data/orbits/gracefo-2024-02").iterdir())[:2]
    return lambda name: fitting.fit(shared / f"faults/verdict/{name}.csv", compare=truth)


def compared(result):
    assert result.converged and not result.doubt and not result.burns
    return result.comparison.summary().values()


@pytest.mark.parametrize(
    ("name", "settings", "bound", "rejected"),
    [
        ("nav6", {}, 1.5, 0),
        ("nav6", {"types": "position"}, 5.3, 0),
        ("nav6", {"estimate": "cd"}, 4.0, 0),
        ("white6", {}, 0.65, 0),
        ("nav6_dirty", {}, 1.6, 45),
    ],
)
def test_a_receivers_errors_are_not_taken_for_forces(receiver, name, settings, bound, rejected):
    fitted, predicted = compared(result := receiver(name, **settings))
    assert fitted["rms"] < bound and fitted["within_3_sigma"] == 1 and predicted["within_3_sigma"] > 0.98
    assert 50 < predicted["sigma_rms"] < 100 and np.sum(~result.residuals["position"].used) == rejected
    assert (
        result.parameters["cd"].value == pytest.approx(1.82, abs=0.2) and result.parameters["cd"].sigma < 0.5
    )


def test_the_errors_of_a_receiver_are_reported(receiver):
    """They are 3, 1.5 and 1.5 m over 900 s, in 16 bursts."""
    errors = receiver("nav6").residuals["position"].lasting
    assert list(errors.correlated.values()) == pytest.approx([3.0, 1.5, 1.5], abs=0.65)
    assert errors.correlation_time == pytest.approx(900, rel=0.1)


@pytest.mark.parametrize(
    ("name", "bound", "ahead"), [("ar30min_1", 2.3, 23), ("ar3h", 1.4, 46), ("white", 0.7, 90)]
)
def test_the_sigmas_cover_the_errors_in_the_arc_and_ahead(grace, name, bound, ahead):
    fitted, predicted = compared(grace(name))
    assert (
        fitted["rms"] < bound
        and fitted["within_3_sigma"] > 0.96
        and fitted["sigma_rms"] < 1.2 * fitted["rms"]
    )
    assert predicted["rms"] < ahead and predicted["within_3_sigma"] == 1


@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("teme_as_j2000", "turned by 0.32 deg, as if TEME, TOD or MOD were labelled J2000"),
        ("two_close", "two groups, 754 m apart"),
        ("outliers30_biased", "two groups, 36.5 m apart"),
        ("jitter", "cut to the second"),
        ("half_18s", "jumped by 18 s, which is GPS less UTC"),
    ],
)
def test_a_mistake_in_positions_is_named(grace, name, finding):
    assert finding in grace(name).doubt


def test_earth_fixed_positions_that_are_labelled_inertial_stop_at_once(grace):
    result = grace("itrf_as_gcrf")
    assert result.status == "diverged" and not result.history and "were Earth-fixed (ITRF)" in result.message


def test_a_misplaced_station_is_named(shared):
    folder = shared / "faults/verdict"
    truth = fitting.read(folder / "sim.toml").settings.orbit.model_dump(exclude_none=True)
    sound, wrong = (
        fitting.fit([folder / "s_ok.csv", folder / name], degree=8, orbit=truth)
        for name in ("stations.csv", "st_1km.csv")
    )
    assert (
        not sound.doubt
        and wrong.doubt == "station B seems to stand 999 m from its coordinates"
        and not wrong.burns
    )


def test_a_stations_clock_is_named(shared, tmp_path):
    folder = shared / "faults/verdict"
    rows = [line.split(",") for line in (folder / "s_ok.csv").read_text().splitlines()]
    for row in (row for row in rows if row[1:2] == ["C"]):
        row[0] = str(np.datetime64(row[0]) + np.timedelta64(50, "ms"))
    (tmp_path / "late.csv").write_text("\n".join(map(",".join, rows)))
    truth = fitting.read(folder / "sim.toml").settings.orbit.model_dump(exclude_none=True)
    result = fitting.fit([tmp_path / "late.csv", folder / "stations.csv"], degree=8, orbit=truth)
    assert result.doubt == "the time tags of station C seem to be off by 50 ms"


def test_the_banner_does_not_vouch_for_sigmas_that_the_comparison_refutes(shared, grace):
    other_day = shared / "faults/receiver/truth6.csv"
    refuted = fitting.fit(
        shared / "faults/receiver/white6.csv",
        **SWARM,
        compare=other_day,
        degree=4,
        process_noise="off",
        sigma=1e-2,
        stop="2018-10-06T00:20",
    )
    assert "misses the compared data" in page(refuted) and "is known to" not in page(refuted)
    assert "is known to" in page(grace("white"))


def test_no_sigma_of_a_burn_exceeds_its_prior(receiver):
    planned = [{"epoch": "2018-10-08T10:00:00", "delta_v": [0, 0.05, 0], "duration": 120}]
    (burn,) = receiver("burn8", compare=[], prior={"burns": 0.0025}, burns=planned).burns
    assert max(burn.sigma) <= 0.0025 and burn.delta_v[1] == pytest.approx(0.052, abs=0.0005)


def test_the_burns_of_a_geostationary_satellite_are_found_with_progress(shared):
    folder, lines = shared / "faults/slow", []
    result = fitting.fit(
        [folder / "t11n.gmd", folder / "twstft.csv"], compare=folder / "t11n_next.gmd", progress=lines.append
    )
    assert any(line.startswith("Searching for burns") for line in lines) and result.iterations < 16
    assert result.converged and not result.doubt
    late = [burn for burn in result.burns if burn.epoch - result.epoch > 60 * 3600]
    assert np.diff([burn.epoch + burn.duration / 2 - result.epoch for burn in late]) == pytest.approx(
        [43200] * 4, rel=0.04
    )
    # Without the burns these are 28 m and 32 km.
    assert (
        result.residuals["range"].summary()["rms"] < 0.14 and result.withheld["range"].summary()["rms"] < 750
    )


def test_orbit_raising_is_sustained_thrust(shared):
    result = fitting.fit(shared / "faults/slow/starlink_raise.tle")
    assert not result.burns and any("sustained thrust" in note for note in result.warnings)
    assert np.median(np.linalg.norm(result.residuals["position"].values, axis=1)) < 450


def test_a_search_leaves_a_halo_orbit_no_worse(shared):
    result = fitting.fit(shared / "faults/slow/jwst_earth.csv")
    assert result.converged and np.median(np.linalg.norm(result.residuals["position"].values, axis=1)) < 3700


def test_an_iterate_that_hits_the_moon_is_a_step_too_long(shared):
    """One station's Doppler, with a drifting oscillator, leaves the plane loose."""
    result = fitting.fit(shared / "faults/slow/dslwp.toml")
    assert result.status == "under-determined" and len(result.residuals["frequency"].used) == 1384


def test_doppler_of_a_lunar_orbiter_says_that_it_needs_an_orbit(shared):
    folder = shared / "faults/slow"
    result = fitting.fit([folder / "dslwp_b.dat", folder / "sites.csv"], carrier=2275.222e6)
    assert not result.history and "An orbit about the Moon or a planet needs one" in result.message


def test_a_comets_missing_force_is_named_and_no_observatory_is_blamed(shared):
    result = fitting.fit(shared / "faults/astrometry/C1998P1.txt", estimate="a1,a2")
    assert "out of the orbit's plane" in result.doubt and any(
        "a3 of about -2.3e-07" in note for note in result.warnings
    )
    assert not any("wrong as a whole" in note for note in result.warnings)


def test_one_radio_range_leaves_the_lasers_their_model(shared, tmp_path):
    folder = shared / "data/slr/lageos2-2016-02"
    alone = fitting.fit(sorted(folder.iterdir()))
    site, radio = tmp_path / "site.csv", tmp_path / "radio.csv"
    site.write_text("station,latitude_deg,longitude_deg,height_m\nR,0,0,0\n")
    times = np.arange(0, 86400, 600.0)
    below = alone.predict(times, "ITRF").states[:, :3] - [6378137.0, 0, 0]
    row = int(below[:, 0].argmax())
    cells = (
        (alone.epoch + times[row]).iso("UTC", 6),
        alone.data.settings.object,
        np.linalg.norm(below[row]) + 300,
    )
    radio.write_text(
        "epoch_utc,object,range_m,station,two_way,time_tag\n{},{},{},R,yes,bounce\n".format(*cells)
    )
    mixed = fitting.fit([*sorted(folder.iterdir()), site, radio])
    assert mixed.data.settings.prior["range_bias"] == 0.02 and "along" in mixed.parameters
    assert mixed.parameters["range_bias.R"].value == pytest.approx(300, abs=10)
    assert np.linalg.norm(mixed.state[:3] - alone.state[:3]) < 0.01


@pytest.mark.filterwarnings("ignore::jaxorb.errors.JaxorbWarning")
@pytest.mark.parametrize(
    "cell",
    [
        ("low", "fixes", "correlated"),
        ("medium", "fixes", "correlated"),
        ("medium", "fixes", "biased"),
        ("eccentric", "laser", "biased"),
        ("medium", "angles", "heavy-tailed"),
    ],
)
def test_a_slice_of_the_calibration(shared, cell):
    figures = np.array(
        [calibration.one_fit(shared, truth, *cell[1:])[0] for truth in calibration.TRUTHS["report"][cell[0]]]
    )
    (_, ratio, inside), (_, _, ahead) = calibration.summary(figures)
    assert np.isfinite(figures).all() and 0.7 < ratio < 2.5 and min(inside, ahead) >= 0.95
