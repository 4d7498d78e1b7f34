"""Whether the measurements have errors that last, how large those are, and how long they last."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting.estimators.noise import Noise, by_pass
from fitting.estimators.significance import LEAD_SIGMAS, ONE_MORE_VARIANCE
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.correlated import CorrelatedSizes, added_at, error_axes, most_components
from fitting.problem.linear_system import weighted
from fitting.problem.observations import Observations
from jaxorb._tools.tracing import namespace

#: The counts of earlier rows with which each residual is compared.
WINDOWS = 1, 8, 64
#: The curvature of the prior on the log of a correlation time, whose sigma is then a factor of seven.
TIME_FIRMNESS = 0.25
#: The largest lasting error: in the measurements' nominal sigmas, or in their steps from row to row.
MOST_IN_SIGMAS, MOST_IN_STEPS = 100.0, 10.0
# Of the white variance: that of errors which are not there, and the least of those that are being sized.
_ABSENT, _LEAST = 1e-20, 1e-6


def with_lasting_errors(chain: Chain, robust: Sequence[Any], white: Noise) -> tuple[Chain, Noise]:
    """The `chain` of a dynamic fit with them, and their first sizes.

    Where neither the data nor the user show any, the host leaves them out, and traced code holds them
    at zero.
    """
    xp, blocks = chain.xp, chain.problem.blocks
    parts = zip(blocks, chain.residuals, robust, strict=True)
    shown = xp.array([_is_shown(*own) for own in parts]).any()
    if not any(block.errors.knots_per_stage for block in blocks) or (xp is np and not shown):
        return chain, white._replace(correlated=None)
    ample = xp.minimum(white.scales[:, None] ** 2, largest_errors(chain, robust))
    variances = xp.where(shown, ample, _ABSENT) * _modelled(blocks)
    inertial = xp.array([_is_inertial(chain, k, own) for k, own in enumerate(robust)])
    sizes = CorrelatedSizes(*_with_stated(chain, variances, _usual_times(chain)), inertial)
    return chain.with_errors(sizes), white._replace(correlated=sizes)


def largest_errors(chain: Chain, robust: Sequence[Any]) -> Any:
    """(block, 1): the variance beyond which a smooth residual is no error of the measurements.

    The third differences show how rough they are, whatever the orbit's error.
    """
    xp, found = chain.xp, []
    for block, residuals, own in zip(chain.problem.blocks, chain.residuals, robust, strict=True):
        values, into_pass, _ = by_pass(block, residuals, own > 0)
        steps = xp.abs(xp.diff(xp.pad(values, ((3, 0), (0, 0))), 3, axis=0)).min(axis=1)
        inside = (into_pass >= 3) & (np.arange(len(block)) < (own > 0).sum())
        rough = xp.sort(xp.where(inside, steps, 0.0))[-1 - inside.sum() // 2]
        found.append(xp.maximum(MOST_IN_SIGMAS, MOST_IN_STEPS * rough) ** 2)
    return xp.array(found)[:, None]


def next_sizes(smoother: Smoother, most: Any) -> tuple[CorrelatedSizes, Any]:
    """A step up the evidence, and its largest square in sigmas.

    The variances take MacKay's step. The times take Fisher's, along the ridge on which the variances follow.
    """
    xp, chain, sizes = smoother.xp, smoother.chain, smoother.noise.correlated
    assert sizes is not None
    groups, blocks = chain.knots.groups, chain.problem.blocks

    def summed(values: Any) -> Any:
        return added_at(np.zeros(sizes.variances.size), groups, values).reshape(sizes.variances.shape)

    squares, freedom, product, covariance = smoother.error_statistics()
    lengths, decay, _ = chain.knots.steps(sizes)
    odds, fixed = decay**2 / (1 - decay**2), summed(freedom).clip(0) + 0.01
    lever = -2 * odds * lengths  # d log(variance of what is new) / d log(time)
    learned = np.array([block.errors.correlated_sigmas is None for block in blocks])[:, None] & (
        sizes.variances > 2 * _ABSENT
    )
    # A component that the data cannot show, as a constant error along the track, takes the others' size.
    seen = learned * (fixed - 0.01).clip(0, 1)
    pooled = (seen * sizes.variances).sum(axis=1, keepdims=True) / (seen.sum(axis=1, keepdims=True) + 1e-300)
    fixed = fixed + (unseen := (seen.max(axis=1, keepdims=True) - seen))
    factors = xp.where(learned, (summed(squares) + 0.01 + unseen * pooled / sizes.variances) / fixed, 1.0)
    ridge, own = learned * summed(freedom * lever) / fixed, factors.ravel()[groups]
    slope = summed(lever * (squares / own - freedom) / 2 + lengths * (product / own + covariance)).sum(axis=1)
    curvature = (
        summed(freedom * ((lever - ridge.ravel()[groups]) ** 2 / 2 + odds * lengths**2)).sum(axis=1).clip(0)
    )
    pull = xp.clip(TIME_FIRMNESS * xp.log(_usual_times(chain) / sizes.times), -0.5, 0.5)
    step = xp.clip((slope + pull) / (curvature + TIME_FIRMNESS), -1.0, 1.0)
    # An error that is known to be there, and that leaves no residual, cannot show how long it lasts.
    least = xp.array([b.least_scale * (b.errors.per_pass == np.inf) for b in blocks])[:, None] ** 2
    hidden = xp.all(~learned | (sizes.variances * factors < least), axis=1) & learned.any(axis=1)
    step = xp.where(hidden, xp.log(_usual_times(chain) / sizes.times), step)
    step = step * np.array([block.errors.correlation_time is None for block in blocks])
    variances = sizes.variances * factors.clip(1e-2, 1e2) * xp.exp(-ridge * (step * ~hidden)[:, None])
    least = xp.maximum(least, _LEAST * smoother.noise.scales[:, None] ** 2)
    variances = xp.where(learned, xp.maximum(xp.minimum(variances, most), least), variances)
    moved = xp.maximum(
        xp.max(fixed * xp.log(variances / sizes.variances) ** 2) / 2, xp.max(curvature * step**2)
    )
    return CorrelatedSizes(variances, sizes.times * xp.exp(step), sizes.inertial), moved / 3


class SlowPart:
    """What a parabola between each two knots explains of the white residuals. An orbit can follow no more.

    A lasting error wanders between its knots too, so this part is the noisiest, and sets the weights.
    """

    def __init__(self, chain: Chain, weights: Sequence[Any]):
        self.xp, self.chain, self.weights = chain.xp, chain, weights
        self.bases = [self._basis(k) for k in range(len(weights))]
        #: For each block, how many values it holds.
        self.counts = self.xp.array([sum((own**2).sum() for own in basis) for basis in self.bases])

    def squares(self, residuals: Sequence[Any]) -> Any:
        """For each block, at its nominal weights."""
        rows = map(weighted, residuals, self.weights)
        parts = enumerate(zip(rows, self.bases, strict=True))
        return self.xp.array(
            [sum((self._sums(k, own * u) ** 2).sum() for u in basis) for k, (own, basis) in parts]
        )

    def _basis(self, block: int) -> list[Any]:
        """Orthonormal between each two knots, by Gram and Schmidt."""
        xp, knots, basis = self.xp, self.chain.knots, list[Any]()
        cells, weights = knots.acting[block][..., 0], self.weights[block]
        least = 1e-9 * self._sums(block, weights**2)[cells]
        for degree in range(3):
            own = weights * knots.shares[block][:, 1:] ** degree
            for earlier in basis:
                own = own - earlier * self._sums(block, earlier * own)[cells]
            sizes = self._sums(block, own**2)[cells]
            basis.append(own / xp.sqrt(xp.where((sizes > least) & (cells >= 0), sizes, np.inf)))
        return basis

    def _sums(self, block: int, values: Any) -> Any:
        cells = self.chain.knots.acting[block][..., 0]
        return added_at(np.zeros(len(self.chain.errors)), cells.clip(0), values)


def absent(sizes: CorrelatedSizes) -> CorrelatedSizes:
    return sizes._replace(variances=np.full(sizes.variances.shape, _ABSENT))


def is_present(sizes: CorrelatedSizes) -> Any:
    """For each block."""
    return (sizes.variances > 2 * _ABSENT).any(axis=1)


def _is_shown(block: Observations, residuals: Any, robust: Any) -> Any:
    """Each residual times the sum of those before it in its pass has a mean of zero if they are white."""
    if not block.errors.knots_per_stage or block.errors.correlated_sigmas or block.errors.per_pass < np.inf:
        return np.bool_(block.errors.knots_per_stage)
    xp = namespace(residuals, robust)
    values, into_pass, _ = by_pass(block, residuals, robust > 0)
    sums, index = xp.pad(xp.cumsum(values, axis=0), ((1, 0), (0, 0))), np.arange(len(values))
    products = xp.stack(
        [values * (sums[:-1] - sums[index - xp.minimum(into_pass, count)]) for count in WINDOWS]
    )
    # Within the least error, they could only be hidden ones.
    beyond = (values**2).sum() > block.least_scale**2 * (robust > 0).sum() * values.shape[1]
    return beyond & xp.any(products.sum(axis=(1, 2)) > LEAD_SIGMAS * (products**2).sum(axis=(1, 2)) ** 0.5)


def _is_inertial(chain: Chain, number: int, robust: Any) -> Any:
    """Whether the residuals of positions change less from knot to knot on the inertial axes than on RTN's."""
    xp, block = chain.xp, chain.problem.blocks[number]
    if block.kind != "position" or block.errors.correlated_sigmas or not block.errors.knots_per_stage:
        return np.False_
    times, residuals = block.times, weighted(chain.residuals[number], (robust > 0)[:, None])
    spacing = chain.processes.spacing / block.errors.knots_per_stage
    earlier = xp.searchsorted(times, times - spacing).clip(0, np.maximum(np.arange(len(block)) - 1, 0))
    paired = ((robust > 0) & (robust[earlier] > 0))[:, None]
    axes = error_axes(block, chain.evaluation.states[number], False) / block.median(block.sigmas)
    local, inertial = (
        xp.log((((own - own[earlier]) * paired) ** 2).sum(axis=0) + 1e-300).sum()
        for own in ((residuals[:, None] @ axes)[:, 0], residuals)
    )
    cells = (xp.diff(xp.floor(times / spacing)) > 0).sum()
    return cells * (local - inertial) / 2 > ONE_MORE_VARIANCE


def _modelled(blocks: Sequence[Observations]) -> np.ndarray:
    """(block, component): 1 where there can be such errors."""
    counts = [block.sigmas.shape[1] * bool(block.errors.knots_per_stage) for block in blocks]
    return 1.0 * (np.arange(most_components(blocks)) < np.array(counts)[:, None])


def _usual_times(chain: Chain) -> Any:
    """A quarter of a revolution, in which the geometry of most tracking changes."""
    return chain.processes.period / 4 * np.ones(len(chain.problem.blocks))


def _with_stated(chain: Chain, variances: Any, times: Any) -> tuple[Any, Any]:
    xp, rows, lasting = chain.xp, [], []
    for block, own, time in zip(chain.problem.blocks, variances, times, strict=True):
        if (sigmas := block.errors.correlated_sigmas) is not None:
            own = (np.pad(sigmas, (0, len(own) - len(sigmas))) / block.median(block.sigmas)) ** 2
        rows.append(xp.maximum(own, _ABSENT))
        lasting.append(block.errors.correlation_time or time)
    return xp.stack(rows), xp.array(lasting)
