"""Bodies that an orbit may pass close to, or hit."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, norm, spread
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.forces.third_body import tidal_pull
from jaxorb.parameters import parameter


class Perturbers(AbstractForce):
    """The bodies `names`, with `body_gms` (k,), less their pull on the centre.

    `positions(t)` has the shape (3, body, *t.shape), and `columns` picks theirs from it. A run ends where
    it comes within one of their `radii`, if those are given. The one named "Earth" also has the `oblateness`.
    """

    broadcasts: ClassVar[bool] = True
    # Decades from the epoch, a time is rounded to 1e-7 s, in which a planet moves by millimetres.
    rounding: ClassVar[float] = 3e-8

    body_gms: Numbers = parameter(
        "m^3/s^2", 0.1, relative=True, separate=True, entries=lambda force: list(map(str.lower, force.names))
    )
    positions: Callable[[Array], Array]
    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    radii: tuple[float, ...] = eqx.field(static=True, default=())
    oblateness: J2 | None = None
    #: The period in seconds of the quickest harmonic that matters in their pull on the centre.
    period: float = eqx.field(static=True, default=np.inf)

    def bodies(self, t: Array) -> Array:
        """Their positions (3, k, *t.shape)."""
        every = self.positions(t)
        return every if self.columns == tuple(range(every.shape[1])) else every[:, np.array(self.columns)]

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        bodies = self.bodies(t)
        pulls = tidal_pull(spread(self.body_gms, position), bodies, position[:, None])
        # Written out, since XLA hands a reduction this small to a slow threaded library.
        total = sum((pulls[:, k] for k in range(1, len(self.names))), pulls[:, 0])
        if self.oblateness is None:
            return total
        earth = bodies[:, self.names.index("Earth")]
        return total + self.oblateness.acceleration(t, position - earth, velocity)

    def shortest_period(self) -> float:
        return self.period

    def clearances(self, t: Array, position: Array) -> dict[str, Array]:
        if not self.radii:
            return {}
        distances = norm(jnp.asarray(position)[:, None] - self.bodies(t))
        return {name: distances[k] - self.radii[k] for k, name in enumerate(self.names)}
