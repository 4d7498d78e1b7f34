"""The size of the measurement noise, learned from the data.

It maximises the evidence, the likelihood with all parameters integrated out, by the fixed-point iteration
of MacKay (1992), section 4.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.editing import edited
from fitting.estimators.significance import LEAD_SIGMAS
from fitting.problem.correlated import CorrelatedSizes
from fitting.problem.linear_system import LinearSystem, compress, weighted_rows
from fitting.problem.observations import Observations
from fitting.problem.problem import Problem
from jaxorb._tools.tracing import namespace, while_loop

#: Turns of maximising the evidence.
EVIDENCE_ROUNDS = 25
#: Degrees of freedom too few to show that the noise is smaller than assumed.
FEW_DEGREES_OF_FREEDOM = 5
_MOST_LAGS = 200


class Noise(NamedTuple):
    #: For each block, the scatter over its stated or default sigmas.
    scales: Any
    #: For each block, the further factor that allows for correlation between neighbouring residuals.
    inflation: Any
    #: (process, 2): of the white and Gauss-Markov parts. None where the data show no process noise.
    variances: Any = None
    #: Of the measurements' lasting errors. With them, `scales` are those of the white part alone.
    correlated: CorrelatedSizes | None = None
    beyond: Any = np.False_  #: whether the data show more process noise than its prior allows

    @staticmethod
    def nominal(blocks: Sequence[Observations]) -> "Noise":
        return Noise(np.ones(len(blocks)), np.ones(len(blocks)))

    @property
    def scatter(self) -> Any:
        """For each block, the size of all its errors over its sigmas, in the worst component."""
        return (self.scales**2 + (self.correlated.variances.max(axis=1) if self.correlated else 0.0)) ** 0.5

    def weights(
        self, blocks: Sequence[Observations], robust: Sequence[Any], inflated: bool = True
    ) -> list[Any]:
        """One over each observation's sigma, times the square root of its `robust` weight."""
        factors = self.scales * (self.inflation if inflated else 1.0)
        return [t[:, None] ** 0.5 / (b.sigmas * f) for b, t, f in zip(blocks, robust, factors, strict=True)]

    def applied(self, problem: Problem, robust: Sequence[Any]) -> Problem:
        """Weighted for this noise. Without process noise, the inflation acts on the covariance alone."""
        return problem.weighted(self.weights(problem.blocks, robust, inflated=self.variances is not None))


class VarianceComponents:
    """What the observations' scales are learned from, with or without process noise."""

    def __init__(self, problem: Problem, at: Any, robust: Sequence[Any]):
        self.blocks, self.robust, self.xp = problem.blocks, robust, namespace(at.residuals)
        self.weights = Noise.nominal(self.blocks).weights(self.blocks, robust)
        self.counts = self.xp.array([self.xp.count_nonzero(own) for own in self.weights])
        resolved = (0.1 * problem.arc.tolerance * reach for reach in at.per_metre)
        pairs = zip(self.blocks, resolved, strict=True)
        self.resolved = self.xp.array([block.median(own / block.sigmas) for block, own in pairs])
        self.least = self.xp.array([block.least_scale for block in self.blocks])

    def scales(self, squares: Sequence[Any], leverages: Any, lasting: Any = False, last: Any = 1.0) -> Any:
        """From each block's sum of squares at its nominal weights, and the unknowns that it fixes.

        A least error that stands for those of whole passes gives way where the block has `lasting` errors.
        Where those leave too little to size the white part, it keeps its `last` scale.
        """
        xp = self.xp
        freedom = xp.maximum(self.counts - xp.asarray(leverages), 0.5)
        variances, stated = xp.asarray(squares) / freedom, np.array([b.sigma_stated for b in self.blocks])
        variances = xp.where(stated & (variances < 1 + 3 * xp.sqrt(2 / freedom)), 1.0, variances)
        variances = xp.maximum(
            variances, (freedom < FEW_DEGREES_OF_FREEDOM) * xp.where(lasting, last, 1.0) ** 2
        )
        replaced = lasting & np.array([block.errors.per_pass < np.inf for block in self.blocks])
        return xp.maximum(xp.sqrt(variances), xp.maximum(self.resolved, self.least * ~replaced))

    def inflation(self, residuals: Sequence[Any]) -> Any:
        parts = zip(self.blocks, residuals, self.robust, strict=True)
        return self.xp.array([_correlation_length(block, own, kept > 0) for block, own, kept in parts]) ** 0.5


def reweighed(
    problem: Problem, at: Any, robust: list[Any] | None = None, noise: Noise | None = None, fresh: Any = True
) -> tuple[list[Any], Noise]:
    """New robust weights and noise for a dynamic fit, from the linear model, which costs no propagation."""
    known = noise or Noise.nominal(problem.blocks)

    def residuals(robust: list[Any]) -> list[Any]:
        return _after(problem, at, known.applied(problem, robust).system(at))

    robust = edited(
        problem, at, residuals, robust or [1.0 * block.present for block in problem.blocks], fresh
    )
    return robust, white_noise(problem, at, robust)


def white_noise(problem: Problem, at: Any, robust: Sequence[Any]) -> Noise:
    """The noise if there were no process noise."""
    scatter, free = VarianceComponents(problem, at, robust), problem.unknowns.free
    blocks, xp = zip(at.residuals, problem.jacobians(at), scatter.weights, strict=True), scatter.xp
    triangles = [compress(weighted_rows(*block, free)) for block in blocks]
    priors = [prior.equations(at.x, free) for prior in problem.priors]

    def solved(scales: Any) -> LinearSystem:
        scaled = [rows / scale for rows, scale in zip(triangles, scales, strict=True)]
        return LinearSystem.of(xp.concatenate(scaled + priors), 0)

    def advance(carry: tuple) -> tuple:
        turn, _, scales = carry
        system = solved(scales)
        solution = xp.append(-system.inverse @ system.right, 1.0)
        squares = [((rows @ solution) ** 2).sum() for rows in triangles]
        leverages = xp.array([((rows[:, :-1] @ system.inverse) ** 2).sum() for rows in triangles]) / scales**2
        return turn + 1, scales, scatter.scales(squares, leverages)

    def unfinished(carry: tuple) -> Any:
        return (carry[0] < EVIDENCE_ROUNDS) & (xp.abs(xp.log(carry[2] / carry[1])).max() >= 0.01)

    ones = np.ones(len(triangles))
    _, last, scales = while_loop(xp, unfinished, advance, (np.int64(0), 2 * ones, ones))
    return Noise(scales, scatter.inflation(_after(problem, at, solved(last))))


def _after(problem: Problem, at: Any, system: LinearSystem) -> list[Any]:
    """The residuals that the linear model expects at the solution of the `system`."""
    step = system.step(problem.unknowns.free, len(at.x))
    pairs = zip(at.residuals, problem.jacobians(at), strict=True)
    return [residuals - jacobian @ step[: jacobian.shape[-1]] for residuals, jacobian in pairs]


def _correlation_length(block: Observations, residuals: Any, used: Any) -> Any:
    """The sample size over the effective one: the sum of the significant autocorrelations within passes.

    What the least error adds to the residuals is white.
    """
    xp, count = namespace(residuals, used), used.sum()
    values, into_pass, passes = by_pass(block, residuals, used)
    power = (values**2).sum() + 1e-300

    def advance(carry: tuple) -> tuple:
        lag, length, _, earlier = carry
        earlier = xp.concatenate([earlier[-1:], earlier[:-1]])
        correlation = ((into_pass >= lag) @ (values * earlier)).sum() / power
        significant = correlation * xp.sqrt(count * values.shape[1]) >= LEAD_SIGMAS
        return lag + 1, length + 2 * correlation * significant, significant, earlier

    most, start = xp.minimum(count // 4, _MOST_LAGS), (np.int64(1), np.float64(1.0), np.True_, values)
    length = while_loop(xp, lambda carry: carry[2] & (carry[0] < most), advance, start)[1]
    share = power / xp.maximum(power, block.least_scale**2 * count * values.shape[1])
    return xp.maximum(1 + (length - 1) * share, count / (block.errors.per_pass * passes))


def by_pass(block: Observations, residuals: Any, used: Any) -> tuple[Any, Any, Any]:
    """The `used` residuals in sigmas by pass, then zeros; each one's place in its pass; and the passes."""
    xp = namespace(residuals, used)
    order, index = xp.lexsort((xp.asarray(block.passes), ~used)), np.arange(len(used))
    values, passes = (block.in_sigmas(residuals) * used[:, None])[order], xp.asarray(block.passes)[order]
    begins = xp.append(True, passes[1:] != passes[:-1])
    count = xp.maximum((begins & (index < used.sum())).sum(), 1)
    return values, index - xp.maximum.accumulate(index * begins), count
