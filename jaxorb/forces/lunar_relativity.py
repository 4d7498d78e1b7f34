"""General relativity in the motion of the Moon about the Earth, with the Sun as the third body."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from erfa import CMPS, ELB, ELG
from jax import Array

from jaxorb._tools.vectors import Numbers, dot
from jaxorb.environment.ephemeris import GM
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in, parameter

#: The mean of the Earth's kinetic and potential energy over c^2, which the rate of TDB leaves out.
L_C = (ELB - ELG) / (1 - ELG)
_EARTH, _MOON = 0, 1


class LunarRelativity(AbstractForce):
    """For the Moon's barycentric position less the Earth's, as in JPL's ephemerides, but against TT.

    `relativity` scales the terms of Einstein, Infeld and Hoffmann. `gm` is that of the Earth and the Moon
    together, `mass_ratio` is Moon over Earth, and `sun(t)` is the Sun's state (6,) from the Earth.
    """

    broadcasts: ClassVar[bool] = True

    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    mass_ratio: Numbers = eqx.field(converter=numbers_in(""))
    sun: Callable[[Array], Array]
    relativity: Numbers = parameter("", 1.0, default=1.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        sun, earth_gm, nodes = self.sun(t), self.gm / (1 + self.mass_ratio), (1,) * (position.ndim - 1)
        # The Sun's own 13 m/s about the barycentre would move the Moon by millimetres.
        r = jnp.stack([0 * position, position, sun[:3]], axis=1)
        v = jnp.stack([-sun[3:], velocity - sun[3:], 0 * velocity], axis=1)
        gms = jnp.array([earth_gm, self.gm - earth_gm, GM["Sun"]]).reshape(3, *nodes)

        # Below, the axes are component, body i, and the body j that acts on it.
        toward, own, other = r[:, None] - r[:, :, None], v[:, :, None], v[:, None]
        same = jnp.eye(3).reshape(3, 3, *nodes)
        inverse = (1 - same) / jnp.sqrt(dot(toward, toward) + same)
        strength = gms * inverse**3
        potential, pull = jnp.sum(gms * inverse, axis=1), jnp.sum(strength * toward, axis=2)

        # Folkner et al. (2014), eq. 27, with beta = gamma = 1.
        radial = (
            dot(own, own) + 2 * dot(other, other) - 4 * dot(own, other) - 4 * potential[:, None] - potential
        )
        radial += dot(toward, pull[:, None]) / 2 - 1.5 * (dot(toward, other) * inverse) ** 2
        terms = strength * (radial * toward + dot(toward, 3 * other - 4 * own) * (own - other))
        einstein = self.relativity * jnp.sum(terms + 3.5 * gms * inverse * pull[:, None], axis=2) / CMPS**2

        # With dTDB/dTT = 1 + gain at the geocentre, d2r/dTT2 = (1 + 2 gain) d2r/dTDB2 + (d gain/dt) dr/dt.
        gain = (dot(v, v) / 2 + potential)[_EARTH] / CMPS**2 - L_C
        gain_rate = (dot(v, pull) + jnp.sum(strength * dot(toward, own - other), axis=1))[_EARTH] / CMPS**2
        change = einstein + 2 * gain * pull
        return change[:, _MOON] - change[:, _EARTH] + gain_rate * velocity
