"""SP3, OEM, OPM, OMM, TLE, CPF and GEORB. The samples follow one circular orbit."""

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sgp4.api import Satrec

from fitting.formats.detect import read_string
from fitting.formats.names import objects_called, same_object
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

SPEED = np.sqrt(3.986004418e14 / 7e6)
POSITION = 7e6 * np.array([np.cos(0.3), 0.6 * np.sin(0.3), 0.8 * np.sin(0.3)])
VELOCITY = SPEED * np.array([-np.sin(0.3), 0.6 * np.cos(0.3), 0.8 * np.cos(0.3)])
NOON = Epoch.parse("2024-03-15T12:00:00 UTC")


@pytest.mark.parametrize(
    ("name", "frame", "seconds"),
    [
        ("orbit.sp3", "ITRF", -18),
        ("burn.oem", "EME2000", 0),
        ("orbit.xml", "EME2000", 0),
        ("orbit.cpf", "ITRF", 0),
        ("orbit.georb", "GCRF", -69.184),
        ("positions.csv", "GCRF", 0),
    ],
)
def test_units_frames_and_time_scales(sample, name, frame, seconds):
    contents = sample(name)
    first = contents.ephemerides[0]
    assert (first.frame, contents.warnings) == (frame, [])
    assert first.epochs[0] - NOON == pytest.approx(seconds, abs=1e-9)
    assert_allclose(first.positions[0], POSITION, rtol=0, atol=6e-4)
    if name != "orbit.cpf":
        assert_allclose(first.velocities[0], VELOCITY, rtol=0, atol=1e-6)


def test_sp3_with_114_satellites_touching_columns_and_a_missing_position():
    names = [f"{system}{number:02d}" for system in "GREC" for number in range(1, 31)][:114]
    lines = ["#dV2024  3 15 12  0  0.00000000       2 ORBIT IGS20 FIT  JAX", "## 2305"]
    lines += [
        ("+  114   " if i == 0 else "+        ") + "".join(names[i : i + 17]) for i in range(0, 114, 17)
    ]
    lines.append("%c M  cc GPS ccc")
    for minute in (0, 1):
        lines.append(f"*  2024  3 15 12 {minute:2d}  0.00000000")
        for name in names:
            position = [-15000.1234567, -16000.1234567 + 180 * minute, -14000.1234567]
            position = [0, 0, 0] if (name, minute) == ("E05", 0) else position
            lines.append(f"P{name}" + "".join(f"{value:14.7f}" for value in position))
            lines.append(f"V{name}" + "".join(f"{value:14.7f}" for value in (0, 30000, 0)))
    contents = read_string("\n".join([*lines, "EOF"]))
    assert contents.objects == names
    assert [e.object for e in contents.ephemerides if len(e.epochs) == 1] == ["E05"]
    last = contents.ephemerides[-1]
    assert_allclose(last.positions[0], [-15000123.4567, -16000123.4567, -14000123.4567], rtol=1e-15)
    assert_allclose(last.velocities[0], [0, 3000, 0])
    assert last.epochs[0] - NOON == -18
    assert len(contents.warnings) == 1 and "E05 (1)" in contents.warnings[0]


@pytest.mark.parametrize(("system", "seconds"), [("UTC", 0), ("TAI", -37), ("BDT", -4), ("GAL", -18)])
def test_sp3_time_systems(sample, system, seconds):
    assert sample("orbit.sp3", ("cc GPS", f"cc {system}")).ephemerides[0].epochs[0] - NOON == seconds


def test_sp3_time_system_after_a_blank_file_type(sample):
    assert sample("orbit.sp3", ("L  cc GPS", "   cc UTC")).ephemerides[0].epochs[0] == NOON


def test_sp3_velocities_in_the_wrong_unit_are_mended_with_a_warning(samples):
    lines = [
        line[:4] + "".join(f"{float(word) / 10:14.6f}" for word in line.split()[1:4])
        if line[0] == "V"
        else line
        for line in (samples / "orbit.sp3").read_text().splitlines()
    ]
    contents = read_string("\n".join(lines))
    assert_allclose(contents.ephemerides[0].velocities[0], VELOCITY, atol=1e-6)
    assert "in m/s" in contents.warnings[0]


def test_oem_segments_stay_apart_with_their_own_metadata(sample):
    before, after = sample("burn.oem").ephemerides
    assert before.epochs[-1] == after.epochs[0]
    assert_allclose(after.velocities[0] - before.velocities[-1], [1, 0, 0], atol=1e-9)
    assert (before.interpolation_degree, after.interpolation_degree) == (2, 1)
    assert ([epoch - NOON for epoch in before.usable], after.usable) == ([60, 120], None)


def test_oem_covariance_in_rtn_is_turned_into_the_frame(sample):
    segment = sample("burn.oem").ephemerides[1]
    radial, normal = segment.positions[1] / 7e6, np.array([0, -0.8, 0.6])
    covariance = segment.covariances[0, :3, :3]
    assert_allclose([radial @ covariance @ radial, normal @ covariance @ normal], [1, 9], rtol=1e-6)


def test_oem_covariance_in_tnw_starts_along_the_velocity(sample):
    segment = sample("burn.oem", ("= RTN", "= TNW")).ephemerides[1]
    along = segment.velocities[1] / np.linalg.norm(segment.velocities[1])
    axes = np.array([along, np.cross([0, -0.8, 0.6], along), [0, -0.8, 0.6]])
    assert_allclose(axes @ segment.covariances[0, :3, :3] @ axes.T, np.diag([1, 4, 9]), atol=1e-6)


def test_opm_with_properties_and_a_burn(sample):
    (record,) = sample("state.opm").states
    assert_allclose(record.state, [*POSITION, *VELOCITY], atol=6e-4, rtol=0)
    assert record.properties == {"mass": 600.5, "area": 1.25, "cd": 2.2}
    (burn,) = record.manoeuvres
    assert (burn.start - NOON, burn.duration, burn.frame, burn.delta_mass) == (3600, 30, "RTN", -0.2)
    assert_allclose(burn.delta_v, [0, 1, 0])


def test_stated_units_are_honoured_and_unknown_ones_refused(sample):
    assert_allclose(sample("state.opm", ("[km]", "[m]")).states[0].state[:3], POSITION / 1e3)
    with pytest.raises(InputError, match=r"line 10: unknown unit of length"):
        sample("state.opm", ("[km]", "[furlong]"))


def test_true_of_date_has_its_z_axis_at_the_pole_of_date(sample):
    (record,) = sample("state.opm", ("EME2000", "TOD")).states
    x, y = erfa.xy06(*NOON.julian("TT"))
    assert record.frame == "GCRF"
    assert record.state[:3] @ [x, y, np.sqrt(1 - x * x - y * y)] == pytest.approx(POSITION[2], abs=1e-3)


def test_a_misspelt_keyword_gets_advice(sample):
    assert 'Did you mean "DRAG_COEFF"' in sample("state.opm", ("DRAG_COEFF", "DRAG_COEF")).warnings[0]


def test_omm_in_kvn_json_and_csv_gives_the_orbit_of_the_tle(sample):
    states = []
    for contents in (sample(f"elements.{suffix}") for suffix in ("tle", "omm", "json", "csv")):
        (elements,) = contents.mean_elements
        assert (elements.object, elements.epoch, contents.warnings) == ("90001", NOON, [])
        states.append(Satrec.twoline2rv(elements.line1, elements.line2).sgp4_tsince(1440)[1])
    assert_allclose(states[1:], [states[0]] * 3, rtol=0, atol=1e-9)


def test_an_impossible_inclination_is_refused(sample):
    with pytest.raises(InputError, match="line 13: INCLINATION"):
        sample("elements.omm", ("97.4321", "197.4321"))


def test_elements_saved_by_a_spreadsheet(sample):
    iso = "2024-03-15T12:00:00.000000"
    for written in ("15.03.2024 12:00:00.0", "3/15/2024 12:00:00 PM", "15 Mar 2024 12:00:00"):
        assert sample("elements.csv", (iso, written)).mean_elements[0].epoch == NOON
    with pytest.raises(InputError, match=r"line 2: .*lacks its seconds"):
        sample("elements.csv", (iso, "15.03.2024 12:00"))


def test_a_scale_written_after_the_epoch_of_elements_is_not_dropped(sample):
    iso = "2024-03-15T12:00:00.000000"
    for suffix in (" UTC", "Z"):
        assert sample("elements.csv", (iso, iso + suffix)).mean_elements[0].epoch == NOON
    with pytest.raises(InputError, match=r"line 2: .*TAI"):
        sample("elements.csv", (iso, iso + " TAI"))


def test_a_fault_in_a_list_of_elements_is_placed(sample):
    with pytest.raises(InputError, match="element set 1: MEAN_MOTION is missing"):
        sample("elements.json", ("15.12345678", "null"))
    with pytest.raises(InputError, match="line 2: these elements are for SGP4-XP"):
        sample("elements.csv", (",0,9", ",4,9"))


def test_a_six_digit_catalogue_number_is_one_object_in_tle_and_omm(sample):
    tle, omm = sample("elements.tle", ("90001", "J2345")), sample("elements.csv", ("90001", "182345"))
    assert tle.objects == omm.objects == objects_called("J2345", [tle]) == ["182345"]


def test_an_edited_tle_fails_its_checksum(sample):
    assert "checksum" in sample("elements.tle", ("97.4321", "97.4322")).warnings[0]


@pytest.mark.parametrize("name", ["L51", "LAGEOS-1", "7603901", "1976-039A", "76039A", "08820"])
def test_names_of_one_object(name):
    assert same_object(name, "lageos1") and not same_object(name, "lageos2")


def test_objects_are_found_under_the_names_that_their_file_gives(sample):
    files = [sample(name) for name in ("elements.tle", "midnight.crd", "orbit.sp3")]
    assert objects_called("2020-001A", files) == ["90001", "testsat"]
    assert not same_object("1-11", "11-1")
