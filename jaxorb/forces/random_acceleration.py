"""Small accelerations that wander with time, and stand for whatever the model leaves out."""

from typing import ClassVar

from jax import Array

from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.spline import TimeSpline
from jaxorb.vectors import local_axes, rotate_back


class RandomAcceleration(AbstractForce):
    """Radial, along-track and cross-track `components` in m/s^2.

    The spline is one draw of a random process. A fit supplies its statistics, as a prior on the coefficients.
    """

    broadcasts: ClassVar[bool] = True

    components: TimeSpline

    def __check_init__(self) -> None:
        if (shape := self.components.coefficients.shape)[:-1] != (3,):
            raise InputError(f"the spline's coefficients must have shape (3, knots), not {shape}.")

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return rotate_back(local_axes(position, velocity), self.components(t))

    def shortest_period(self) -> Array:
        return 2 * self.components.spacing
