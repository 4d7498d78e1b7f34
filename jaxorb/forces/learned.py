"""An acceleration that a small neural network learns from tracking data."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.units import STATE, takes
from jaxorb._tools.vectors import Numbers, as_float, dot, norm, rotate_back, rtn_axes
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce

# Keeps the round-off of a circular orbit's radius from being magnified into an input.
_LEAST_SPREAD = 1e-3


class LearnedForce(AbstractForce):
    """Radial, along-track and cross-track accelerations, in units of `size` m/s^2, from a `network`.

    Its inputs are the direction of the position, the distance and the rate of climb, less `centre` and
    over `spread`. Time is not among them, so what it learns holds on later revolutions.
    """

    broadcasts: ClassVar[bool] = True

    network: eqx.nn.MLP
    size: Numbers = eqx.field(converter=as_float)
    centre: Numbers = eqx.field(converter=as_float)
    spread: Numbers = eqx.field(converter=as_float)

    @staticmethod
    @takes(states=STATE, size="m/s^2")
    def around(
        states: np.ndarray, size: float, width: int = 16, depth: int = 1, seed: int = 0
    ) -> "LearnedForce":
        """A force that starts at zero, with its inputs scaled to suit orbits like that of `states` (n, 6)."""
        if not (0 < size < np.inf and width > 0 and depth >= 0):
            raise InputError("a learned force needs a positive size and width, and a depth of 0 or more.")
        radius, speed = (np.linalg.norm(part, axis=1) for part in np.split(np.asarray(states), 2, axis=1))
        swing = max(float(radius.std() / radius.mean()), _LEAST_SPREAD)
        network = eqx.nn.MLP(5, 3, width, depth, jnp.tanh, dtype=jnp.float64, key=jax.random.key(seed))
        last = eqx.tree_at(
            lambda layer: [layer.weight, layer.bias], network.layers[-1], replace_fn=jnp.zeros_like
        )
        network = eqx.tree_at(lambda whole: whole.layers[-1], network, last)
        spread = [1.0, 1.0, 1.0, swing * radius.mean(), swing * speed.mean()]
        return LearnedForce(network, size, [0.0, 0.0, 0.0, radius.mean(), 0.0], spread)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        axes = rtn_axes(position, velocity)
        inputs = jnp.stack([*axes[0], norm(position), dot(axes[0], velocity)], axis=-1)
        outputs = jnp.vectorize(self.network, signature="(i)->(o)")((inputs - self.centre) / self.spread)
        return self.size * rotate_back(axes, jnp.moveaxis(outputs, -1, 0))
