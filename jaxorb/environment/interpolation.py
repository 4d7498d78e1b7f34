"""Lagrange interpolation on the host, for tables and for series that are costly to sum."""

from collections.abc import Callable

import numpy as np


def lagrange_weights(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Weights (k, n) of the polynomial through k `nodes`, of shape (k,) or (k, n), at the n points `x`."""
    weights = np.ones((len(nodes), len(x)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j, axis=0):
            weights[j] *= (x - other) / (node - other)
    return weights


def through_grid(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, step: float, points: int = 8
) -> np.ndarray:
    """`function(x)`, of shape (n, ...), read from a grid of spacing `step` when that saves most calls."""
    if len(x) <= 2 * points:
        return function(x)
    cell = np.floor(x / step)
    offsets = np.arange(points) - (points // 2 - 1)
    grid = np.unique(np.unique(cell)[:, None] + offsets)
    if len(grid) >= len(x):
        return function(x)
    values = function(grid * step)
    first = np.searchsorted(grid, cell + offsets[0])
    weights = lagrange_weights(x / step - cell, offsets)
    return np.asarray(sum(weight * values[first + k].T for k, weight in enumerate(weights))).T
