import json

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import SCALES
from jaxorb.errors import InputError, JaxorbWarning

J2000 = Epoch.parse("2000-01-01T12:00:00 TT")


def test_reference_time_scales(shared):
    eop = EarthOrientation.default(subdaily=False)
    for case in json.loads((shared / "reference/time_scales.json").read_text())["cases"]:
        epoch = Epoch.parse(case["utc"], "UTC")
        for scale in ("tai", "tt", "gps"):
            assert abs(Epoch.parse(case[scale], scale) - epoch) < 3e-11
        whole, fraction = case["tt_seconds_from_j2000"]
        assert abs(epoch - (J2000 + whole + fraction)) < 3e-11
        same_reading = Epoch.parse(case["tt"], "TDB")
        assert epoch - same_reading == pytest.approx(case["tdb_minus_tt"], abs=3e-11)
        # The reference has Bulletin B, and the default table Bulletin A.
        bound = 3e-3 if case["utc"] < "1990" else 5e-5
        assert eop.at(epoch).ut1_minus_tai == pytest.approx(case["ut1_minus_tai"], abs=bound)


def test_steps_through_a_leap_second():
    start = Epoch.parse("2016-12-31T23:59:00 UTC")
    texts = ["2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00"]
    assert (start + np.array([59, 60, 61])).iso(digits=0) == texts
    assert_allclose(Epoch.parse(texts, "UTC") - start, [59, 60, 61], rtol=0, atol=1e-12)


def test_one_instant_in_every_scale():
    utc = Epoch.parse("2024-03-01T00:00:00 UTC")
    for text in (
        "2024-03-01T00:01:09.184 TT",
        "2024-03-01 00:00:18 gps",
        "2024-061T00:00:37 TAI",
        "2024-03-01Z",
    ):
        assert abs(Epoch.parse(text) - utc) < 1e-13


@pytest.mark.parametrize("year", [1961, 1965, 1971, 1972, 1999, 2024])
def test_utc_agrees_with_sofa(year):
    fields = (year, 6, 30, 17, 45, 12.25)
    tai = Epoch.from_julian(*erfa.utctai(*erfa.dtf2d("UTC", *fields)), "TAI")
    assert abs(Epoch.from_calendar(*fields, "UTC") - tai) < 1e-9


def test_tdb_of_many_epochs_follows_the_series():
    epochs = J2000 + np.linspace(7e8, 7e8 + 4e6, 500)
    (tdb_day, tdb), (tt_day, tt) = epochs.mjd("TDB"), epochs.mjd("TT")
    expected = erfa.dtdb(*epochs.julian("TT"), 0.0, 0.0, 0.0, 0.0)
    assert_allclose((tdb_day - tt_day) * 86400 + (tdb - tt), expected, rtol=0, atol=1e-10)


@given(st.integers(-8 * 10**8, 3 * 10**9), st.floats(0, 1), st.sampled_from(SCALES))
def test_round_trips(seconds, fraction, scale):
    epoch = Epoch(seconds, fraction)
    assert abs(Epoch.parse(epoch.iso(scale, digits=10), scale) - epoch) < 1e-10
    assert abs(Epoch.from_mjd(*epoch.mjd(scale), scale) - epoch) < 1e-10
    assert abs(Epoch.from_julian(*epoch.julian(scale), scale) - epoch) < 1e-10
    assert epoch.shifted(1e5, scale).seconds_since(epoch, scale) == pytest.approx(1e5, abs=1e-9)


def test_resolves_a_picosecond_centuries_away():
    epoch = Epoch.parse("2500-01-01 TT")
    assert (epoch + 1e-12) - epoch == pytest.approx(1e-12, abs=1e-15)


def test_rounding_carries_into_the_next_day():
    assert Epoch.parse("2023-12-31T23:59:59.9999999 UTC").iso() == "2024-01-01T00:00:00.000000"
    assert Epoch.parse("2016-12-31T23:59:59.9999999 UTC").iso() == "2016-12-31T23:59:60.000000"


def test_arrays_index_compare_and_join():
    epochs = J2000 + np.array([0.0, 10.0, 5.0])
    assert (epochs > epochs[2]).tolist() == [False, True, False]
    assert Epoch.concatenate([epochs[0], epochs[1:]]) == epochs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2024-03-01T00:00:00", "no time scale"),
        ("2024-03-01T00:00:00 UT1", "unknown time scale"),
        ("2023-02-29 UTC", "not a date"),
        ("2023-366 UTC", "does not have"),
        ("2024-03-01T23:59:60 UTC", "leap second"),
        ("2016-12-31T23:59:60 TT", "leap second"),
        ("01/03/2024", "cannot read"),
    ],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Epoch.parse(text)


def test_single_precision_and_nan_are_refused():
    with pytest.raises(InputError, match="single precision"):
        Epoch.from_julian(np.float32(2460000.6), 0.0, "TT")
    with pytest.raises(InputError, match="finite"):
        J2000 + np.nan


# TT - UT as the Astronomical Almanac tabulates it.
@pytest.mark.parametrize(
    ("year", "delta_t"), [(1750, 13), (1820, 12.0), (1880, -5.4), (1910, 10.46), (1938, 23.96), (1955, 31.07)]
)
def test_utc_before_1960_is_universal_time(year, delta_t):
    texts = [f"{year}-01-01T{time}" for time in ("00:00:00.000000", "00:00:01.500000", "23:59:59.500000")]
    with pytest.warns(JaxorbWarning, match="before 1960"):
        epochs = Epoch.parse(texts, "UTC")
    assert epochs - Epoch.parse(texts, "TT") == pytest.approx(delta_t, abs=0.4)
    assert epochs.iso() == texts


def test_universal_time_runs_on_into_utc():
    with pytest.warns(JaxorbWarning, match="before 1960"):
        days = Epoch.from_mjd(np.arange(-95_000.0, 37_000), 0.0, "UTC")
    assert np.abs(np.diff(days - days[0]) - 86400).max() < 0.2
