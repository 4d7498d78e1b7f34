"""What the keywords and flags of tracking and station files do."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from standards.messages import SITES, TWO_WAY, crd, data_of, parsed, sinex, tdm

import fitting
from fitting.formats.tdm_writer import write_tdm
from fitting.inputs.observations import observations
from fitting.measurements.blocks import station_blocks
from fitting.measurements.stations import StationCatalogue
from jaxorb.errors import collected_warnings

RANGES = {"COMMENT RANGE_PATH": "HALF", **TWO_WAY}, ["RANGE 01:00:00 1500", "RANGE 01:01:00 1400"]
SITE = {"PARTICIPANT_1": "SITE"}


def weather(time, hectopascals=1010, kelvin=285, percent=50):
    return [f"PRESSURE {time} {hectopascals}", f"TEMPERATURE {time} {kelvin}", f"RHUMIDITY {time} {percent}"]


def block_of(folder, *texts):
    """With the warnings of the files and of their use."""
    with collected_warnings() as notes:
        data = data_of(folder, *texts)
        (block,) = observations(data)[1]
    return block, " ".join([*(note for contents in data.files for note in contents.warnings), *notes])


@pytest.mark.parametrize(
    ("other", "flights", "note"),
    [
        (crd(), [0.05] * 3, "3 observations from 7999 are given twice"),
        (crd((3840, 3960)), [0.05] * 4, "1 observations from 7999 are given twice"),
        (crd((3601, 3721), release=1, flight=0.06), [0.06] * 2, "give way to a later release"),
        (crd(range(3590, 3850, 10), record="10", flight=0.06), [0.05] * 3, "give way to normal points"),
        (crd((9000, 9120), release=1), [0.05] * 5, ""),
    ],
)
def test_a_pass_counts_once_within_and_across_files(tmp_path, other, flights, note):
    renamed = other.replace("lageos1", "LAGEOS-1") + "H9\n"
    for texts in ([crd() + other], [crd(), renamed], [renamed, crd()]):
        block, notes = block_of(tmp_path, SITES, *texts)
        assert_allclose(block.measurement.observed[:, 0], 299792458 / 2 * np.array(flights))
        assert note in notes and bool(note) == bool(notes)


def test_radio_data_in_two_files_count_once(tmp_path):
    longer = RANGES[0], [*RANGES[1], "RANGE 01:02:00 1300"]
    assert len(block_of(tmp_path, SITES, tdm(RANGES), tdm(longer))[0]) == 3


def test_crd_flags_may_be_not_available():
    (track,) = parsed(crd().replace(" 0 0 0 0 1 0 2 0", " na na na na 1 na 2 na")).tracks
    assert (track.release, track.troposphere_applied, len(track.values)) == (0, False, 3)


def test_the_eccentricity_is_that_of_the_occupation(tmp_path):
    def listed(*rows):
        lines = (
            f" 7999 A 1 L {year}:001:00000 00:000:00000 XYZ {x:.4f} 0.0 0.0 {code}\n"
            for year, x, code in rows
        )
        return sinex(more=f"+SITE/ECCENTRICITY\n{''.join(lines)}-SITE/ECCENTRICITY\n")

    marker = block_of(tmp_path, sinex(), crd())[0].measurement.link.position
    both = listed((23, 1, 79990101), (24, 16, 79990102))
    for occupation, metres, note in ((1, 1, ""), (2, 16, ""), (3, 16, "79990103 has no eccentricity")):
        block, notes = block_of(tmp_path, both, crd(occupation=occupation))
        assert_allclose(np.linalg.norm(block.measurement.link.position - marker, axis=1), metres, atol=1e-5)
        assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("site", "frame", "year", "warned"),
    [
        ("7237", "SLRF2020", 2024, True),
        ("7237", "SLRF2020", 2010, False),
        ("7237", "SLRF2008", 2024, False),
        ("7090", "SLRF2020", 2024, False),
    ],
)
def test_stations_that_lack_post_seismic_terms_are_named(tmp_path, site, frame, year, warned):
    notes = block_of(tmp_path, sinex(site, frame), crd().replace("7999", site).replace("2024", str(year)))[1]
    assert (f"of {site} lack the ITRF's post-seismic terms" in notes) == warned


def test_the_real_slrf2020_names_only_the_stations_in_use(shared):
    folder = shared / "data" / "slr" / "lageos1-2026-04"
    data = fitting.read(sorted(folder.glob("*.np2*"))[:3], list(folder.glob("*.snx.gz")), object="lageos1")
    with collected_warnings() as notes:
        (block,) = observations(data.of_one_object())[1]
    (note,) = (note for note in notes if "post-seismic" in note)
    assert "7237" in block.stations and "7237" in note and "7405" not in note and "7090" not in note


def test_carriers_go_with_their_path():
    def pass_of(name, time, hertz):
        return TWO_WAY | {"PARTICIPANT_2": name}, [
            f"TRANSMIT_FREQ_1 {time} {hertz}",
            f"RECEIVE_FREQ_1 01:00:00 {hertz + 100}",
        ]

    together = [pass_of("A", "00:50:00", 2e9), pass_of("B", "00:55:00", 2.0005e9)]
    apart = [(keys, [row]) for keys, rows in together for row in rows]
    one_craft = [pass_of("A", "00:50:00", 2e9), pass_of("A", "00:55:00", 2.0005e9)]
    banded = [
        (keys | {"TRANSMIT_BAND": band}, [row])
        for (keys, rows), band in zip(one_craft, "SX", strict=True)
        for row in rows
    ]
    for segments in (together, apart, one_craft, banded):
        assert [track.carrier for track in parsed(tdm(*segments)).tracks] == [2e9, 2.0005e9]


def test_a_frequency_received_on_board_is_no_two_way_value():
    rows = [
        "TRANSMIT_FREQ_1 00:59:00 2e9",
        "RECEIVE_FREQ_2 01:00:00 2000020000",
        "RECEIVE_FREQ_1 01:00:00 2000040000",
    ]
    contents = parsed(tdm((TWO_WAY, rows)))
    assert [track.values.item() for track in contents.tracks] == [2000040000]
    assert "RECEIVE_FREQ_2 is left out" in contents.warnings[0]


def test_a_ramp_that_has_ended_leaves_a_steady_carrier(tmp_path):
    ramp = [
        "TRANSMIT_FREQ_1 00:50:00 1999999000",
        "TRANSMIT_FREQ_RATE_1 00:50:00 100",
        "TRANSMIT_FREQ_RATE_1 00:50:10 0",
    ]
    received = ["RECEIVE_FREQ_1 01:00:00 2000040000", "RECEIVE_FREQ_1 01:00:10 2000039000"]
    for restated in ([], ["TRANSMIT_FREQ_1 00:50:10 2e9"]):
        text = tdm((TWO_WAY, ramp + restated + received))
        (track,), model = parsed(text).tracks, block_of(tmp_path, SITES, text)[0].measurement
        assert (track.carrier, model.carrier.tolist(), model.sweep) == (2e9, [2e9, 2e9], None)


class AtRest:
    def __init__(self, distance):
        self.distance = distance

    def state(self, t):
        return jnp.tile(jnp.array([self.distance, 0, 0, 0, 0, 0]), (len(t), 1))


@pytest.mark.parametrize(("center", "distance", "path"), [("Mars", 2e7, "1,2,1"), ("Sun", 6e12, "2,1")])
def test_a_far_signal_has_the_frequency_at_which_it_left(center, distance, path):
    def predicted(*changes):
        rows = [f"TRANSMIT_FREQ_{path[0]} 00:00:00 2e9", *changes, "RECEIVE_FREQ_1 12:00:00 2e9"]
        tracks, sites = parsed(tdm((TWO_WAY | {"PATH": path}, rows))).tracks, parsed(SITES).stations
        (block,) = station_blocks(tracks, StationCatalogue(sites), tracks[0].epochs[0], center=center)
        return float(block.measurement.predict(AtRest(distance), jnp.zeros((1, 6)))[0, 0])

    # Mars is 2.2 au away, so the round trip takes 37 minutes. From 40 au, one way takes 5.7 hours.
    before, after = ("11:20:00", "11:26:00") if center == "Mars" else ("06:00:00", "06:40:00")
    steps = [f"TRANSMIT_FREQ_{path[0]} {before} 2000001000", f"TRANSMIT_FREQ_{path[0]} {after} 2000005000"]
    assert predicted(*steps) / predicted() == pytest.approx(1 + 1000 / 2e9, abs=1e-15)


def test_range_path_leaves_the_instantaneous_range_rate_alone():
    rows = ["RANGE 01:00:00 0.01", "DOPPLER_INSTANTANEOUS 01:00:00 5", "DOPPLER_INTEGRATED 01:00:01 10"]
    tracks = parsed(tdm((TWO_WAY | {"RANGE_UNITS": "s"}, rows)), range_path="full").tracks
    assert_allclose([track.values.item() for track in tracks], [1498962.29, 5000, 5000])


def test_three_way_data_with_a_ramp_are_written_and_read_back():
    keys = TWO_WAY | {"PARTICIPANT_3": "FAR", "PATH": "1,2,3", "TURNAROUND_NUMERATOR": 2}
    rows = ["TRANSMIT_FREQ_1 00:59:00 1e9", "TRANSMIT_FREQ_RATE_1 00:59:30 2", "RECEIVE_FREQ_3 01:00:00 2e9"]
    tracks = parsed(tdm((keys, [*rows, "DOPPLER_INSTANTANEOUS 01:00:00 0.0013"]))).tracks
    for frequency, rate in (tracks, parsed(write_tdm(tracks)).tracks):
        assert {(t.transmitter, t.object, t.station, t.two_way) for t in (frequency, rate)} == {
            ("SITE", "SAT", "FAR", True)
        }
        assert (rate.values.item(), frequency.turnaround) == (pytest.approx(1.3), 2)
        assert frequency.carrier_log.rates.tolist() == [0, 2]


def test_a_dropout_of_the_weather_is_not_interpolated(tmp_path):
    readings = [*weather("00:57:00"), *weather("01:07:00", 0), *weather("01:17:00")]
    block, notes = block_of(tmp_path, SITES, tdm((RANGES[0], RANGES[1] + readings)))
    assert_allclose(block.measurement.delays.parts["troposphere"].radio_zenith, 2.37, atol=0.005)
    assert "impossible" in notes


def test_old_weather_is_not_used(tmp_path):
    old = SITE, weather("2024-01-05T00:00:00", 960, 303, 95)
    block, notes = block_of(tmp_path, SITES, tdm(old, RANGES))
    standard = block_of(tmp_path, SITES, tdm(RANGES))[0]
    assert_allclose(
        block.measurement.delays.parts["troposphere"].radio_zenith,
        standard.measurement.delays.parts["troposphere"].radio_zenith,
    )
    assert "56.0 days" in notes


def test_weather_serves_the_rows_that_it_is_near():
    rows = [
        *RANGES[1],
        "RANGE 2024-03-03T01:00:00 1500",
        *weather("01:00:00"),
        *weather("2024-03-09T00:00:00", 900),
    ]
    (track,) = parsed(tdm((RANGES[0], rows))).tracks
    for each in (track, parsed(write_tdm([track])).tracks[0]):
        assert_allclose(each.weather.pressure, [101000, 101000, np.nan])


def test_weather_may_come_in_a_file_of_its_own(tmp_path):
    readings = SITE, weather("01:00:00", 960, 303, 95)
    assert parsed(tdm(readings)).warnings == []
    apart, notes = block_of(tmp_path, SITES, tdm(readings), tdm(RANGES))
    # Saastamoinen's delay for 960 hPa and 40.1 hPa of vapour.
    assert_allclose(
        apart.measurement.delays.parts["troposphere"].radio_zenith, 0.002277 * (960 + 4.192 * 40.1), atol=2e-3
    )
    assert notes == ""
    assert (
        "has no tracking"
        in block_of(tmp_path, SITES, tdm(({"PARTICIPANT_1": "X"}, readings[1])), tdm(RANGES))[1]
    )


@pytest.mark.parametrize("key", ["TROPO_DRY", "TROPO_WET", "STEC", "CLOCK_BIAS", "CLOCK_DRIFT", "MAG", "DOR"])
def test_ancillary_segments_of_one_participant_are_named_and_passed_over(key):
    contents = parsed(tdm(RANGES, (SITE, [f"{key} 01:00:00 2.3"])))
    (warning,) = contents.warnings
    assert (
        len(contents.tracks[0].values) == 2 and f"{key} is left out" in warning and "no such" not in warning
    )


@pytest.mark.parametrize(
    ("written", "meant"), [((10, 120), (190, 60)), ((-180, 355), (180, -5)), ((10, 200), (190, -20))]
)
def test_the_whole_range_of_angles(written, meant):
    rows = [f"ANGLE_{number} 01:00:00 {angle}" for number, angle in enumerate(written, start=1)]
    (track,) = parsed(tdm((TWO_WAY | {"ANGLE_TYPE": "AZEL"}, rows))).tracks
    assert_allclose(np.degrees(track.values), [meant])
