"""What moves a laser station or corrects its ranges, against outside references and closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from measurements.scenes import EPOCH, site
from numpy.testing import assert_allclose
from standards.messages import crd, data_of, parsed, sinex

from fitting.formats.detect import read_file
from fitting.formats.records import Track
from fitting.formats.station_effects import OceanLoading
from fitting.inputs.observations import observations
from fitting.measurements import ocean_loading
from fitting.measurements.base import DISPLACEMENT
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.data_handling import handled
from fitting.measurements.station_tides import east_north_up
from fitting.measurements.stations import StationCatalogue
from fitting.problem.catalogue import choices_of
from fitting.problem.observations import Observations
from fitting.problem.unknowns import Unknowns
from jaxorb import Body, Model
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import from_geodetic
from jaxorb.errors import InputError, collected_warnings

SAMPLES = Path(__file__).parents[1] / "formats" / "samples"
BLQ, HANDLING = ((SAMPLES / name).read_text() for name in ("loading.blq", "handling.snx"))
MARCH, YEAR = Epoch.parse("2024-03-01T00:00:00 UTC"), 365.25 * 86400
EQUATOR = np.array([6378137.0, 0, 0])  # where up, east and north are x, y and z
EARTH = Model(Body("Earth", 3.986004415e14, 6378136.3))


def block_at(solutions, effects=(), eop=None, wavelength=532e-9, **switches):
    epochs, corrections = EPOCH + 7200.0 * np.arange(4), replace(Corrections.none(), **switches)
    tracks = [
        Track("X", s.station, "range", epochs, np.ones((4, 1)), wavelength=wavelength) for s in solutions
    ]
    return station_blocks(tracks, StationCatalogue(solutions, (), effects), EPOCH, eop, corrections)[0]


def test_loading_is_orekits():
    """Up, south and west in mm every 100 hours, by Orekit 13.1.9, which follows the Conventions' HARDISP."""
    expected = [
        [19.14, -0.40, -4.51],
        [6.87, 0.68, -2.77],
        [18.33, 0.31, -5.84],
        [33.98, -4.23, -6.47],
        [15.40, -2.03, -3.06],
        [22.14, -1.24, -4.46],
    ]
    (loading,) = parsed(BLQ.replace("CMC:  NO", "CMC: YES")).station_effects
    moved = ocean_loading.displacement(loading, EQUATOR, MARCH + 3.6e5 * np.arange(6))
    assert_allclose(1e3 * moved[:, [0, 2, 1]] * [1, -1, -1], expected, atol=0.16)


def test_loading_about_the_solid_earth_gains_the_tidal_motion_of_the_geocentre():
    """In z, K1 has 4.6 mm and O1 3.0 mm (Onsala's table for FES2004), which the Moon's node modulates."""
    days = 2e4 * np.arange(3000)
    z = ocean_loading.displacement(OceanLoading("", np.zeros((3, 11))), EQUATOR, MARCH - 4.6 * YEAR + days)[
        :, 2
    ]
    waves = np.exp(2j * np.pi * np.outer([1.0027379, 0.9295357], days / 86400))
    assert_allclose(2e3 * abs(waves @ z) / len(z), [4.6, 3.0], rtol=0.12)


def test_the_shipped_loading_is_near_onsalas_from_another_tide_model(shared):
    given = read_file(shared / "campaigns/slr/models/ilrsStations.blq.gz").station_effects
    ours = np.array([ocean_loading.fes2004_waves(from_geodetic(*own.place, 0.0)) for own in given])
    theirs = np.array([own.waves for own in given])
    signal, miss = (1e3 * np.sqrt(np.sum(np.abs(x) ** 2, axis=2) / 2) for x in (theirs, ours - theirs))
    assert len(given) == 128 and np.sqrt(np.mean(signal[:, 2] ** 2)) > 7
    assert (np.sqrt(np.mean(miss**2, axis=0)) < [0.28, 0.3, 0.7]).all() and miss.max() < 2.3


@pytest.mark.parametrize(
    ("station", "wavelength", "source"),
    [
        (site("A", 45.05, 10.0), None, "file"),
        (site("99901s001", 0.0, 0.0), 532e-9, "file"),
        (site("A", 45.2, 10.0), 532e-9, "shipped"),
        (site("A", 45.2, 10.0), None, "none"),
    ],
)
def test_loading_goes_by_name_or_place_and_lasers_need_no_file(station, wavelength, source):
    effects = parsed(BLQ).station_effects
    bare, loaded = (block_at([station], effects, None, wavelength, ocean_loading=on) for on in (False, True))
    link = loaded.measurement.link
    moved = np.einsum("nji,nj->ni", link.from_itrf, link.position - bare.measurement.link.position)
    shipped = OceanLoading("", ocean_loading.fes2004_waves(station.position))
    expected = ocean_loading.displacement(
        effects[0] if source == "file" else shipped, station.position, bare.epochs
    )
    assert_allclose(moved, expected * (source != "none"), atol=1e-8)


def test_post_seismic_terms_start_at_the_earthquake():
    effects, station = parsed(HANDLING).station_effects, site("7999", 45.0, 10.0)
    epochs = Epoch.parse("2022-03-01T12:00:00 UTC") + YEAR * np.array([-1.0, 2.0])
    moved = StationCatalogue([station], (), 2 * effects).positions("7999", epochs) - station.position
    local = moved @ east_north_up(*np.radians([45.0, 10.0])).T
    assert_allclose(local, [[0, 0, 0], [-0.03 * (1 - np.exp(-4)), 0, 0.02 * np.log(9)]], atol=1e-8)


@pytest.mark.parametrize(("given", "warned"), [("7237", False), ("7110", True)])
def test_a_station_with_its_post_seismic_terms_is_not_named(tmp_path, given, warned):
    texts = sinex("7237", "SLRF2020"), crd().replace("7999", "7237"), HANDLING.replace("7999", given)
    with collected_warnings() as notes:
        observations(data_of(tmp_path, *texts))
    assert any("post-seismic" in note for note in notes) == warned


def test_the_data_handling_file_corrects_and_deletes(tmp_path):
    (track,), effects = parsed(crd()).tracks, parsed(HANDLING).station_effects
    with collected_warnings() as notes:
        (own,) = handled([track], effects)
        (block,) = observations(data_of(tmp_path, sinex(), crd(), HANDLING))[1]
    assert set(notes) == {"the data-handling file deletes 1 ranges of 7999."}
    assert_allclose(block.measurement.observed - track.values[::2], 0.012, atol=1e-8)
    # A day before the middle of its interval.
    assert_allclose(own.epochs - track.epochs[::2], [23e-6, 23e-6 - 3e-6 * 240 / 86400], atol=1e-11)
    assert_allclose([own.weather.pressure, own.weather.humidity], [[100210] * 2, [0.7] * 2])


@pytest.mark.parametrize(
    ("changes", "bias", "quarantined"),
    [
        ({"object": "lageos2"}, -0.008, False),
        ({"object": "starlette"}, -0.01, False),
        ({"object": "sentinel3a"}, -0.01, False),
        ({"object": "etalon1"}, 0.0, True),
        ({"wavelength": 1064e-9}, 0.04, False),
        ({"wavelength": None}, 0.0, False),
        ({"station": "7090"}, 0.0, False),
    ],
)
def test_a_range_bias_is_that_of_the_satellite_and_colour(changes, bias, quarantined):
    track = replace(parsed(crd((3600,))).tracks[0], **changes)
    with collected_warnings() as notes:
        (own,) = handled([track], parsed(HANDLING).station_effects)
    assert_allclose(track.values - own.values, bias, atol=1e-8)
    assert any("7999 is in quarantine" in note for note in notes) == quarantined


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BLQ.replace(".02010", "20.100"), "line 7: an amplitude"),
        (BLQ.replace(" .00150 .00060", " .00150"), "line 7: expected row 1"),
        (BLQ.replace("M2  S2", "S2  M2"), "line 2: the columns"),
        (BLQ.replace("RADI TANG", "GRAV"), "line 6: this file holds gravity"),
        (BLQ[: BLQ.index("   151.0")], "only 5 of its six rows"),
        (HANDLING.replace("TEXP_E", "TEXP_N"), "line 3: expected a post-seismic amplitude"),
        (HANDLING.replace(" 2.5000", "-2.5000"), "line 6: .* positive relaxation"),
        (HANDLING.replace("mB", "Torr"), "line 18: expected a value"),
        (HANDLING.replace("00000 Q", "00000 Z"), "line 20: the data-handling code"),
        (HANDLING.replace("24:064:03600", "00:000:00000"), "line 23: a rate"),
    ],
    ids=range(10),
)
def test_bad_files_are_refused_by_line(text, cause):
    with pytest.raises(InputError, match=cause):
        parsed(text)


def test_deleting_everything_is_an_error():
    with pytest.raises(InputError, match="deletes all"):
        handled(parsed(crd((3750,))).tracks, parsed(HANDLING).station_effects)


def test_the_networks_parameters_move_stations_as_the_tables_would():
    stations, centre = [site("A", 45.0, 10.0), site("B", -30.0, 115.0)], np.array([0.01, -0.02, 0.03])
    block = block_at(stations, eop=EarthOrientation.from_values(EPOCH))
    moved = block_at(
        [replace(station, position=station.position - centre) for station in stations],
        eop=EarthOrientation.from_values(EPOCH, xp=2e-8, yp=-3e-8, ut1_minus_utc=5e-4),
    )
    choices = choices_of(["geocenter", "polar_motion", "ut1", "station_position"], EARTH, [block])
    unknowns, link = Unknowns(tuple(choice.parameter for choice in choices)), block.measurement.link
    assert unknowns.names[8:13] == [
        "geocenter.z",
        "polar_motion.x",
        "polar_motion.y",
        "ut1",
        "station_position.A.x",
    ]
    offsets = Observations.of(block, unknowns).offsets(
        np.r_[np.zeros(6), centre, 2e-8, -3e-8, 5e-4, np.zeros(6)]
    )
    expected = moved.measurement.link.position - link.position
    assert_allclose(np.einsum("nij,nj->ni", link.from_itrf, offsets[:, DISPLACEMENT]), expected, atol=1e-6)
