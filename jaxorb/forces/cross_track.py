"""A constant empirical acceleration across the orbit's plane."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, rtn_axes
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter


class CrossTrack(AbstractForce):
    """`cross` m/s^2 along the angular momentum, as from sunlight on panels that keep square to the orbit."""

    broadcasts: ClassVar[bool] = True

    cross: Numbers = parameter("m/s^2", 1e-6, default=0.0)

    @classmethod
    def on_request(cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None) -> "CrossTrack":
        return cls()

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.cross * rtn_axes(position, velocity)[2]

    def approximation(self, t: Array) -> "CrossTrack":
        return self
