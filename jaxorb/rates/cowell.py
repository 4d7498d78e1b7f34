"""Cowell's method: Newton's equation in Cartesian coordinates."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import dot, norm, spread
from jaxorb.rates.base import AbstractFormulation, Perturbation


class Cowell(AbstractFormulation):
    """Position and velocity. It is regular on every orbit, a straight fall included."""

    broadcasts: ClassVar[bool] = True
    fed_back: ClassVar[slice] = slice(3)

    def start(self, gm: Array, state: Array) -> tuple[Self, Array]:
        return self, state

    def cartesian(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        return y[:3], y[3:]

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        position, velocity = y[:3], y[3:]
        square = dot(position, position)
        central = -gm / (square * jnp.sqrt(square)) * position
        return jnp.concatenate([velocity, central + force.acceleration(t, position, velocity)])

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        """Harmonic motion, which is exact on a circle."""
        rate = jnp.sqrt(gm / norm(y0[:3]) ** 3)
        position, velocity = spread(y0[:3], t[None]), spread(y0[3:], t[None])
        sine, cosine = jnp.sin(rate * (t - t0)), jnp.cos(rate * (t - t0))
        return jnp.concatenate(
            [position * cosine + velocity * sine / rate, velocity * cosine - position * sine * rate]
        )

    def two_body_feedback(self, gm: Array, before: Array, after: Array, rates: Array) -> Array:
        return jnp.concatenate([after[3:], rates[3:]])

    def metres_per_unit(self, gm: Array, t: Array, y: Array) -> Array:
        radius = norm(y[:3])
        seconds_per_radian = radius / jnp.sqrt(jnp.maximum(dot(y[3:], y[3:]), gm / radius))
        return jnp.where(jnp.arange(6) < 3, 1.0, seconds_per_radian)
