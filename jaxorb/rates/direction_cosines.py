"""Ideal elements with the frame's nine direction cosines (Deprit 1975, equations 18 to 20)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb.rates.attitude import AbstractAttitude


class DirectionCosines(AbstractAttitude):
    """Regular at every attitude. The axes stay orthonormal only as well as they are integrated."""

    first_attitude: ClassVar[tuple[float, ...]] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

    def axes(self, attitude: Array) -> Array:
        return attitude.reshape(3, 3, *attitude.shape[1:])

    def turning(self, attitude: Array, about_x: Array, about_y: Array) -> Array:
        x, y, normal = self.axes(attitude)
        return jnp.concatenate([-about_y * normal, about_x * normal, about_y * x - about_x * y])
