"""The pull of a planet on its moon's own gravity field."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import Numbers, as_float, rotate, rotate_back
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.harmonics import harmonic_gradient
from jaxorb.parameters import numbers_in, parameter


class SatelliteField(AbstractForce):
    """The relative acceleration, for the `gm` of both bodies together.

    `satellite_harmonics` (2, degree + 1, degree + 1) holds the moon's fully normalised C and S beyond its
    point mass. `rotation(t)` is the matrix from inertial axes to the moon's.
    """

    broadcasts: ClassVar[bool] = True

    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    satellite_radius: Numbers = eqx.field(converter=numbers_in("m"))
    satellite_harmonics: Numbers = eqx.field(converter=as_float)
    rotation: Callable[[Array], Array]

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        matrix = self.rotation(t)
        on_planet = harmonic_gradient(
            jnp.asarray(self.satellite_harmonics), rotate(matrix, -position) / self.satellite_radius
        )
        return -self.gm / self.satellite_radius**2 * rotate_back(matrix, on_planet)
