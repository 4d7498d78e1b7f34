"""The centre that a fit of astrometry takes, from simulated positions of conics."""

import erfa
import numpy as np
import pytest
from erfa import CMPS, DAS2R, DAU

from fitting.formats.ades_writer import write_ades
from fitting.formats.observatories import observatories
from fitting.formats.records import Track
from fitting.initial.candidates import first_orbits
from fitting.initial.two_body import coast_state
from fitting.inputs.data import read
from fitting.inputs.observations import observations
from fitting.inputs.reference import center_of
from fitting.report.exports import Export
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb.body import Body
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform

EPOCH, DAY = Epoch.parse("2020-09-23T07:00:00 UTC"), 86400.0  # G96 then faces the x axis
TRACKLET = np.array([0.0, 600.0, 1200.0])
NIGHTS = (DAY * np.array([0, 1.05, 2.9])[:, None] + TRACKLET).ravel()
#: The centre, the state from the Earth in km and km/s, and the times.
OBJECTS = {
    "low": ("Earth", [5900, -900, 3700, 0.8, 7.5, 0.5], 30.0 * np.arange(6)),
    "geostationary": ("Earth", [42164, 0, 0, 0, 3.0747, 0], NIGHTS),
    "transfer": ("Earth", [40000, 0, 5000, -0.9, 1.6, 0.4], 1800.0 * np.arange(8)),
    "beyond the Moon": ("Earth", [6e5, 0, 1e5, 0.1, 0.6, 0.2], NIGHTS),
    "main belt": ("Sun", [2.4e8, 1e7, 4e7, 1.5, -11, -3], NIGHTS),
    "near-Earth": ("Sun", [3e6, 0, 1e6, -4, 7, 3], NIGHTS),
    "a tracklet of one": ("Sun", [3e6, 0, 1e6, -4, 7, 3], TRACKLET),
    "fly-by": ("Earth", [3e5, 0, 5e4, -3, 5, 2], 1800.0 * np.arange(8)),
}


def chosen(data):
    return center_of(with_center_chosen(data))


def written(folder, kind, name="X1"):
    center, state, times = OBJECTS[kind]
    epochs, gm = EPOCH + times, ephemeris.GM[center]
    start = 1e3 * np.array(state) + ephemeris.state("Earth", center, EPOCH)
    states = coast_state(gm, start, times) + ephemeris.state(center, "Sun", epochs)
    site = transform(np.tile(observatories()["G96"], (len(times), 1)), epochs, "ITRF", "GCRF")
    sight = states[:, :3] - site - ephemeris.position("Earth", "Sun", epochs)
    sight -= states[:, 3:] * np.linalg.norm(sight, axis=1, keepdims=True) / CMPS
    values = np.transpose(erfa.c2s(sight)) + np.random.default_rng(0).normal(0, 0.3 * DAS2R, (len(times), 2))
    (path := folder / f"{name}.psv").write_text(
        write_ades([Track(name, "G96", "astrometry", epochs, values)])
    )
    return path


@pytest.mark.parametrize("kind", OBJECTS)
def test_only_what_is_bound_to_the_earth_is_fitted_about_it(kind, tmp_path):
    assert chosen(read(written(tmp_path, kind))) == ("Sun" if kind == "fly-by" else OBJECTS[kind][0])


def test_a_name_counts_only_where_the_data_cannot_tell(tmp_path):
    for kind, center in (("a tracklet of one", "Earth"), ("near-Earth", "Sun"), ("main belt", "Sun")):
        assert chosen(read(written(tmp_path, kind, "2018-038A"))) == center


def test_settings_and_an_a_priori_orbit_come_first(tmp_path):
    path, orbit = written(tmp_path, "geostationary"), {"epoch": str(EPOCH), "a": DAU}
    for settings in ({"center": "Sun"}, {"minor_planet": True}, {"orbit": orbit}):
        assert chosen(read(path, **settings)) == "Sun"
    assert chosen(read(written(tmp_path, "a tracklet of one"), orbit=orbit | {"a": 4e8})) == "Earth"


def test_a_tle_can_be_asked_of_a_satellites_astrometry(tmp_path):
    assert "orbit.tle" in Export.of("tle", None, read(written(tmp_path, "geostationary"))).names


def test_each_object_has_its_own_centre(tmp_path):
    data = read(written(tmp_path, "main belt", "A"), written(tmp_path, "low", "B"))
    assert [chosen(data.updated({"object": name})) for name in "AB"] == ["Sun", "Earth"]


@pytest.mark.slow
def test_a_satellites_initial_orbit(tmp_path):
    reference, blocks = observations(
        with_center_chosen(read(written(tmp_path, "geostationary"), epoch=str(EPOCH)))
    )
    best = first_orbits(blocks, Body.named(reference.center), j2=0.0)[0]
    truth = coast_state(
        ephemeris.GM["Earth"], 1e3 * np.array(OBJECTS["geostationary"][1]), np.array([best.time])
    )
    assert np.linalg.norm(best.state[:3] - truth[0, :3]) < 600
