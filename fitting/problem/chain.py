"""A linearised problem with process noise, as a chain of small ones: one for each stage between two knots.

A stage's variables are changes of: the epoch's state as the process noise has moved it so far (the
pseudo-epoch state of Bierman 1977), the other scalars, the measurements' lasting errors that reach the stage,
the four coefficients of each process that act in it, and the Gauss-Markov part of the last of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from fitting.problem.correlated import CorrelatedSizes, ErrorKnots, error_axes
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
    knots: ErrorKnots
    errors: Any  #: their values where the chain is linearised. The `residuals` still hold them.
    by_errors: ByBlock  #: (row, component, slot)
    axes: ByBlock = ()  #: of the errors

    @staticmethod
    def of(problem: Problem, at: Any, markov: Any = None) -> "Chain":
        """With no lasting errors."""
        processes, (local, across) = problem.arc.processes, at.by_noise
        assert processes is not None
        markov = np.zeros((processes.stages, len(processes.names))) if markov is None else markov
        scalars = [jacobian[..., problem.unknowns.free_scalars] for jacobian in at.jacobians]
        stages = [processes.fitted_stage_of(block.times) for block in problem.blocks]
        origin = processes.fitted_stage_of(problem.arc.origin)
        parts = problem, at, markov, at.residuals, scalars, local, across, stages, origin
        return Chain(*parts, *_no_errors(problem, processes))

    def with_errors(self, sizes: CorrelatedSizes | None, errors: Any = None) -> "Chain":
        """With any lasting errors of these `sizes` among its variables: at these values, or at zero."""
        if sizes is None:
            return self
        knots = self.problem.knots or ErrorKnots.plan(self.problem.blocks, self.processes)
        axes = list(map(error_axes, self.problem.blocks, self.evaluation.states, sizes.inertial))
        slopes = [knots.slopes(k, *own) for k, own in enumerate(zip(self.stages, axes, strict=True))]
        errors = np.zeros(len(knots.gaps)) if errors is None else errors
        return replace(self, knots=knots, errors=errors, by_errors=slopes, axes=axes)

    def without_errors(self) -> "Chain":
        knots, errors, slopes = _no_errors(self.problem, self.processes)
        return replace(self, knots=knots, errors=errors, by_errors=slopes, axes=())

    @property
    def white_residuals(self) -> ByBlock:
        """Less the lasting errors."""
        if not self.slots:
            return self.residuals
        values = self.knots.in_slots(self.errors)[..., None]
        parts = zip(self.residuals, self.by_errors, self.stages, strict=True)
        return [own - through_stages(slopes, stages, values)[..., 0] for own, slopes, stages in parts]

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
    def slots(self) -> int:
        """How many lasting errors a stage can hold."""
        return self.knots.slots.shape[1]

    @property
    def noise_from(self) -> int:
        """Where the process noise begins among a stage's variables."""
        return self.scalars + self.slots

    @property
    def width(self) -> int:
        """How many variables a stage has."""
        return self.noise_from + 5 * self.markov.shape[1]

    @property
    def gone(self) -> int:
        """How many variables a step to the next stage eliminates."""
        return 2 * self.markov.shape[1] + self.slots

    @property
    def transitions(self) -> Any:
        """(stage - 1, variable, variable of the step): each stage's variables in those of its next step.

        A step's are the oldest coefficients, the old Gauss-Markov part, the errors that end, and then the
        next stage's.
        """
        count, gone, carries = self.markov.shape[1], self.gone, self.knots.carries
        step, errors = np.eye(gone + self.width), slice(self.scalars, self.noise_from)
        later, acting = step[gone:], step[self.acting]
        plain = np.concatenate([later[: self.noise_from], acting[: 4 * count], step[count : 2 * count]])
        kept = carries @ later[errors] + (1 - carries.sum(axis=2))[..., None] * step[2 * count : gone]
        found = with_entries(np.broadcast_to(plain, (len(carries), *plain.shape)), np.s_[:, errors], kept)
        states = np.s_[:, : self.across.shape[1]]
        return with_entries(found, states, found[states] - self.across @ acting)

    @property
    def acting(self) -> np.ndarray:
        """Where the five coefficients of each process lie among a step's variables."""
        count, first = self.markov.shape[1], self.gone + self.noise_from
        return np.r_[:count, first : first + 4 * count]

    @property
    def coefficients(self) -> Any:
        """(knot, process), where the chain is linearised."""
        return self.evaluation.x[self.problem.unknowns.scalars :].reshape(self.markov.shape[1], -1).T

    def of_orbit(self, values: Any) -> Any:
        """`values` (..., variable, column) without the lasting errors."""
        return values[..., np.r_[: self.scalars, self.noise_from : self.width], :]

    def with_scalars(self, slopes: ByBlock) -> "Chain":
        """With more unknowns, which have no prior."""
        pairs = zip(self.by_scalars, slopes, strict=True)
        return replace(self, by_scalars=[np.concatenate(pair, axis=-1) for pair in pairs])

    def rows(self, weights: ByBlock, rights: ByBlock | None = None) -> list[Any]:
        """For each block, (row, component, column). Any `rights` stand before the residuals."""
        found = []
        for k, residuals in enumerate(self.white_residuals):
            unseen = np.zeros((*residuals.shape, self.markov.shape[1]))
            ends = [rights[k], residuals[..., None]] if rights else [residuals[..., None]]
            slopes = self.by_scalars[k], self.by_errors[k], self.by_coefficients[k]
            whole = self.xp.concatenate([*slopes, unseen, *ends], axis=-1)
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
        return with_zeros(rows, len(free), self.noise_from - len(free))

    def error_rows(self, sizes: CorrelatedSizes | None) -> Any:
        """(stage, slot, column): of the prior on the lasting errors."""
        if sizes is None or not self.slots:
            return np.zeros((len(self.markov), 0, self.width + 1))
        roots = self.knots.prior(sizes)
        rows = self.xp.concatenate([roots, -roots @ self.knots.in_slots(self.errors)[..., None]], axis=-1)
        return with_zeros(with_zeros(rows, -1, self.width - self.noise_from), 0, self.scalars)

    def after(self, means: Any, white: bool = False) -> list[Any]:
        """The residuals that the linear model expects after the changes `means` (stage, variable).

        The `white` ones are less the lasting errors.
        """
        ends = np.cumsum([self.scalars, self.slots, 4 * self.markov.shape[1]])
        changes = self.xp.split(means[..., None], ends, axis=1)
        terms = [(self.by_scalars, changes[0]), (self.by_coefficients, changes[2])]
        terms += [(self.by_errors, changes[1])] * white
        return [
            own - sum(through_stages(slopes[k], self.stages[k], change)[..., 0] for slopes, change in terms)
            for k, own in enumerate(self.white_residuals if white else self.residuals)
        ]

    def effects(self, changes: Any) -> list[Any]:
        """For each block (row, component, column): H times these `changes` (entry, column)."""
        xp, unknowns, (stages, count) = self.xp, self.problem.unknowns, self.markov.shape
        knots = changes[unknowns.scalars : unknowns.size].reshape(count, stages + 3, -1).swapaxes(0, 1)
        acting = knots[np.arange(stages)[:, None] + np.arange(4)].reshape(stages, 4 * count, -1)
        moves = self.across @ xp.concatenate([acting[:-1], knots[4:]], axis=1)
        drift = xp.pad(xp.cumsum(moves, axis=0), ((1, 0), (0, self.scalars - moves.shape[1]), (0, 0)))
        variables = xp.concatenate(
            [changes[unknowns.free_scalars] + drift - drift[self.origin], acting], axis=1
        )
        parts = zip(self.by_scalars, self.by_coefficients, self.stages, strict=True)
        found = [through_stages(xp.concatenate(slopes, axis=-1), own, variables) for *slopes, own in parts]
        if not self.slots:
            return found
        errors = changes[-len(self.errors) :]
        return [own + self.knots.effects(k, self.axes[k], errors) for k, own in enumerate(found)]

    def changes(self, means: Any) -> Any:
        """(entry, column): of the vector, `markov` and `errors`, by `means` (stage, variable, column)."""
        xp, unknowns, columns = namespace(means), self.problem.unknowns, means.shape[-1]
        free, local = unknowns.free_scalars, means[:, self.noise_from :].reshape(len(means), 5, -1, columns)
        scalars = with_entries(np.zeros((unknowns.scalars, columns)), free, means[self.origin, : len(free)])
        knots = xp.concatenate([local[0, :3], local[:, 3]]).swapaxes(0, 1).reshape(-1, columns)
        errors = means[self.knots.homes[0], self.scalars + self.knots.homes[1]]
        return xp.concatenate([scalars, knots, local[:, 4].reshape(-1, columns), errors])


def _no_errors(problem: Problem, processes: Processes) -> tuple[ErrorKnots, np.ndarray, ByBlock]:
    slopes = [np.zeros((*block.sigmas.shape, 0)) for block in problem.blocks]
    return ErrorKnots.plan(problem.blocks, processes, False), np.zeros(0), slopes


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
