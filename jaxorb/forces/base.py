"""What a force is, and what it may tell the solver about itself."""

import abc
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxorb.errors import InputError
from jaxorb.parameters import AbstractParametrised, Entry

#: One point, or the nodes of a segment along the last axis.
Time = Float[Array, "*node"]
Vector = Float[Array, "3 *node"]


class AbstractForce(AbstractParametrised):
    """A perturbing acceleration. Its array fields are its parameters; `parameter` declares their units.

    Only `acceleration` is required. Times are seconds from the model's epoch; vectors are in SI units
    on inertial (GCRF) axes, relative to the central body.
    """

    #: True if the methods also take times of shape (n,) with vectors of shape (3, n). That is faster
    #: than being mapped over the solver's nodes.
    broadcasts: ClassVar[bool] = False
    #: True if `waves_per_revolution` and `shortest_period` bound all the force's detail, so that the
    #: solver need not judge it by its spectrum.
    band_limited: ClassVar[bool] = False
    #: The share of the acceleration that may be rounding error, which no shorter segment would smooth.
    rounding: ClassVar[float] = 0.0
    #: True if the force acts only between its first and last `breakpoints`, and is continuous at them all.
    ramped: ClassVar[bool] = False

    @classmethod
    def on_request(
        cls, forces: Mapping[str, "AbstractForce"], value: np.ndarray | None
    ) -> "AbstractForce | None":
        """The force that joins `forces` when a fit's settings name its first declared parameter.

        `value` is the one that the settings give to that parameter, if they give one.
        """
        return None

    @classmethod
    def named_entry(cls, name: str) -> Entry | None:
        """Where a number with a name of its own, such as "c22", lies in the force's fields."""
        return None

    @abc.abstractmethod
    def acceleration(self, t: Time, position: Vector, velocity: Vector) -> Vector:
        """The acceleration in m/s^2, without the central body's point mass."""

    def potential(self, t: Time, position: Vector) -> Float[Array, "*node"]:
        """The disturbing function, whose gradient is the acceleration. Lagrange's equations need it."""
        raise InputError(
            f"{type(self).__name__} has no disturbing function, which this formulation needs. "
            'Use "gauss", "ideal" or "cowell".'
        )

    def across_segment(self, t: Time, position: Vector, velocity: Vector) -> Vector:
        """The acceleration (3, n) at the n Gauss-Legendre nodes of one segment."""
        if self.broadcasts:
            return self.acceleration(t, position, velocity)
        return jax.vmap(self.acceleration, in_axes=-1, out_axes=-1)(t, position, velocity)

    def approximation(self, t: Array) -> "AbstractForce | None":
        """An approximate force model near time `t`, which the solver uses in every Picard iteration.

        The force itself is then evaluated only a few times a segment. A cheap force returns itself.
        The host driver's iteration serves every model, so it takes an approximation only if it is a `J2`.
        """
        return None

    def breakpoints(self) -> Array:
        """Times at which the force jumps. Segments end there."""
        return jnp.zeros(0)

    def waves_per_revolution(self, radius: Array, negligible: Array) -> Array | float:
        """The finest detail along a circle of `radius`, leaving out terms under `negligible` m/s^2."""
        return 0.0

    @property
    def most_waves(self) -> int:
        """A bound on `waves_per_revolution` that is known under `jit`. It sets the nodes in a segment."""
        return 0

    def sudden_change(self, t: Array, position: Array, velocity: Array, periapsis: Array) -> Array | float:
        """The size in m/s^2 of any jump on this revolution that is not among the `breakpoints`."""
        return 0.0

    def shortest_period(self) -> Array | float:
        """The period in seconds of the force's quickest change with time."""
        return jnp.inf

    def lowest_radius(self) -> Array | float:
        """The distance from the centre below which the satellite counts as having come down."""
        return 0.0

    def clearances(self, t: Time, position: Vector) -> dict[str, Array]:
        """The height above each other body that the satellite can hit, by name."""
        return {}
