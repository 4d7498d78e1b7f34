"""A formulation joined to a set of forces: the differential equation that a solver integrates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxorb.forces.base import AbstractForce
from jaxorb.forces.total import ForceSum
from jaxorb.rates.base import AbstractFormulation


class _Given:
    """Forces as a formulation sees them, when their acceleration comes from elsewhere."""

    def __init__(self, acceleration: Callable[[Array, Array, Array], Array], forces: ForceSum):
        self.acceleration, self.potential = acceleration, forces.potential


class Dynamics(eqx.Module):
    """dy/dt for one satellite; call it as a diffrax vector field.

    `formulation` is the one that its own `start` returned. Below `lowest_radius` the satellite is down.
    """

    formulation: AbstractFormulation
    gm: Array
    forces: ForceSum
    lowest_radius: Array

    def __call__(self, t: Any, y: Array, args: Any = None) -> Array:
        return self.formulation.rates(self.gm, jnp.asarray(t), y, self.forces)

    def cartesian(self, t: Array, y: Array) -> tuple[Array, Array]:
        return self.formulation.cartesian(self.gm, t, y)

    def cartesian_at_nodes(self, t: Array, y: Array) -> tuple[Array, Array]:
        return self.formulation.cartesian_at(self.gm, t, y)

    def rates_at_nodes(self, t: Array, y: Array) -> Array:
        """Rates (d, n) at the nodes of one segment."""
        formulation, forces = self.formulation, self.forces
        if formulation.needs_potential:
            return jax.vmap(self, in_axes=-1, out_axes=-1)(t, y)
        if formulation.broadcasts:
            return formulation.rates(self.gm, t, y, _Given(forces.across_segment, forces))

        def at_one_node(t: Array, y: Array, acceleration: Array) -> Array:
            return formulation.rates(self.gm, t, y, _Given(lambda *_: acceleration, forces))

        acceleration = forces.across_segment(t, *self.cartesian_at_nodes(t, y))
        return jax.vmap(at_one_node, in_axes=-1, out_axes=-1)(t, y, acceleration)

    def with_forces(self, *forces: AbstractForce) -> "Dynamics":
        return Dynamics(self.formulation, self.gm, ForceSum(forces, self.forces.offset), self.lowest_radius)
