"""Planet's state vectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats import limits
from fitting.formats.detect import read_file, read_string
from fitting.scenarios.spacecraft import spacecraft_choices, spacecraft_of
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError


def test_states_are_dated_in_tt(sample):
    contents = sample("planet.states", ("0A01", "Our fleet\n0A01"))
    assert (contents.format, contents.objects) == ("planet", ["0A01", "0E02", "s103"])
    first = contents.states[0]
    assert (first.epoch.iso("UTC", 9), first.frame) == ("2024-03-15T12:00:00.000000000", "EME2000")
    assert first.state.tolist() == [7e6, 0, 0, 0, 4527.63198, 6036.84264]


@pytest.mark.parametrize("settings", [{}, {"mass": 5.0}])
def test_the_ballistic_coefficients_hold_at_any_mass(samples, settings):
    data = fitting.read(samples / "planet.states", object="0e02", **settings).of_one_object()
    craft = spacecraft_of(data.settings.updated(spacecraft_choices(data)))
    assert_allclose(craft.mass / np.array([craft.cd * craft.drag_area, craft.cr * craft.srp_area]), [50, 80])


def test_a_coefficient_that_is_not_positive_is_left_out(sample):
    contents = sample("planet.states", (" 4.0000", "-4.0000"))
    assert contents.states[0].properties == {} and "0A01" in contents.warnings[0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (("-7.000000000000000e+06", "-7e3"), "line 3: .* in metres"),
        (("0E02  763776069.184000", "0E02"), "line 2: expected an ID, a time"),
        (("5.000000000000000e+01", "nan"), "line 2: expected a finite number"),
    ],
)
def test_what_would_be_misread_is_refused(sample, edit, cause):
    with pytest.raises(InputError, match=cause):
        sample("planet.states", edit)


def test_another_table_without_a_header_is_not_taken_for_planets():
    with pytest.raises(InputError, match="not recognised"):
        read_string("1000 1710504000.0 7000000.0 0.0 0.0 0.0 7500.0 0.0 3.0 0.1\n" * 3)


def test_too_many_states_are_refused():
    with pytest.raises(InputError, match=f"limit of {limits.MAX_SEGMENTS} states"):
        read_string("0A01 763776069 7e6 0 0 0 7500 0 40 inf\n" * (limits.MAX_SEGMENTS + 1))


def test_a_real_state_agrees_with_planets_own_tle(shared):
    record = read_file(shared / "faults/files/planet.states").states[0]
    assert (record.object, record.epoch.iso("UTC", 3)) == ("1000", "2017-05-13T01:00:01.000")
    # SGP4's position from the TLE published with it. In TEME the state would lie 29 km away.
    position = transform(np.array([6650310.0, 1607881.0, -772724.0]), record.epoch, "TEME", record.frame)
    assert np.linalg.norm(position - record.state[:3]) < 900
