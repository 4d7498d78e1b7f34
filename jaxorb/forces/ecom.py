"""ECOM: CODE's empirical model of solar radiation pressure on GNSS satellites (Arnold et al. 2015, eq. 5)."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from erfa import DAU
from jax import Array

from jaxorb._tools.vectors import Numbers, cross, dot, rtn_axes, unit
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.shadow import AbstractSunlit, Shadow
from jaxorb.parameters import parameter

NAMES = ("D0", "Y0", "B0", "B1c", "B1s", "D2c", "D2s", "D4c", "D4s")
# Within this angle (rad) of a direction where an axis is undefined, its terms fade out instead of flipping.
_FADE = 0.02


class Ecom(AbstractSunlit):
    """Accelerations in m/s^2 at 1 au: the first 5, 7 or 9 of D0, Y0, B0, B1c, B1s, D2c, D2s, D4c and D4s.

    D points at the Sun, Y = D x r lies along the solar panels' axis and B = D x Y. The harmonics are of
    the angle in the orbit from local noon. Every term stops in shadow.
    """

    sun: Callable[[Array], Array]
    shadow: Shadow | None
    ecom: Numbers = parameter("m/s^2", 1e-7, entries=NAMES, default=(0.0,) * 5)

    def __check_init__(self) -> None:
        if self.ecom.shape not in ((5,), (7,), (9,)):
            raise InputError(
                f"ecom takes the first 5, 7 or 9 of {', '.join(NAMES)}, not shape {self.ecom.shape}."
            )

    @classmethod
    def on_request(cls, forces: Mapping[str, AbstractForce], value: np.ndarray | None) -> "Ecom":
        sunlit = forces.get("radiation")
        if not isinstance(sunlit, AbstractSunlit):
            raise InputError('ecom needs solar radiation pressure in the model. Use forces = "auto".')
        return cls(sunlit.sun, sunlit.shadow, np.zeros(5) if value is None else value)

    def in_sunlight(self, t: Array, position: Array, velocity: Array) -> Array:
        sun = self.sun(t)
        radial, along, _ = rtn_axes(position, velocity)
        d_axis = unit(sun - position)
        y_axis = cross(d_axis, radial)
        y_axis = y_axis * _inverse_length(dot(y_axis, y_axis))
        cosine, sine = dot(unit(sun), radial), -dot(unit(sun), along)
        scale = _inverse_length(cosine**2 + sine**2)
        cosine, sine = cosine * scale, sine * scale

        d, y, b = self.ecom[0], self.ecom[1], self.ecom[2] + self.ecom[3] * cosine + self.ecom[4] * sine
        for c, s in self.ecom[5:].reshape(-1, 2):
            cosine, sine = cosine**2 - sine**2, 2 * cosine * sine
            d = d + c * cosine + s * sine
        return (
            DAU**2
            / dot(sun - position, sun - position)
            * (d * d_axis + y * y_axis + b * cross(d_axis, y_axis))
        )

    def waves_per_revolution(self, radius: Array, negligible: Array) -> float:
        # The Y and B axes swing quickly at noon and midnight when the Sun is near the orbit's plane.
        return 16.0


def _inverse_length(square: Array) -> Array:
    return 1 / jnp.sqrt(jnp.sqrt(square**2 + _FADE**4))
