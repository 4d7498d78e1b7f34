"""The method of Bulirsch and Stoer (1966) as an adaptive diffrax solver."""

import math
from typing import Any

import diffrax

from jaxorb.errors import InputError
from jaxorb.solvers.modified_midpoint import AbstractMidpointSolver


class BulirschStoer(AbstractMidpointSolver, diffrax.AbstractAdaptiveSolver):
    """Modified midpoint steps of 2, 4, ..., 2 `columns` substeps, extrapolated in h^2 to h = 0.

    The order is 2 `columns`. The error estimate, which adapts the step, is the change that leaving out the
    coarsest of them would make.
    """

    columns: int = 6

    def __check_init__(self) -> None:
        if self.columns < 2:
            raise InputError(f"columns is {self.columns}; extrapolation needs at least 2.")

    def order(self, terms: Any) -> int:
        return 2 * self.columns

    def error_order(self, terms: Any) -> int:
        return 2 * self.columns - 1

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        counts = list(range(2, 2 * self.columns + 1, 2))
        best, lesser = _extrapolation_weights(counts), [0.0, *_extrapolation_weights(counts[1:])]
        weights = [best, [a - b for a, b in zip(best, lesser, strict=True)]]
        return *self.combined_step(terms, t0, t1, y0, args, counts, weights), None, diffrax.RESULTS.successful


def _extrapolation_weights(counts: list[int]) -> list[float]:
    """Lagrange's form of the polynomial in 1 / count^2, at zero."""
    return [math.prod(m**2 / (m**2 - other**2) for other in counts if other != m) for m in counts]
