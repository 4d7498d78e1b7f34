"""A linearised problem with process noise, as a chain of small ones: one for each stage between two knots.

A stage's variables are changes of: the epoch's state as the process noise has moved it so far (the
pseudo-epoch state of Bierman 1977), the other scalars, the four coefficients of each process that act in the
stage, and the Gauss-Markov part of the last of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fitting.problem.linear_system import compress
from fitting.problem.partials import Evaluation
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.processes import Processes
from fitting.problem.unknowns import STATE

#: One array for each block of observations.
ByBlock = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Chain:
    """Each row of its equations holds the slopes by a stage's variables, and then one or more residuals."""

    problem: Problem  #: which holds its process noise
    evaluation: Evaluation
    markov: np.ndarray  #: (stage, process): the Gauss-Markov part where the chain is linearised
    residuals: ByBlock
    by_scalars: ByBlock  #: (row, component, scalar)
    by_coefficients: ByBlock  #: (row, component, 4 processes)

    @staticmethod
    def of(problem: Problem, evaluation: Evaluation, markov: np.ndarray | None = None) -> "Chain":
        processes, responses = problem.arc.processes, evaluation.motion.responses
        assert processes is not None
        local = [
            jacobian[..., STATE]
            @ responses.within(block.times, processes.fitted_stage_of(block.times)).reshape(len(block), 6, -1)
            for block, jacobian in zip(problem.blocks, evaluation.jacobians, strict=True)
        ]
        markov = np.zeros((processes.stages, len(processes.names))) if markov is None else markov
        scalars = [jacobian[..., problem.unknowns.free_scalars] for jacobian in evaluation.jacobians]
        return Chain(problem, evaluation, markov, evaluation.residuals, scalars, local)

    @property
    def processes(self) -> Processes:
        assert self.problem.arc.processes is not None
        return self.problem.arc.processes

    @property
    def scalars(self) -> int:
        return self.by_scalars[0].shape[-1]

    @property
    def width(self) -> int:
        """How many variables a stage has."""
        return self.scalars + 5 * self.markov.shape[1]

    @cached_property
    def stages(self) -> list[np.ndarray]:
        """Of each row of each block."""
        return [self.processes.fitted_stage_of(block.times) for block in self.problem.blocks]

    @cached_property
    def origin(self) -> int:
        """The stage in which the pseudo-epoch state is the epoch's own."""
        return int(self.processes.fitted_stage_of(np.array(self.problem.arc.origin)))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(knot, process), where the chain is linearised."""
        return self.evaluation.x[self.problem.unknowns.scalars :].reshape(self.markov.shape[1], -1).T

    def with_scalars(self, slopes: ByBlock) -> "Chain":
        """With more unknowns, which have no prior."""
        pairs = zip(self.by_scalars, slopes, strict=True)
        return replace(self, by_scalars=[np.concatenate(pair, axis=-1) for pair in pairs])

    def rows(self, weights: ByBlock, rights: ByBlock | None = None) -> list[list[np.ndarray]]:
        """For each block and stage, (row, component, column). Any `rights` stand before the residuals."""
        found = []
        for k, (residuals, stages) in enumerate(zip(self.residuals, self.stages, strict=True)):
            unseen = np.zeros((*residuals.shape, self.markov.shape[1]))
            ends = [rights[k], residuals[..., None]] if rights else [residuals[..., None]]
            whole = np.concatenate([self.by_scalars[k], self.by_coefficients[k], unseen, *ends], axis=-1)
            whole *= weights[k][..., None]
            found.append(np.split(whole, np.searchsorted(stages, np.arange(1, len(self.markov)))))
        return found

    def compressed(self, weights: ByBlock, rights: ByBlock | None = None) -> list[list[np.ndarray]]:
        """The same as matrices, with no more rows than columns."""
        flat = ([rows.reshape(-1, rows.shape[-1]) for rows in block] for block in self.rows(weights, rights))
        return [[compress(rows) if len(rows) > rows.shape[1] else rows for rows in block] for block in flat]

    def prior_rows(self) -> np.ndarray:
        """Of the problem's priors, which act in the stage of the origin."""
        free, x = self.problem.unknowns.free_scalars, self.evaluation.x
        rows = np.concatenate(
            [np.zeros((0, len(free) + 1)), *(p.equations(x, free) for p in self.problem.priors)]
        )
        return np.insert(rows, [len(free)] * (self.width - len(free)), 0.0, axis=1)

    def opening_rows(self, opening: Prior) -> np.ndarray:
        """Of the prior on the first stage's process noise."""
        unknowns = self.problem.unknowns
        local = np.r_[self.evaluation.x[: unknowns.scalars], self.coefficients[:4].ravel(), self.markov[0]]
        free = unknowns.free_scalars
        rows = opening.equations(local, np.r_[free, unknowns.scalars : len(local)])
        return np.insert(rows, [len(free)] * (self.scalars - len(free)), 0.0, axis=1)

    def after(self, means: np.ndarray) -> list[np.ndarray]:
        """The residuals that the linear model expects after the changes `means` (stage, variable)."""
        parts = zip(self.residuals, self.by_scalars, self.by_coefficients, self.stages, strict=True)
        return [
            residuals
            - np.einsum("nkc,nc->nk", scalars, means[stages, : self.scalars])
            - np.einsum("nkc,nc->nk", local, means[stages, self.scalars : -self.markov.shape[1]])
            for residuals, scalars, local, stages in parts
        ]

    def changes(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the problem's vector and of `markov`."""
        unknowns, local = self.problem.unknowns, means[:, self.scalars :].reshape(len(means), 5, -1)
        step, free = np.zeros(unknowns.size), unknowns.free_scalars
        step[free] = means[self.origin, : len(free)]
        step[unknowns.scalars :] = np.concatenate([local[0, :3], local[:, 3]]).T.ravel()
        return step, local[:, 4]
