"""Closed forms against quadrature of the forces, and both against published figures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from jaxorb._tools.table import Table
from jaxorb._tools.vectors import cross, norm, unit
from jaxorb.elements import keplerian
from jaxorb.environment.atmosphere import ExponentialAtmosphere
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.disturbing_function import DisturbingFunction, LegendreThirdBody
from jaxorb.forces.drag import Drag
from jaxorb.forces.j2 import J2
from jaxorb.forces.relativity import Relativity
from jaxorb.forces.third_body import ThirdBody
from jaxorb.forces.tidal_lag import PlanetTide, RadialSatelliteTide, SatelliteTide
from jaxorb.rates.lagrange import Lagrange
from jaxorb.theory import secular
from jaxorb.theory.averaging import TimeAveraged, average_potential, average_rates

pytestmark = pytest.mark.slow

GM, RADIUS, OBLATENESS, SPIN = 398600.4418e9, 6378137.0, 1.08263e-3, 7.292115e-5
DAY = 86400.0
YEAR = 365.25 * DAY
ECCENTRIC = np.array([12e6, 0.4, 0.7, 0.4, 1.1, 0.9])

j2_rates, drag_rates, tide_rates = map(
    eqx.filter_jit, (secular.j2_rates, secular.drag_rates, secular.tide_rates)
)


def orbit(a, e=0.0, i_deg=0.0):
    return np.array([a, e, np.radians(i_deg), 0.4, 1.1, 0.0])


def assert_same_rates(found, expected, a, tolerance=1e-11):
    found, expected = (np.asarray(rates) / [a, 1, 1, 1, 1, 1] for rates in (found, expected))
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


class KeplerBody(eqx.Module):
    """On a fixed ellipse, once round in 2 pi."""

    elements: jax.Array

    def __call__(self, t):
        return keplerian.ellipse_to_cartesian(1.0, self.elements.at[5].set(t))[:3]


def ring(force):
    return TimeAveraged(force, 2 * np.pi, 128)


def test_j2_rates_are_the_average_of_the_force_and_of_its_potential():
    force, closed = J2(OBLATENESS, GM, RADIUS), j2_rates(GM, ECCENTRIC, OBLATENESS, RADIUS)
    assert_same_rates(average_rates(GM, ECCENTRIC, force), closed, ECCENTRIC[0])

    @jax.jit
    def by_lagrange(elements):
        return Lagrange("chi").from_partials(
            GM, elements, jax.grad(average_potential, 1)(GM, elements, force)
        )

    assert_same_rates(by_lagrange(ECCENTRIC), closed, ECCENTRIC[0])


def test_node_and_apse_rates():
    def per_day(a, i_deg):
        return np.degrees(j2_rates(GM, orbit(a, 0, i_deg), OBLATENESS, RADIUS)) * DAY

    assert per_day(6778137, 51.6)[3] == approx(-5.002, abs=5e-4)
    assert per_day(RADIUS + 700e3, 98.188)[3] == approx(360 / 365.2422, rel=1e-4)
    assert per_day(7e6, 63.4345)[4] > 0 > per_day(7e6, 63.4355)[4]


def air(reference_radius, spin=0.0):
    return Drag(ExponentialAtmosphere(3e-12, reference_radius, 60e3, (0, 0, spin)), 2.2, 1.0, 100.0)


def test_decay():
    a = RADIUS + 400e3
    assert drag_rates(GM, orbit(a), 3e-12, 60e3, 0.022)[0] * DAY == approx(-296.4, abs=0.05)
    found = np.asarray(average_rates(GM, orbit(a, 0.01, 50), air(0.99 * a)))
    assert_allclose(drag_rates(GM, orbit(a, 0.01, 50), 3e-12, 60e3, 0.022)[:2], found[:2], rtol=1.2e-4)
    assert found[1] < 0
    assert_allclose(found[2:5], 0, atol=1e-12 * -found[1])

    tilting = average_rates(GM, orbit(a, 1e-6, 50), air(a, SPIN))[2]
    assert tilting / (-3e-12 * 0.022 * a * SPIN * np.sin(np.radians(50)) / 4) == approx(1, abs=0.045)


class Brake(AbstractForce):
    """A constant transverse push, a friction in proportion to the velocity, and a normal push."""

    sizes: jax.Array

    def acceleration(self, t, position, velocity):
        normal = unit(cross(position, velocity))
        return self.sizes @ jnp.stack([cross(normal, unit(position)), -velocity, normal])


def test_not_every_drag_circularises():
    a, e = ECCENTRIC[:2]
    transverse, friction, normal = (np.asarray(average_rates(GM, ECCENTRIC, Brake(one))) for one in np.eye(3))
    assert transverse[1] == approx(-1.5 * e * np.sqrt(a * (1 - e**2) / GM), rel=1e-12)
    assert_allclose(friction[:2] / [a, 1], [-2, 0], atol=1e-13)
    assert_allclose(normal[:2] / [a, 1], 0, atol=1e-12 * abs(normal[2]))


def planet_tide(gm_planet, gm_satellite, radius_km, spin_hours, k2, lag):
    gm, spin = (gm_planet + gm_satellite) * 1e9, 2 * np.pi / (spin_hours * 3600)
    return PlanetTide(k2, lag, gm, gm_satellite / gm_planet, radius_km * 1e3, spin)


MOON = planet_tide(398600.4, 4902.80, 6378.1, 23.9345, 0.30, 633), orbit(384400e3, 0.0549, 23.44)
PHOBOS = planet_tide(42828.4, 7.09e-4, 3396, 24.6230, 0.17, 34), orbit(9376e3, 0.0151, 1.08)
TRITON = planet_tide(6835100, 1427.6, 24764, 16.11, 0.41, 0.35), orbit(354760e3, 1e-5, 156.9)


@pytest.mark.parametrize(
    ("tide", "elements", "cm_per_year", "e_growth"),
    [(*MOON, 3.807, 2.60e-10), (*PHOBOS, -3.815, -2.14e-8), (*TRITON, -0.463, -3.84e-11)],
    ids=["Moon", "Phobos", "Triton"],
)
def test_tide_in_the_planet(tide, elements, cm_per_year, e_growth):
    for rates in (tide_rates(elements, tide), average_rates(tide.gm, elements, tide)):
        rates = np.asarray(rates) * YEAR
        assert 100 * rates[0] == approx(cm_per_year, abs=6e-4)
        assert rates[1] / elements[1] == approx(e_growth, rel=3e-3, abs=0)
        assert rates[2] < 0


def test_tidal_convention():
    a = 384400e3
    n = np.sqrt(1.0123 * GM / a**3)

    def recession(spin):
        return float(tide_rates(orbit(a), PlanetTide(0.3, 600, 1.0123 * GM, 0.0123, RADIUS, spin))[0])

    assert recession(SPIN) / (6 * 0.3 * 600 * 0.0123 * (RADIUS / a) ** 5 * n * a * (SPIN - n)) == approx(1)
    assert 100 * YEAR * recession(SPIN) == approx(3.79, abs=0.005)
    assert recession(0.99 * n) < 0 < recession(1.01 * n)


@pytest.mark.parametrize(
    "tide",
    [
        PlanetTide(0.3, 600, GM, 0.01, RADIUS, 1e-3),
        SatelliteTide(0.3, 600, GM, 0.01, 1e6, 1.3),
        RadialSatelliteTide(0.3, 600, GM, 0.01, 1e6),
    ],
    ids=lambda tide: type(tide).__name__,
)
def test_all_six_tidal_rates_on_an_eccentric_orbit(tide):
    assert_same_rates(average_rates(GM, ECCENTRIC, tide), tide_rates(ECCENTRIC, tide), ECCENTRIC[0])


def test_io():
    gm, a, e = (126686534 + 5959.9) * 1e9, 421800e3, 0.0041
    given = 0.015, np.sqrt(a**3 / gm), gm, 5959.9 / 126686534, 1821.6e3
    radial = np.asarray(average_rates(gm, orbit(a, e, 1), RadialSatelliteTide(*given))) * YEAR
    assert 100 * radial[0] == approx(-3.964, abs=6e-4)
    assert e / radial[1] == approx(-3.577e5, abs=60)
    assert (radial[1] / e) / (radial[0] / a) == approx(29744, abs=1)
    whole = np.asarray(average_rates(gm, orbit(a, e, 1), SatelliteTide(*given))) * YEAR
    assert_allclose(whole[:2] / radial[:2], [19 / 3, 7 / 3], rtol=5e-4)


def test_third_body_quadrupole():
    force = ring(LegendreThirdBody(4.9e12, KeplerBody(jnp.array([384e6, 0, 0, 0, 0, 0]))))
    closed = jax.jit(secular.third_body_rates)(GM, ECCENTRIC, 4.9e12, 384e6)
    assert_same_rates(average_rates(GM, ECCENTRIC, force), closed, ECCENTRIC[0])


def test_legendre_series_converges_to_the_third_body():
    body, position = KeplerBody(jnp.array([4.0, 0.1, 0.3, 0, 0, 0])), np.array([0.7, -0.3, 0.5])

    @jax.jit
    def misses():
        forces = ThirdBody(1.0, body), LegendreThirdBody(1.0, body, 4), LegendreThirdBody(1.0, body, 24)
        exact, *series = (force.acceleration(0.3, position, position) for force in forces)
        return [norm(one - exact) / norm(exact) for one in series]

    short, long = misses()
    assert 1e-3 < short < 0.1
    assert long < 1e-12


def test_relativity():
    found = average_rates(GM, ECCENTRIC, Relativity(GM))
    assert_same_rates(found, jax.jit(secular.relativity_rates)(GM, ECCENTRIC), ECCENTRIC[0])


# The Sun's mass over the planet's, a in au, e, then i, the node and the longitude of perihelion in degrees.
MERCURY = (None, 0.387099, 0.205636, 7.005, 48.331, 77.458)
PLANETS_AND_SHARES = [
    ((408524, 0.723336, 0.006777, 3.395, 76.680, 131.602), 277.37),
    ((328901, 1.000003, 0.016711, 0, 0, 102.938), 90.86),
    ((3098704, 1.523710, 0.093394, 1.850, 49.560, 336.056), 2.48),
    ((1047.35, 5.202887, 0.048386, 1.304, 100.474, 14.728), 153.97),
    ((3497.9, 9.536676, 0.053862, 2.486, 113.662, 92.599), 7.32),
]
SUN, ARCSEC_PER_CENTURY = 0.01720209895**2, np.degrees(3600) * 36525


def planet(row):
    i, node, perihelion = np.radians(row[3:])
    return np.array([*row[1:3], i, node, perihelion - node, 0])


def advance(rates, elements):
    return float(rates[4] + rates[3] * np.cos(elements[2])) * ARCSEC_PER_CENTURY


def test_mercury_155_532_and_43():
    mercury = planet(MERCURY)
    flat = mercury * [1, 1, 0, 1, 1, 1]
    assert advance(jax.jit(secular.third_body_rates)(SUN, flat, SUN / 1047.35, 5.202887), flat) == approx(
        155.30, abs=0.01
    )

    rings = [
        ring(ThirdBody(SUN / row[0], KeplerBody(jnp.array(planet(row))))) for row, _ in PLANETS_AND_SHARES
    ]
    shares = [advance(average_rates(SUN, mercury, force), mercury) for force in rings]
    assert_allclose(shares, [share for _, share in PLANETS_AND_SHARES], atol=0.01)
    uranus_and_neptune = 0.18
    assert sum(shares) + uranus_and_neptune == approx(532.18, abs=0.02)

    einstein = jax.jit(secular.relativity_rates)(SUN, mercury, 173.1446327)
    assert advance(einstein, mercury) == approx(42.98, abs=0.005)


def power_law(t, position, power):
    return 1e-3 * norm(position) ** power


@pytest.mark.parametrize("power", [-1, -2, -3, 1, 2])
def test_a_central_disturbance_only_turns_the_apse(power):
    a, e = 2.0, 0.3
    n, p, eta = a**-1.5, a * (1 - e**2), np.sqrt(1 - e**2)
    apse = {-1: 0, -2: n / p, -3: 3 * n / p**2, 1: eta / (n * a), 2: 3 * eta / n}[power]
    rates = average_rates(1.0, orbit(a, e, 40), DisturbingFunction(power_law, power))
    assert_allclose(rates[:5], [0, 0, 0, 0, 1e-3 * apse], atol=1e-15)


def test_a_time_average_stays_inside_its_tables():
    table = Table.fit(lambda t: 4 * np.stack([np.cos(t), np.sin(t), 0 * t], axis=1), 0, 10, 1.0)
    position = np.array([0.7, -0.3, 0.5])
    pull = jax.jit(lambda t: ring(ThirdBody(1.0, table)).acceleration(t, position, position))
    assert_allclose(pull(0.0), pull(5.0), rtol=1e-9)
    with pytest.raises(InputError, match="shorter than the period"):
        TimeAveraged(ThirdBody(1.0, table), 11.0)
