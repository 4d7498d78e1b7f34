"""The sum of a model's forces."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxorb.forces.base import AbstractForce


class ForceSum(eqx.Module):
    """Forces added up. Time counts from the orbit's epoch, which is `offset` seconds after the model's."""

    forces: tuple[AbstractForce, ...]
    offset: Array

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        terms = (force.acceleration(t + self.offset, position, velocity) for force in self.forces)
        return sum(terms, jnp.zeros_like(position))

    def potential(self, t: Array, position: Array) -> Array:
        terms = (force.potential(t + self.offset, position) for force in self.forces)
        return sum(terms, jnp.zeros_like(position[0]))

    def across_segment(self, t: Array, position: Array, velocity: Array) -> Array:
        terms = (force.across_segment(t + self.offset, position, velocity) for force in self.forces)
        return sum(terms, jnp.zeros_like(position))

    def clearances(self, t: Array, position: Array) -> dict[str, Array]:
        found = (force.clearances(t + self.offset, position) for force in self.forces)
        return {name: height for own in found for name, height in own.items()}

    def breakpoints(self) -> Array:
        """Times of all jumps, in no order."""
        return jnp.concatenate([jnp.zeros(0), *(force.breakpoints() for force in self.forces)]) - self.offset
