"""Algebra on 3-vectors whose first axis is the component; any further axes broadcast.

Writing the components out keeps the node axis last and contiguous, and lets XLA fuse what it would
otherwise run as separate reductions.
"""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxorb._tools.units import Unit, in_unit
from jaxorb.errors import InputError

#: A field or argument that takes any numbers, and holds an array once `as_float` or `jit` has had it.
Numbers: TypeAlias = Array | Any
#: The names that outputs give to the rows of `rtn_axes`.
RTN_AXES = ("radial", "along", "cross")


def as_float(value: Any, unit: Unit = None, name: str = "the value") -> Array:
    """A float64 array in `unit`. As a field converter it keeps Python numbers from causing a new trace."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's 64-bit mode is off, and single precision cannot hold an orbit. "
            'Call jax.config.update("jax_enable_x64", True).'
        )
    if isinstance(value, Array) and value.dtype == jnp.float64 and not value.weak_type:
        return value
    return jnp.asarray(value if isinstance(value, Array) else in_unit(value, unit, name), dtype=jnp.float64)


def dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    return a / norm(a)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative zero where `x` is not positive."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)


def rotate(matrix: Array, a: Array) -> Array:
    """`matrix` (3, 3, ...) times `a` (3, ...)."""
    return matrix[:, 0] * a[0] + matrix[:, 1] * a[1] + matrix[:, 2] * a[2]


def rotate_back(matrix: Array, a: Array) -> Array:
    """The transpose of `matrix` (3, 3, ...) times `a` (3, ...)."""
    return matrix[0] * a[0] + matrix[1] * a[1] + matrix[2] * a[2]


def spread(vector: Array, like: Array) -> Array:
    """A constant `vector` with the trailing axes that it needs to broadcast against `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def stored(rows: Array) -> Array:
    """The same `rows`, which XLA now computes once, and not again inside each kernel that reads them.

    XLA does not copy a gather into its readers. An `optimization_barrier` would do, but not on JAX 0.10.
    """
    return rows.at[jnp.arange(len(rows), dtype=jnp.uint32)].get(mode="promise_in_bounds")


def rtn_axes(position: Array, velocity: Array) -> Array:
    """Rows: the radial, along-track (transverse) and cross-track (orbit normal) unit vectors."""
    radial, normal = unit(position), unit(cross(position, velocity))
    return jnp.stack([radial, cross(normal, radial), normal])


def sincos(angle: Array) -> tuple[Array, Array]:
    """Sine and cosine by Taylor polynomials, which vectorise; XLA's float64 ones are scalar calls."""
    half_turns = jnp.round(angle / math.pi)
    # Pi in two parts, the first short enough that its product with `half_turns` is exact.
    reduced = (angle - half_turns * 3.1415926218032837) - half_turns * 3.178650954705639e-08
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    square = reduced * reduced
    sine = cosine = jnp.zeros_like(angle)
    for k in range(10, -1, -1):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
    return sign * sine * reduced, sign * cosine
