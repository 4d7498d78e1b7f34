"""Dates, durations and quantities of Python, numpy, pandas and astropy are converted or refused."""

import datetime as dt
import subprocess
import sys

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.table import Column
from astropy.time import Time, TimeDelta
from numpy.testing import assert_allclose, assert_array_equal

import jaxorb
from fitting.inputs.setting_units import plain_setting
from jaxorb import Epoch, InputError, Model, Orbit, environment, forces, propagate, theory
from jaxorb._tools.units import in_unit
from jaxorb.elements.kepler import kepler_state
from jaxorb.sensitivity.derivatives import checked_times

GM = 3.986004415e14
EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
STATE = np.array([7000e3, 0, 0, 0, 6000.0, 4600.0])
ORBIT = Orbit(STATE, EPOCH)
AN_HOUR = [
    dt.timedelta(hours=1),
    np.timedelta64(60, "m"),
    np.timedelta64(3600 * 10**9, "ns"),
    pd.Timedelta("1h"),
    60 * u.min,
    TimeDelta(1 * u.h),
]
AN_HOUR_LATER = [
    dt.datetime(2024, 3, 1, 1),
    dt.datetime(2024, 3, 1, 3, tzinfo=dt.timezone(dt.timedelta(hours=2))),
    np.datetime64("2024-03-01T01:00"),
    pd.Timestamp("2024-02-29T20:00", tz="America/New_York"),
    Time("2024-03-01T01:00:00"),
    Time("2024-03-01T01:01:09.184", scale="tt"),
    Time("2024-03-01T01:00:00").tcg,
]


@pytest.mark.parametrize("time", AN_HOUR + AN_HOUR_LATER, ids=repr)
def test_a_time_or_a_span_is_any_duration_or_date(time):
    trajectory = propagate(ORBIT, Model(), time)
    assert trajectory.span[1] == pytest.approx(3600, abs=1e-9)
    assert_allclose(trajectory.state(time), kepler_state(GM, STATE, 3600.0), atol=1e-5)
    assert checked_times(ORBIT, Model(), [time, time])[0] == pytest.approx([3600, 3600], abs=1e-9)
    assert jaxorb.earth_model(ORBIT, (-60, time), preset="j2").gravity.pole.stop == pytest.approx(3600)


@pytest.mark.parametrize(
    "times",
    [
        np.array([1, 2], "m8[h]"),
        pd.to_timedelta([1, 2], unit="h"),
        pd.Series(pd.to_timedelta([1, 2], unit="h")),
        np.array([dt.timedelta(hours=1), dt.timedelta(hours=2)]),
        [1, 2] * u.h,
        [1 * u.h, 7200],
        Column([60, 120], unit="min"),
        np.array(["2024-03-01T01", "2024-03-01T02"], "M8[ms]"),
        pd.date_range("2024-03-01T02:00", periods=2, freq="h", tz="Europe/Paris"),
        pd.Series(pd.date_range("2024-03-01T02:00", periods=2, freq="h", tz="Europe/Paris")),
        pd.Series(["2024-03-01T01:00:00 UTC", "2024-03-01T02:00:00 UTC"]),
        Time(["2024-03-01T01:00", "2024-03-01T02:00"]),
    ],
    ids=lambda times: type(times).__name__,
)
def test_arrays_of_times(times):
    assert checked_times(ORBIT, Model(), times)[0] == pytest.approx([3600, 7200], abs=1e-9)


@pytest.mark.slow
def test_a_batch_counts_to_a_date_from_each_orbits_own_epoch():
    orbits = Orbit([STATE, STATE], pd.to_datetime(["2024-03-01T00:00", "2024-03-01T00:30"]))
    states = jaxorb.propagate_many(orbits, Model(), AN_HOUR_LATER[0]).states
    assert_allclose(states, kepler_state(GM, STATE, np.array([3600.0, 1800.0])).T, atol=1e-5)
    states = jaxorb.propagate_many(orbits, Model(), 1 * u.h, tolerance=1 * u.mm).states
    assert_allclose(states[1], kepler_state(GM, STATE, 3600.0), atol=1e-5)


@pytest.mark.parametrize("date", AN_HOUR_LATER, ids=repr)
def test_an_epoch_is_any_date(date):
    for epoch in (Orbit.from_elements(7e6, epoch=date).epoch, Model(epoch=date).epoch, Epoch.parse(date)):
        assert epoch - EPOCH == pytest.approx(3600, abs=1e-9)
    assert EPOCH - date == pytest.approx(-3600, abs=1e-9)
    assert Epoch.parse(plain_text(date), None) - EPOCH == pytest.approx(3600, abs=1e-9)


def plain_text(date):
    text = plain_setting("epoch", date)
    return text if isinstance(text, str) else f"{text.isoformat()} UTC"


def test_dates_keep_nanoseconds_and_leap_seconds():
    for date in (
        np.datetime64("2024-03-01T00:00:00.000000007"),
        pd.Timestamp("2024-03-01T00:00:00.000000007Z"),
    ):
        assert Epoch.parse(date) - EPOCH == pytest.approx(7e-9, abs=1e-13)
    assert Epoch.parse(Time("2016-12-31T23:59:60.5")).iso(digits=3) == "2016-12-31T23:59:60.500"
    assert np.diff(Epoch.parse(np.array(["2016-12-31", "2017-01-01"], "M8[D]")) - EPOCH) == 86401
    assert Epoch.parse(dt.date(2024, 3, 1), "TAI") - EPOCH == -37
    assert (EPOCH + np.timedelta64(2, "h")) - (EPOCH + 1 * u.h) == 3600


def test_states_elements_and_parameters_take_quantities():
    expected = Orbit.from_elements(6878e3, 1e-3, np.radians(51.6), np.radians(120)).state
    assert_allclose(
        Orbit.from_elements(6878 * u.km, 0.1 * u.percent, 51.6 * u.deg, 8 * u.hourangle).state, expected
    )
    assert_array_equal(Orbit([*(STATE[:3] / 1e3 * u.km), *(STATE[3:] / 1e3 * u.km / u.s)]).state, STATE)
    air = environment.ExponentialAtmosphere(1e-14 * u.g / u.cm**3, 6878 * u.km, 60 * u.km)
    assert [air.density, air.reference_radius, air.scale_height] == pytest.approx(
        [1e-11, 6878e3, 60e3], abs=0
    )
    model = Model("Earth", {"drag": forces.Drag(air, 2.2, 100 * u.cm**2, 1 * u.t)})
    assert (model.drag.area, model.drag.mass) == pytest.approx((0.01, 1000))
    assert model.replace(mass=500 * u.g).drag.mass == 0.5
    assert model.replace({"drag.atmosphere.scale_height": 50 * u.km}).drag.atmosphere.scale_height == 50e3
    burn = forces.Burn([0, 5, 0] * u.cm / u.s, dt.timedelta(hours=1), 2 * u.min)
    assert (burn.delta_v[1], burn.ignition, burn.duration) == (0.05, 3600, 120)
    assert jaxorb.Primary("Rock", 1 * u.km**3 / u.s**2, 2 * u.km, pole_dec=45 * u.deg).pole_dec == np.pi / 4
    assert_allclose(
        theory.j2_rates(GM, [7000 * u.km, 0, 60 * u.deg, 0, 0, 0], 1e-3, 6378 * u.km),
        theory.j2_rates(GM, [7000e3, 0, np.pi / 3, 0, 0, 0], 1e-3, 6378e3),
    )
    table = environment.body_position("Moon", "Earth", dt.datetime(2024, 3, 1), 0, 2 * u.h)
    assert_allclose(table(1 * u.h), environment.ephemeris.position("Moon", "Earth", EPOCH + 3600), atol=1e-2)


def test_a_users_own_field_is_held_in_si_units():
    class Push(jaxorb.AbstractForce):
        size: float

        def acceleration(self, t, position, velocity):
            return self.size * jnp.ones(3)

    assert Model("Earth", {"push": Push(1 * u.km / u.min**2)}).push.size == pytest.approx(1000 / 3600)


@pytest.mark.parametrize(
    ("key", "value", "plain"),
    [
        ("mass", 2 * u.t, 2000),
        ("sigma", 5 * u.cm, 0.05),
        ("sigma", {"radec": 1 * u.deg, "range": 1 * u.km}, {"radec": np.pi / 180, "range": 1000}),
        ("prior.range_bias.North", 1 * u.km, 1000),
        ("simulate", {"min_elevation_deg": np.pi / 18 * u.rad, "span": pd.Timedelta("1D")}, None),
        ("orbit.i_deg", 51.6 * u.deg, 51.6),
        ("carrier", 437 * u.MHz, 437e6),
        ("along", 1 * u.um / u.s**2, 1e-6),
        ("sample_step", np.timedelta64(5, "m"), 300),
    ],
)
def test_settings_take_quantities(key, value, plain):
    assert plain_setting(key, value) == pytest.approx(plain or {"min_elevation_deg": 10, "span": 86400})


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: Orbit(STATE, 60370.0), "cannot read 60370.0 as an epoch"),
        (lambda: Orbit(STATE, (2460370.5, 0.0)), "as an epoch"),
        (lambda: Orbit(STATE, np.array([2460370.5, 0.0])), "from_julian"),
        (lambda: Orbit(STATE, np.array([2460371.0, -0.5])), "from_julian"),
        (lambda: Model(epoch=jnp.array([2400000.5, 60370.0])), "from_julian"),
        (lambda: Orbit(STATE, pd.NaT), "NaT"),
        (lambda: Orbit(STATE, np.datetime64("NaT", "s")), "NaT"),
        (lambda: Orbit(STATE, Time(60370, format="mjd", scale="ut1")), "in ut1"),
        (lambda: Orbit(STATE * u.km), 'm, m, m, m/s, m/s, m/s, and cannot be a quantity in "km"'),
        (lambda: Orbit.from_elements(7000 * u.kg), "a is a number in m"),
        (lambda: propagate(ORBIT, Model(), np.timedelta64(1, "M")), "no fixed number of seconds"),
        (lambda: propagate(ORBIT, Model(), 5 * u.km), "span is a number in s"),
        (lambda: propagate(ORBIT, Model(), 5, tolerance=dt.timedelta(1)), "in m, not a duration"),
        (lambda: propagate(Orbit(STATE), Model(), AN_HOUR_LATER[0]), "no epoch"),
        (lambda: forces.Burn([0, 1, 0], np.datetime64("2024-03-01")), "not a date"),
        (lambda: Model().replace(gm=1 * u.kg), "gm is a number in m"),
        (lambda: jaxorb.earth_model(ORBIT, 60, mass=1 * u.m), "mass is a number in kg"),
        (lambda: plain_setting("sigma.range", 1 * u.deg), "sigma.range is a number in m"),
        (lambda: plain_setting("start", dt.timedelta(1)), "is a date"),
    ],
)
def test_what_cannot_be_converted_is_refused(call, advice):
    with pytest.raises(InputError, match=advice):
        call()


def test_an_orbits_own_instant_is_no_julian_date_even_in_january_2000():
    orbit = Orbit(STATE, "2000-01-29T23:25:00.5 UTC")
    assert Orbit(STATE, orbit.instant).epoch == orbit.epoch


def test_plain_numbers_pass_untouched_and_need_no_other_library():
    for value in (STATE, [1.0, 2], pd.Series([1.0]), pd.DataFrame({"unit": [1.0]}), jnp.zeros(())):
        assert in_unit(value, "s") is value
    script = """
import datetime, sys, jaxorb
jaxorb.Epoch.parse(datetime.date.today()) + datetime.timedelta(1)
assert not {"astropy", "pandas", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
