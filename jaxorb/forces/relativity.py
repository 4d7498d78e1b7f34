"""General relativity's leading corrections to the pull of the central body."""

from typing import ClassVar, Self

import equinox as eqx
import erfa
import numpy as np
from erfa import CMPS
from jax import Array

from jaxorb._tools.vectors import Numbers, as_float, cross, dot, norm, spread
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter

_EARTH_SPIN = 9.8e8  # m^2/s: its angular momentum over its mass


class Relativity(AbstractForce):
    """Petit and Luzum (2010), eq. 10.12, with beta = gamma = 1: by default the Schwarzschild term alone.

    `relativity` scales it: 1 for Einstein, 0 for Newton. The body's `angular_momentum` (3,), per unit
    mass, adds the Lense-Thirring term, and the `geodetic_precession` (3,) in rad/s adds de Sitter's.
    """

    broadcasts: ClassVar[bool] = True

    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    relativity: Numbers = parameter("", 1.0, default=1.0)
    angular_momentum: Numbers | None = eqx.field(default=None, kw_only=True)
    geodetic_precession: Numbers | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    def of_the_earth(gm: float, epoch: Epoch) -> "Relativity":
        """With all three terms, for the pole and the distance from the Sun at `epoch`."""
        position, velocity = ephemeris.state("Earth", "Sun", epoch).reshape(2, 3)
        rate = (
            1.5 * ephemeris.GM["Sun"] / CMPS**2 * np.cross(position, velocity) / np.linalg.norm(position) ** 3
        )
        spin = _EARTH_SPIN * erfa.pnm00b(*epoch.julian("TT"))[2]
        return Relativity(gm, angular_momentum=as_float(spin), geodetic_precession=as_float(rate))

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        r = norm(position)
        radial, along = 4 * self.gm / r - dot(velocity, velocity), 4 * dot(position, velocity)
        near = radial * position + along * velocity
        if self.angular_momentum is not None:
            spin = spread(self.angular_momentum, position)
            near += 6 * dot(position, spin) / r**2 * cross(position, velocity) + 2 * cross(velocity, spin)
        total = self.gm / (CMPS**2 * r**3) * near
        if self.geodetic_precession is not None:
            total += 2 * cross(spread(self.geodetic_precession, position), velocity)
        return self.relativity * total

    def approximation(self, t: Array) -> Self:
        return self
