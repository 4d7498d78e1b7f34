"""Gauss's equations in modified equinoctial elements (Walker, Ireland and Owens 1985)."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import as_float, dot, rotate, rtn_axes
from jaxorb.elements import equinoctial
from jaxorb.elements.broucke import mean_longitude
from jaxorb.elements.kepler import kepler_state
from jaxorb.errors import InputError
from jaxorb.rates import singularities
from jaxorb.rates.base import AbstractFormulation, Perturbation


class Equinoctial(AbstractFormulation):
    """[p, f, g, h, k, L] on any conic. The retrograde `factor` is +1 or -1 for a whole run; if it is not
    given, the first state chooses the one whose singularity is farther away."""

    broadcasts: ClassVar[bool] = True

    factor: Array | float | None = None

    def start(self, gm: Array, state: Array) -> tuple[Self, Array]:
        factor = equinoctial.retrograde_factor(state) if self.factor is None else as_float(self.factor)
        return dataclasses.replace(self, factor=factor), equinoctial.from_cartesian(gm, state, factor)

    def cartesian(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        state = equinoctial.to_cartesian(gm, y, self.factor)
        return state[:3], state[3:]

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        position, velocity = self.cartesian(gm, t, y)
        acceleration = force.acceleration(t, position, velocity)
        p, f, g, h, k, longitude = y
        factor, cosine, sine = as_float(self.factor), jnp.cos(longitude), jnp.sin(longitude)
        w = 1 + f * cosine + g * sine
        radial, transverse, normal = jnp.sqrt(p / gm) * rotate(rtn_axes(position, velocity), acceleration) / w
        turn, tilt = (factor * h * sine - k * cosine) * normal, (1 + h**2 + k**2) * normal / 2
        return jnp.stack(
            [
                2 * p * transverse,
                w * sine * radial + ((w + 1) * cosine + f) * transverse - g * turn,
                -w * cosine * radial + ((w + 1) * sine + g) * transverse + f * turn,
                factor * tilt * cosine,
                tilt * sine,
                jnp.sqrt(gm * p) * (w / p) ** 2 + turn,
            ]
        )

    def check(self, gm: float, state: np.ndarray) -> None:
        singularities.require_plane("Equinoctial elements", state)
        if self.factor is None:
            return
        if self.factor not in (1, -1):
            raise InputError(f"the retrograde factor is {self.factor}; it must be +1 or -1.")
        normal = np.cross(state[:3], state[3:])
        if 1 + self.factor * normal[2] / np.linalg.norm(normal) < 1e-6:
            raise InputError(
                f"Equinoctial elements with the factor {self.factor:+.0f} are singular at this inclination. "
                'Use "equinoctial", which chooses the factor.'
            )

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        y0 = y0.reshape(6)
        p, f, g, h, k, longitude = y0
        later = kepler_state(gm, equinoctial.to_cartesian(gm, y0, self.factor), t - t0)
        first, second = equinoctial.equinoctial_axes(h, k, as_float(self.factor))
        angle = jnp.arctan2(dot(later, second), dot(later, first))
        # The true longitude is within half a turn of the mean one, which counts the revolutions.
        mean_motion = jnp.sqrt(gm * (jnp.maximum(1 - f**2 - g**2, 0) / p) ** 3)
        mean = mean_longitude(f, g, longitude) + mean_motion * (t - t0)
        angle = angle + 2 * np.pi * jnp.round((mean - angle) / (2 * np.pi))
        return jnp.stack(jnp.broadcast_arrays(p, f, g, h, k, angle))
