"""What every solver returns: the variables as one Chebyshev series per segment."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

_BLOCK = 11  # terms, which nearly divides the 33 or 65 of a collocation series


class Status(enum.IntEnum):
    """How a propagation ended. It is stored as an integer, which survives `jit` and `vmap`."""

    SUCCESS = 0
    IMPACT = 1
    STEP_LIMIT = 2
    OUTSIDE_TABLE = 3
    SINGULAR = 4
    #: The run finished, but the model is for a higher orbit, or a number is impossible or seems to be in km.
    UNSUITED = 5


def chebyshev_basis(x: Array, terms: int) -> Array:
    """T_0(x) to T_(terms-1)(x), along a new first axis."""

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return lax.scan(advance, (jnp.ones_like(x), x), None, length=terms)[1]


class Segments(eqx.Module):
    """One run from time zero, forward or backward.

    Segment k covers `edges[k]` to `edges[k + 1]`, mapped to [-1, 1]. Only the first `count` are used;
    later edges repeat the last time reached, and later coefficients are finite. Segment 0 is valid
    even when `count` is zero: it then holds the initial value.
    """

    edges: Array  # (capacity + 1,)
    coefficients: Array  # (capacity, variable, term)
    count: Array
    status: Array

    def locate(self, t: Array) -> tuple[Array, Array]:
        """The segment that holds each time (n,), and the place in it from -1 to 1."""
        method = "compare_all" if self.edges.size <= 257 else "scan"
        index = jnp.searchsorted(jnp.abs(self.edges), jnp.abs(t), side="right", method=method) - 1
        index = jnp.clip(index, 0, jnp.maximum(self.count - 1, 0))
        start = self.edges[index]
        length = self.edges[index + 1] - start
        return index, 2 * (t - start) / jnp.where(length == 0, 1.0, length) - 1

    def __call__(self, t: Array) -> Array:
        """The variables (d, n) at times `t` (n,)."""
        return sum_series(self.coefficients, *self.locate(t))


def sum_series(coefficients: Array, index: Array, x: Array) -> Array:
    """The series of segments `index` (n,) at their places `x`, giving (d, n)."""
    count, size, terms = coefficients.shape
    padded = jnp.pad(coefficients, [(0, 0), (0, 0), (0, -terms % _BLOCK)])
    blocks = padded.reshape(count, size, -1, _BLOCK).transpose(2, 0, 3, 1)

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        own = block[0].at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return sum(jnp.unstack(own * block[1].T[..., None], axis=1), total), None

    # Summed where they lie: a copy of each time's whole series would take more memory than all else.
    basis = chebyshev_basis(x, padded.shape[-1]).reshape(len(blocks), _BLOCK, len(x))
    return lax.scan(add, jnp.zeros((len(x), size)), (blocks, basis))[0].T
