"""Stochastic empirical accelerations, which absorb whatever the force model leaves out."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import rotate_back, rtn_axes
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.once_per_revolution import latitude_argument
from jaxorb.spline import TimeSpline


class RandomAcceleration(AbstractForce):
    """Radial, along-track and cross-track `components` in m/s^2.

    Four more may follow: the amplitudes of `OncePerRevolution`, with which an orbit resonates. The
    spline is one draw of a random process. A fit supplies its statistics, as a prior on the coefficients.
    """

    broadcasts: ClassVar[bool] = True

    components: TimeSpline

    def __check_init__(self) -> None:
        if (shape := self.components.coefficients.shape)[:-1] not in ((3,), (7,)):
            raise InputError(
                f"the spline's coefficients must have shape (3, knots) or (7, knots), not {shape}."
            )

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        axes, size = rtn_axes(position, velocity), self.components(t)
        if len(size) > 3:
            cosine, sine = latitude_argument(axes)
            waves = size[3::2] * cosine + size[4::2] * sine
            size = jnp.concatenate([size[:1], size[1:3] + waves])
        return rotate_back(axes, size)

    def shortest_period(self) -> Array:
        return 2 * self.components.spacing
