"""The files of STK, Horizons, Starlink, ESA, satellite observers, strf and GMAT."""

import json
import re

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import foot, mile, nautical_mile
from sgp4.api import Satrec

from fitting.formats.detect import read_file, read_string
from jaxorb.environment import frames
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

NOON = Epoch.parse("2024-03-15T12:00:00 UTC")
SPEED = 7546.0533  # of the samples' circular orbit, which starts on the x axis
START = [7e6, 0, 0, 0, 0.6 * SPEED, 0.8 * SPEED]


def first_state(orbit):
    return np.concatenate([orbit.positions[0], orbit.velocities[0]])


def stk(keywords, row="0 7000000 0 0 0 7500 0", table="EphemerisTimePosVel"):
    text = f"stk.v.11.0\nBEGIN Ephemeris\nScenarioEpoch 15 Mar 2024 12:00:00\n{keywords}\n{table}\n{row}\n"
    return read_string(text + "END Ephemeris\n").ephemerides[0]


def test_stk_segments_units_and_covariance(sample):
    before, after = sample("burn.e").ephemerides
    assert (before.frame, before.epochs, after.epochs) == (
        "GCRF",
        NOON + np.array([0, 60]),
        NOON + np.array([60, 120]),
    )
    assert_allclose(first_state(before), START, rtol=0, atol=1e-4)
    assert_allclose(np.linalg.norm(after.velocities[0] - before.velocities[1]), 1.0, rtol=1e-5)
    expected = np.diag(np.arange(1.0, 7))
    expected[0, 2] = expected[2, 0] = 0.1
    assert before.covariances is None
    assert_allclose(after.covariances, [expected], rtol=0, atol=1e-14)
    upper = sample("burn.e", ("LowerTriangular", "UpperTriangular")).ephemerides[1].covariances[0]
    assert_allclose(upper[0], [1, 0, 2, 0.1, 0, 3], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("EpSec", "5400"),
        ("EpHr", "1.5"),
        ("UTCG", "15 Mar 2024 13:30:00.000"),
        ("TAIG", "15 Mar 2024 13:30:37.000"),
        ("GPSG", "15 Mar 2024 13:30:18.000"),
        ("ISO-YMD", "2024-03-15T13:30:00"),
        ("JDate", "2460385.0625"),
        ("ModJDate", "60384.5625"),
    ],
)
def test_stk_times(name, time):
    assert (
        abs(stk(f"TimeFormat {name}", f"{time} 7e6 0 0", "EphemerisTimePos").epochs[0] - NOON - 5400) < 1e-9
    )


def test_stk_quotes_comments_and_keywords_of_no_effect(sample):
    edits = [
        ("15 Mar 2024 12:00:00.000000", '"15 Mar 2024 12:00:00.000000"'),
        ("Kilometers", "Kilometers # not metres\nTrendingControlStep 60"),
        ("# Invented numbers", "WrittenBy STK_v11.2.0"),
    ]
    edited, (usual, _) = sample("burn.e", *edits), sample("burn.e").ephemerides
    assert not edited.warnings and edited.ephemerides[0].epochs[0] == NOON
    assert (edited.ephemerides[0].positions == usual.positions).all()


@pytest.mark.parametrize(
    ("unit", "metres"),
    {"Feet": foot, "Kilofeet": 1e3 * foot, "NauticalMiles": nautical_mile, "StatuteMiles": mile}.items(),
)
def test_stk_units(unit, metres):
    assert_allclose(stk(f"DistanceUnit {unit}").positions[0, 0], 7e6 * metres, rtol=1e-15)


def test_stk_covariance_axes_have_their_own_epoch():
    """From 2000 to 2050 the pole moves towards x by 20.04 arcseconds a year."""
    keywords = "CoordinateSystem J2000\nCovarianceCoordinateSystem MeanOfEpoch\n"
    keywords += "CovarianceCoordinateSystemEpoch 1 Jan 2050 00:00:00"
    along_pole = "0 7000000 0 0 0 7500 0\nCovarianceTimePosVel\n0 0 0 0 0 0 1" + " 0" * 15
    assert_allclose(stk(keywords, along_pole).covariances[0, 0, 2] / erfa.DAS2R, 50 * 20.04, rtol=3e-4)


def test_stk_frames_and_forms():
    assert stk("").frame == "ITRF" and stk("CoordinateSystem TEMEOfDate").frame == "TEME"
    for system, frame in ("TrueOfEpoch", "TOD"), ("TEMEOfEpoch", "TEME"):
        orbit = stk(f"CoordinateSystem {system}\nCoordinateSystemEpoch 1 Jan 2020 00:00:00")
        there = frames.transform(first_state(orbit), Epoch.parse("2020-01-01 UTC"), orbit.frame, frame)
        assert_allclose(there, [7e6, 0, 0, 0, 7500, 0], rtol=0, atol=1e-8)
    assert_allclose(stk("", "0 90 0 100", "EphemerisLLATimePos").positions, [[0, 0, 6356852.3142]], atol=1e-4)
    assert_allclose(
        stk("", "0 30 90 7e6", "EphemerisLLRTimePos").positions, [[0, 6062177.8265, 3.5e6]], atol=1e-4
    )
    at_rest = stk("CentralBody Moon", "0 2e6 0 0 0 0 0")
    assert at_rest.center == "Moon"
    assert_allclose(np.linalg.norm(at_rest.velocities), 2e6 * 2 * np.pi / (27.3217 * 86400), rtol=2e-4)


@pytest.mark.parametrize("name", ["horizons.txt", "horizons.csv"])
def test_horizons_forms_and_units(sample, name):
    contents = sample(name)
    (orbit,) = contents.ephemerides
    assert (contents.aliases, orbit.frame, orbit.center) == ({"Testsat": ["-9001"]}, "GCRF", "Earth")
    assert np.abs(orbit.epochs - Epoch.parse("2024-03-15T12:00:00 TDB") - [0, 60, 120]).max() < 1e-7
    assert_allclose(first_state(orbit), START, rtol=0, atol=1e-4)
    (other,) = sample(name, ("KM-S", "AU-D"), ("Earth (399)", "Sun (10)"), ("TDB", "UT")).ephemerides
    assert other.center == "Sun" and other.epochs[0] == NOON
    assert_allclose(first_state(other), first_state(orbit) * 149597870.7 / np.repeat([1, 86400], 3))


@pytest.mark.parametrize(
    "frame",
    ["Ecliptic of J2000.0", "ICRF/J2000.0\nCoordinate systm: Ecliptic and Mean Equinox of Reference Epoch"],
)
def test_horizons_ecliptic(sample, frame):
    (orbit,) = sample("horizons.txt", ("ICRF", frame)).ephemerides
    tilt = np.degrees(np.arctan2(*orbit.velocities[0, :0:-1]) - np.arctan2(0.8, 0.6))
    assert_allclose(tilt, 23.4392911, rtol=0, atol=1e-7)


def test_horizons_without_labels_with_delta_t_or_inside_json(samples, sample):
    text, table = ((samples / f"horizons.{end}").read_text() for end in ("txt", "csv"))
    forms = [
        re.sub(r"V?[XYZ] ?=", " ", text),
        text.replace("0 TDB", "0 TDB [del_T=     69.185 s]"),
        table.replace("(TDB),", "(TDB), delta-T,").replace(":00.0000,", ":00.0000, 69.185,"),
        json.dumps({"signature": {"version": "1.2"}, "result": text}),
    ]
    for form in forms:
        assert (
            first_state(read_string(form).ephemerides[0])
            == first_state(sample("horizons.txt").ephemerides[0])
        ).all()


def test_starlink_covariance_is_turned_from_uvw(samples):
    contents = read_string(
        (samples / "starlink.txt").read_text(), "MEME_90001_STARLINK-1_0751200_Operational.txt"
    )
    (orbit,) = contents.ephemerides
    assert (contents.aliases, orbit.frame, orbit.epochs[0]) == ({"STARLINK-1": ["90001"]}, "EME2000", NOON)
    for position, velocity, covariance in zip(
        orbit.positions, orbit.velocities, orbit.covariances, strict=True
    ):
        radial, along = position / 7e6, velocity / SPEED
        axes = np.array([radial, along, np.cross(radial, along)])
        assert_allclose(axes @ covariance[:3, :3] @ axes.T, [[1, -1, 0], [-1, 4, 0], [0, 0, 9]], atol=1e-6)
        assert_allclose(np.diag(axes @ covariance[3:, 3:] @ axes.T), [1e-6, 4e-6, 9e-6], rtol=1e-6)


def test_starlink_frame_is_in_the_name_and_the_header_is_free_text(samples):
    text = (samples / "starlink.txt").read_text()
    (usual,) = read_string(text).ephemerides
    plain = "An operator's\nown three\nlines\nRIC" + text.partition("UVW")[2]
    (orbit,) = read_string(plain, "TEME_90001_SAT_0751200_Special__UNCLASSIFIED.txt").ephemerides
    assert (orbit.object, orbit.frame) == ("SAT", "TEME") and (orbit.covariances == usual.covariances).all()
    fixed = read_string(plain, "ITRF_90001_SAT_0751200_Special__UNCLASSIFIED.txt")
    assert fixed.ephemerides[0].frame == "ITRF" and "RIC are left out" in fixed.warnings[0]


def test_eof_units_and_frames(sample):
    (orbit,) = sample("orbit.eof").ephemerides
    assert (orbit.object, orbit.frame, orbit.epochs[0]) == ("Testsat", "ITRF", NOON)
    assert_allclose(first_state(orbit), START, rtol=0, atol=1e-4)
    (other,) = sample("orbit.eof", ('"m"', '"km"'), ("EARTH_FIXED", "GEO_MEAN_2000")).ephemerides
    assert (other.frame, other.positions[0, 0]) == ("EME2000", 7e9)


def iod(fields, time="20240315200000000"):
    return read_string(f"90001 24 999A   0433 G {time:<17} 17 {fields}\n").tracks[0]


@pytest.mark.parametrize(
    ("fields", "kind", "first", "sigma"),
    [
        ("15 0630150-003036 38", "radec", 97.5625, 3 / 3600),
        ("25 0630250-003060 37", "radec", 97.5625, 0.3 / 60),
        ("35 0630250-005100 25", "radec", 97.5625, 0.002),
        ("4  0973345-003036 38", "azel", 97.5625, 3 / 3600),
        ("5  0973375-003060 37", "azel", 97.5625, 0.3 / 60),
        ("6  0975625-005100 25", "azel", 97.5625, 0.002),
        ("75 0630150-005100 25", "radec", 97.5625, 0.002),
        ("25 0630   -00306  18 S", "radec", 97.5, 1 / 60),
    ],
)
def test_iod_angle_formats(fields, kind, first, sigma):
    track = iod(fields, "202403152000")
    assert (track.kind, track.object, track.station, track.epochs[0]) == (
        kind,
        "90001",
        "0433",
        NOON + 8 * 3600,
    )
    assert_allclose(np.degrees(track.values), [[first, -0.51]], rtol=1e-14)
    assert_allclose(np.degrees(track.sigmas), [[sigma, sigma]], rtol=1e-14)


@pytest.mark.parametrize(
    ("code", "year"),
    {" ": 2024.2, "0": 2024.2, "1": 1855, "2": 1875, "3": 1900, "4": 1950, "6": 2050}.items(),
)
def test_iod_equinoxes_precess_at_the_annual_rates(code, year):
    """At the equinox these are m = 46.12 and n = 20.05 arcseconds."""
    track = iod(f"1{code} 0000000+000000 38")
    moved = erfa.anpm(track.values[0]) / erfa.DAS2R
    assert_allclose(moved, (2000 - year) * np.array([46.12, 20.05]), rtol=0, atol=2.5)


def test_iod_time_uncertainty_acts_along_the_motion(sample):
    moving, _ = sample("angles.iod").tracks
    assert_allclose(np.degrees(moving.sigmas), [[0.005, np.hypot(0.005, 0.1 * 2.02 / 10)]] * 2)


def test_strf_doppler_and_sites(sample):
    first, second = sample("doppler.dat", ("\t0433", "\t433.0"), ("\t9002", "\t9002\t9999")).tracks
    assert (first.station, first.kind, first.two_way) == ("0433", "frequency", False)
    assert (
        first.values.tolist() == [[437158950], [437157800]]
        and np.abs(first.epochs - NOON - [0, 54]).max() < 1e-9
    )
    assert (second.station, second.transmitter, second.two_way) == ("9002", "9999", True)
    for edits in ((), [("# No ID   Latitude Longitude   Elev   Observer\n", "")]):
        site, _ = sample("sites.txt", *edits).stations
        assert site.station == "0433"
        assert_allclose(site.position, [0, -6378147, 0], rtol=0, atol=1e-8)


def test_gmd_types(sample):
    contents, noon = sample("tracking.gmd"), Epoch.parse("2024-03-15T12:00:00 TAI")
    found = [
        (t.kind, t.station, t.transmitter, t.two_way, round(t.epochs[0] - noon, 6)) for t in contents.tracks
    ]
    assert found == [
        ("range", "GS1", None, True, 0),
        ("range_rate", "GS1", None, True, 54 - 5),
        ("range_rate", "GS1", "GS2", True, 54 - 10),
        ("azel", "GS1", None, False, 108),
    ]
    values = np.hstack([track.values[0] for track in contents.tracks])
    assert_allclose(values, [1500125.5, -5750, -2125, *np.radians([350.25, 30.5])])
    assert contents.ephemerides[0].positions.tolist() == [[7e6, 0, 1500]]
    for x, y, azimuth in ("XEast", "YNorth", 90), ("XSouth", "YEast", 180):
        edits = ("Azimuth", x), ("Elevation", y), ("350.25", "60.00"), ("30.5", "0.0")
        assert_allclose(np.degrees(sample("tracking.gmd", *edits).tracks[-1].values), [[azimuth, 30]])


@pytest.mark.parametrize(
    ("name", "edit", "warning"),
    [
        ("burn.e", ("Points 4", "Points 5"), "is 5, but there are 4"),
        ("burn.e", ("DistanceUnit", "DistanceUnits"), 'Did you mean "DISTANCEUNIT"'),
        ("burn.e", ("CovarianceTimePosVel", "CovarianceTimePos"), "COVARIANCETIMEPOS is left out"),
        (
            "burn.e",
            ("CovarianceFormat LowerTriangular", "CovarianceCoordinateSystem RIC"),
            "RIC are left out",
        ),
        ("starlink.txt", ("UVW", "ITRF"), "covariances in ITRF are left out"),
        ("orbit.eof", ("NOMINAL", "DEGRADED-MANOEUVRE"), "2 states from 2024.* DEGRADED-MANOEUVRE"),
        ("orbit.eof", ("POEORB", "PREORB"), "predicted"),
        ("orbit.eof", (":37.0", ":36.0"), "disagree by up to 1 s"),
        ("orbit.eof", ('count="2"', 'count="3"'), "3 state vectors are announced"),
        ("angles.iod", (" 56 4  3501500+303000 29 R", " 56"), "1 lines hold no position"),
        ("tracking.gmd", ("Range  ", "DSN_SeqRange  "), "1 DSN_SEQRANGE records from line 3 on are left out"),
        ("tracking.gmd", ("GS2 Sat", "GS2 Relay Sat Relay"), "only paths of two legs"),
        ("tracking.gmd", ("30385.001250000000    Az", "% Az"), "do not come in pairs"),
        (
            "tracking.gmd",
            (" 1.500000\n", " 1.500000\n30385.0025 GPS_PosVec 9014 800 7000.0 9.0 1.5"),
            "cut short",
        ),
    ],
)
def test_what_is_not_used_draws_a_warning(sample, name, edit, warning):
    (said,) = sample(name, edit).warnings
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("burn.e", ("ICRF", "B1950"), 'line 13: unknown frame "B1950"'),
        ("burn.e", ("Earth\nCoordinateSystem ICRF", "Mars\nCoordinateSystem Inertial"), "axes of the Mars"),
        ("burn.e", ("EphemerisTimePosVel", "EphemerisMSLLLATimePos"), "is not read"),
        ("horizons.txt", ("cartesian states", "osculating elements"), "line 7: only .* vector tables"),
        ("horizons.txt", ("BODY CENTER", "Goldstone"), "line 4: these vectors start at a site"),
        ("horizons.txt", ("ICRF", "FK4/B1950.0"), "unknown frame"),
        (
            "horizons.txt",
            ("ICRF", "ICRF\nCoordinate systm: Body Mean Equator and Node of Date"),
            "unknown frame",
        ),
        ("horizons.csv", ("15 12:01", "16 12:01"), "line 15: the Julian date and the calendar date disagree"),
        ("starlink.txt", ("UVW", "XYZ"), "line 4: expected the axes"),
        ("orbit.eof", ("EARTH_FIXED", "HEL_MEAN_2000"), "line 5: unknown frame"),
        ("orbit.eof", ("<Earth_Explorer_File>", "<!DOCTYPE a><Earth_Explorer_File>"), "entities"),
        ("angles.iod", ("0630000+", "0675000+"), "line 2: 0675000 is no angle"),
        ("doppler.dat", ("\t9002", ""), "line 3: expected MJD"),
        ("doppler.dat", ("60384.500000", "#VALUE!"), 'line 1: expected a finite number, found "#VALUE!"'),
        ("sites.txt", ("52.8", "152.8"), "line 3: the latitude"),
        ("tracking.gmd", ("1    10  ", ""), "line 4: RangeRate takes 3 numbers"),
    ],
)
def test_what_would_be_misread_is_refused(sample, name, edit, message):
    with pytest.raises(InputError, match=message):
        sample(name, edit, frame="GCRF")


@pytest.mark.parametrize(
    ("pattern", "start", "frame", "first"),
    [
        (
            "faults/users/horizons.txt",
            "2022-11-16T09:01:50.817269",
            "GCRF",
            [-6332073.295, 7718284.982, 5457954.605],
        ),
        (
            "faults/users/starlink.txt",
            "2024-07-03T11:09:42.000000",
            "EME2000",
            [3153312.276, 6165320.509, -128887.252],
        ),
        (
            "faults/users/ephemeris.e",
            "2007-01-12T00:00:00.000883",
            "EME2000",
            [-4200182.816, -3910593.927, -4581930.144],
        ),
        (
            "campaigns/formats/eof/*",
            "2023-08-23T12:31:39.035127",
            "ITRF",
            [923782.276, 7016372.549, -39701.371],
        ),
    ],
)
def test_real_orbits(shared, pattern, start, frame, first):
    (orbit,) = read_file(next(shared.glob(pattern))).ephemerides
    assert (orbit.epochs[0].iso("UTC"), orbit.frame) == (start, frame)
    assert_allclose(orbit.positions[0], first, rtol=0, atol=6e-4)


def test_records_that_name_no_object_are_not_mixed_with_others(sample):
    assert sample("tracking.gmd").objects == ["Sat"]
    two = sample("tracking.gmd", ("GS2 Sat", "GS2 Other"))
    assert (two.objects, two.unnamed) == (["800", "Sat", "Other"], False)
    angles = sample("angles.iod", ("90001 24 999A   9002", "9002"))
    assert (angles.objects, angles.unnamed) == (["90001", "UNKNOWN"], False)


def test_real_angles_and_three_way_range_rates(shared):
    (angles,) = read_file(shared / "faults/users/angles.iod").tracks
    assert (len(angles.epochs), angles.frame, angles.epochs[0].iso("UTC", 3)) == (
        15,
        "EME2000",
        "2020-03-16T19:22:05.771",
    )
    assert_allclose(np.degrees(angles.values[0]), [15 * (12 + 16.076 / 60), 26 + 6.52 / 60])
    (rates,) = read_file(shared / "faults/users/three_way.gmd").tracks
    assert (rates.transmitter, rates.object, rates.station) == ("90001", "43700", "90002")
    assert rates.epochs[0].iso("UTC", 3) == "2022-08-05T20:27:18.994"  # the middle of its 100 s
    assert_allclose(rates.values[0], 1.329397422449206 / 2)


def test_real_strf_doppler_follows_the_objects_tle(shared):
    folder = shared / "faults/users"
    (track,), (elements,) = (
        read_file(folder / "doppler_strf.dat").tracks,
        read_file(folder / "doppler_guess.tle").mean_elements,
    )
    site = next(s for s in read_file(folder / "sites.csv").stations if s.station == track.station)
    _, *state = Satrec.twoline2rv(elements.line1, elements.line2).sgp4_array(*track.epochs.julian("UTC"))
    sight, velocity = np.hsplit(frames.transform(1e3 * np.hstack(state), track.epochs, "TEME", "ITRF"), 2)
    rate = np.sum((sight - site.position) * velocity, axis=1) / np.linalg.norm(sight - site.position, axis=1)
    assert np.ptp(track.values) > 1e4 and np.std(track.values[:, 0] / (1 - rate / erfa.CMPS)) < 150
