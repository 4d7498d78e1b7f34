"""The empirical forces, relativity, burns and Earth radiation against closed forms and plain sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from erfa import CMPS, DAU
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline
from scipy.spatial.transform import Rotation

from jaxorb.errors import InputError
from jaxorb.forces.along_track import AlongTrack
from jaxorb.forces.burn import Burn
from jaxorb.forces.cross_track import CrossTrack
from jaxorb.forces.earth_radiation import EarthRadiation
from jaxorb.forces.once_per_revolution import OncePerRevolution
from jaxorb.forces.polynomial import PolynomialAcceleration
from jaxorb.forces.radial import Radial
from jaxorb.forces.random_acceleration import RandomAcceleration
from jaxorb.forces.relativity import Relativity
from jaxorb.spline import TimeSpline, interpolating_coefficients

GM, RADIUS = 3.986004418e14, 6378137.0
acceleration = jax.jit(lambda force, t, position, velocity: force.acceleration(t, position, velocity))


def point(inclination=0.9, node=0.4, latitude_argument=2.0, radius=7e6):
    """A position, a velocity with a radial part, and the radial, along and cross axes as rows."""
    axes = Rotation.from_euler("ZXZ", [node, inclination, latitude_argument]).as_matrix().T
    return radius * axes[0], 7500 * axes[1] + 900 * axes[0], axes


def test_along_track_is_square_to_the_radius():
    position, velocity, axes = point()
    assert_allclose(axes @ acceleration(AlongTrack(2.0), 0.0, position, velocity), [0, 2, 0], atol=1e-14)
    assert_allclose(axes @ acceleration(Radial(2.0), 0.0, position, velocity), [2, 0, 0], atol=1e-14)
    assert_allclose(axes @ acceleration(CrossTrack(2.0), 0.0, position, velocity), [0, 0, 2], atol=1e-14)


@pytest.mark.parametrize(("inclination", "node"), [(0.9, 0.4), (2.5, 4.0), (0.0, 0.0), (np.pi, 0.0)])
def test_once_per_revolution_follows_the_argument_of_latitude(inclination, node):
    position, velocity, axes = point(inclination, node, 2.0)
    along, cross, radial = np.arange(1.0, 7).reshape(3, 2) @ [np.cos(2.0), np.sin(2.0)]
    for count, expected in ((4, [0, along, cross]), (6, [radial, along, cross])):
        found = acceleration(OncePerRevolution(np.arange(1.0, count + 1)), 0.0, position, velocity)
        assert_allclose(axes @ found, expected, atol=1e-13)


def test_polynomial_rows_are_powers_of_days():
    position, velocity, axes = point()
    force = PolynomialAcceleration([[1, 0, 0], [0, 1, 0], [1, 0, 1]])
    assert_allclose(axes @ acceleration(force, -3 * 86400.0, position, velocity), [10, -3, 9])


def test_random_acceleration_is_scipys_b_spline_on_the_rtn_axes():
    position, velocity, axes = point()
    coefficients = np.random.default_rng(0).normal(size=(3, 9))
    force = RandomAcceleration(TimeSpline(-100.0, 50.0, coefficients))
    spline = BSpline(-100 + 50 * np.arange(-2, 11), coefficients.T, 3)
    for t in (-50.0, 0.0, 123.4, 250.0):
        assert_allclose(axes @ acceleration(force, t, position, velocity), spline(t), atol=1e-13)
    for t in (-201.0, 401.0, 1e7):
        assert not np.any(acceleration(force, t, position, velocity))


def test_a_covering_spline_holds_a_constant_over_its_whole_span():
    zero = TimeSpline.covering(-70.0, 1000.0, 300.0)
    one = TimeSpline(zero.start, zero.spacing, np.ones(zero.coefficients.shape))
    assert_allclose(jax.jit(one.__call__)(np.linspace(-70, 1000, 50)), 1.0)


def test_interpolating_coefficients_give_the_natural_spline():
    values, times = np.random.default_rng(1).normal(size=12), np.linspace(1, 10, 50)
    spline = TimeSpline(0.0, 1.0, interpolating_coefficients(values))
    expected = CubicSpline(np.arange(12), values, bc_type="natural")(times)
    assert_allclose(jax.jit(spline.__call__)(times), expected, atol=1e-11)


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_relativity_gives_einsteins_advance_of_periapsis(scale):
    p, e, anomaly = 1e7, 0.4, np.linspace(0, 2 * np.pi, 64, endpoint=False)
    r, cos, sin = p / (1 + e * np.cos(anomaly)), np.cos(anomaly), np.sin(anomaly)
    position, velocity = r * np.array([cos, sin, 0 * r]), np.sqrt(GM / p) * np.array([-sin, e + cos, 0 * r])
    x, y, _ = np.asarray(acceleration(Relativity(GM, scale), 0 * r, position, velocity))
    turn = r**2 / (GM * e) * (-cos * (x * cos + y * sin) + sin * (1 + r / p) * (y * cos - x * sin))
    assert_allclose(2 * np.pi * turn.mean(), scale * 6 * np.pi * GM / (CMPS**2 * p), rtol=1e-10)


@jax.jit
def burn_moments(burn):
    """The change of velocity along x and its mean time, on a grid that derivatives do not move."""
    edges = jax.lax.stop_gradient(burn.breakpoints())
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = jnp.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + half * (nodes + 1)).ravel()
    kicks = burn.acceleration(t, jnp.ones((3, t.size)), jnp.ones((3, t.size)))[0] * (half * weights).ravel()
    return jnp.array([kicks.sum(), (kicks * (t - edges[0])).sum() / kicks.sum() + edges[0]])


@pytest.mark.parametrize("ignition", [0.1, -5000.0, 80000.0])
@pytest.mark.parametrize("duration", [0.0, 0.03, 0.1, 2000.0])
def test_a_burn_keeps_its_total_and_its_mean_time(ignition, duration):
    burn = Burn([2.0, 0, 0], ignition, duration, "inertial")
    assert_allclose(burn_moments(burn), [2.0, ignition + duration / 2], atol=1e-8, rtol=0)
    slopes = jax.jacfwd(burn_moments)(burn)
    assert_allclose([slopes.ignition, slopes.duration], [[0, 1], [0, 0.5]], atol=1e-5)


def test_ten_newtons_on_100_kg_for_a_tenth_of_a_second():
    def delta_v(duration):
        return burn_moments(Burn.from_thrust([10.0, 0, 0], 100.0, 0.1, duration, "inertial"))[0]

    assert_allclose(jax.jit(jax.value_and_grad(delta_v))(0.1), [0.01, 0.1], rtol=1e-10)


@pytest.mark.parametrize(("ignition", "duration"), [(0.0, 0.0), (-1e-3, 0.0), (0.0, 5.0), (-5.0, 5.0)])
def test_the_ramps_never_reach_across_the_epoch(ignition, duration):
    edges = np.asarray(Burn([1.0, 0, 0], ignition, duration).breakpoints())
    assert np.all(edges > -1e-15) if ignition == 0 else np.all(edges < 1e-15)


def test_a_burn_on_the_rtn_axes_acts_only_while_it_lasts():
    position, velocity, axes = point()
    burn = Burn([1.0, 2.0, 3.0], 100.0, 1000.0)
    assert_allclose(axes @ acceleration(burn, 500.0, position, velocity), [1e-3, 2e-3, 3e-3], rtol=1e-12)
    assert not np.any([acceleration(burn, t, position, velocity) for t in (99.98, 1100.02, -4e5)])


def earth_radiation(sun, position, velocity, **zones):
    force = EarthRadiation(1.0, 1.0, 1.0, jax.tree_util.Partial(_fixed, DAU * sun), **zones)
    return np.asarray(acceleration(force, 0.0, position, velocity)) / 4.56e-6


def _fixed(vector, t):
    return vector


def test_a_uniformly_warm_earth_pushes_like_a_point():
    position, velocity, axes = point()
    found = earth_radiation(axes[2], position, velocity, albedo=(0, 0, 0), emissivity=(1, 0, 0))
    assert_allclose(found, (RADIUS / 7e6) ** 2 / 4 * axes[0], atol=1e-14)


@pytest.mark.parametrize("radius", [6.9e6, 1.23e7, 2.66e7])
@pytest.mark.parametrize("latitude_argument", [0.0, 1.5, 3.0, 4.5])
def test_earth_radiation_matches_a_fine_sum_over_the_surface(radius, latitude_argument):
    position, velocity, _ = point(1.4, 1.0, latitude_argument, radius)
    sun, count = np.array([0.0, 0.9175, 0.3978]), 100_000  # the June solstice
    z, longitude = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    up = np.column_stack([np.sqrt(1 - z**2) * np.cos(longitude), np.sqrt(1 - z**2) * np.sin(longitude), z])
    albedo = 0.34 - 0.10 * z + 0.29 * (1.5 * z**2 - 0.5)
    emissivity = 0.68 + 0.07 * z - 0.18 * (1.5 * z**2 - 0.5)
    ray = position - RADIUS * up
    solid_angle = (
        np.maximum(np.sum(ray * up, axis=1), 0) / np.sum(ray**2, axis=1) ** 2 * 4 * RADIUS**2 / count
    )
    expected = (albedo * np.maximum(up @ sun, 0) + emissivity / 4) * solid_angle @ ray
    assert np.linalg.norm(earth_radiation(sun, position, velocity) - expected) < 0.02 * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OncePerRevolution(1e-9), "4 or 6"),
        (lambda: PolynomialAcceleration([1.0, 2.0, 3.0]), "one row"),
        (lambda: RandomAcceleration(TimeSpline.covering(0, 10, 1)), "3, knots"),
        (lambda: TimeSpline.covering(0, 10, 0), "positive spacing"),
        (lambda: Burn(1.0, 0.0), "3 numbers"),
        (lambda: Burn([1, 0, 0], 0.0, -5.0), "cannot last"),
        (lambda: Burn([1, 0, 0], 0.0, axes="intertial"), 'Did you mean "inertial"'),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
