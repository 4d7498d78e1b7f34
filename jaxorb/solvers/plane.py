"""The tangent plane: forces at the nodes of a segment, to first order in the state there."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb.forces.base import AbstractForce


class Plane(AbstractForce):
    """`value` (3, node) at `state` (6, node), with `slopes` (by, of, node). Without slopes it is level."""

    broadcasts: ClassVar[bool] = True

    state: Array
    value: Array
    slopes: Array | None

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        if self.slopes is None:
            return self.value
        return self.value + apply(self.slopes, jnp.concatenate([position, velocity]) - self.state)


def tangent_plane(acceleration: Callable[[Array, Array], Array], state: Array) -> Plane:
    """Of `acceleration(position, velocity)`. One that does not read the velocity pays nothing for it."""
    acceleration = jax.jit(acceleration, inline=True)  # so that it is traced once
    value, by_position = by_node(lambda position: acceleration(position, state[3:]), state[:3])
    _, by_velocity = by_node(lambda velocity: acceleration(state[:3], velocity), state[3:])
    return Plane(state, value, jnp.concatenate([by_position, by_velocity]))


def by_node(function: Callable[[Array], Array], values: Array) -> tuple[Array, Array]:
    """The result and the Jacobian (by variable, of result, node) of a function that acts node by node."""

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (values,), (jnp.broadcast_to(axis[:, None], values.shape),))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(values)))  # type: ignore[arg-type]


def apply(jacobian: Array, change: Array) -> Array:
    """`jacobian` (by variable, of result, node) times `change` (variable, node), at each node."""
    # Written out, since XLA hands a reduction this small to a slow threaded library.
    return sum((jacobian[k] * change[k] for k in range(1, len(change))), jacobian[0] * change[0])
