"""The terms that only work to millimetres needs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxorb import Orbit, earth_model
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.environment.ocean_tides import OceanTides
from jaxorb.forces.relativity import Relativity

GM, MARCH = 3.986004415e14, Epoch.parse("2024-03-01T00:00:00 UTC")
STATE = np.array([7e6, -5e6, 8.7e6, 3500.0, 4500.0, -200.0])


def alone(term, epoch=MARCH):
    force, point = (
        Relativity(GM, **{term: getattr(Relativity.of_the_earth(GM, epoch), term)}),
        (0.0, *STATE.reshape(2, 3)),
    )
    return np.asarray(force.acceleration(*point) - Relativity(GM).acceleration(*point))


def test_the_lense_thirring_term_is_orekits():
    assert_allclose(alone("angular_momentum"), [-1.02721686e-11, 9.79290916e-12, 4.05775065e-11], rtol=1e-5)


def test_de_sitters_term_turns_the_orbit_19_mas_a_year_about_the_pole_of_the_ecliptic():
    year, obliquity = 365.25 * 86400, np.radians(23.4393)
    mean = np.mean([alone("geodetic_precession", MARCH + year * k / 4) for k in range(4)], axis=0)
    rate = np.radians(19.19e-3 / 3600) / year * np.array([0, -np.sin(obliquity), np.cos(obliquity)])
    assert_allclose(mean, 2 * np.cross(rate, STATE[3:]), rtol=1e-3)


def test_the_field_is_that_of_the_epoch_whatever_the_span():
    short, long, static = (
        earth_model(
            Orbit(STATE, MARCH), span, geodetic=geodetic, without=["tides", "sun", "moon", "radiation"]
        )
        for span, geodetic in ((60.0, True), (2e6, True), (60.0, False))
    )
    assert np.array_equal(short.gravity.coefficients, long.gravity.coefficients)
    assert short.parameter("j2") - static.parameter("j2") == pytest.approx(7e-10, abs=2e-10)
    assert short.relativity.angular_momentum is not None and static.relativity.angular_momentum is None


def test_the_trends_begin_with_grace():
    field = GravityField.time_variable()
    old, before, after = (
        field.at(f"{day}T00:00:00 UTC").c for day in ("1982-03-31", "2002-03-31", "2002-04-02")
    )
    assert_allclose(old, before, rtol=0, atol=1e-13)
    assert_allclose(after, before, rtol=0, atol=6e-12)


def test_j2_follows_the_monthly_values_from_laser_ranging(shared):
    """NASA's Technical Note 14, to 2023, which is seven years beyond the data of the field."""
    path = shared / "campaigns/gravity/TN-14_C30_C20_GSFC_SLR.txt.gz"
    start, c20, stop = np.loadtxt(path, skiprows=38, usecols=(0, 2, 8), encoding="latin-1")[::3].T
    field = GravityField.time_variable().truncated(2)
    dated = [
        field.at(Epoch.from_mjd(day, 0, "UTC")).in_tide_system("zero_tide").j2 for day in (start + stop) // 2
    ]
    static = GravityField.default().in_tide_system("zero_tide").j2
    ours, without = (np.sqrt(np.mean((j2 + np.sqrt(5) * c20) ** 2)) for j2 in (np.array(dated), static))
    assert ours < 1.6e-10 and without > 5e-10


def test_every_zonal_ocean_tide_follows_its_potential():
    """The potential of the 18.6-year wave is positive, and that of each other one negative."""
    tides = OceanTides.geodetic()
    zonal = tides.multipliers[:, 0] == 0
    nodal = (tides.multipliers[zonal] == [0, 0, 0, 0, 1, 0]).all(axis=1)
    assert np.array_equal(np.sign(tides.amplitudes[zonal, 2, 0, 0]), np.where(nodal, 1, -1))
