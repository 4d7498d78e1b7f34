"""General relativity's leading correction to the pull of the central body."""

from typing import ClassVar, Self

import equinox as eqx
from erfa import CMPS
from jax import Array

from jaxorb.forces.base import AbstractForce
from jaxorb.vectors import Numbers, as_float, dot, norm


class Relativity(AbstractForce):
    """The Schwarzschild term: Petit and Luzum (2010), first line of eq. 10.12, with beta = gamma = 1.

    `relativity` scales it: 1 for Einstein, 0 for Newton.
    """

    broadcasts: ClassVar[bool] = True

    gm: Numbers = eqx.field(converter=as_float)
    relativity: Numbers = eqx.field(converter=as_float, default=1.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        r = norm(position)
        radial, along = 4 * self.gm / r - dot(velocity, velocity), 4 * dot(position, velocity)
        return self.relativity * self.gm / (CMPS**2 * r**3) * (radial * position + along * velocity)

    def stand_in(self, t: Array) -> Self:
        return self
