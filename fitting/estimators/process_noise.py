"""The size of the process noise, learned from the data together with that of the measurement noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.noise import EVIDENCE_ROUNDS, Noise, VarianceComponents
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.processes import DENSITY
from jaxorb._tools.tracing import branch, scan, while_loop

#: Values of a noise that the data must fix for its size to bound that of the others.
WELL_SEEN = 3.0
#: Density models are off by 10 to 15% over quiet days (Vallado and Finkleman 2014), and by 50% or more in a
#: storm. One arc cannot show that, since Cd absorbs it, nor foresee a storm. Three such sigmas cover one.
LEAST_MARKOV_DENSITY = 0.25
#: Beyond this sigma, a change of density only stands for another force.
MOST_DENSITY = 2.0
# Of the first variance, and of the Gauss-Markov part's. Less changes nothing, and costs digits.
_LEAST_SHARE, _LEAST_WHITE = 1e-12, 1e-8


class _Ascent(NamedTuple):
    proposed: Noise
    noise: Noise  #: whose smoother gave the `means` and the `log_evidence`
    means: Any
    log_evidence: Any = np.float64(0.0)
    turn: Any = np.int64(0)
    finished: Any = np.False_


class Evidence:
    """A chain, with each block of each stage compressed once."""

    def __init__(self, chain: Chain, robust: Sequence[Any]):
        self.chain = chain
        self.xp = chain.xp
        self.scatter = VarianceComponents(chain.problem, chain.evaluation, robust)
        self.data = chain.compressed(self.scatter.weights)
        self.density = np.array(chain.processes.names) == DENSITY

    def smoother(self, noise: Noise) -> Smoother:
        return Smoother(self.chain, self.data, noise.variances, noise.scales * noise.inflation)

    def sized(self, white: Noise, to_beat: Any = -np.inf) -> tuple[Noise, Any]:
        """From a noise that is too large, if anything; and whether its log evidence is over `to_beat`."""
        xp, variances, known = self.xp, self._ample_variances(white), self.chain.processes.known_sigmas
        if known is not None:
            variances, to_beat = xp.outer(known**2, np.array([_LEAST_WHITE, 1.0])), -np.inf
        elif white.variances is not None:
            variances = xp.maximum(variances, white.variances)
        found = self._maximised(Noise(white.scales, np.ones(len(white.scales)), variances))

        def inflated() -> Noise:
            noise = found.noise._replace(inflation=self.scatter.inflation(self.chain.after(found.means)))
            again = xp.any(noise.inflation > 1)
            return self._with_floors(branch(again, lambda: self._maximised(noise, True).noise, lambda: noise))

        significant = ~(found.log_evidence + self.scatter.normalisation(found.noise) < to_beat)
        return branch(significant, inflated, lambda: found.noise), significant

    def _maximised(self, first: Noise, hold_scales: bool = False) -> _Ascent:
        """By the fixed-point iteration of MacKay (1992), section 4."""
        xp, carried = self.xp, self.chain.problem.carried

        def advance(last: _Ascent) -> _Ascent:
            smoother = self.smoother(noise := last.proposed)
            squares, freedom = smoother.noise_statistics()
            if carried is not None:
                squares, freedom = squares + carried.squares / noise.variances, freedom + carried.freedom
            squares, freedom = self._paired(squares), self._paired(freedom)
            factors = self._factors(noise.variances, squares, freedom)
            variances = self._with_white(
                xp.maximum(noise.variances * factors, _LEAST_SHARE * first.variances)
            )
            scales = noise.scales if hold_scales else self._scales(noise, smoother)
            settled = xp.abs(xp.log(scales / noise.scales)).max() < 0.01
            settled &= xp.max(freedom * xp.log(factors) ** 2) < 0.03
            proposed, turn = Noise(scales, noise.inflation, variances), last.turn + 1
            finished = settled | (turn >= EVIDENCE_ROUNDS)
            return _Ascent(proposed, noise, smoother.means[..., -1], smoother.log_evidence, turn, finished)

        start = _Ascent(first, first, np.zeros((len(self.chain.markov), self.chain.width)))
        return while_loop(xp, lambda last: ~last.finished, advance, start)

    def _factors(self, variances: Any, squares: Any, freedom: Any) -> Any:
        """How much each variance should grow.

        The likeliest size of a noise that the data hardly see is zero, which makes sigmas too small. So a
        white part counts one more square, up to the size of the largest that the data do see.
        """
        xp, white = self.xp, variances[:, 0]
        if self.chain.processes.known_sigmas is not None:
            return np.ones(variances.shape)
        factors = xp.where(freedom > 1e-6, squares / xp.maximum(freedom, 1e-6), 0.1)
        largest = xp.max(white * (~self.density & (freedom[:, 0] > WELL_SEEN)))
        ceilings = xp.where(self.density, LEAST_MARKOV_DENSITY**2, largest) / white
        raised = xp.minimum((squares[:, 0] + 1) / xp.maximum(freedom[:, 0], 1e-6), ceilings)
        factors = xp.maximum(factors, xp.outer(raised, np.array([1.0, 0.0])))
        most = np.where(self.density, MOST_DENSITY**2, np.inf)[:, None]
        return xp.clip(xp.minimum(factors, most / variances), 1e-2, 1e2)

    def _scales(self, noise: Noise, smoother: Smoother) -> Any:
        xp = self.xp

        def add(sums: Any, stage: tuple) -> tuple[Any, None]:
            mean, root, *blocks = stage
            squares = [((rows[:, -1] - rows[:, :-1] @ mean) ** 2).sum() for rows in blocks]
            return sums + xp.array([squares, [((rows[:, :-1] @ root) ** 2).sum() for rows in blocks]]), None

        stages = smoother.means[..., -1], smoother.roots, *self.data
        squares, leverages = scan(xp, add, np.zeros((2, len(self.data))), stages)[0]
        return self.scatter.scales(squares, leverages / noise.scales**2)

    def _ample_variances(self, white: Noise) -> Any:
        """With which each part alone could make all the residuals."""
        xp, chain = self.xp, self.chain
        pairs = zip(chain.problem.blocks, chain.evaluation.per_metre, strict=True)
        per_metre = xp.array([block.median(reach / block.sigmas) for block, reach in pairs])
        metres = xp.min(white.scales / xp.maximum(per_metre, 1e-30))
        acceleration = xp.minimum(metres * (np.pi / chain.processes.spacing) ** 2, 1e-2)
        return xp.outer(xp.where(self.density, 1.0, acceleration) ** 2, np.ones(2))

    def _with_floors(self, noise: Noise) -> Noise:
        xp, carried, (white, markov) = self.xp, self.chain.problem.carried, noise.variances.T
        # Gauss-Markov noise hides in the state and parameters, but is seldom under the white noise's mean.
        last = xp.max(xp.array([self.chain.origin, *(stages[-1] for stages in self.chain.stages)]))
        knots = last + 4 + (carried.stages if carried else 0)
        markov = xp.maximum(xp.maximum(markov, white / knots), self.density * LEAST_MARKOV_DENSITY**2)
        return noise._replace(variances=self._with_white(xp.stack([white, markov], axis=1)))

    def _with_white(self, variances: Any) -> Any:
        return self.xp.maximum(variances, variances[:, 1:] * np.array([_LEAST_WHITE, 0.0]))

    def _paired(self, sums: Any) -> Any:
        """(process, 2), with each cosine and its sine together: nothing in the noise prefers one phase."""
        names = self.chain.processes.names
        partners = np.array([name.endswith("_cos") - name.endswith("_sin") for name in names])
        return sums + sums[np.arange(len(names)) + partners] * abs(partners)[:, None]
