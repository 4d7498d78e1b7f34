"""The effect of the process noise on the orbit, by variation of constants.

The solver gives the response S to each process held constant, and the transition matrix Phi. A coefficient
with the bump b then moves the orbit as a change of the epoch's state by the integral of b d(Phi^-1 S) would.
So any number of coefficients costs eight tangents, and compiles nothing.
"""

import math

import numpy as np

from fitting.problem.processes import Processes, bumps
from jaxorb.sensitivity.linearised import Run

_FEWEST_CELLS, _MOST_CELLS, _CELLS_PER_REVOLUTION = 16, 200_000, 32


class Responses:
    """In each stage the integrals count from the time nearest to the `origin`, so no span changes them."""

    def __init__(
        self,
        processes: Processes,
        run: Run,
        span: tuple[float, float],
        origin: float,
        factors: np.ndarray,
    ):
        """`factors` turn the run's last tangents into those by each process."""
        self.processes, self.run, self.origin, self.factors = processes, run, origin, factors
        first, last = processes.stage_of(np.array(span))
        stages = np.arange(min(first, 0), max(last + 1, processes.stages))
        wanted = min(_CELLS_PER_REVOLUTION * processes.spacing / processes.period, _MOST_CELLS / len(stages))
        cells = max(_FEWEST_CELLS, math.ceil(wanted))
        self.first = stages[0]
        self.grid = np.clip(processes.time_of(stages[:, None] + np.linspace(0, 1, cells + 1)), *span)
        self.edges = self.constants(self.grid)
        middles = self.constants((self.grid[:, 1:] + self.grid[:, :-1]) / 2)
        self.bends = self.edges[:, 1:] + self.edges[:, :-1] - 2 * middles
        rows, cell = np.indices((len(stages), cells))
        gains = self._in_cell(rows, cell, self.grid[:, 1:], self.edges[:, 1:])
        self.before = np.concatenate([np.zeros_like(gains[:, :1]), np.cumsum(gains, axis=1)], axis=1)
        self.before -= self.within(np.clip(origin, self.grid[:, 0], self.grid[:, -1]), stages)[:, None]

    def constants(self, times: np.ndarray) -> np.ndarray:
        """Phi^-1 S, of shape (*times.shape, 6, process)."""
        partials = self.run.at(times.ravel() - self.origin)[1]
        found = np.linalg.solve(partials[..., :6], partials[..., -len(self.factors) :]) * self.factors
        return found.reshape(*times.shape, *found.shape[1:])

    def within(self, times: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """(n, 6, 4, process): the effect so far of the four coefficients that act in each time's stage."""
        rows, cells = stages - self.first, self.bends.shape[1]
        place = (times - self.processes.time_of(stages)) / self.processes.spacing * cells
        cell = np.clip(place.astype(int), 0, cells - 1)
        return self.before[rows, cell] + self._in_cell(rows, cell, times, self.constants(times))

    def across(self, stage: int) -> np.ndarray:
        """(6, 5, process): the change from this stage to the next, by the five coefficients of both."""
        change = np.zeros((6, 5, len(self.factors)))
        change[:, :4] = self.before[stage - self.first, -1]
        change[:, 1:] -= self.before[stage + 1 - self.first, 0]
        return change

    def by_coefficient(self, times: np.ndarray) -> np.ndarray:
        """(n, 6, process, fitted knot): the whole effect of each, at times inside the fitted stages."""
        processes = self.processes
        totals = np.zeros((processes.stages, 6, len(processes.fitted), len(self.factors)))
        for stage in range(processes.stages - 1):
            totals[stage + 1] = totals[stage]
            totals[stage + 1, :, stage : stage + 5] += self.across(stage)
        stages = processes.fitted_stage_of(times)
        effects = (totals - totals[processes.fitted_stage_of(np.array(self.origin))])[stages]
        effects[np.arange(len(times))[:, None], :, stages[:, None] + np.arange(4)] += np.moveaxis(
            self.within(times, stages), 2, 1
        )
        return effects.swapaxes(2, 3)

    def _in_cell(
        self, rows: np.ndarray, cell: np.ndarray, times: np.ndarray, there: np.ndarray
    ) -> np.ndarray:
        """The integral from the start of each cell, with the constants as parabolas: of fourth order."""
        start, end, zero = (
            self.grid[rows, cell],
            self.grid[rows, cell + 1],
            self.processes.time_of(rows + self.first),
        )
        first, middle, last = (
            bumps((t - zero) / self.processes.spacing)[..., None, :, None]
            for t in (start, (start + times) / 2, times)
        )
        share = np.clip((times - start) / np.maximum(end - start, 1e-9), 0, 1)
        bends = self.bends[rows, cell] * share[..., None, None] ** 2
        change = there - self.edges[rows, cell]
        return (
            change[..., None, :] * (first + 4 * middle + last) / 6 + bends[..., None, :] * (last - first) / 3
        )
