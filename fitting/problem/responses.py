"""The effect of the process noise on the orbit, by variation of constants.

The solver gives the response S to each process held constant, and the transition matrix Phi. A coefficient
with the bump b then moves the orbit as a change of the epoch's state by the integral of b d(Phi^-1 S) would.
So any number of coefficients costs eight tangents.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fitting.problem.processes import Processes, bumps
from fitting.problem.unknowns import STATE
from jaxorb._tools.tracing import namespace


class Responses:
    """In each stage the integrals count from the time nearest to the `origin`, so no span changes them."""

    def __init__(
        self,
        processes: Processes,
        partials: Callable[[Any], Any],
        stages: np.ndarray,
        cells: int,
        span: tuple[Any, Any],
        origin: Any,
        factors: Any,
        rows: Sequence[Any] = (),
    ):
        """The state's `partials` at any times end with those that the `factors` turn into S.

        The times of any blocks of `rows` are read with the grid's: in JAX 0.10, two batches of LAPACK calls
        at once can deadlock two cores.
        """
        self.processes, self.partials, self.origin, self.factors = processes, partials, origin, factors
        xp = self.xp
        self.first = int(stages[0])
        grid = xp.clip(processes.time_of(stages[:, None] + np.linspace(0, 1, cells + 1)), *span)
        self.grid, nearest = grid, xp.clip(origin, grid[:, :1], grid[:, -1:])
        times = [xp.hstack([grid, (grid[:, 1:] + grid[:, :-1]) / 2, nearest]).ravel(), *rows]
        found, *self.at_rows = xp.split(
            self.constants(xp.concatenate(times)), np.cumsum([len(t) for t in times])[:-1]
        )
        found = found.reshape(len(stages), -1, *found.shape[1:])
        self.edges, middles = found[:, : cells + 1], found[:, cells + 1 : -1]
        self.bends = self.edges[:, 1:] + self.edges[:, :-1] - 2 * middles
        stage, cell = np.indices((len(stages), cells))
        gains = self._in_cell(stage, cell, grid[:, 1:], self.edges[:, 1:])
        self.before = xp.concatenate([xp.zeros_like(gains[:, :1]), xp.cumsum(gains, axis=1)], axis=1)
        self.before -= self.within(nearest[:, 0], stages, found[:, -1])[:, None]

    @property
    def xp(self) -> Any:
        return namespace(self.processes.start, self.origin, self.factors)

    def constants(self, times: Any) -> Any:
        """Phi^-1 S, of shape (*times.shape, 6, process)."""
        partials = self.partials(times.ravel())
        found = self.xp.linalg.solve(partials[..., STATE], partials[..., -len(self.factors) :]) * self.factors
        return found.reshape(*times.shape, *found.shape[1:])

    def within(self, times: Any, stages: Any, constants: Any = None) -> Any:
        """(n, 6, 4, process): the effect so far of the four coefficients that act in each time's stage."""
        rows, cells = stages - self.first, self.bends.shape[1]
        place = (times - self.processes.time_of(stages)) / self.processes.spacing * cells
        cell = self.xp.clip(place.astype(int), 0, cells - 1)
        there = self.constants(times) if constants is None else constants
        return self.before[rows, cell] + self._in_cell(rows, cell, times, there)

    def across(self, stage: Any) -> Any:
        """(..., 6, 5, process): the change from each `stage` to the next, by the coefficients of both."""
        ending, beginning = self.before[stage - self.first, -1], self.before[stage + 1 - self.first, 0]
        overlap = ending[..., 1:, :] - beginning[..., :-1, :]
        return self.xp.concatenate([ending[..., :1, :], overlap, -beginning[..., -1:, :]], axis=-2)

    def on_observations(self, times: Sequence[Any], jacobians: Sequence[Any]) -> tuple[list[Any], Any]:
        """For each block, the slopes by the coefficients of each row's stage; and `across` each stage."""
        local = []
        for own, jacobian, there in zip(times, jacobians, self.at_rows or [None] * len(times), strict=True):
            within = self.within(own, self.processes.fitted_stage_of(own), there)
            local.append(jacobian[..., STATE] @ within.reshape(len(own), 6, -1))
        return local, self.across(np.arange(self.processes.stages - 1)).reshape(-1, 6, 5 * len(self.factors))

    def by_coefficient(self, times: np.ndarray) -> np.ndarray:
        """(n, 6, process, fitted knot): the whole effect of each, at times inside the fitted stages."""
        processes = self.processes
        totals = np.zeros((processes.stages, 6, len(processes.fitted), len(self.factors)))
        for stage in range(processes.stages - 1):
            totals[stage + 1] = totals[stage]
            totals[stage + 1, :, stage : stage + 5] += self.across(stage)
        stages = processes.fitted_stage_of(times)
        effects = (totals - totals[processes.fitted_stage_of(self.origin)])[stages]
        effects[np.arange(len(times))[:, None], :, stages[:, None] + np.arange(4)] += np.moveaxis(
            self.within(times, stages), 2, 1
        )
        return effects.swapaxes(2, 3)

    def _in_cell(self, rows: Any, cell: Any, times: Any, there: Any) -> Any:
        """The integral from the start of each cell, with the constants as parabolas: of fourth order."""
        start, end = self.grid[rows, cell], self.grid[rows, cell + 1]
        zero = self.processes.time_of(rows + self.first)
        first, middle, last = (
            bumps((t - zero) / self.processes.spacing)[..., None, :, None]
            for t in (start, (start + times) / 2, times)
        )
        share = self.xp.clip((times - start) / self.xp.maximum(end - start, 1e-9), 0, 1)
        bends = self.bends[rows, cell] * share[..., None, None] ** 2
        change = there - self.edges[rows, cell]
        return (
            change[..., None, :] * (first + 4 * middle + last) / 6 + bends[..., None, :] * (last - first) / 3
        )
