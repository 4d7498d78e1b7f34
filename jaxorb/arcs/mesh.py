"""Cartesian states at the Gauss nodes of consecutive segments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxorb._tools.nodes import gauss_nodes

COUNT = 64
NODES = gauss_nodes(COUNT)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES.points, COUNT - 1)).T


def _integration_matrix() -> np.ndarray:
    """In extended precision, since a bias in it makes the energy drift."""
    points = NODES.points.astype(np.longdouble)
    for _ in range(2):
        before, value = legendre.legvander(points, COUNT).T[-2:]
        slope = COUNT * (before - points * value) / (1 - points**2)
        points = points - value / slope
    weights, at = 2 / ((1 - points**2) * slope**2), legendre.legvander(points, COUNT)
    integrals = np.column_stack([points + 1, at[:, 2:] - at[:, :-2]]) / 2
    return np.column_stack([weights[:, None] * at[:, :-1] @ integrals.T, weights]).astype(float)


#: Gives the integral from a segment's start to each node and then to its end, for a length of 2.
INTEGRATE = _integration_matrix()


class Mesh(NamedTuple):
    edges: np.ndarray  #: (segment + 1,), forward or backward in time
    starts: np.ndarray  #: (segment, 6)
    states: np.ndarray  #: (segment, 6, node)

    @property
    def halves(self) -> np.ndarray:
        """Half of each segment's length, which is negative in a backward run."""
        return np.diff(self.edges) / 2

    @property
    def times(self) -> np.ndarray:
        return node_times(self.edges)

    @property
    def radii(self) -> np.ndarray:
        return lengths(self.states[:, :3])

    def on(self, edges: np.ndarray) -> "Mesh":
        """The same motion on other segments."""
        series = self.states @ _TO_CHEBYSHEV
        # In two parts, since a late time's rounding would pass for detail at a quick periapsis.
        times = edges[:-1].repeat(COUNT), np.outer(np.diff(edges) / 2, NODES.points + 1).ravel()
        states = sum_series(self.edges, series, *times).reshape(-1, COUNT, 6)
        return Mesh(edges, sum_series(self.edges, series, edges[:-1]), states.swapaxes(1, 2).copy())

    def split(self, parts: np.ndarray) -> "Mesh":
        """With each segment cut into so many equal `parts`."""
        places = np.interp(np.arange(parts.sum() + 1), np.r_[0, np.cumsum(parts)], self.edges)
        return self.on(places)

    def until(self, down: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Mesh | None":
        """Cut where `down(times, positions)`, by segment and node, first holds. None if it never does."""
        times = np.r_[self.edges[0], self.times.ravel()]
        if not (below := down(self.times, self.states[:, :3]).ravel()).any():
            return None
        above, under = times[below.argmax()], times[below.argmax() + 1]
        series = self.states[:, :3] @ _TO_CHEBYSHEV
        for _ in range(4):
            trials = np.linspace(above, under, COUNT)
            first = max(int(np.argmax(down(trials[None], sum_series(self.edges, series, trials).T[None]))), 1)
            above, under = trials[first - 1 : first + 1]
        return self.on(np.r_[self.edges[: below.argmax() // COUNT + 1], under])


def node_times(edges: np.ndarray) -> np.ndarray:
    return edges[:-1, None] + np.diff(edges)[:, None] / 2 * (NODES.points + 1)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Of vectors (..., 3, node)."""
    return np.sqrt(np.einsum("...in,...in->...n", vectors, vectors))


def sum_series(
    edges: np.ndarray, series: np.ndarray, times: np.ndarray, later: np.ndarray | float = 0.0
) -> np.ndarray:
    """The Chebyshev `series` (segment, ..., term) at `times + later` (n,), as (n, ...)."""
    sign = 1 if edges[-1] >= edges[0] else -1
    index = np.clip(
        np.searchsorted(sign * edges, sign * (times + later), side="right") - 1, 0, len(series) - 1
    )
    length = edges[index + 1] - edges[index]
    basis = chebyshev.chebvander(
        2 * (times - edges[index] + later) / np.where(length, length, 1) - 1, series.shape[-1] - 1
    )
    flat, order = series.reshape(len(series), -1, series.shape[-1]), np.argsort(index, kind="stable")
    values = np.empty((len(times), flat.shape[1]))
    for rows in np.split(order, np.flatnonzero(np.diff(index[order])) + 1) if len(times) else ():
        values[rows] = basis[rows] @ flat[index[rows[0]]].T
    return values.reshape(len(times), *series.shape[1:-1])
