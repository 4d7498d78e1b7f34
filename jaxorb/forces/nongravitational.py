"""The Yarkovsky effect and a comet's outgassing, in the form of Marsden, Sekanina and Yeomans (1973)."""

from typing import ClassVar

import equinox as eqx
from erfa import DAU
from jax import Array

from jaxorb._tools.vectors import Numbers, norm, rtn_axes
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in, parameter

#: The constants alpha, r0 in m, m, n and k of g(r) = alpha (r / r0)^-m (1 + (r / r0)^n)^-k, which is 1 at
#: 1 au. "comet" is their equation 5, for the sublimation of water ice.
LAWS = {
    "inverse-square": (1.0, DAU, 2.0, 0.0, 0.0),
    "comet": (0.1112620426, 2.808 * DAU, 2.15, 5.093, 4.6142),
}


class Nongravitational(AbstractForce):
    """g(r) times `a1` away from the Sun, `a2` along the track and `a3` along the orbit's normal.

    `law` holds the constants of g, as in `LAWS`. 1 au/d^2 is 20.04 m/s^2.
    """

    broadcasts: ClassVar[bool] = True

    a1: Numbers = parameter("m/s^2", 1e-6, default=0.0)
    a2: Numbers = parameter("m/s^2", 1e-7, default=0.0)
    a3: Numbers = parameter("m/s^2", 1e-7, default=0.0)
    law: Numbers = eqx.field(converter=numbers_in(""), default=LAWS["inverse-square"])

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        alpha, r0, m, n, k = self.law
        (radial, along, normal), ratio = rtn_axes(position, velocity), norm(position) / r0
        return (
            alpha * ratio**-m * (1 + ratio**n) ** -k * (self.a1 * radial + self.a2 * along + self.a3 * normal)
        )
