"""Degree-2 tides with a constant time lag (Mignard 1979), raised on the planet or in its satellite.

The Love number k2 is the bulge's potential at the surface over the potential that raises it. The bulge is
the one raised a time lag earlier and carried along by the spin s. On a circular equatorial orbit it leads
by the angle lag (s - n), and the quality factor is Q = 1 / (2 lag |s - n|).

In the forces here `gm` is that of both bodies together, `mass_ratio` is satellite over planet, and the
acceleration is the relative one, recoil included.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import Numbers, as_float, cross, dot, norm, rtn_axes, spread, unit
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in, parameter


class PlanetTide(AbstractForce):
    """The tide that the satellite raises on a planet of `radius` m, lagging by `tidal_lag` seconds.

    The planet turns at `spin_rate` rad/s about `pole`, a function of time; without one, about z.
    """

    broadcasts: ClassVar[bool] = True

    k2: Numbers = parameter("", 0.3)
    tidal_lag: Numbers = parameter("s", 1e3)
    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    mass_ratio: Numbers = eqx.field(converter=numbers_in(""))
    radius: Numbers = eqx.field(converter=numbers_in("m"))
    spin_rate: Numbers = eqx.field(converter=as_float)
    pole: Callable[[Array], Array] | None = None

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        pole = spread(jnp.array([0.0, 0.0, 1.0]) if self.pole is None else self.pole(t), position)
        strength = self.k2 * self.gm * self.mass_ratio * self.radius**5
        return _pull_of_bulge(strength, self.tidal_lag, self.spin_rate * pole, position, velocity)

    def approximation(self, t: Array) -> Self | None:
        return self if self.pole is None else None


class NodalTide(AbstractForce):
    """`nodal_tide` m/s^2 along the track, times the cosine of the longitude of the moon's node.

    The node sets the tilt of the orbit to the equator, and so the shares of the diurnal and semidiurnal
    tides. If their lags differ, this is what one lag for both leaves out. It has no mean effect.
    """

    broadcasts: ClassVar[bool] = True

    node: Numbers = eqx.field(converter=numbers_in("rad"))
    node_rate: Numbers = eqx.field(converter=numbers_in("rad/s"))
    nodal_tide: Numbers = parameter("m/s^2", 1e-15, default=0.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.nodal_tide * jnp.cos(self.node + self.node_rate * t) * rtn_axes(position, velocity)[1]


class AbstractSatelliteTide(AbstractForce):
    """The tide that the planet raises in the satellite, whose lag is 1 / (n Q) seconds."""

    broadcasts: ClassVar[bool] = True

    satellite_k2: Numbers = parameter("", 0.3)
    satellite_lag: Numbers = parameter("s", 1e5)
    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    mass_ratio: Numbers = eqx.field(converter=numbers_in(""))
    satellite_radius: Numbers = eqx.field(converter=numbers_in("m"))

    @property
    def strength(self) -> Array:
        return self.satellite_k2 * self.gm / self.mass_ratio * self.satellite_radius**5

    def approximation(self, t: Array) -> Self:
        return self


class RadialSatelliteTide(AbstractSatelliteTide):
    """The lagged radial term alone (Burns 1976, section IV). It damps e at constant angular momentum."""

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        damping = 9 * self.strength * self.satellite_lag / dot(position, position) ** 5
        return -damping * dot(position, velocity) * position


class SatelliteTide(AbstractSatelliteTide):
    """The whole tide, which damps e 7/3 as fast as its radial term.

    The satellite turns about the orbit's normal at `spin_over_mean_motion` times the mean motion.
    """

    spin_over_mean_motion: Numbers = eqx.field(converter=numbers_in(""), default=1.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        mean_motion = jnp.sqrt(self.gm * (2 / norm(position) - dot(velocity, velocity) / self.gm) ** 3)
        spin = self.spin_over_mean_motion * mean_motion * unit(cross(position, velocity))
        return _pull_of_bulge(self.strength, self.satellite_lag, spin, position, velocity)


def _pull_of_bulge(strength: Array, lag: Array, spin: Array, position: Array, velocity: Array) -> Array:
    square = dot(position, position)
    drift = 2 * dot(position, velocity) / square * position + cross(position, spin) + velocity
    return -3 * strength / square**4 * (position + lag * drift)
