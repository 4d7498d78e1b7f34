"""Empirical accelerations that drift with time."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxorb._tools.vectors import RTN_AXES, Numbers, rotate_back, rtn_axes, spread
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in, parameter


def _terms(force: "PolynomialAcceleration") -> list[str]:
    return [f"{axis}_{power}" for power in range(len(force.polynomial)) for axis in RTN_AXES]


class PolynomialAcceleration(AbstractForce):
    """The sum of polynomial[k] (t / time_unit)^k, where each row is radial, along and cross in m/s^2."""

    broadcasts: ClassVar[bool] = True

    polynomial: Numbers = parameter("m/s^2", 1e-5, entries=_terms)
    time_unit: Numbers = eqx.field(converter=numbers_in("s"), default=86400.0)

    def __check_init__(self) -> None:
        if self.polynomial.shape[1:] != (3,) or len(self.polynomial) == 0:
            raise InputError(
                "polynomial takes one row of radial, along and cross for each power of time, "
                f"not shape {self.polynomial.shape}."
            )

    @classmethod
    def on_request(
        cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None
    ) -> "PolynomialAcceleration":
        if value is not None and value.size % 3:
            raise InputError("polynomial takes three numbers (radial, along, cross) for each power of time.")
        return cls(np.zeros((2, 3)) if value is None else value.reshape(-1, 3))

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        total = spread(self.polynomial[-1], position)
        for row in self.polynomial[-2::-1]:
            total = total * (t / self.time_unit) + spread(row, position)
        return rotate_back(rtn_axes(position, velocity), total)
