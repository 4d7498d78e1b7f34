"""Empirical accelerations that repeat once a revolution."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, rtn_axes
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter

# The sine of the inclination (1.7 degrees) under which the node is too ill-defined to count from.
_EQUATORIAL = 0.03
_WAVES = tuple(f"{axis}_{wave}" for axis in ("along", "cross", "radial") for wave in ("cos", "sin"))


class OncePerRevolution(AbstractForce):
    """C cos u + S sin u in m/s^2, where u is the argument of latitude.

    `once_per_rev` is [along C, along S, cross C, cross S], optionally followed by [radial C, radial S],
    which tracking can hardly tell from the along-track pair. Near the equator, u counts from the x axis.
    """

    broadcasts: ClassVar[bool] = True

    once_per_rev: Numbers = parameter("m/s^2", 1e-7, entries=_WAVES, default=(0.0,) * 4)

    def __check_init__(self) -> None:
        if self.once_per_rev.shape not in ((4,), (6,)):
            raise InputError(f"once_per_rev takes 4 or 6 numbers, not shape {self.once_per_rev.shape}.")

    @classmethod
    def on_request(cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None) -> "OncePerRevolution":
        return cls() if value is None else cls(value)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        radial, along, cross = axes = rtn_axes(position, velocity)
        cosine, sine = latitude_argument(axes)
        pairs = zip(self.once_per_rev.reshape(-1, 2), (along, cross, radial), strict=False)
        return sum(((c * cosine + s * sine) * axis for (c, s), axis in pairs), jnp.zeros_like(position))


def latitude_argument(axes: Array) -> tuple[Array, Array]:
    """The cosine and sine of u, from the radial, along-track and cross-track `axes`."""
    radial, along, _ = axes
    inclined = radial[2] ** 2 + along[2] ** 2 > _EQUATORIAL**2
    cosine, sine = jnp.where(inclined, along[2], radial[0]), jnp.where(inclined, radial[2], -along[0])
    length = jnp.sqrt(cosine**2 + sine**2)
    return cosine / length, sine / length
