"""Empirical accelerations that drift with time."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.vectors import Numbers, as_float, local_axes, rotate_back, spread


class PolynomialAcceleration(AbstractForce):
    """The sum of polynomial[k] (t / time_unit)^k, where each row is radial, along and cross in m/s^2."""

    broadcasts: ClassVar[bool] = True

    polynomial: Numbers = eqx.field(converter=as_float)
    time_unit: Numbers = eqx.field(converter=as_float, default=86400.0)

    def __check_init__(self) -> None:
        if self.polynomial.shape[1:] != (3,) or len(self.polynomial) == 0:
            raise InputError(
                "polynomial takes one row of radial, along and cross for each power of time, "
                f"not shape {self.polynomial.shape}."
            )

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        total = spread(self.polynomial[-1], position)
        for row in self.polynomial[-2::-1]:
            total = total * (t / self.time_unit) + spread(row, position)
        return rotate_back(local_axes(position, velocity), total)
