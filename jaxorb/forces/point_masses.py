"""Several third bodies as one force, which compiles and runs faster than one force for each."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from jaxorb._tools.vectors import Numbers, spread
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.third_body import ThirdBody
from jaxorb.parameters import parameter


class PointMasses(AbstractForce):
    """k bodies with `body_gms` (k,) at `positions(t)`, of shape (3, k, *t.shape), from the centre.

    Set `strong` where they bend the orbit as much as the Sun bends the Moon's. The solver then
    evaluates them in every Picard iteration, which allows longer segments.
    """

    broadcasts: ClassVar[bool] = True

    body_gms: Numbers = parameter("m^3/s^2", 0.1, relative=True, separate=True, entries=lambda force: ())
    positions: Callable[[Array], Array]
    strong: bool = eqx.field(static=True, default=False)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self._each(position).acceleration(t, position[:, None], velocity[:, None]).sum(axis=1)

    def potential(self, t: Array, position: Array) -> Array:
        return self._each(position).potential(t, position[:, None]).sum(axis=0)

    def approximation(self, t: Array) -> Self | None:
        return self if self.strong else None

    def _each(self, position: Array) -> ThirdBody:
        return ThirdBody(spread(self.body_gms, position), self.positions)
