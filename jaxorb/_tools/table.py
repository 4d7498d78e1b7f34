"""Smooth functions of time, tabulated on the host and read in traced code."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxorb._tools.module import Module
from jaxorb._tools.units import in_unit
from jaxorb._tools.vectors import stored


def padded_count(count: float, smallest: int = 16) -> int:
    """`count` rounded up to `smallest` times a power of two, so that similar sizes share a program."""
    return smallest * 2 ** max(0, math.ceil(math.log2(max(count, 1) / smallest)))


class AbstractTabulated(Module):
    """Anything valid only from `start` to `stop`, in seconds from the model's epoch.

    `propagate` finds these inside a model and refuses a span that one of them does not cover.
    """

    start: eqx.AbstractVar[Array]
    stop: eqx.AbstractVar[Array]


class Table(AbstractTabulated):
    """An array-valued function of time, as Chebyshev series on pieces of equal length."""

    start: Array
    stop: Array
    piece_length: Array
    coefficients: Array  # (piece, term, *value shape)

    @staticmethod
    def fit(
        function: Callable[[np.ndarray], np.ndarray],
        start: float,
        stop: float,
        piece_length: float,
        terms: int = 12,
    ) -> "Table":
        """Tabulate `function`, which maps n times to an array of shape (n, ...), on pieces no longer
        than `piece_length`. It is only called with times from `start` to `stop`."""
        pieces = max(1, math.ceil((stop - start) / piece_length))
        length = max(stop - start, 1e-3) / pieces
        nodes = chebyshev.chebpts1(terms)
        times = start + length * (np.arange(pieces)[:, None] + (nodes + 1) / 2)
        values = np.asarray(function(times.ravel()), dtype=float)
        values = values.reshape(pieces, terms, *values.shape[1:])
        series = np.einsum("kn,pn...->pk...", np.linalg.inv(chebyshev.chebvander(nodes, terms - 1)), values)
        padded = np.zeros((padded_count(pieces), *series.shape[1:]))
        padded[:pieces] = series
        return Table(*(jnp.asarray(np.asarray(x, dtype=float)) for x in (start, stop, length, padded)))

    def __call__(self, t: ArrayLike) -> Array:
        """The value at `t`, of shape (*value shape, *t.shape)."""
        t = jnp.asarray(in_unit(t, "s", "t"))
        last = jnp.maximum(jnp.round((self.stop - self.start) / self.piece_length) - 1, 0)
        piece = jnp.clip(jnp.floor((t - self.start) / self.piece_length), 0, last)
        # From the piece's own start, so that a table of centuries loses no digits of the time.
        x = 2 * (t - (self.start + piece * self.piece_length)) / self.piece_length - 1
        pieces, terms, *shape = self.coefficients.shape
        # The values stay last, where they are contiguous, until the sum has left fewer of them to move.
        flat = self.coefficients.reshape(pieces, terms, math.prod(shape))
        series, x = flat.at[piece.ravel().astype(jnp.int32)].get(mode="clip"), stored(x.ravel())[:, None]
        # Clenshaw's recurrence.
        later, total = jnp.zeros(()), series[:, -1]
        for term in range(terms - 2, -1, -1):
            later, total = total, series[:, term] + (2 * x if term else x) * total - later
        return stored(total).T.reshape((*shape, *t.shape))
