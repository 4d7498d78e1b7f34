"""Receivers' logs in NMEA 0183, against ERFA's geodetic coordinates."""

import random
from functools import reduce
from operator import xor

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats.detect import read_file, read_string
from jaxorb.errors import InputError

from .test_damage import MUTATIONS, mutated, summary


def signed(*contents):
    return "".join(f"${content}*{reduce(xor, map(ord, content), 0):02X}\n" for content in contents)


def gga(time, quality=1, satellites="09", heights="500010.0,M,-10.0,M"):
    return f"GPGGA,{time},1000.00,S,12030.00,E,{quality},{satellites},0.9,{heights},,"


def rmc(time, date, status="A"):
    return f"GPRMC,{time},{status},1000.00,S,12030.00,E,14000.0,10.0,{date},,,A"


def place(latitude, longitude, height):
    return erfa.gd2gc(erfa.WGS84, np.radians(longitude), np.radians(latitude), height)


def dates(contents):
    return list(contents.ephemerides[0].epochs.iso("UTC", 0))


def test_fixes_are_at_the_altitude_plus_the_geoid(sample):
    contents = sample("receiver.nmea")
    (orbit,) = contents.ephemerides
    assert (contents.format, orbit.object, orbit.frame, orbit.simulated) == (
        "nmea",
        "receiver",
        "ITRF",
        False,
    )
    assert dates(contents) == ["2024-03-15T23:59:50", "2024-03-16T00:00:00", "2024-03-16T00:00:10"]
    expected = place([10, 10.625, 11.25], [-20.5, -20.4, -20.3], [500e3, 500.1e3, 500.2e3])
    assert_allclose(orbit.positions, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("sentences", "expected"),
    [
        ([gga("235959"), rmc("000000", "010125")], ["2024-12-31T23:59:59"]),
        ([gga("000000"), rmc("235959", "311224")], ["2025-01-01T00:00:00"]),
        ([gga("235960"), rmc("235960", "311216")], ["2016-12-31T23:59:60"]),
        (
            [rmc("000005", "060180", "V"), "GPZDA,,,,,,", gga("120000"), rmc("120001", "150324")],
            ["2024-03-15T12:00:00"],
        ),
        (
            [rmc("010000", "150324"), gga("200000"), gga("150000"), gga("100000")],
            ["2024-03-15T20:00:00", "2024-03-16T15:00:00", "2024-03-17T10:00:00"],
        ),
        (
            [rmc("120000", "150324"), gga("120001"), gga("130000"), rmc("130001", "200324")],
            ["2024-03-15T12:00:01", "2024-03-20T13:00:00"],
        ),
    ],
    ids=["midnight", "late", "leap second", "unset clock", "one date", "gap"],
)
def test_each_fix_gets_its_date(sentences, expected):
    assert dates(read_string(signed(*sentences))) == expected


def test_a_log_without_dates_takes_the_setting(tmp_path):
    (tmp_path / "log").write_text(signed(gga("235959"), gga("000001")))
    with pytest.raises(InputError, match="--set date="):
        fitting.read(tmp_path / "log")
    (contents,) = fitting.read(tmp_path / "log", date="2024-02-29").files
    assert dates(contents) == ["2024-02-29T23:59:59", "2024-03-01T00:00:01"]


def test_what_is_no_measurement_is_skipped_and_counted():
    unfixed = (
        gga("120001", 0),
        gga("120002", 6),
        gga("120003", satellites="03"),
        "GPGGA,,,,,,0,00,99.99,,,,,,",
    )
    twin = "GNGNS,120000,1000.00,S,12030.00,E,AA,14,0.8,500010.2,-10.0,,"
    text = signed(rmc("120000", "150324"), twin, gga("120000"), *unfixed, twin.replace("AA", "NN"))
    text += signed(gga("120004")).replace("500", "600") + "$PMTK220,1000\n# " + signed(gga("120005"))
    contents = read_string(
        "".join(f"[12:00] {line}" if line[0] == "$" else line for line in text.splitlines(True))
    )
    assert_allclose(contents.ephemerides[0].positions, [place(-10, 120.5, 500e3)], rtol=0, atol=1e-6)
    assert contents.warnings == [
        "text: 1 sentences with a wrong or missing checksum are skipped, the first on line 9.",
        "text: 5 rows without a fix are skipped, the first on line 4.",
    ]


@pytest.mark.parametrize("separator", [";", "\t", ", ", '","'])
def test_a_spreadsheets_separators_change_nothing(sample, separator):
    assert summary(sample("receiver.nmea", (",", separator))) == summary(sample("receiver.nmea"))


def test_a_sentence_that_lost_its_start_is_counted_and_a_receivers_text_is_not(sample):
    contents = sample("receiver.nmea", ("$GPGGA,235950", signed("GPTXT,01,01,02,Antenna OK; on") + "950"))
    assert len(dates(contents)) == 2 and "1 sentences" in contents.warnings[0]


def test_assumptions_are_announced():
    fix = gga("120000", quality=8, heights="500000,M,,")
    contents = read_string(signed("GPDTM,P90,,0,S,0,E,0.9,W84", rmc("120000", "150324"), fix))
    assert contents.ephemerides[0].simulated
    assert '"P90"' in contents.warnings[0] and "geoid" in contents.warnings[1]


@pytest.mark.parametrize(
    ("sentence", "cause"),
    [
        (gga("126000"), "line 2: expected a time"),
        (gga("120000").replace("1000.", "1070."), "line 2: expected a latitude"),
        (gga("120000").replace("1000.", "9500."), "line 2: the latitude or longitude is out of range"),
        (gga("120000", heights="1640000,F,0,F"), "line 2: .* in metres"),
        (gga("120000", heights="high,M,0,M"), "line 2: .* no number"),
        ("GPGGA,120000,1000.00,S", "line 2: .* fewer than 12 fields"),
        (rmc("120000", "320324"), "line 2: expected a date"),
        ("GPZDA,120000,30,02,2024,,", "line 2: .* no date"),
        (rmc("120001", "150324"), "the others give no height"),
    ],
)
def test_what_would_be_misread_is_refused(sentence, cause):
    with pytest.raises(InputError, match=cause):
        read_string(signed(rmc("120000", "150324"), sentence))


@pytest.mark.filterwarnings("ignore::jaxorb.errors.JaxorbWarning", "error::RuntimeWarning")
def test_mutations_under_a_right_checksum_give_finite_positions_or_our_own_error(samples):
    text = "\n".join(line[1:-3] for line in (samples / "receiver.nmea").read_text().splitlines())
    rng = random.Random(1)
    for _ in range(2 * MUTATIONS):
        try:
            contents = read_string(signed(*mutated(text, rng).split("\n")), "mutant")
        except InputError as error:
            assert str(error).startswith("mutant")
        else:
            assert np.isfinite(contents.ephemerides[0].positions).all()


def test_a_real_log(shared):
    contents = read_file(shared / "faults/files/nmea.log")
    assert (dates(contents), contents.warnings) == (["2026-01-21T01:40:02"], [])
    expected = place(-15 - 20.0391 / 60, 54 + 29.0384 / 60, 612090.04 - 21.40)
    assert_allclose(contents.ephemerides[0].positions, [expected], rtol=0, atol=1e-5)
