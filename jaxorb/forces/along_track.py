"""A constant empirical acceleration along the track."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, rtn_axes
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter


class AlongTrack(AbstractForce):
    """`along` m/s^2 in the orbit's plane, square to the radius. Positive raises the orbit."""

    broadcasts: ClassVar[bool] = True

    along: Numbers = parameter("m/s^2", 1e-6, default=0.0)

    @classmethod
    def on_request(cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None) -> "AlongTrack":
        return cls()

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.along * rtn_axes(position, velocity)[1]

    def approximation(self, t: Array) -> "AlongTrack":
        return self
