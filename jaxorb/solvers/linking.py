"""Running many tiny kernels as one on a CPU, where starting a kernel costs more than its arithmetic.

From JAX 0.12.1, XLA links the kernels of a marked call into one function. It leaves the call as it is if
anything in it needs a library, as a matrix product does. So linking changes speed and never results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

try:
    from jax.experimental import xla_metadata
except ImportError:  # then nothing is linked
    xla_metadata = None  # type: ignore[assignment]

try:
    from equinox.internal import unvmap_any
except ImportError:  # then under vmap, no member skips any work
    unvmap_any = jnp.any  # type: ignore[assignment]

_marked: Any = getattr(xla_metadata, "xla_metadata_call", None)
# Earlier versions take the same mark, but fail on what they cannot link.
LINKS = jax.__version_info__ >= (0, 12, 1) and _marked is not None
_BLOCK = 8

Result = TypeVar("Result")


def linked(compute: Callable[[], Result]) -> Result:
    """`compute()`, as one kernel where that is possible.

    It must read no tangent: `grad` would then take every one of its results for a tangent.
    """
    if not LINKS:
        return compute()
    rest: list[Any] = []

    def arrays() -> Any:
        dynamic, static = eqx.partition(compute(), eqx.is_array)
        rest.append(static)
        return dynamic

    once = jax.jit(arrays, inline=True)  # so that it is traced once for both branches
    marked = _marked(once, xla_cpu_small_call="true", inlineable="false")
    return eqx.combine(lax.platform_dependent(cpu=marked, default=once), rest[0])


def small_product(rows: Array, matrix: np.ndarray) -> Array:
    """`rows @ matrix` for a few rows, in a form that can be linked."""
    if not LINKS or len(matrix) % _BLOCK:
        return rows @ matrix

    def add_block(index: Array, total: Array) -> Array:
        left = lax.dynamic_slice_in_dim(rows, index * _BLOCK, _BLOCK, axis=1, allow_negative_indices=False)
        right = lax.dynamic_slice_in_dim(matrix, index * _BLOCK, _BLOCK, allow_negative_indices=False)
        return sum((left[:, k, None] * right[k] for k in range(_BLOCK)), total)

    def in_blocks() -> Array:
        return lax.fori_loop(0, len(matrix) // _BLOCK, add_block, jnp.zeros((len(rows), matrix.shape[1])))

    return lax.platform_dependent(cpu=in_blocks, default=lambda: rows @ matrix)


def row_of(tree: Any, index: Any) -> Any:
    """Each array's entry along its first axis."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False), tree
    )


def with_row(tree: Any, index: Any, row: Any) -> Any:
    def put(whole: Array, part: Array) -> Array:
        part = jnp.asarray(part, whole.dtype)
        return lax.dynamic_update_index_in_dim(whole, part, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, row)


def each_row(function: Callable[..., Result], count: Array, *arguments: Array) -> Result:
    """`function` of the first `count` rows of the `arguments`. The later rows of the result are zero.

    A row at a time stays in a CPU's cache, and an unused row costs nothing.
    """
    # Traced once, for the shapes of its results and for the loop.
    traced = jax.jit(function, inline=True)
    shapes = traced.eval_shape(*row_of(arguments, 0))
    empty = jax.tree.map(lambda own: jnp.zeros((len(arguments[0]), *own.shape), own.dtype), shapes)

    def advance(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        index, found = carry
        return index + 1, with_row(found, index, traced(*row_of(arguments, index)))

    return lax.while_loop(lambda carry: unvmap_any(carry[0] < count), advance, (jnp.array(0), empty))[1]
