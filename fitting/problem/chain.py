"""A linearised problem with process noise, as a chain of small ones: one for each stage between two knots.

A stage's variables are changes of: the epoch's state as the process noise has moved it so far (the
pseudo-epoch state of Bierman 1977), the other scalars, the four coefficients of each process that act in the
stage, and the Gauss-Markov part of the last of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from fitting.problem.linear_system import compress, weighted
from fitting.problem.partials import HostLinearisation
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.processes import Processes
from jaxorb._tools.tracing import namespace, with_entries

#: One array for each block of observations.
ByBlock = Sequence[Any]


@dataclass(frozen=True, eq=False)
class Chain:
    """Each row of its equations holds the slopes by a stage's variables, and then one or more residuals."""

    problem: Problem  #: which holds its process noise
    evaluation: Any  #: an `HostLinearisation` or, in traced code, a `Linearisation`
    markov: Any  #: (stage, process): the Gauss-Markov part where the chain is linearised
    residuals: ByBlock
    by_scalars: ByBlock  #: (row, component, scalar)
    by_coefficients: ByBlock  #: (row, component, 4 processes)
    across: (
        Any  #: (stage - 1, 6 orbits, 5 processes): the states' change to the next stage, by the coefficients
    )
    stages: ByBlock  #: of each row
    origin: Any  #: the stage in which the pseudo-epoch state is the epoch's own

    @staticmethod
    def of(problem: Problem, at: Any, markov: Any = None) -> "Chain":
        processes, (local, across) = problem.arc.processes, at.by_noise
        assert processes is not None
        markov = np.zeros((processes.stages, len(processes.names))) if markov is None else markov
        scalars = [jacobian[..., problem.unknowns.free_scalars] for jacobian in at.jacobians]
        stages = [processes.fitted_stage_of(block.times) for block in problem.blocks]
        origin = processes.fitted_stage_of(problem.arc.origin)
        return Chain(problem, at, markov, at.residuals, scalars, local, across, stages, origin)

    @property
    def xp(self) -> Any:
        return np if isinstance(self.evaluation, HostLinearisation) else jnp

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

    @property
    def coefficients(self) -> Any:
        """(knot, process), where the chain is linearised."""
        return self.evaluation.x[self.problem.unknowns.scalars :].reshape(self.markov.shape[1], -1).T

    def with_scalars(self, slopes: ByBlock) -> "Chain":
        """With more unknowns, which have no prior."""
        pairs = zip(self.by_scalars, slopes, strict=True)
        return replace(self, by_scalars=[np.concatenate(pair, axis=-1) for pair in pairs])

    def rows(self, weights: ByBlock, rights: ByBlock | None = None) -> list[Any]:
        """For each block, (row, component, column). Any `rights` stand before the residuals."""
        found = []
        for k, residuals in enumerate(self.residuals):
            unseen = np.zeros((*residuals.shape, self.markov.shape[1]))
            ends = [rights[k], residuals[..., None]] if rights else [residuals[..., None]]
            whole = self.xp.concatenate([self.by_scalars[k], self.by_coefficients[k], unseen, *ends], axis=-1)
            found.append(weighted(whole, weights[k][..., None]))
        return found

    def compressed(self, weights: ByBlock, rights: ByBlock | None = None) -> list[Any]:
        """For each block and stage, the same as a matrix with no more rows than columns."""
        pairs = zip(self.rows(weights, rights), self.stages, strict=True)
        return [_by_stage(rows, stages, len(self.markov)) for rows, stages in pairs]

    def prior_rows(self) -> Any:
        """Of the problem's priors, which act in the stage of the origin."""
        free, x = self.problem.unknowns.free_scalars, self.evaluation.x
        rows = [np.zeros((0, len(free) + 1)), *(prior.equations(x, free) for prior in self.problem.priors)]
        return with_zeros(self.xp.concatenate(rows), len(free), self.width - len(free))

    def at_origin(self, rows: Any) -> Any:
        """For each stage, these `rows` if it is that of the origin."""
        if self.xp is np:
            return [rows if stage == self.origin else rows[:0] for stage in range(len(self.markov))]
        return rows * (np.arange(len(self.markov)) == self.origin)[:, None, None]

    def opening_rows(self, opening: Prior) -> Any:
        """Of the prior on the first stage's process noise."""
        unknowns, free = self.problem.unknowns, self.problem.unknowns.free_scalars
        local = self.xp.concatenate(
            [self.evaluation.x[: unknowns.scalars], self.coefficients[:4].ravel(), self.markov[0]]
        )
        rows = opening.equations(local, np.r_[free, unknowns.scalars : len(local)])
        return with_zeros(rows, len(free), self.scalars - len(free))

    def after(self, means: Any) -> list[Any]:
        """The residuals that the linear model expects after the changes `means` (stage, variable)."""
        parts = zip(self.residuals, self.by_scalars, self.by_coefficients, self.stages, strict=True)
        return [
            residuals
            - self.xp.einsum("nkc,nc->nk", scalars, means[stages, : self.scalars])
            - self.xp.einsum("nkc,nc->nk", local, means[stages, self.scalars : -self.markov.shape[1]])
            for residuals, scalars, local, stages in parts
        ]

    def effects(self, changes: Any) -> list[Any]:
        """For each block (row, component, column): H times these `changes` (entry, column) of the vector."""
        xp, unknowns, (stages, count) = self.xp, self.problem.unknowns, self.markov.shape
        knots = changes[unknowns.scalars :].reshape(count, stages + 3, -1).swapaxes(0, 1)
        acting = knots[np.arange(stages)[:, None] + np.arange(4)].reshape(stages, 4 * count, -1)
        moves = self.across @ xp.concatenate([acting[:-1], knots[4:]], axis=1)
        drift = xp.pad(xp.cumsum(moves, axis=0), ((1, 0), (0, self.scalars - moves.shape[1]), (0, 0)))
        variables = xp.concatenate(
            [changes[unknowns.free_scalars] + drift - drift[self.origin], acting], axis=1
        )
        parts = zip(self.by_scalars, self.by_coefficients, self.stages, strict=True)
        return [through_stages(xp.concatenate(slopes, axis=-1), own, variables) for *slopes, own in parts]

    def changes(self, means: Any) -> Any:
        """(entry, column): of the vector and then of `markov`, by `means` (stage, variable, column)."""
        xp, unknowns, columns = namespace(means), self.problem.unknowns, means.shape[-1]
        free, local = unknowns.free_scalars, means[:, self.scalars :].reshape(len(means), 5, -1, columns)
        scalars = with_entries(np.zeros((unknowns.scalars, columns)), free, means[self.origin, : len(free)])
        knots = xp.concatenate([local[0, :3], local[:, 3]]).swapaxes(0, 1)
        return xp.concatenate([scalars, knots.reshape(-1, columns), local[:, 4].reshape(-1, columns)])


def with_zeros(rows: Any, place: int, count: int) -> Any:
    """With so many columns of zeros before that at `place`."""
    zeros = np.zeros((*rows.shape[:-1], count))
    return namespace(rows).concatenate([rows[..., :place], zeros, rows[..., place:]], axis=-1)


def through_stages(rows: Any, stages: Any, matrices: Any) -> Any:
    """Each of the `rows` (row, component, variable) times the matrix of its stage."""
    if namespace(rows, matrices) is not np:
        return rows @ matrices[stages]
    parts = np.split(rows, np.searchsorted(stages, np.arange(1, len(matrices))))
    return np.concatenate([own @ matrix for own, matrix in zip(parts, matrices, strict=True)])


def _by_stage(rows: Any, stages: Any, count: int) -> Any:
    """`rows` (row, component, column) lie in rising `stages`."""
    width = rows.shape[-1]
    if namespace(rows, stages) is np:
        parts = (
            own.reshape(-1, width) for own in np.split(rows, np.searchsorted(stages, np.arange(1, count)))
        )
        return [compress(own) if len(own) > width else own for own in parts]
    # Cuts at every stage and every `size` rows make a known number of pieces, however the rows are spread.
    stages, size = jnp.asarray(stages), -(-len(rows) // count)
    cuts = jnp.sort(
        jnp.concatenate([np.arange(0, len(rows), size), jnp.searchsorted(stages, np.arange(count))])
    )
    padded = jnp.pad(rows, ((0, size), (0, 0), (0, 0)))

    def add(triangles: Any, ends: Any) -> tuple[Any, None]:
        inside, stage = np.arange(size) < ends[1] - ends[0], stages[ends[0]]
        piece = lax.dynamic_slice_in_dim(padded, ends[0], size) * inside[:, None, None]
        return triangles.at[stage].set(
            compress(jnp.vstack([triangles[stage], piece.reshape(-1, width)]))
        ), None

    return lax.scan(add, jnp.zeros((count, width, width)), (cuts, jnp.append(cuts[1:], len(rows))))[0]
