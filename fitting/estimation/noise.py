"""The sizes of the measurement noise and of the random forces, learned from the data.

They maximise the evidence, the likelihood with all parameters integrated out, by the fixed-point
iteration of MacKay (1992), section 4.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fitting.estimation.least_squares import LeastSquares, compress, weighted_rows
from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Evaluation, Problem
from fitting.estimation.processes import DENSITY
from fitting.measurements.base import Block

# The gain in log evidence that admits the random forces. White noise alone gains under 6.
_SIGNIFICANT = 8.0
# Density models are off by 10 to 15% over quiet days (Vallado and Finkleman 2014), and by 50% or more in a
# storm. One arc cannot show that, since Cd absorbs it, nor foresee a storm. Three such sigmas cover one.
_LEAST_SLOW_DENSITY = 0.25
# In m, for each axis. Laser normal points and precise orbits are smooth to millimetres, but their errors are
# larger and persist: station coordinates, loading, the troposphere, the Earth's orientation. Without a floor
# the random forces would bend the orbit to follow those errors, and spoil the prediction.
_LEAST_ERRORS = {"range": 0.01, "position": 0.02}
_MOST_ROUNDS = 25
_FEW = 5  # degrees of freedom too few to show that the noise is smaller than assumed


@dataclass(frozen=True)
class Noise:
    #: For each block, the scatter over its stated or default sigmas.
    scales: np.ndarray
    #: For each block, the further factor that allows for correlation between neighbouring residuals.
    inflation: np.ndarray
    #: (process, 2): of the quick and slow parts. None where the data show no random forces.
    variances: np.ndarray | None = None

    def weights(
        self, blocks: Sequence[Block], trust: Sequence[np.ndarray], inflated: bool = True
    ) -> list[np.ndarray]:
        """One over each observation's sigma, times the square root of the `trust` in it."""
        factors = self.scales * (self.inflation if inflated else 1.0)
        return [np.sqrt(t)[:, None] / (b.sigmas * f) for b, t, f in zip(blocks, trust, factors, strict=True)]

    def priors(self, problem: Problem) -> list[Prior]:
        """Those of the process coefficients."""
        if self.variances is None or problem.processes is None:
            return []
        fitted = np.array(problem.processes.fitted)
        kernels = problem.processes.kernels[:, fitted[:, None], fitted]
        columns = np.arange(problem.scalars, problem.size).reshape(len(self.variances), -1)
        return [
            Prior.correlated(own, np.zeros(len(own)), np.tensordot(variances, kernels, 1))
            for own, variances in zip(columns, self.variances, strict=True)
        ]


def least_scale(block: Block) -> float:
    """The smallest error that is credible, over the block's sigmas, however well the data are fitted."""
    return 0.0 if block.sigma_stated else _LEAST_ERRORS.get(block.kind, 0.0) / float(np.median(block.sigmas))


def white_noise(
    problem: Problem,
    evaluation: Evaluation,
    trust: Sequence[np.ndarray],
    priors: Sequence[Prior],
    free: np.ndarray,
) -> Noise:
    """The noise if there were no random forces. `free` holds none of their coefficients."""
    evidence = _Evidence(problem, evaluation, trust, priors, free)
    noise, system = evidence.maximise(Noise(evidence.ones, evidence.ones))
    return replace(noise, inflation=evidence.inflation(system))


def process_noise(
    problem: Problem,
    evaluation: Evaluation,
    trust: Sequence[np.ndarray],
    priors: Sequence[Prior],
    free: np.ndarray,
    white: Noise,
) -> Noise:
    """The noise with random forces, or `white` if the data do not call for them."""
    assert problem.processes is not None
    plain = _Evidence(problem, evaluation, trust, priors, free)
    evidence = _Evidence(problem, evaluation, trust, priors, np.r_[free, problem.scalars : problem.size])
    uncorrelated = replace(white, inflation=evidence.ones)
    noise, system = evidence.maximise(replace(uncorrelated, variances=evidence.ample_variances(white)))
    if evidence.logarithm(noise) - plain.logarithm(uncorrelated) < _SIGNIFICANT:
        return white
    noise = replace(noise, inflation=evidence.inflation(system))
    if np.any(noise.inflation > 1):
        noise, _ = evidence.maximise(noise, hold_scales=True)
    assert noise.variances is not None
    variances = noise.variances.copy()
    # A slow change hides in the state and the parameters, but is seldom smaller than the quick one's mean.
    variances[:, 1] = np.maximum(variances[:, 1], variances[:, 0] / len(problem.processes.fitted))
    if DENSITY in problem.processes.names:
        variances[0, 1] = max(variances[0, 1], _LEAST_SLOW_DENSITY**2)
    return replace(noise, variances=variances)


class _Evidence:
    """The linear model at one evaluation, with each block compressed once."""

    def __init__(
        self,
        problem: Problem,
        evaluation: Evaluation,
        trust: Sequence[np.ndarray],
        priors: Sequence[Prior],
        free: np.ndarray,
    ):
        self.problem, self.evaluation, self.trust = problem, evaluation, trust
        self.priors, self.free = priors, free
        self.ones = np.ones(len(problem.blocks))
        weights = Noise(self.ones, self.ones).weights(problem.blocks, trust)
        blocks = zip(evaluation.residuals, evaluation.jacobians, weights, strict=True)
        self.triangles = [compress(weighted_rows(*block, free)) for block in blocks]
        self.counts = np.array([np.count_nonzero(w) for w in weights])
        tolerance = float(problem.options.tolerance)  # type: ignore[arg-type]
        self.least_scales = np.array(
            [
                max(0.1 * tolerance * np.median(r / b.sigmas), least_scale(b))
                for r, b in zip(evaluation.per_metre, problem.blocks, strict=True)
            ]
        )

    def system(self, noise: Noise) -> LeastSquares:
        rows = [r / factor for r, factor in zip(self.triangles, noise.scales * noise.inflation, strict=True)]
        for prior in (*self.priors, *noise.priors(self.problem)):
            rows.append(prior.rows(self.evaluation.x)[:, [*self.free, -1]])
        return LeastSquares.from_rows(np.concatenate(rows), self.free, int(self.counts.sum()))

    def logarithm(self, noise: Noise) -> float:
        system = self.system(noise)
        priors = sum(np.log(np.diag(prior.root)).sum() for prior in noise.priors(self.problem))
        data = self.counts @ np.log(noise.scales * noise.inflation)
        return float(priors - data - np.log(np.abs(np.diag(system.root)) + 1e-300).sum() - system.rest / 2)

    def ample_variances(self, white: Noise) -> np.ndarray:
        """Variances with which each part alone could make far more than all the residuals."""
        processes = self.problem.processes
        assert processes is not None
        rows = np.concatenate([r / scale for r, scale in zip(self.triangles, white.scales, strict=True)])
        beyond_scalars = compress(rows)[-processes.size - 1 :, -processes.size - 1 : -1]
        power = np.sum(
            beyond_scalars.reshape(-1, len(processes.names), len(processes.fitted)) ** 2, axis=(0, 2)
        )
        largest = np.array([1.0 if name == DENSITY else 1e-6 for name in processes.names])
        return np.minimum(self.counts.sum() / (power + 1e-100), largest)[:, None] * np.ones(2)

    def maximise(self, noise: Noise, hold_scales: bool = False) -> tuple[Noise, LeastSquares]:
        least = None if noise.variances is None else 1e-10 * noise.variances
        for _ in range(_MOST_ROUNDS):
            system, last = self.system(noise), noise
            if not hold_scales:
                noise = replace(noise, scales=self._scales(noise, system))
            unsettled = np.abs(np.log(noise.scales / last.scales)).max() > 0.01
            if noise.variances is not None:
                factors, freedom = self._variance_factors(last, system)
                noise = replace(noise, variances=np.maximum(noise.variances * factors, least))  # type: ignore[arg-type]
                unsettled |= np.max(freedom * np.log(factors) ** 2) > 0.03
            if not unsettled:
                break
        return noise, system

    def inflation(self, system: LeastSquares) -> np.ndarray:
        residuals = self.evaluation.after(system.step(self.problem.size))
        blocks = zip(self.problem.blocks, residuals, self.trust, strict=True)
        return np.sqrt([_correlation_length(block, r, trust > 0) for block, r, trust in blocks])

    def _scales(self, noise: Noise, system: LeastSquares) -> np.ndarray:
        step, scales = system.inverse @ system.right, []
        for block, rows, count, scale in zip(
            self.problem.blocks, self.triangles, self.counts, noise.scales, strict=True
        ):
            freedom = count - np.sum((rows[:, :-1] @ system.inverse) ** 2) / scale**2
            variance = np.sum((rows[:, -1] - rows[:, :-1] @ step) ** 2) / max(freedom, 0.5)
            if block.sigma_stated and variance < 1 + 3 * np.sqrt(2 / max(freedom, 0.5)):
                variance = 1.0
            scales.append(np.sqrt(max(variance, 1.0) if freedom < _FEW else variance))
        return np.maximum(scales, self.least_scales)

    def _variance_factors(self, noise: Noise, system: LeastSquares) -> tuple[np.ndarray, np.ndarray]:
        """How much each variance should grow, and how many coefficients the data fix through it."""
        processes = self.problem.processes
        assert processes is not None and noise.variances is not None
        fitted = np.array(processes.fitted)
        kernels = processes.kernels[:, fitted[:, None], fitted]
        estimate = self.evaluation.x + system.step(self.problem.size)
        roots = system.inverse[-processes.size :].reshape(len(processes.names), len(fitted), -1)
        wanted, explained = np.zeros((2, *noise.variances.shape))
        for k, (prior, root) in enumerate(zip(noise.priors(self.problem), roots, strict=True)):
            precision = prior.root.T @ prior.root
            pull, spread = precision @ estimate[prior.columns], precision @ root
            wanted[k] = kernels @ pull @ pull
            explained[k] = np.sum(kernels * (precision - spread @ spread.T), axis=(1, 2))
        freedom = np.maximum(explained * noise.variances, 0.0)
        factors = np.divide(wanted, explained, out=np.full_like(wanted, 0.1), where=freedom > 1e-6)
        return np.clip(factors, 1e-2, 1e2), freedom


def _correlation_length(block: Block, residuals: np.ndarray, used: np.ndarray) -> float:
    """How many neighbouring residuals are worth one: the sum of their significant autocorrelations."""
    values, passes = (residuals / block.sigmas)[used], block.passes[used]
    order = np.argsort(passes, kind="stable")
    values, passes = values[order], passes[order]
    length, power = 1.0, np.sum(values**2) + 1e-300
    for lag in range(1, min(len(values) // 4, 200)):
        together = passes[lag:] == passes[:-lag]
        correlation = np.sum((values[lag:] * values[:-lag])[together]) / power
        if correlation < 3 / np.sqrt(values.size):
            break
        length += 2 * correlation
    if block.laser and least_scale(block):
        # A pass has two independent errors: in effect, one of range and one of time.
        return max(length, len(passes) / max(2 * len(np.unique(passes)), 1))
    return length
