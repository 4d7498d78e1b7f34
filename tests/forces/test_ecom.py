import jax
import numpy as np
import pytest
from erfa import DAU
from numpy.testing import assert_allclose

from jaxorb.errors import InputError
from jaxorb.forces.ecom import Ecom
from jaxorb.forces.shadow import Shadow


def acceleration(ecom, sun, angle):
    """On a circular orbit in the xy plane, `angle` past the x axis."""
    cos, sin = jax.numpy.cos(angle), jax.numpy.sin(angle)
    position, velocity = 26.56e6 * jax.numpy.array([cos, sin, 0]), 3874 * jax.numpy.array([-sin, cos, 0])
    return Ecom(lambda t: sun, Shadow(6378137.0), ecom).acceleration(0.0, position, velocity)


@pytest.mark.parametrize("count", [5, 7, 9])
def test_the_terms_lie_on_the_dyb_axes_and_count_from_noon(count):
    sun, u = np.array([np.cos(0.6), 0, np.sin(0.6)]), 0.9
    ecom = np.arange(1.0, 10) * (np.arange(9) < count)
    y_axis = np.cross(sun, [np.cos(u), np.sin(u), 0])
    y_axis /= np.linalg.norm(y_axis)
    d = ecom[0] + ecom[5:] @ [np.cos(2 * u), np.sin(2 * u), np.cos(4 * u), np.sin(4 * u)]
    b = ecom[2:5] @ [1, np.cos(u), np.sin(u)]
    expected = d * sun + ecom[1] * y_axis + b * np.cross(sun, y_axis)
    assert_allclose(100**2 * jax.jit(acceleration)(ecom[:count], 100 * DAU * sun, u), expected, atol=1e-4)


def test_it_stops_in_shadow_and_is_finite_where_its_axes_are_undefined():
    assert not np.any(jax.jit(acceleration)(np.ones(9), np.array([DAU, 0, 0]), np.pi))
    slope = jax.jit(jax.jacfwd(acceleration, 2))
    for sun in ([DAU, 0, 0], [0, 0, DAU]):
        assert np.isfinite(slope(np.ones(9), np.array(sun), 0.0)).all()


def test_a_wrong_count_is_refused():
    with pytest.raises(InputError, match="first 5, 7 or 9"):
        Ecom(None, None, np.ones(6))
