"""Hamilton's equations in the constants of the Hamilton-Jacobi solution (Nipoti 2016, 5.2)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb.rates.base import Perturbation
from jaxorb.rates.classical import AbstractClassical, mean_motion
from jaxorb.rates.lagrange import disturbing_partials


class Jacobi(AbstractClassical):
    """The momenta [energy, H, H cos i] and their coordinates [-tau, argp, node]."""

    needs_potential: ClassVar[bool] = True

    def to_keplerian(self, gm: Array, t: Array, y: Array) -> Array:
        energy, momentum, polar, since_periapsis, argp, node = y
        a = -gm / (2 * energy)
        e, i = jnp.sqrt(1 - momentum**2 / (gm * a)), jnp.arccos(polar / momentum)
        return jnp.stack([a, e, i, node, argp, mean_motion(gm, a) * (t + since_periapsis)])

    def from_keplerian(self, gm: Array, t: Array, elements: Array) -> Array:
        a, e, i, node, argp, anomaly = elements
        momentum = jnp.sqrt(gm * a * (1 - e**2))
        since_periapsis = anomaly / mean_motion(gm, a) - t
        return jnp.stack([-gm / (2 * a), momentum, momentum * jnp.cos(i), since_periapsis, argp, node])

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        partials = disturbing_partials(self, gm, t, y, force)
        return jnp.concatenate([partials[3:], -partials[:3]])
