"""Uniform cubic B-splines (de Boor 1978)."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxorb._tools.module import Module
from jaxorb._tools.units import takes
from jaxorb._tools.vectors import Numbers, as_float
from jaxorb.errors import InputError

# Row p holds the coefficient of u^p in each of the four weights, at the fraction u between two knots.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def spline_weights(place: Array) -> tuple[Array, Array]:
    """The first of the four knots that reach `place` (counted in knots), and their weights (..., 4)."""
    knot = jnp.floor(place)
    u = (place - knot)[..., None]
    return knot.astype(jnp.int32) - 1, _BASIS[0] + u * (_BASIS[1] + u * (_BASIS[2] + u * _BASIS[3]))


def interpolating_coefficients(values: np.ndarray) -> np.ndarray:
    """Coefficients of the natural spline through `values`, whose first axis counts the knots."""
    # Thomas's algorithm for c[k - 1] + 4 c[k] + c[k + 1] = 6 values[k], with the ends equal to their values.
    # Importing scipy's banded solver would take longer.
    coefficients, upper = values.astype(float), np.zeros(len(values))
    inner = range(1, len(values) - 1)
    for k in inner:
        upper[k] = 1 / (4 - upper[k - 1])
        coefficients[k] = (6 * values[k] - coefficients[k - 1]) * upper[k]
    for k in reversed(inner):
        coefficients[k] -= upper[k] * coefficients[k + 1]
    return coefficients


class TimeSpline(Module):
    """A function of time with two continuous derivatives, whose `coefficients` can be estimated.

    Coefficient k, on the last axis, weighs a bump centred on `start + k * spacing` seconds and two
    spacings wide on each side. So the function fades to zero two spacings beyond its outer knots.
    """

    start: Numbers = eqx.field(converter=as_float)
    spacing: Numbers = eqx.field(converter=as_float)
    coefficients: Numbers = eqx.field(converter=as_float)

    @staticmethod
    @takes(start="s", stop="s", spacing="s")
    def covering(start: float, stop: float, spacing: float, shape: tuple[int, ...] = ()) -> "TimeSpline":
        """A zero spline with values of `shape`, and the knots that it takes to be a constant on the span."""
        if not (spacing > 0 and stop >= start):
            raise InputError(
                f"a spline needs a positive spacing and a span that runs forward, not {spacing} s "
                f"from {start} s to {stop} s."
            )
        zeros = np.zeros((*shape, math.ceil((stop - start) / spacing) + 3))
        return TimeSpline(as_float(start - spacing), as_float(spacing), as_float(zeros))

    def __call__(self, t: ArrayLike) -> Array:
        """The value at `t`, of shape (*value shape, *t.shape)."""
        count = self.coefficients.shape[-1]
        first, weights = spline_weights((jnp.asarray(t) - self.start) / self.spacing)
        knots = first[..., None] + np.arange(4, dtype=np.int32)
        weights = jnp.where((knots >= 0) & (knots < count), weights, 0.0)
        nearby = jnp.take(self.coefficients, knots, axis=-1, mode="clip")
        return jnp.sum(nearby * weights, axis=-1)
