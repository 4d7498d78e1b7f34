"""Gauss's equations for Keplerian elements under any force (Burns 1976, with its erratum)."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import rotate, rtn_axes
from jaxorb.elements.kepler import eccentric_anomaly
from jaxorb.rates.base import Perturbation
from jaxorb.rates.classical import AbstractWithSixth, mean_motion


class Gauss(AbstractWithSixth):
    """[a, e, i, node, argp] and a `sixth`: "M", "tau" (time of periapsis) or "chi" (M - n t)."""

    broadcasts: ClassVar[bool] = True
    sixths: ClassVar[tuple[str, ...]] = ("M", "tau", "chi")

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        position, velocity = self.cartesian(gm, t, y)
        local = rotate(rtn_axes(position, velocity), force.acceleration(t, position, velocity))
        *slow, drift = gauss_rates(gm, self.to_keplerian(gm, t, y), local)
        n, slowing = mean_motion(gm, y[0]), 1.5 * slow[0] / y[0]
        last = {"M": n + drift, "chi": drift + n * t * slowing, "tau": -drift / n - (t - y[5]) * slowing}
        return jnp.stack([*slow, last[self.sixth]])


def gauss_rates(gm: Array, elements: Array, local: Array) -> Array:
    """The rates of [a, e, i, node, argp] and dM/dt - n, under a radial, transverse and normal acceleration.

    Burns (1976), equations 24, 28, 32, 38, 41 and 43.
    """
    a, e, i, _, argp, mean_anomaly = elements
    radial, transverse, normal = local
    anomaly = eccentric_anomaly(mean_anomaly, e)
    eta = jnp.sqrt(1 - e**2)
    p, r = a * eta**2, a * (1 - e * jnp.cos(anomaly))
    h = jnp.sqrt(gm * p)
    cos_f, sin_f = a * (jnp.cos(anomaly) - e) / r, a * eta * jnp.sin(anomaly) / r
    cos_latitude = jnp.cos(argp) * cos_f - jnp.sin(argp) * sin_f
    sin_latitude = jnp.sin(argp) * cos_f + jnp.cos(argp) * sin_f
    node_rate = r * sin_latitude * normal / (h * jnp.sin(i))
    apse_rate = ((p + r) * sin_f * transverse - p * cos_f * radial) / (h * e)
    return jnp.stack(
        [
            2 * a**2 / h * (e * sin_f * radial + p / r * transverse),
            p / h * (sin_f * radial + (cos_f + jnp.cos(anomaly)) * transverse),
            r * cos_latitude * normal / h,
            node_rate,
            apse_rate - node_rate * jnp.cos(i),
            -eta * (apse_rate + 2 * r * radial / h),
        ]
    )


GaussTau = functools.partial(Gauss, sixth="tau")
GaussChi = functools.partial(Gauss, sixth="chi")
