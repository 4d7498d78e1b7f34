"""Tables as receivers and other programs write them."""

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats.detect import read_file, read_string
from fitting.formats.hints import Hints
from jaxorb.environment import ephemeris, frames
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

NOON = Epoch.parse("2024-03-15T12:00:00 UTC")
ITRF = Hints(frame="ITRF")


@pytest.mark.parametrize(
    "row",
    [
        "2305,475200.0,0,0,0",
        "0,0,0.0,-0.0,0e0",
        "0,17,7000000,0,0",
        "2305,475200.0,,,",
        "2305,475200.0",
        ",,NaN,nan,NAN",
        "2305,475200.0,7000000,NaN,0",
        "none,yet,null,#N/A,-",
    ],
)
def test_a_row_without_a_fix_is_skipped_and_counted(sample, row):
    contents, (whole,) = (
        sample("receiver.csv", ("z_m\n", f"z_m\n{row}\n")),
        sample("receiver.csv").ephemerides,
    )
    assert contents.ephemerides[0].epochs == whole.epochs
    assert (contents.ephemerides[0].positions == whole.positions).all()
    assert contents.facts == {"rows without a fix": 1} and "the first on line 3" in contents.warnings[0]


def test_a_fix_column_a_track_and_a_dict_lose_their_rows_too(sample):
    text = "utc,x_km,y_km,z_km,fix\n2024-03-15T12:00,7000,0,0,0\n2024-03-15T12:01,7000,400,0,3\n"
    assert read_string(text, hints=ITRF).ephemerides[0].positions.tolist() == [[7e6, 4e5, 0]]
    assert len(sample("track.csv", ("3.500,90.250,500.125", "0,0,0")).ephemerides[0].epochs) == 2
    columns = {"unix_time": [0, 1710504000], "x_m": [np.nan, 7e6], "y_m": [np.nan, 0], "z_m": [np.nan, 0]}
    assert fitting.read(columns, frame="ITRF").records("ephemerides")[0].epochs == NOON.ravel()
    with pytest.raises(InputError, match=r"nothing in this .* 1 rows without a fix"):
        read_string("utc,x_km,y_km,z_km\n2024-03-15T12:00,0,0,0\n")


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("gps_week,gps_tow_s", "2305,475218.25"),
        ("Week,TOW (s)", "2305.0,475218.25"),
        ("gps_week,gps_seconds", "2305,475218.25"),
        ("gps_week,gps_time", "2305,475218.25"),
        ("wn,iTOW", "2305,475218250"),
        ("week,sow_utc", "2305,475200.25"),
        ("unix_time", "1710504000.25"),
        ("t,Unix Time (ms)", "0.0,1710504000250"),
        ("date,posix_ns", "2024-03-15,1710504000250000000"),
        ("unix_time_tai", "1710504037.25"),
        ("utc,week,tow", "2024-03-15T12:00:00.25,2305,475218"),
        ("JDTT", f"2460385.{69.434 / 86400 * 1e15:015.0f}"),
        ("MJD (TAI)", f"60384.{(0.5 + 37.25 / 86400) * 1e15:015.0f}"),
    ],
)
def test_counts_of_time(titles, cells):
    (orbit,) = read_string(f"{titles},x_km,y_km,z_km\n{cells},7000,0,0\n", hints=ITRF).ephemerides
    assert abs(orbit.epochs[0] - NOON - 0.25) < 3e-7


@pytest.mark.parametrize(
    ("titles", "cells", "message"),
    [
        ("unix_time", "1710504000250", "unix_time_ms"),
        ("timestamp", "1710504000", "title the column mjd, jd or unix_time"),
        ("week,tow", "2305,475218250", "line 2: expected a whole GPS week"),
        ("week", "2305", 'no column "seconds_of_week"'),
        ("bdt_week,tow", "949,475204", "BDT weeks"),
    ],
)
def test_doubtful_counts_are_refused(titles, cells, message):
    with pytest.raises(InputError, match=message):
        read_string(f"{titles},x_km,y_km,z_km\n{cells},7000,0,0\n", hints=ITRF)


def test_a_week_that_may_have_rolled_over_draws_a_warning(sample):
    assert "add 1024 or 2048" in sample("receiver.csv", ("2305", "257")).warnings[0]


def test_a_track_is_geodetic_on_wgs84(sample):
    (orbit,) = sample("track.csv").ephemerides
    expected = erfa.gd2gc(1, np.radians([90, 90.25, 90.5]), np.radians([0, 3.5, 7]), [5e5, 500125, 500500])
    assert orbit.frame == "ITRF" and orbit.epochs[0] == NOON
    assert_allclose(orbit.positions, expected, rtol=0, atol=1e-8)
    with pytest.raises(InputError, match="GCRF does not"):
        sample("track.csv", ("center = Earth", "frame = GCRF"))


@pytest.mark.parametrize("center", ["Earth", "Moon", "Mars"])
def test_the_rates_of_a_track_are_the_derivative_of_its_positions(center):
    rows = (
        f"{1710504000 + t},{40 + 0.03 * t},{-20 + 0.05 * t},{300 - 0.5 * t},0.03,0.05,-0.5\n"
        for t in range(5)
    )
    titles = (
        "unix_time,Lat (deg),Lon (deg),Alt (km),Lat Rate (deg/sec),Lon Rate (deg/sec),Alt Rate (km/sec)\n"
    )
    (orbit,) = read_string(titles + "".join(rows), hints=Hints(center=center)).ephemerides
    assert orbit.center == center
    assert_allclose(
        orbit.velocities[2], np.array([1, -8, 0, 8, -1]) @ orbit.positions / 12, rtol=0, atol=2e-3
    )


def test_the_moons_prime_meridian_faces_the_earth():
    """But for libration, which averages out over a year."""
    data = fitting.read({"mjd_utc": 60000 + np.arange(365), "lat_deg": 0, "lon_deg": 0, "alt_km": 100})
    (orbit,) = data.updated({"center": "Moon"}).records("ephemerides")
    assert (orbit.frame, orbit.center) == ("GCRF", "Moon")
    assert_allclose(np.linalg.norm(orbit.positions, axis=1), 1837.4e3)
    earth = frames.transform(
        ephemeris.position("Earth", "Moon", orbit.epochs), orbit.epochs, "GCRF", "ECLIPTIC"
    )
    point = frames.transform(orbit.positions, orbit.epochs, "GCRF", "ECLIPTIC")
    libration = np.degrees(erfa.anpm(erfa.c2s(earth)[0] - erfa.c2s(point)[0]))
    assert abs(libration.mean()) < 0.2 and np.abs(libration).max() < 8


def test_a_dated_list_of_stations_is_no_track():
    contents = read_string("name,date,lat_deg,lon_deg,height_m\nA,2020-01-01,0,0,10\n")
    assert contents.format == "station-csv"


def test_a_setting_never_overrides_a_frame_that_the_file_names(sample):
    (equatorial,) = sample("positions.csv").ephemerides
    (turned,) = sample("positions.csv", ("GCRF", "Ecliptic of J2000.0"), frame="GCRF").ephemerides
    _, y, z = equatorial.positions.T
    assert_allclose(turned.positions[:, 2], y * 0.39777715593 + z * 0.91748206207, rtol=0, atol=1e-4)
    with pytest.raises(InputError, match="No setting overrides it"):
        sample("positions.csv", ("GCRF", "Galactic"), frame="GCRF")
    with pytest.raises(InputError, match="any inertial frame"):
        sample("positions.csv", ("GCRF", "ECI"), frame="ITRF")
    assert sample("positions.csv", ("GCRF", "ECI"), frame="TEME").ephemerides[0].frame == "TEME"


def test_codes_that_a_spreadsheet_saved_as_decimals():
    rows = "2024-03-15T12:00,9002.0,25544.0,900\n2024-03-15T12:01,9002,25544,950\n"
    (track,) = read_string(f"utc,station,object,range_km\n{rows}").tracks
    (site,) = read_string("station;lat_deg;lon_deg;height_m\n9002,0;52,8;6,4;10\n").stations
    assert (track.station, track.object, site.station) == ("9002", "25544", "9002")


@pytest.mark.parametrize(
    ("name", "count", "start", "first"),
    [
        ("gps_one_nofix_row.csv", 100, "2019-07-22T14:05:49.640", [2944.845, -128.132, 6249.649]),
        ("gps_log.csv", 441, "2019-07-22T14:05:49.640", [2944.845, -128.132, 6249.649]),
        ("gps_week.csv", 10, "2019-07-22T14:05:49.640", [2944.845, -128.132, 6249.649]),
        ("unix_time.csv", 10, "2018-05-21T18:27:54.000", [-5234.475, 4126.090, -1266.522]),
        ("ecliptic.csv", 12, "2022-11-16T09:01:50.817", [-6332.073, 7718.285, 5457.955]),
    ],
)
def test_real_tables(shared, name, count, start, first):
    (orbit,) = read_file(shared / "faults/users" / name, ITRF).ephemerides
    assert (len(orbit.epochs), orbit.epochs[0].iso("UTC", 3)) == (count, start)
    assert_allclose(orbit.positions[0] / 1e3, first, rtol=0, atol=5e-4)


def test_a_real_lunar_track(shared):
    (orbit,) = read_file(shared / "faults/users/lunar_track.csv", Hints(center="Moon")).ephemerides
    assert_allclose(np.linalg.norm(orbit.positions[0]), 1737400 + 61596.827, rtol=0, atol=1e-6)
    # Its angles are rounded to 30 m.
    assert_allclose(orbit.velocities[3], (orbit.positions[6] - orbit.positions[0]) / 6, rtol=0, atol=3)


def test_a_real_log_is_fitted_from_its_first_fix(shared):
    result = fitting.fit(shared / "faults/users/gps_one_nofix_row.csv", frame="ITRF", forces="j2")
    assert result.converged and result.epoch.iso("UTC", 3) == "2019-07-22T14:05:49.640"
    residuals = result.to_dict()["residuals"]["position"]
    assert residuals["rms"] < 16.9 and "errors" in residuals  # which stay in the residuals
