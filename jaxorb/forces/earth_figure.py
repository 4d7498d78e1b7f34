"""Two small effects of the Earth's shape that the Moon's orbit amplifies."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxorb._tools.table import Table
from jaxorb._tools.vectors import Numbers, dot, norm
from jaxorb.environment.ephemeris import GM
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.parameters import numbers_in, parameter

_J3 = -2.53241e-6  # DE440's


class EarthFigure(AbstractForce):
    """J3, which moves the Moon by 0.4 m, and the Sun's pull on the bulge, which moves it by 7 cm.

    Both keep nearly one direction for a month, and so pump the eccentricity. `sun(t)` begins with the
    Sun's position from the Earth.
    """

    broadcasts: ClassVar[bool] = True

    j2: Numbers = parameter("", 1e-5)
    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    radius: Numbers = eqx.field(converter=numbers_in("m"))
    pole: Table
    sun: Callable[[Array], Array]

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        pole, distance = self.pole(t), norm(position)
        sine = dot(pole, position) / distance
        shape = (35 * sine**3 - 15 * sine) * position / distance - (15 * sine**2 - 3) * pole
        # The Earth recoils from its bulge's pull on the Sun, and the Moon does not.
        recoil = J2(self.j2, GM["Sun"], self.radius, self.pole).acceleration(t, self.sun(t)[:3], velocity)
        return self.gm * _J3 * self.radius**3 / (2 * distance**5) * shape + recoil
