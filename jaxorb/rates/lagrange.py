"""Lagrange's planetary equations (Nipoti 2016, 5.2), with the disturbing function's partials by autodiff."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxorb.rates.base import AbstractFormulation, Perturbation
from jaxorb.rates.classical import AbstractWithSixth, mean_motion


class Lagrange(AbstractWithSixth):
    """[a, e, i, node, argp] and a `sixth`: "M", "tau" or "chi"; or, with "epsilon", the longitude of
    periapsis and the mean longitude at epoch as the last two."""

    needs_potential: ClassVar[bool] = True
    sixths: ClassVar[tuple[str, ...]] = ("M", "tau", "chi", "epsilon")

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        return self.from_partials(gm, y, disturbing_partials(self, gm, t, y, force))

    def from_partials(self, gm: Array, y: Array, partials: Array) -> Array:
        """dy/dt from the gradient of a disturbing function, such as an averaged one, with respect to `y`."""
        a, e, i = y[:3]
        by_a, by_e, by_i, by_node, by_apse, by_last = partials
        n, eta = mean_motion(gm, a), jnp.sqrt(1 - e**2)
        h = n * a**2 * eta
        k, tilt = eta / (n * a**2 * e), 1 / (h * jnp.sin(i))
        if self.sixth == "epsilon":
            j = jnp.tan(i / 2) / h
            return jnp.stack(
                [
                    2 * by_last / (n * a),
                    -k * ((1 - eta) * by_last + by_apse),
                    -j * (by_last + by_apse) - tilt * by_node,
                    tilt * by_i,
                    k * by_e + j * by_i,
                    -2 * by_a / (n * a) + (1 - eta) * k * by_e + j * by_i,
                ]
            )
        by_chi = -by_last / n if self.sixth == "tau" else by_last
        drift = -2 * by_a / (n * a) - eta * k * by_e
        return jnp.stack(
            [
                2 * by_chi / (n * a),
                k * (eta * by_chi - by_apse),
                tilt * (jnp.cos(i) * by_apse - by_node),
                tilt * by_i,
                k * by_e - tilt * jnp.cos(i) * by_i,
                {"M": n + drift, "chi": drift, "tau": -drift / n}[self.sixth],
            ]
        )


def disturbing_partials(
    formulation: AbstractFormulation, gm: Array, t: Array, y: Array, force: Perturbation
) -> Array:
    """The gradient of the disturbing function with respect to `y`, at fixed time."""
    return jax.grad(lambda y: force.potential(t, formulation.cartesian(gm, t, y)[0]))(y)


LagrangeTau = functools.partial(Lagrange, sixth="tau")
LagrangeChi = functools.partial(Lagrange, sixth="chi")
LagrangeEpsilon = functools.partial(Lagrange, sixth="epsilon")
