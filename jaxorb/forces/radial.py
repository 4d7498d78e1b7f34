"""A constant empirical acceleration along the radius."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, unit
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter


class Radial(AbstractForce):
    """`radial` m/s^2 away from the centre, as from the Earth's radiation or an antenna's thrust."""

    broadcasts: ClassVar[bool] = True

    radial: Numbers = parameter("m/s^2", 1e-6, default=0.0)

    @classmethod
    def on_request(cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None) -> "Radial":
        return cls()

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.radial * unit(position)

    def approximation(self, t: Array) -> "Radial":
        return self
