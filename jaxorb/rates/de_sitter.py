"""Ideal elements with de Sitter's variables for the frame, which Deprit (1975) names without their rates."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb.rates.attitude import AbstractAttitude


class DeSitter(AbstractAttitude):
    """[sin I cos h, sin I sin h, h + sigma]. Singular once the plane has turned by 90 degrees."""

    first_attitude: ClassVar[tuple[float, ...]] = (0.0, 0.0, 0.0)

    def axes(self, attitude: Array) -> Array:
        k1, k2, longitude = attitude
        upright = jnp.sqrt(1 - k1**2 - k2**2)
        mixed = k1 * k2 / (1 + upright)
        first = jnp.stack([1 - k2**2 / (1 + upright), mixed, -k2])
        second = jnp.stack([mixed, 1 - k1**2 / (1 + upright), k1])
        sine, cosine = jnp.sin(longitude), jnp.cos(longitude)
        normal = jnp.stack([k2, -k1, upright])
        return jnp.stack([cosine * first + sine * second, cosine * second - sine * first, normal])

    def turning(self, attitude: Array, about_x: Array, about_y: Array) -> Array:
        k1, k2, longitude = attitude
        sine, cosine = jnp.sin(longitude), jnp.cos(longitude)
        first, second = about_x * cosine - about_y * sine, about_x * sine + about_y * cosine
        scale = 1 / (1 + jnp.sqrt(1 - k1**2 - k2**2))
        along = scale * (k1 * first + k2 * second)
        return jnp.stack([first - along * k1, second - along * k2, scale * (k1 * second - k2 * first)])
