"""What a fit settles on, with its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fitting.estimators.covariance import consider_root, formal_root
from fitting.estimators.noise import Noise
from fitting.estimators.smoother import Smoother
from fitting.estimators.stage_covariance import (
    StageCovariances,
    considered_roots,
    first_markov_part,
    smoothed_roots,
    with_columns,
)
from fitting.problem.chain import Chain
from fitting.problem.dense import decorrelated, process_prior
from fitting.problem.linear_system import LinearSystem, compress, weighted
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy
from fitting.problem.unknowns import PROCESS_NOISE
from jaxorb._tools.tracing import namespace, with_entries


@dataclass(frozen=True)
class Estimate:
    """`root` and `formal_root` are square roots of the covariance of the state and the parameters."""

    problem: Problem  #: with the weights that the rounds settled on. It holds any process noise.
    evaluation: HostLinearisation
    robust: list[np.ndarray]  #: for each observation, a weight from 0 (rejected) to 1
    noise: Noise
    converged: bool
    root: np.ndarray
    formal_root: np.ndarray
    hidden_root: np.ndarray  #: the columns of `root` for errors of the data that the weights do not allow for
    stages: StageCovariances | None = None  #: where there is process noise
    smoother: Smoother | None = None  #: where that is estimated

    @property
    def x(self) -> np.ndarray:
        return self.evaluation.x

    @cached_property
    def dense(self) -> tuple[Problem, HostLinearisation]:
        """With a column for every process-noise coefficient. Its size grows as the square of the arc."""
        problem = self.problem
        if self.stages is None:
            return problem, self.evaluation
        prior = process_prior(problem, self.stages.variances)
        if self.smoother is None:
            problem = replace(problem, considered=(*problem.considered, prior))
        else:
            problem = problem.with_unknowns(problem.unknowns.freeing(PROCESS_NOISE))
            blocks = decorrelated(self.smoother.chain, problem.blocks, self.noise.correlated)
            problem = replace(problem, blocks=blocks, priors=(*problem.priors, prior))
        return replace(problem, carried=None), problem.evaluate(self.x, True, self.evaluation.motion)

    def dense_root(self) -> np.ndarray:
        """Of the covariance of the whole vector."""
        problem, evaluation = self.dense
        weights = self.noise.weights(problem.blocks, self.robust)
        root = consider_root(problem, evaluation, problem.system(evaluation), weights)
        return np.c_[root, np.pad(self.hidden_root, ((0, len(root) - len(self.hidden_root)), (0, 0)))]

    def for_solving(self) -> Problem:
        """For `solve` to fit again, with these weights and this process noise, which stays a chain."""
        assert self.smoother is not None
        problem, chain, at = self.problem, self.smoother.chain, self.evaluation
        pairs = zip(problem.blocks, at.per_metre, strict=True)
        return replace(
            problem,
            arc=replace(
                problem.arc, capacity=at.motion.run.capacity, cells=chain.processes.cells(len(chain.markov))
            ),
            blocks=tuple(replace(block, per_metre=reach) for block, reach in pairs),
            x0=at.x,
            considered=(),
            knots=chain.knots,
            strategy=Strategy(sized=(self.noise, chain.markov, chain.errors)),
        )

    def for_tracing(self) -> Problem:
        """The problem, starting at this estimate, with nothing that only the covariance needs."""
        problem, evaluation = self.dense if self.smoother else (self.problem, self.evaluation)
        return replace(problem, considered=()).starting_at(evaluation)


def dynamic_estimate(problem: Problem, at: Any, robust: list[Any], noise: Noise, converged: Any) -> Estimate:
    applied, scalars = noise.applied(problem, robust), slice(problem.unknowns.scalars)
    system, hidden = applied.system(at), orbit_like_error(applied, at)
    root = consider_root(applied, at, system, noise.weights(applied.blocks, robust))[scalars]
    root, formal = namespace(root).hstack([root, hidden]), formal_root(applied, system)[scalars]
    return Estimate(applied, at, robust, noise, converged, root, formal, hidden)


def smoothed_estimate(chain: Chain, robust: list[Any], noise: Noise, converged: Any) -> Estimate:
    """At the point where the `chain` is linearised."""
    blocks, variances, scalars = chain.problem.blocks, noise.variances, slice(chain.problem.unknowns.scalars)
    problem = chain.problem.weighted(weights := noise.weights(blocks, robust))
    hidden = orbit_like_error(problem, chain.evaluation)
    roots, smoother = smoothed_roots(chain, weights, noise)
    formal = smoothed_roots(chain, noise.weights(blocks, robust, inflated=False), noise)[0]
    first = first_markov_part(chain.processes, variances)[0] @ chain.xp.append(
        chain.coefficients[:4], chain.markov[0]
    )
    stages = StageCovariances(
        variances, with_columns(roots, hidden), chain.xp.stack([first, chain.markov[-1]])
    )
    root, formal = stages.roots[chain.origin, scalars], formal[chain.origin, scalars, : chain.width]
    return Estimate(
        problem, chain.evaluation, robust, noise, converged, root, formal, hidden, stages, smoother
    )


def considering(dynamic: Estimate, chain: Chain, noise: Noise) -> Estimate:
    """The dynamic fit, with the errors that this `noise` makes in it."""
    problem, at, variances = chain.problem, chain.evaluation, noise.variances
    system, scalars = problem.system(at), slice(problem.unknowns.scalars)
    weights = [block.weights for block in problem.blocks]
    roots = considered_roots(chain.without_errors(), weights, variances, system.inverse)
    white = consider_root(problem, at, system, noise.weights(problem.blocks, dynamic.robust))[scalars]
    hidden = chain.xp.hstack([dynamic.hidden_root, _by_lasting_errors(chain, noise, system)[scalars]])
    roots = with_columns(roots, chain.xp.hstack([white, hidden]))
    stages = StageCovariances(variances, roots, np.zeros((2, len(variances))))
    root = roots[chain.origin, scalars]
    return replace(
        dynamic, problem=problem, evaluation=at, noise=noise, root=root, hidden_root=hidden, stages=stages
    )


def _by_lasting_errors(chain: Chain, noise: Noise, system: LinearSystem) -> Any:
    """A root of the covariance of the error that they make in the solution of a dynamic fit's `system`."""
    root = formal_root(chain.problem, system)
    if noise.correlated is None or not chain.slots:
        return root[:, :0]
    parts = enumerate(zip(chain.problem.blocks, chain.axes, chain.by_scalars, strict=True))
    slopes = sum(
        chain.knots.gathered(k, axes, weighted(own @ system.inverse, block.weights[..., None] ** 2))
        for k, (block, axes, own) in parts
    )
    return root @ compress(chain.knots.spread(noise.correlated, slopes)).T


def orbit_like_error(problem: Problem, at: Any) -> Any:
    """A root of the covariance that the blocks' hidden errors make.

    Each is an error of the state, and of any parameters that it is `hidden_in`, that moves its block by so
    much, and the estimate by that block's share.
    """
    xp, unknowns = namespace(at.jacobians), problem.unknowns
    named = (own for block in problem.blocks for own in block.errors.hidden_in)
    bounds = dict.fromkeys(range(6), np.inf) | {
        column: most for name, most in named for column in unknowns.columns_called(name)
    }
    columns = np.intersect1d(list(bounds), [*range(6), *unknowns.free])
    most, roots = np.array([bounds[own] for own in columns]), [np.zeros((len(columns), 0))]
    units, bounded = np.where(most < np.inf, most, 1.0), np.diag(1.0 * (most < np.inf))
    pairs = [(b, own[..., columns] * units) for b, own in zip(problem.blocks, at.jacobians, strict=True)]

    def triangle(slopes: Any, weights: Any) -> Any:
        return compress(weighted(slopes, weights[..., None]).reshape(-1, len(columns)))

    if any(block.errors.hidden for block in problem.blocks):
        triangles = [triangle(own, block.weights) for block, own in pairs]
        inverse = xp.linalg.pinv(compress(xp.concatenate(triangles)), 1e-15)
        for (block, own), share in zip(pairs, triangles, strict=True):
            if block.errors.hidden:
                size = xp.maximum(block.errors.hidden * block.hidden_share, 1e-12)
                size *= xp.sqrt(block.present.sum().clip(1) / len(columns))
                rows = xp.concatenate([triangle(own, block.present[:, None] / size), bounded])
                roots.append(inverse @ (share @ inverse).T @ (share @ xp.linalg.pinv(compress(rows), 1e-15)))
    root = xp.hstack(roots) * units[:, None]
    return with_entries(np.zeros((unknowns.scalars, root.shape[1])), columns, root)
