"""The size of the process noise, learned from the data together with that of the measurements' errors.

Two explanations compete: process noise about as large as its physical prior, and process noise of any size.
Each maximises the evidence by the fixed-point iteration of MacKay (1992), section 4.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.correlated_sizes import SlowPart, absent, is_present, largest_errors, next_sizes
from fitting.estimators.noise import EVIDENCE_ROUNDS, Noise, VarianceComponents
from fitting.estimators.significance import FALSE_LEAD, ONE_MORE_VARIANCE, chi_squared
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.processes import DENSITY
from jaxorb._tools.tracing import branch, choose, scan, while_loop

#: The gain in log evidence that admits process noise beyond its prior. By chance, half of the eight grow.
SIGNIFICANT_PROCESS_NOISE = chi_squared(FALSE_LEAD, 4) / 2
#: The prior of a log variance is Gaussian, of this factor in sigma, and exponential below that.
PRIOR_FACTOR = 3.0
#: Its curvature, in degrees of freedom.
FIRMNESS = 2 / np.log(PRIOR_FACTOR**2) ** 2
#: In sigma: three of those factors.
FAR_BEYOND = PRIOR_FACTOR**3
#: Values of a noise that the data must fix for its size to bound that of the others.
WELL_SEEN = 3.0
#: Beyond this sigma, a change of density only stands for another force.
MOST_DENSITY = 2.0
# Of the first variance, and of the Gauss-Markov part's. Less changes nothing, and costs digits.
_LEAST_SHARE, _LEAST_WHITE = 1e-12, 1e-8


class _Ascent(NamedTuple):
    proposed: Noise
    noise: Noise  #: whose smoother gave the `means` and the `log_evidence`
    means: Any
    log_evidence: Any = np.float64(-np.inf)
    turn: Any = np.int64(0)
    finished: Any = np.False_


class Evidence:
    """A chain, with each block of each stage compressed once."""

    def __init__(self, chain: Chain, robust: Sequence[Any]):
        self.chain = chain
        self.xp = chain.xp
        self.scatter = VarianceComponents(chain.problem, chain.evaluation, robust)
        self.data = chain.compressed(self.scatter.weights)
        self.slow = SlowPart(chain, self.scatter.weights) if chain.slots else None
        self.most = largest_errors(chain, robust) if chain.slots else None
        self.passes = 0  #: of the smoother, on the host
        self.density = np.array(chain.processes.names) == DENSITY
        self.prior = chain.processes.prior_variances

    def smoother(self, noise: Noise) -> Smoother:
        self.passes += 1
        return Smoother(self.chain, self.data, noise, noise.scales * noise.inflation)

    def sized(self, start: Noise) -> tuple[Noise, Any]:
        """With its log evidence, from a `start` whose measurement errors are too large, if anything."""
        xp, processes, ample = self.xp, self.chain.processes, self._ample_variances(start)
        least, plain = _LEAST_SHARE * ample, start._replace(inflation=np.ones(len(start.scales)))
        usual = plain._replace(variances=self._with_white(xp.maximum(self.prior, least)), beyond=np.False_)
        ample = xp.maximum(xp.maximum(ample, self.prior), 0.0 if start.variances is None else start.variances)
        free = plain._replace(variances=ample, beyond=np.True_)
        unbeaten = self.chain.problem.carried and not processes.has_prior

        def next_ascent(carry: tuple) -> tuple:
            """The usual noise, the free one, and then the better with its final weights, in one loop."""
            turn, best = carry
            rival = (turn == 1) & ~self._has_failed(best.noise) & (not unbeaten)
            goal = xp.where(rival, best.log_evidence + SIGNIFICANT_PROCESS_NOISE, -np.inf)
            first = choose(turn == 0, usual, choose(turn == 1, free, best.noise))
            found = self._maximised(first, least, goal, hold=turn == 2)
            price = FIRMNESS * xp.log(self._excess(found.noise).clip(1)) ** 2 / 4
            best = choose(found.log_evidence > goal + price, found, best)
            best = best._replace(log_evidence=xp.where(turn == 2, carry[1].log_evidence, best.log_evidence))
            last = turn == (0 if processes.is_known else 1)
            best, again = branch(last, lambda: self._concluded(best), lambda: (best, turn == 0))
            return xp.where(again, turn + 1, 3), best

        best = while_loop(xp, lambda carry: carry[0] < 3, next_ascent, (np.int64(0), self._unbegun(usual)))[1]
        return self._with_floors(best.noise), best.log_evidence

    def shows_density(self, white: Noise, log_evidence: Any) -> Any:
        """Whether the sized noise, whose only prior may be the density's, is likelier than none at all."""
        calm = white._replace(
            inflation=np.ones(len(white.scales)),
            variances=self._with_white(_LEAST_SHARE * self._ample_variances(white)),
            correlated=white.correlated and absent(white.correlated),
        )
        return self._beats(log_evidence, calm)

    def _beats(self, log_evidence: Any, simpler: Noise) -> Any:
        """Whether it exceeds that of a `simpler` noise by enough for one more variance."""
        without = self.smoother(simpler).log_evidence - self.scatter.counts @ self.xp.log(simpler.scales)
        return log_evidence > without + ONE_MORE_VARIANCE

    def _excess(self, noise: Noise) -> Any:
        """The largest of the processes' variances over their priors."""
        prior = self.prior.sum(axis=1)
        return (noise.variances.sum(axis=1) / self.xp.where(prior > 0, prior, np.inf)).max()

    def _has_failed(self, usual: Noise) -> Any:
        """Whether the data have pushed the `usual` noise so far that its prior says nothing."""
        return self._excess(usual) > FAR_BEYOND**2

    def _concluded(self, best: _Ascent) -> tuple[_Ascent, Any]:
        """With no lasting errors, a block's residuals may still be alike, which takes one more ascent."""
        xp, noise = self.xp, self._without_needless_errors(best)
        alike = self.scatter.inflation(self.chain.after(best.means, True))
        alike = xp.where(self._lasting(noise), 1.0, alike)
        again = xp.any(alike > 1) & (not self.chain.processes.is_known)
        return best._replace(noise=noise._replace(inflation=noise.inflation * alike)), again

    def _unbegun(self, first: Noise) -> _Ascent:
        return _Ascent(first, first, np.zeros((len(self.chain.markov), self.chain.width)))

    def _without_needless_errors(self, found: _Ascent) -> Noise:
        """Lasting errors stay if the evidence asks for them, or if they are known to be there."""
        xp, noise, blocks = self.xp, found.noise, self.chain.problem.blocks
        if not (self.slow and noise.correlated) or any(b.errors.correlated_sigmas for b in blocks):
            return noise
        white = noise._replace(inflation=np.ones(len(blocks)), correlated=absent(noise.correlated))
        known = xp.any(xp.array([block.least_scale for block in blocks]) > 0.99 * noise.scales)
        return choose(known | self._beats(found.log_evidence, white), noise, white)

    def _maximised(self, first: Noise, least: Any, goal: Any, hold: Any) -> _Ascent:
        """It gives up once the `goal` is out of reach. It can `hold` the measurements' errors."""
        xp, carried = self.xp, self.chain.problem.carried

        def advance(last: _Ascent) -> _Ascent:
            smoother = self.smoother(noise := last.proposed)
            squares, freedom = smoother.noise_statistics()
            if carried is not None:
                squares, freedom = squares + carried.squares / noise.variances, freedom + carried.freedom
            own = noise.variances, self._paired(squares), self._paired(freedom)
            factors = xp.where(noise.beyond, self._free_factors(*own), self._usual_factors(*own))
            most = np.where(self.density, MOST_DENSITY**2, np.inf)[:, None] / noise.variances
            factors = xp.clip(xp.minimum(factors, most), 1e-2, 1e2)
            variances = self._with_white(xp.maximum(noise.variances * factors, least))
            moved = xp.max(own[2] * xp.log(variances / noise.variances) ** 2)
            scales, inflation, normalisation = self._white_errors(noise, smoother)
            correlated, change = next_sizes(smoother, self.most) if self.slow else (noise.correlated, 0.0)
            held = noise.scales, noise.inflation, noise.correlated, np.float64(0.0)
            learned = scales, inflation, correlated, change
            scales, inflation, correlated, change = choose(hold, held, learned)
            evidence, turn = smoother.log_evidence + normalisation, last.turn + 1
            gain = abs(evidence - last.log_evidence)
            weighed = xp.abs(xp.log(scales * inflation / noise.scales / noise.inflation)).max() < 0.01
            # White and lasting errors can trade places for many turns, which changes no weight that matters.
            weighed |= (gain < 0.5) & self._lasting(noise).any()
            settled = weighed & (xp.maximum(moved, change) < 0.03)
            # Free sizes that have come down to their prior can only find the usual ones again.
            usual = (
                self.chain.processes.has_prior & (self._excess(noise) < PRIOR_FACTOR**2) & (evidence < goal)
            )
            hopeless = usual | (evidence + (EVIDENCE_ROUNDS - turn) * gain / 2 < goal)
            proposed = Noise(scales, inflation, variances, correlated, noise.beyond)
            finished = settled | hopeless | (turn >= EVIDENCE_ROUNDS)
            return _Ascent(proposed, noise, smoother.means[..., -1], evidence, turn, finished)

        return while_loop(xp, lambda last: ~last.finished, advance, self._unbegun(first))

    def _usual_factors(self, variances: Any, squares: Any, freedom: Any) -> Any:
        """How much each variance should grow. One that the data cannot show comes to rest at its prior."""
        xp, prior = self.xp, self.xp.where(self.prior > 0, self.prior, variances)
        if self.chain.processes.is_known:
            return np.ones(variances.shape)
        pull = xp.minimum(FIRMNESS * xp.log(prior / variances), 1.0)
        factors = (squares + FIRMNESS + pull.clip(0)) / (freedom + FIRMNESS + (-pull).clip(0))
        return xp.where(self.prior > 0, xp.maximum(factors, self._least_density / variances), 1.0)

    def _free_factors(self, variances: Any, squares: Any, freedom: Any) -> Any:
        """The same where the prior has failed.

        The likeliest size of a noise that the data hardly see is zero, which makes sigmas too small. So a
        white part counts one more square, up to the size of the largest that the data do see.
        """
        xp, white = self.xp, variances[:, 0]
        factors = xp.where(freedom > 1e-6, squares / xp.maximum(freedom, 1e-6), 0.1)
        largest = xp.max(white * (~self.density & (freedom[:, 0] > WELL_SEEN)))
        ceilings = xp.where(self.density, self.prior[:, 1], xp.maximum(largest, self.prior[:, 0])) / white
        raised = xp.minimum((squares[:, 0] + 1) / xp.maximum(freedom[:, 0], 1e-6), ceilings)
        return xp.maximum(factors, xp.outer(raised, np.array([1.0, 0.0])))

    @property
    def _least_density(self) -> Any:
        """One arc can neither tell a lasting error of density from Cd, nor foresee a storm."""
        return self.prior * np.outer(self.density, [0.0, 1.0])

    def _lasting(self, noise: Noise) -> Any:
        """For each block, whether it has lasting errors."""
        return (
            is_present(noise.correlated) if noise.correlated and self.slow else np.zeros(len(self.data), bool)
        )

    def _white_errors(self, noise: Noise, smoother: Smoother) -> tuple[Any, Any, Any]:
        """Their next scales and inflation, and their share of the log evidence that the `smoother` lacks."""
        xp, counts, factors = self.xp, self.scatter.counts, noise.scales * noise.inflation

        def add(sums: Any, stage: tuple) -> tuple[Any, None]:
            mean, root, *blocks = stage
            squares = [((rows[:, -1] - rows[:, :-1] @ mean) ** 2).sum() for rows in blocks]
            return sums + xp.array([squares, [((rows[:, :-1] @ root) ** 2).sum() for rows in blocks]]), None

        stages = smoother.means[..., -1], smoother.roots, *self.data
        squares, leverages = scan(xp, add, np.zeros((2, len(self.data))), stages)[0]
        leverages, lasting = leverages / factors**2, self._lasting(noise)
        scales, normalisation = (
            self.scatter.scales(squares, leverages, lasting, noise.scales),
            -counts @ xp.log(noise.scales),
        )
        if self.slow is None:
            return scales, noise.inflation, normalisation
        slow = self.slow.squares(self.chain.after(smoother.means[..., -1], True))
        level = xp.sqrt((slow + scales**2) / (xp.maximum(self.slow.counts - leverages, 0.0) + 1))
        inflation = xp.where(lasting, xp.maximum(level / scales, 1.0), 1.0)
        # The inflation is only for the slow part, and the smoother has given it to all.
        rest = (squares - slow) @ (noise.scales**-2 - factors**-2) / 2
        return scales, inflation, normalisation - self.slow.counts @ xp.log(noise.inflation) - rest

    def _ample_variances(self, white: Noise) -> Any:
        """With which each part alone could make all the residuals."""
        xp, chain = self.xp, self.chain
        pairs = zip(chain.problem.blocks, chain.evaluation.per_metre, strict=True)
        per_metre = xp.array([block.median(reach / block.sigmas) for block, reach in pairs])
        metres = xp.min(white.scatter / xp.maximum(per_metre * (self.scatter.counts > 0), 1e-30))
        acceleration = xp.minimum(metres * (np.pi / chain.processes.spacing) ** 2, 1e-2)
        return xp.outer(xp.where(self.density, 1.0, acceleration) ** 2, np.ones(2))

    def _with_floors(self, noise: Noise) -> Noise:
        xp, carried, (white, markov) = self.xp, self.chain.problem.carried, noise.variances.T
        # Gauss-Markov noise hides in the state and parameters, but is seldom under the white noise's mean.
        last = xp.max(xp.array([self.chain.origin, *(stages[-1] for stages in self.chain.stages)]))
        knots = last + 4 + (carried.stages if carried else 0)
        markov = xp.maximum(markov, noise.beyond * xp.maximum(white / knots, self.prior[:, 1]))
        return noise._replace(variances=self._with_white(xp.stack([white, markov], axis=1)))

    def _with_white(self, variances: Any) -> Any:
        return self.xp.maximum(variances, variances[:, 1:] * np.array([_LEAST_WHITE, 0.0]))

    def _paired(self, sums: Any) -> Any:
        """(process, 2), with each cosine and its sine together: nothing in the noise prefers one phase."""
        names = self.chain.processes.names
        partners = np.array([name.endswith("_cos") - name.endswith("_sin") for name in names])
        return sums + sums[np.arange(len(names)) + partners] * abs(partners)[:, None]
