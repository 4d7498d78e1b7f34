"""An orbit within a light time of a known state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fitting.measurements.base import Rows
from jaxorb._tools.vectors import dot


class Nearby(eqx.Module):
    """Each row's orbit near its time, about a point mass.

    It leaves out half a perturbation times the light time squared. For the Earth's pull on what it observes,
    that is 2 mm at any distance.
    """

    times: Rows
    states: Array  # (n, 6)
    gm: Any

    def state(self, t: Rows) -> Array:
        return self.after(t - self.times).T

    def after(self, step: Any) -> Array:
        """The states (6, n) so many seconds on, by Lagrange's f and g series (Battin 1999, section 3.2)."""
        position, velocity = self.states.T[:3], self.states.T[3:]
        square = dot(position, position)
        pull, climb = self.gm / square**1.5 * step, dot(position, velocity) / square * step
        f, g = 1 - pull * step * (1 - climb) / 2, step * (1 - pull * step / 6)
        f_rate, g_rate = -pull * (1 - 1.5 * climb), 1 - pull * step / 2
        return jnp.concatenate([f * position + g * velocity, f_rate * position + g_rate * velocity])
