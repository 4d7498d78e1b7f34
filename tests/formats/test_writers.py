"""What we write, we read back."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sgp4.api import Satrec

from fitting.formats.detect import read_string
from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.oem import write_oem
from fitting.formats.opm import write_opm
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris, Manoeuvre, StateRecord, StationSolution, Track, Weather
from fitting.formats.sp3_writer import write_sp3
from fitting.formats.station_csv import write_station_csv
from fitting.formats.stk_writer import write_stk
from fitting.formats.tdm_writer import write_tdm
from fitting.formats.tle_writer import ElementSet, tle_lines, write_omm
from fitting.inputs.case import case_text, read_case
from fitting.inputs.settings import Settings
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

names = st.sampled_from(
    ["ISS", "SAT 1", "=SUM(A1)", 'a,"b";c', "<b>&", "-1+2", "#7", "衛星 Å/β", "A [1]", "🛰"]
)
generators = st.integers(0, 2**32).map(np.random.default_rng)
starts = st.builds(
    Epoch, st.integers(-(10**9) // 2, 10**9), st.floats(0, 0.999), st.sampled_from(["UTC", "TT", "GPS"])
)
frames = st.sampled_from(["GCRF", "EME2000", "ITRF", "TEME"])


def assert_same(read, written):
    for name, expected in vars(written).items():
        found = getattr(read, name)
        if isinstance(expected, Epoch):
            assert np.abs(found - expected).max() < 1e-9, name
        elif isinstance(expected, np.ndarray | float):
            assert_allclose(
                found, expected, rtol=1e-12, atol=1e-6 if name == "positions" else 1e-9, err_msg=name
            )
        elif isinstance(expected, Weather):
            assert_same(found, expected)
        elif name != "manoeuvres":
            assert found == expected, name


def covariance(rng):
    root = rng.normal(size=(6, 6))
    return root @ root.T


@given(names, starts, frames, generators, st.sampled_from([write_oem, write_position_csv]))
def test_ephemerides(name, start, frame, rng, write):
    epochs = start + 2e4 * np.arange(3)
    ephemeris = Ephemeris(name, epochs, rng.normal(0, 3e7, (3, 3)), frame, rng.normal(0, 3e3, (3, 3)))
    if write is write_oem:
        ephemeris = replace(ephemeris, covariances=covariance(rng)[None], covariance_epochs=epochs[1:2])
    ephemeris = replace(ephemeris, simulated=bool(rng.integers(2)))
    (read,) = read_string(write([ephemeris], ["A comment\nof two lines"])).ephemerides
    assert_same(read, ephemeris)


@settings(max_examples=20)
@given(names, starts, frames, generators)
def test_states(name, start, frame, rng):
    burn = Manoeuvre(start + 100.0, 12.5, rng.normal(size=3), "RTN", -0.5)
    state, properties = rng.normal(size=6) * np.repeat([1e7, 3e3], 3), {"mass": 500.0, "cd": 2.2}
    record = StateRecord(name, start, state, frame, "Earth", covariance(rng), None, properties, (burn,))
    (read,) = read_string(write_opm(record)).states
    assert_same(read, record)
    assert_same(read.manoeuvres[0], burn)


@pytest.mark.parametrize("write", [write_tdm, write_measurement_csv])
@pytest.mark.parametrize("kind", ["range", "range_rate", "frequency", "azel", "radec"])
@settings(max_examples=8)
@given(names, names, starts, generators, st.booleans())
def test_tracks(write, kind, name, station, start, rng, two_way):
    angles = kind in ("azel", "radec")
    values = rng.uniform([0, -1.5], [6.28, 1.5], (3, 2)) if angles else rng.uniform(1e3, 2e9, (3, 1))
    track = Track(name, station, kind, start + 10.0 * np.arange(3), values, two_way and not angles)
    if rng.integers(2):
        weather = Weather(rng.uniform(9e4, 1e5, 3), rng.uniform(270, 300, 3), rng.uniform(0, 1, 3))
        track = replace(track, sigmas=np.full(values.shape, 1e-3), weather=weather, simulated=True)
    extras = {
        "range": {"wavelength": 532e-9, "time_tag": "transmit", "center_of_mass_applied": True},
        "frequency": {"carrier": 2.1e9, "turnaround": 240 / 221 if two_way else 1.0},
        "radec": {"frame": "EME2000", "aberration_applied": True},
    }
    track = replace(track, **extras.get(kind, {}))
    contents = read_string(write([track]))
    assert (len(contents.tracks), contents.warnings) == (1, [])
    assert_same(contents.tracks[0], track)


@settings(max_examples=20)
@given(names, generators)
def test_stations(name, rng):
    direction = rng.normal(size=3)
    biases = {"range": rng.normal(), "elevation": rng.normal(0, 1e-3)}
    station = StationSolution(name, 6.37e6 * direction / np.linalg.norm(direction), biases=biases)
    (read,) = read_string(write_station_csv([station])).stations
    assert_same(read, station)


@settings(max_examples=20)
@given(names, starts, st.floats(1e-300, 1e300), st.booleans())
def test_cases(tmp_path_factory, name, start, number, flag):
    folder = tmp_path_factory.getbasetemp().resolve()
    orbit = {"epoch": str(start), "state": [number, -number, 0, 1, 2, 3]}
    values = {"object": name, "cd": number, "prior.cd": number, "storm_time": flag, "orbit": orbit}
    written = Settings().updated(values | {"estimate": ["cd"] * flag, "inputs": [str(folder / name)]})
    (folder / "case.toml").write_text(case_text(written, folder, "A comment"))
    assert read_case(folder / "case.toml", Settings()) == written


def test_nan_is_never_written(sample):
    (record,), (track, *_) = sample("state.opm").states, sample("pass.tdm").tracks
    (ephemeris,) = sample("positions.csv").ephemerides
    for write, broken in [
        (write_opm, replace(record, state=record.state * np.nan)),
        (write_oem, [replace(ephemeris, positions=ephemeris.positions * np.nan)]),
        (write_position_csv, [replace(ephemeris, positions=ephemeris.positions * np.nan)]),
        (write_tdm, [replace(track, values=track.values * np.nan)]),
        (write_measurement_csv, [replace(track, values=track.values * np.nan)]),
    ]:
        with pytest.raises(InputError, match="not finite"):
            write(broken)


@pytest.mark.parametrize("write", [write_sp3, write_stk])
@given(start=starts, frame=frames, rng=generators, moving=st.booleans())
def test_sp3_and_stk(write, start, frame, rng, moving):
    speed, times = rng.normal(0, 3e3, 3), 12.5 * np.arange(3)
    positions = rng.normal(0, 3e7, 3) + np.outer(times, speed)
    ephemeris = Ephemeris("G07", start + times, positions, frame, np.tile(speed, (3, 1)) if moving else None)
    contents = read_string(write(ephemeris, ["A comment\nof two lines"]))
    (read,) = contents.ephemerides
    assert (read.object, read.frame, contents.warnings) == ("G07", frame, [])
    assert np.abs(read.epochs - ephemeris.epochs).max() < 1e-8
    assert_allclose(read.positions, positions, atol=5.1e-4, rtol=0)
    assert np.abs(read.velocities - speed).max() < 5.1e-8 if moving else read.velocities is None


def test_names_beyond_ascii_stay_apart():
    epochs = Epoch.parse("2024-03-01T00:00:00 UTC") + np.zeros(1)
    for name in ("衛星", "東京 [1]", r"a\u0041"):
        ephemeris = Ephemeris(name, epochs, np.full((1, 3), 7e6), "MOD", np.ones((1, 3)))
        for text in (write_oem([ephemeris]), write_stk(ephemeris)):
            assert text.isascii() and read_string(text).objects == [name]
    assert "\nREF_FRAME = MOD_EARTH\n" in write_oem([ephemeris])


@pytest.mark.parametrize(("day", "year"), [(35838, 1956), (72364, 2057)])
def test_a_tle_holds_only_the_years_that_read_back(day, year):
    elements = ElementSet(day, 0.5, 15.0, 0.001, 98.0, 0.0, 0.0, 0.0, 0.0)
    with pytest.raises(InputError, match=f"cannot hold {year}"):
        tle_lines(elements)
    inside = day + (1 if year < 2000 else -1)
    assert Satrec.twoline2rv(*tle_lines(elements._replace(day=inside))).jdsatepoch == inside + 2400000.5


def test_a_tdm_names_a_frame_that_its_schema_has():
    epochs = Epoch.parse("2024-03-01T00:00:00 UTC") + np.zeros(1)
    text = write_tdm([Track("A", "B", "radec", epochs, np.ones((1, 2)))])
    assert "\nREFERENCE_FRAME = ICRF\n" in text and read_string(text).tracks[0].frame == "GCRF"


def test_sp3_keeps_one_interval():
    epochs = Epoch.parse("2024-03-01T00:00:00 GPS") + np.array([0, 60, 120, 150.0])
    ephemeris = Ephemeris("LAGEOS-2", epochs, np.full((4, 3), 7e6), "ITRF")
    text = write_sp3(ephemeris)
    assert text.splitlines()[1] == "## 2303 432000.00000000    60.00000000 60370 0.0000000000000"
    (read,) = read_string(text).ephemerides
    assert (read.object, len(read.epochs)) == ("L52", 3)
    with pytest.raises(InputError, match="evenly"):
        write_sp3(replace(ephemeris, epochs=epochs[0] + np.array([0, 60, 90, 150.0])))


angles = st.floats(0, 360) | st.just(359.99999)


@given(
    st.tuples(st.integers(41317, 61000), st.integers(0, 10**8 - 1).map(lambda ticks: ticks / 1e8)),
    st.tuples(st.floats(0.05, 17), st.floats(0, 0.99), st.floats(0, 180), angles, angles, angles),
    st.floats(-1, 1) | st.sampled_from([9.99996e-5, 2e-10, -3e-11]),
    st.floats(-2, 2),
    st.integers(1, 339999),
)
def test_tle_and_omm(epoch, shape, bstar, rate, number):
    elements = ElementSet(*epoch, *shape, bstar, rate, number, "1998-067ABC", "A name")
    lines, rounded = tle_lines(elements), elements.rounded()
    contents, theirs = read_string("\n".join(lines)), Satrec.twoline2rv(*lines)
    assert list(map(len, lines)) == [69, 69] and contents.warnings == []
    assert (theirs.satnum, theirs.intldesg) == (number, "98067ABC")
    assert theirs.jdsatepoch - 2400000.5 + theirs.jdsatepochF == pytest.approx(sum(epoch), abs=1e-10)
    assert theirs.bstar == pytest.approx(bstar, rel=5.1e-5, abs=1e-10)
    found = [theirs.no_kozai * 720 / np.pi, theirs.ecco]
    found += np.degrees([theirs.inclo, theirs.nodeo, theirs.argpo, theirs.mo]).tolist()
    assert_allclose(found, rounded[2:8], atol=1e-11)
    assert np.abs((np.subtract(found, shape) + 180) % 360 - 180).max() < 1.51e-4 and max(found) < 360
    (from_omm,) = read_string(write_omm(elements)).mean_elements
    assert abs(from_omm.epoch - contents.mean_elements[0].epoch) < 1e-6
    assert from_omm.line2[:63] == lines[1][:63]
    assert Satrec.twoline2rv(from_omm.line1, from_omm.line2).bstar == pytest.approx(theirs.bstar, abs=1.1e-10)
