"""A constant empirical acceleration along the track."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxorb.forces.base import AbstractForce
from jaxorb.vectors import Numbers, as_float, local_axes


class AlongTrack(AbstractForce):
    """`along` m/s^2 in the orbit's plane, square to the radius. Positive raises the orbit."""

    broadcasts: ClassVar[bool] = True

    along: Numbers = eqx.field(converter=as_float, default=0.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.along * local_axes(position, velocity)[1]

    def stand_in(self, t: Array) -> "AlongTrack":
        return self
