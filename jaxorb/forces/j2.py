"""The central body's oblateness alone."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.table import Table
from jaxorb._tools.vectors import Numbers, dot, spread
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in, parameter


class J2(AbstractForce):
    """The potential -(gm / r) j2 (radius / r)^2 P2(sin latitude).

    `pole` is the axis of symmetry: a unit vector, a table of one over time, or None for the z axis.
    """

    broadcasts: ClassVar[bool] = True

    j2: Numbers = parameter("", 1e-5)
    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    radius: Numbers = eqx.field(converter=numbers_in("m"))
    pole: Array | Table | None = None

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        pole = self._pole(t, position)
        inverse_square, height = 1 / dot(position, position), dot(pole, position)
        size = -1.5 * self.j2 * self.gm * self.radius**2 * inverse_square**2 * jnp.sqrt(inverse_square)
        return size * ((1 - 5 * height**2 * inverse_square) * position + 2 * height * pole)

    def potential(self, t: Array, position: Array) -> Array:
        square, height = dot(position, position), dot(self._pole(t, position), position)
        return -0.5 * self.j2 * self.gm * self.radius**2 * (3 * height**2 / square - 1) / square**1.5

    def approximation(self, t: Array) -> "J2":
        return J2(self.j2, self.gm, self.radius, self.pole(t)) if isinstance(self.pole, Table) else self

    def _pole(self, t: Array, position: Array) -> Array:
        if isinstance(self.pole, Table):
            return self.pole(t)
        return spread(jnp.asarray(np.eye(3)[2] if self.pole is None else self.pole), position)
