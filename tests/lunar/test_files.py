"""Lunar normal points, reflectors, moving stations and PCK files. All the numbers are invented."""

import contextlib
import random
import struct
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats.detect import read_file, read_string
from fitting.formats.model_files import add_model_facts
from fitting.inputs.observations import observations
from fitting.measurements.stations import StationCatalogue
from fitting.pipeline.modelling import with_body_chosen
from jaxorb import Epoch
from jaxorb.environment import body_orientation
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.errors import InputError

MINI = """\
512016 3 7 5 2 3000000025012345678901370610 44   200 34B 72160  -833 5320A 263A
512016 3 7 51530500000025009876543210170610120   100607B 72150  1235 5320A 499A
512016 3 9104020000000024286000000001370610360     0688B 73128 16020 5320A 287A
"""
CRD = """\
H1 CRD 2 2016 3 8 0
H2 APOL 7061 95 1 4 ILRS
H3 {} 103 103 na 0 1 {}
H4 1 2016 3 7 5 0 0 2016 3 7 5 5 0 0 0 0 0 1 0 2 0
C0 0 532.0 std
20 18123.0 721.6 272.35 33 0
11 18123.0 2.5012345678901 std 2 263.0 44 80.0 na na na na 0 3.4
H8
"""
STATION = """\
station,x_m,y_m,z_m,vx_mm_yr,vy_mm_yr,vz_mm_yr,epoch_utc
70610,-1464000,-5166630,3435010,-13,2,0,2010-01-01T00:00:00
7061,-1464000,-5166630,3435010,0,0,0,2010-01-01T00:00:00
"""
PCK = resources.files("jaxorb") / "data" / "moon_pa_de421_1900-2050.bpc"


def read(*texts, **settings):
    return fitting.read([replace(read_string(text), sha256=text) for text in texts], **settings)


def test_every_field_of_a_normal_point():
    apollo, lunokhod = read_string(MINI).tracks
    assert (apollo.object, apollo.station, apollo.time_tag) == ("Moon", "70610", "transmit")
    assert (apollo.reflector, lunokhod.reflector) == ("apollo15", "lunokhod1")
    assert list(apollo.epochs.iso("UTC", 1)) == ["2016-03-07T05:02:03.0", "2016-03-09T10:40:20.0"]
    assert_allclose(apollo.values[:, 0] / 149896229, [2.5012345678901, 2.4286000000001], rtol=1e-15)
    assert_allclose(apollo.sigmas[:, 0], [0.002998, 0], atol=1e-6)
    assert_allclose([*vars(apollo.weather).values()], [[72160, 73128], [272.35, 289.15], [0.33, 0.2]])
    assert apollo.wavelength == pytest.approx(532e-9)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3210170610", "3210770610", "line 2: the reflector's code"),
        ("25009876543210", "25009876 43210", "line 2: columns 24 to 37"),
        ("25009876543210", "12504938271605", "line 2: a time of flight of 1.25 s"),
        ("2016 3 9", "2016 230", "line 3"),
        (" 5320A 499A", "", "line 2: a normal point has 73 columns"),
    ],
)
def test_a_wrong_point_is_named(old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_string(MINI.replace(old, new))


def test_damage_is_read_or_refused():
    draw = random.Random(0)
    for _ in range(200):
        place = draw.randrange(len(MINI))
        with contextlib.suppress(InputError):
            tracks = read_string(MINI[:place] + draw.choice(["", *"9 -x²\n"]) + MINI[place + 1 :]).tracks
            assert all((abs(track.values - 3.8e8) < 5e7).all() for track in tracks)
    assert "unfinished" in read_string(MINI[:-30]).warnings[0]


@pytest.mark.parametrize(
    ("target", "place", "reflector"),
    [("apollo15", "na", "apollo15"), ("luna21", 3, "lunokhod2"), ("nglr1", 3, "nglr1"), ("lares", 1, None)],
)
def test_a_crd_target_on_the_moon_is_a_reflector(target, place, reflector):
    (track,) = read_string(CRD.format(target, place)).tracks
    assert (track.object, track.reflector) == ("Moon" if reflector else target, reflector)


def test_a_station_moves_with_its_plate():
    contents = read_string(STATION)
    later = StationCatalogue(contents.stations).positions("70610", Epoch.parse(["2020-01-01T12:00:00 UTC"]))
    assert_allclose(later[0] - contents.stations[0].position, [-0.13, 0.02, 0], atol=1e-6)
    assert not contents.warnings


def test_a_reflector_needs_coordinates_and_a_table_gives_them():
    ranges = CRD.format("nglr1", 3), MINI, STATION
    with pytest.raises(InputError, match=r"reflector.*nglr1.*Add a CSV"):
        observations(read(*ranges).to_fit())
    table = "name,x_km,y_km,z_km\nNGLR-1,776,1448,554\nApollo 15,1554,98,765\n"
    (block,) = observations(read(*ranges, table).to_fit())[1]
    sites = np.asarray(block.measurement.reflector)[block.measurement.aimed_at]
    assert_allclose(sites[[0, 1, 3], 0], [776e3, 1554e3, 1554e3])
    assert [label for label in block.measurement.labels if label.endswith(".x")] == [
        *("lunokhod1.x", "apollo15.x", "nglr1.x")
    ]
    with pytest.raises(InputError, match="line 4: each reflector needs a name of its own"):
        read_string(table + "apollo15,1554,98,765\n")


def test_the_users_choices_prevail():
    usual = with_body_chosen(read(MINI, CRD.format("apollo11", 3)).to_fit()).settings
    assert usual.estimate == ["tidal_lag", "gm", "reflector", "range_bias"] and usual.precise_moon
    own = with_body_chosen(read(MINI, consider={"reflector": 1}, precise_moon=False).to_fit()).settings
    assert (own.estimate, own.prior, own.consider) == (["tidal_lag", "gm"], {}, {"reflector": 1})
    for data in (read(CRD.format("lares", 1), precise_moon=True), fitting.read(PCK)):
        with pytest.raises(InputError, match="precise_moon"):
            with_body_chosen(data)


def test_the_principal_axes_lie_beside_the_mean_earth_axes():
    """By 67.9, 78.6 and 0.3 arcseconds (Williams, Boggs and Folkner 2008); the IAU's series is good to 20."""
    days = np.linspace(0, 8000, 200)
    principal = LunarOrientation.default().to_axes(Epoch.from_julian(2451545.0, days, "TDB"))
    turn = np.mean(principal @ body_orientation.to_body_axes("Moon", days).mT, axis=0) * 206265
    assert_allclose([turn[0, 1], turn[2, 0], turn[1, 2]], [67.9, 78.6, 0.3], atol=7)


def test_a_pck_is_an_input_and_a_wrong_one_is_refused(tmp_path):
    add_model_facts(contents := read_file(PCK))
    assert (contents.format, contents.facts["coverage"]) == ("pck", "from 1900-01-01 to 2051-01-01")
    with pytest.raises(InputError, match="outside the Moon's orientation"):
        LunarOrientation.read(PCK).to_axes(Epoch.parse(["2060-01-01T00:00:00 TDB"]))
    whole, path = PCK.read_bytes(), tmp_path / "moon.bpc"
    ecliptic = whole.replace(struct.pack("<3i", 31006, 1, 2), struct.pack("<3i", 3000, 17, 2))
    for data, cause in ((whole[:500], "cut short"), (whole[:900_000], "cut short"), (ecliptic, "J2000 axes")):
        path.write_bytes(data)
        with pytest.raises(InputError, match=cause):
            LunarOrientation.read(path)
