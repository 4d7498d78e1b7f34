"""Horizons' centres and light-time corrections. The quoted vectors are JPL's, from DE441."""

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats.detect import read_file, read_string
from fitting.inputs.center import natural_satellite
from fitting.inputs.reference import center_of
from fitting.inputs.settings import Settings
from jaxorb.environment import ephemeris
from jaxorb.errors import InputError

EARTH_FROM_SUN = """Target body name: Earth (399)
Center body name: Sun (10)
Output units    : KM-S
Output type     : LT CORRECTED cartesian states
Reference frame : ICRF
JDTDB
   X     Y     Z
   VX    VY    VZ
$$SOE
2459000.500000000 = A.D. 2020-May-31 00:00:00.0000 TDB
{} {} {}
{} {} {}
$$EOE
"""
SEEN = np.array(
    [
        [-5.254199678132197e07, -1.305479040834021e08, -5.659257075425337e07],
        [2.746025481683265e01, -9.559095794508943e00, -4.144047913175505e00],
    ]
)
MARS_FROM_EARTH = """Target body name: Mars Barycenter (4)
Center body name: Earth (399)
Output units    : AU-D
Output type     : LT+S CORRECTED cartesian states
Reference frame : ICRF
JDTT , Calendar Date (TT ), X, Y, Z,
$$SOE
2456576.851407000, A.D. 2013-Oct-11 08:26:01.5648,-1.742742110483129, 1.005299433387236, 0.4896393591024557,
$$EOE
"""


@pytest.mark.parametrize(("frame", "tilt"), [("ICRF", 0.0), ("Ecliptic of J2000.0", 84381.448)])
def test_light_time_is_taken_out(frame, tilt):
    vectors = SEEN @ erfa.rx(tilt * erfa.DAS2R, np.eye(3)).T
    (orbit,) = read_string(EARTH_FROM_SUN.replace("ICRF", frame).format(*vectors.ravel())).ephemerides
    assert (orbit.frame, orbit.epochs[0].iso("TDB", 0)) == ("GCRF", "2020-05-30T23:51:34")
    expected = ephemeris.state("Earth", "Sun", orbit.epochs)
    assert_allclose(orbit.positions, expected[:, :3], rtol=0, atol=0.03)
    assert_allclose(orbit.velocities, expected[:, 3:], rtol=0, atol=1e-7)


def test_stellar_aberration_is_taken_out():
    contents = read_string(MARS_FROM_EARTH)
    (orbit,) = contents.ephemerides
    assert_allclose(orbit.positions, ephemeris.position("Mars", "Earth", orbit.epochs), rtol=0, atol=1.5)
    assert contents.warnings == []
    moving = read_string(EARTH_FROM_SUN.replace("LT", "LT+S").format(*SEEN.ravel()))
    assert moving.ephemerides[0].velocities is None and "velocities" in moving.warnings[0]


def test_light_time_from_a_center_of_unknown_motion_is_refused(sample):
    with pytest.raises(InputError, match=r"line 7: .* lacks the motion of Io"):
        sample("horizons_light_time.csv", ("Earth (399)", "Io (501)"))


@pytest.mark.parametrize("label", ["UT1", "UTC", "UT~"])
def test_the_labels_of_universal_time(sample, label):
    (orbit,) = sample("horizons.txt", ("JDTDB", "JDUT"), ("0 TDB", f"0 {label} [del_T= 69.18 s]")).ephemerides
    assert (orbit.epochs[0].iso("UTC", 0), orbit.positions[0, 0]) == ("2024-03-15T12:00:00", 7e6)


@pytest.mark.parametrize(
    ("label", "center", "offset"),
    [
        ("Jupiter Barycenter (5)", "Jupiter", None),
        ("Mars Barycenter (4)", "Mars", None),
        ("Mars (499)", "Mars", None),
        ("Jupiter (599)", "Jupiter", "230 km"),
        ("Pluto (999)", "Pluto", "2100 km"),
    ],
)
def test_a_planet_is_its_barycenter(sample, label, center, offset):
    contents = sample("horizons.csv", ("Earth (399)", label))
    assert contents.ephemerides[0].center == center
    assert [offset in warning for warning in contents.warnings] == [True] * bool(offset)


def test_barycenters_as_targets_and_in_other_formats(sample):
    (name,) = read_string(MARS_FROM_EARTH).objects
    assert natural_satellite(Settings(object=name), "Sun") == "Mars"
    assert "2100 km" in sample("horizons.csv", ("Testsat (spacecraft) (-9001)", "Pluto (999)")).warnings[0]
    assert sample("state.opm", ("EARTH", "SATURN BARYCENTER")).states[0].center == "Saturn"
    assert ephemeris.known_name("EARTH BARYCENTER") == "Earth-Moon barycenter"


def test_real_centers(shared):
    folder = shared / "faults/files"
    assert center_of(fitting.read(folder / "horizons_barycentre.txt")) == "Jupiter"
    assert "2100 km" in read_file(folder / "horizons_pluto.txt").warnings[0]


def test_real_light_time_leaves_jwst_near_l2(shared):
    (orbit,) = read_file(shared / "faults/files/jwst_light_time.txt").ephemerides
    (known,) = read_file(shared / "faults/slow/jwst_earth.csv").ephemerides
    rows = slice(30, 60)
    assert np.abs(orbit.epochs - known.epochs[rows]).max() < 1e-6
    about_earth = orbit.positions + ephemeris.position("Sun", "Earth", orbit.epochs)
    assert_allclose(about_earth, known.positions[rows], rtol=0, atol=0.06)
