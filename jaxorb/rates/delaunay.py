"""Hamilton's equations in Delaunay's variables (Nipoti 2016, 5.2)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb.rates.base import Perturbation
from jaxorb.rates.classical import AbstractClassical
from jaxorb.rates.lagrange import disturbing_partials


class Delaunay(AbstractClassical):
    """The actions [L, G, Gz] = sqrt(gm a) [1, eta, eta cos i] and their angles [M, argp, node]."""

    needs_potential: ClassVar[bool] = True

    def to_keplerian(self, gm: Array, t: Array, y: Array) -> Array:
        circular, momentum, polar, anomaly, argp, node = y
        e = jnp.sqrt((circular - momentum) * (circular + momentum)) / circular
        return jnp.stack([circular**2 / gm, e, jnp.arccos(polar / momentum), node, argp, anomaly])

    def from_keplerian(self, gm: Array, t: Array, elements: Array) -> Array:
        a, e, i, node, argp, anomaly = elements
        momentum = jnp.sqrt(gm * a * (1 - e**2))
        return jnp.stack([jnp.sqrt(gm * a), momentum, momentum * jnp.cos(i), anomaly, argp, node])

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        partials = disturbing_partials(self, gm, t, y, force)
        return jnp.concatenate([partials[3:], -partials[:3]]).at[3].add(gm**2 / y[0] ** 3)
