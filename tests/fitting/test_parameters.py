"""Any declared field can be set, estimated or considered by name."""

import numpy as np
import pytest

import fitting
import jaxorb
from fitting.problem.catalogue import choices_of
from jaxorb import forces

ORBIT = jaxorb.Orbit.from_elements(7200e3, 0.02, 1.0, epoch="2024-03-01T00:00:00 UTC")


@pytest.fixture(scope="module")
def model():
    burn = forces.Burn(np.array([0.0, 1.0, 0.0]), 100.0, 20.0)
    return jaxorb.earth_model(ORBIT, 600.0, degree=50).with_forces(burn1=burn, along=forces.AlongTrack(1e-9))


@pytest.mark.parametrize(
    ("name", "members", "unit"),
    [
        ("cd", ["cd"], ""),
        ("mass", ["mass"], "kg"),
        ("c22", ["c22"], ""),
        ("j3", ["j3"], ""),
        ("body_gm", ["body_gm.moon", "body_gm.sun"], "m^3/s^2"),
        ("body_gm.moon", ["body_gm.moon"], "m^3/s^2"),
        ("moon.body_gm", ["moon.body_gm"], "m^3/s^2"),
        ("drag.area", ["drag.area"], "m^2"),
        ("burns", ["burns.1.radial", "burns.1.along", "burns.1.cross"], "m/s"),
        ("burn_durations", ["burn_durations.1"], "s"),
        ("burn1.duration", ["burn1.duration"], "s"),
        ("along", ["along"], "m/s^2"),
    ],
)
def test_names_and_units_come_from_the_declarations(model, name, members, unit):
    found = choices_of([name], model)
    assert [choice.parameter.name for choice in found] == members
    assert {choice.parameter.unit for choice in found} == {unit}


def test_named_coefficients_are_those_of_the_earth(model):
    c22, s22, j3 = (choice.start for choice in choices_of(["c22", "s22", "j3"], model))
    assert (c22, s22, j3) == pytest.approx((2.4394e-6, -1.4003e-6, -2.5324e-6), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("c60_3", "Raise its degree"),
        ("coefficients", "over the limit"),
        ("tidal_lag", "no force of this model"),
        ("cdd", 'mean "cd"'),
    ],
)
def test_what_cannot_be_estimated_is_explained(model, name, message):
    with pytest.raises(jaxorb.InputError, match=message):
        choices_of([name], model)


@pytest.mark.slow
def test_coefficients_the_moons_gm_and_a_burns_duration_are_recovered_from_simulated_positions():
    truth = {"c22": 2.5e-6, "s22": -1.3e-6, "j3": -2.6e-6, "body_gm": 5.0e12, "burn_durations.1": 300.0}
    case = {"orbit": ORBIT, "degree": 4, "without": "sun,tides,drag,radiation,relativity", "sigma": 0.01}
    burn = {"epoch": "2024-03-01T02:00:00", "delta_v": [0.0, 2.0, 0.0]}
    values = {name: value for name, value in truth.items() if "burn" not in name}
    data = fitting.simulate([], simulate={"span": "6h"}, burns=[burn | {"duration": 300.0}], **values, **case)
    result = fitting.fit(
        data, estimate=list(truth), burns=[burn | {"duration": 280.0}], process_noise="off", **case
    )
    for name, start in zip(truth, (2.4394e-6, -1.4003e-6, -2.5324e-6, 4.9028e12, 280.0), strict=True):
        entry = result.parameters[name]
        assert abs(entry.value - truth[name]) < 3.5 * entry.sigma < abs(start - truth[name]), name
