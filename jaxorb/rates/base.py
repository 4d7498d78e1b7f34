"""What a formulation is."""

import abc
from typing import ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxorb._tools.vectors import dot, norm
from jaxorb.forces.base import Time, Vector

Variables = Float[Array, "variable *node"]


class Perturbation(Protocol):
    """The sum of the forces, with time counted from the orbit's epoch."""

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array: ...

    def potential(self, t: Array, position: Array) -> Array: ...


class AbstractFormulation(eqx.Module):
    """A set of variables `y`, its map to position and velocity, and its rates.

    Methods are written for one point, and `t` is seconds from the orbit's epoch. A formulation is a
    pytree: `start` may return a copy that holds constants of the run, such as a base frame.
    """

    #: True if `cartesian`, `rates` and `guess` also take times of shape (n,) with `y` of shape (d, n).
    broadcasts: ClassVar[bool] = False
    #: True if `rates` calls `force.potential`, and not `force.acceleration`.
    needs_potential: ClassVar[bool] = False
    #: The variables whose rates `two_body_feedback` may change.
    fed_back: ClassVar[slice] = slice(None)

    @abc.abstractmethod
    def start(self, gm: Array, state: Float[Array, " 6"]) -> tuple[Self, Variables]:
        """The formulation for a run from the Cartesian `state` at time zero, and its first `y`."""

    @abc.abstractmethod
    def cartesian(self, gm: Array, t: Time, y: Variables) -> tuple[Vector, Vector]:
        """Position and velocity."""

    @abc.abstractmethod
    def rates(self, gm: Array, t: Time, y: Variables, force: Perturbation) -> Variables:
        """dy/dt. Calls `force` at most once, at the point that `cartesian` gives."""

    def cartesian_at(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        """Positions and velocities (3, n) for times (n,) and `y` (d, n)."""
        if self.broadcasts:
            return self.cartesian(gm, t, y)
        return jax.vmap(self.cartesian, in_axes=(None, -1, -1), out_axes=-1)(gm, t, y)

    def check(self, gm: float, state: np.ndarray) -> None:
        """Raise `InputError`, naming a set that would do, if the set is singular for this orbit."""

    def renew(self, gm: Array, t: Array, y: Array) -> Array:
        """An equivalent `y` to start the next step from, as in Encke's rectification."""
        return y

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        """The collocation solver's first guess of `y` at `t`: the unperturbed motion if that is cheap."""
        return y0

    def two_body_feedback(self, gm: Array, before: Array, after: Array, rates: Array) -> Array | None:
        """`rates`, found at `before`, with their two-body part brought up to `after`; all are (d, n).

        A Picard iteration of the collocation solver then feeds the slow variables into the fast ones at once.
        """
        return None

    def error_growth(self, gm: Array, t: Array, y: Array, horizon: Array) -> Array:
        """The factor by which an error in each variable grows along the track in `horizon` seconds."""
        position, velocity = self.cartesian(gm, t, y)
        return jnp.full_like(y, 1 + 3 * horizon * norm(velocity) / norm(position))

    def metres_per_unit(self, gm: Array, t: Array, y: Array) -> Array:
        """How far the satellite moves, within a radian of its orbit, for a unit change of each variable."""
        position, velocity = self.cartesian(gm, t, y)
        radius = norm(position)
        seconds_per_radian = radius / jnp.sqrt(jnp.maximum(dot(velocity, velocity), gm / radius))
        by_position, by_velocity = jax.jacfwd(lambda y: self.cartesian(gm, t, y))(y)
        return norm(by_position) + seconds_per_radian * norm(by_velocity)
