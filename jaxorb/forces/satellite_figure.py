"""The mean effect of a moon's own shape on its orbit."""

from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from jaxorb._tools.vectors import Numbers, as_float, dot
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.parameters import numbers_in, parameter

NAMES = ("radial", "flattening")


class SatelliteFigure(AbstractForce):
    """An extra attraction of figure[0] gm R^2 / r^4, and a J2 of figure[1] about a fixed `pole`.

    R is the `satellite_radius`. The two terms turn the apse and the node, so when estimated they take up
    every small steady turning that the model lacks, and are not the moon's true moments of inertia.
    """

    broadcasts: ClassVar[bool] = True

    figure: Numbers = parameter("", 1e-3, entries=NAMES)
    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    satellite_radius: Numbers = eqx.field(converter=numbers_in("m"))
    pole: Numbers = eqx.field(converter=as_float)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        radial = -self._strength * position / dot(position, position) ** 2.5
        return radial + self._flattening.acceleration(t, position, velocity)

    def potential(self, t: Array, position: Array) -> Array:
        return self._strength / (3 * dot(position, position) ** 1.5) + self._flattening.potential(t, position)

    def approximation(self, t: Array) -> Self:
        return self

    @property
    def _strength(self) -> Array:
        return self.figure[0] * self.gm * self.satellite_radius**2

    @property
    def _flattening(self) -> J2:
        return J2(self.figure[1], self.gm, self.satellite_radius, self.pole)
