"""Earth radiation pressure: albedo and infrared."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from erfa import DAU
from jax import Array

from jaxorb._tools.vectors import (
    Numbers,
    dot,
    rotate,
    rotate_back,
    rtn_axes,
    safe_sqrt,
    spread,
    stored,
    unit,
)
from jaxorb.environment.atmosphere import EQUATORIAL_RADIUS
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.mass import MassChange, mass_at
from jaxorb.parameters import numbers_in, parameter

_SINE_OF_OBLIQUITY = 0.3978
# The terminator is blurred over this angle (rad), so that no patch puts a kink in the force.
_TWILIGHT = 0.05


def _patches(rings: int = 4, spokes: int = 8) -> tuple[np.ndarray, ...]:
    """The cosine and sine of the satellite's zenith angle, and a weight, for each ring (ring, 1) of patches.

    Then the cosine and sine of each patch's azimuth (ring, spoke).
    """
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    cosine = (nodes[:, None] + 1) / 2
    azimuth = 2 * np.pi * (np.arange(spokes) + np.arange(rings)[:, None] / 2) / spokes
    weight = cosine * weights[:, None] / spokes
    return cosine, np.sqrt(1 - cosine**2), weight, np.cos(azimuth), np.sin(azimuth)


def _total(patches: Array) -> Array:
    """The sum over rings and spokes. Written out, since XLA's library is slow to sum its derivative."""
    return reduce(add, stored(reduce(add, patches)))


_PATCHES = _patches()


class EarthRadiation(AbstractForce):
    """A sphere over a diffusely shining Earth (Knocke, Ries and Tapley 1988), summed over 32 patches.

    `albedo` and `emissivity` each hold a mean, a seasonal term of degree 1 in the sine of latitude (its
    value at the December solstice) and a term of degree 2. `sun(t)` is the Sun's geocentric position,
    and `pressure` the solar radiation pressure at 1 au.
    """

    broadcasts: ClassVar[bool] = True

    cr: Numbers = parameter("", 10.0)
    area: Numbers = parameter("m^2", 1.0, relative=True)
    mass: Numbers = parameter("kg", 1.0, relative=True)
    sun: Callable[[Array], Array]
    albedo: Numbers = eqx.field(converter=numbers_in(""), default=(0.34, 0.10, 0.29))
    emissivity: Numbers = eqx.field(converter=numbers_in(""), default=(0.68, -0.07, -0.18))
    pressure: Numbers = eqx.field(converter=numbers_in("Pa"), default=4.56e-6)
    mass_change: MassChange | None = None

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        cos_zenith, sin_zenith, weight, cos_azimuth, sin_azimuth = (
            spread(jnp.asarray(x), position[None]) for x in _PATCHES
        )
        sun, axes = self.sun(t), rtn_axes(position, velocity)
        size = EQUATORIAL_RADIUS / dot(position, axes[0])

        # The angle of each ring from the satellite's nadir, and the radial and level parts of its vertical.
        sin_nadir = size * sin_zenith
        cos_nadir = safe_sqrt(1 - sin_nadir**2)
        radial = cos_zenith * cos_nadir + sin_zenith * sin_nadir
        level = sin_zenith * cos_nadir - cos_zenith * sin_nadir

        def upward(rtn: Array) -> Array:
            """The part of a vector on the RTN axes that lies along each patch's vertical."""
            return radial * rtn[0] + level * (cos_azimuth * rtn[1] + sin_azimuth * rtn[2])

        to_sun, sin_latitude = unit(sun), upward(axes[:, 2])
        zones = 1.0, -to_sun[2] / _SINE_OF_OBLIQUITY * sin_latitude, 1.5 * sin_latitude**2 - 0.5
        albedo, emissivity = (sum(x[k] * zones[k] for k in range(3)) for x in (self.albedo, self.emissivity))
        sun_height = upward(rotate(axes, to_sun))
        daylight = (sun_height + jnp.sqrt(sun_height**2 + _TWILIGHT**2)) / 2

        # The weights are shares of the disc's projected solid angle, hence the division by the cosine.
        share = stored(weight / jnp.maximum(cos_nadir, 1e-3) * (albedo * daylight + emissivity / 4))
        ray = cos_nadir, -sin_nadir * cos_azimuth, -sin_nadir * sin_azimuth
        mass = mass_at(t, self.mass, self.mass_change)
        strength = self.cr * self.area / mass * self.pressure * DAU**2 / dot(sun, sun) * size**2
        return strength * rotate_back(axes, jnp.stack([_total(share * part) for part in ray]))
