"""The size of the measurement noise, learned from the data.

It maximises the evidence, the likelihood with all parameters integrated out, by the fixed-point iteration
of MacKay (1992), section 4.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fitting import tuning
from fitting.problem.linear_system import LinearSystem, compress, weighted_rows
from fitting.problem.observations import Observations
from fitting.problem.partials import Evaluation
from fitting.problem.problem import Problem


@dataclass(frozen=True)
class Noise:
    #: For each block, the scatter over its stated or default sigmas.
    scales: np.ndarray
    #: For each block, the further factor that allows for correlation between neighbouring residuals.
    inflation: np.ndarray
    #: (process, 2): of the white and Gauss-Markov parts. None where the data show no process noise.
    variances: np.ndarray | None = None

    @staticmethod
    def nominal(blocks: Sequence[Observations]) -> "Noise":
        return Noise(np.ones(len(blocks)), np.ones(len(blocks)))

    def weights(
        self, blocks: Sequence[Observations], robust: Sequence[np.ndarray], inflated: bool = True
    ) -> list[np.ndarray]:
        """One over each observation's sigma, times the square root of its `robust` weight."""
        factors = self.scales * (self.inflation if inflated else 1.0)
        return [np.sqrt(t)[:, None] / (b.sigmas * f) for b, t, f in zip(blocks, robust, factors, strict=True)]

    def applied(self, problem: Problem, robust: Sequence[np.ndarray]) -> Problem:
        """Weighted for this noise. Without process noise, the inflation acts on the covariance alone."""
        return problem.weighted(self.weights(problem.blocks, robust, inflated=self.variances is not None))


def least_scale(block: Observations) -> float:
    """The smallest error that is credible, over the block's sigmas, however well the data are fitted."""
    return (
        0.0
        if block.sigma_stated
        else tuning.LEAST_ERRORS.get(block.kind, 0.0) / float(np.median(block.sigmas))
    )


class Scatter:
    """What the observations' scales are learned from, with or without process noise."""

    def __init__(self, problem: Problem, evaluation: Evaluation, robust: Sequence[np.ndarray]):
        self.blocks, self.robust = problem.blocks, robust
        self.weights = Noise.nominal(self.blocks).weights(self.blocks, robust)
        self.counts = np.array([np.count_nonzero(w) for w in self.weights])
        tolerance = float(problem.arc.tolerance)
        self.least = [
            max(0.1 * tolerance * np.median(reach / block.sigmas), least_scale(block))
            for reach, block in zip(evaluation.per_metre, self.blocks, strict=True)
        ]

    def scales(self, squares: Sequence[float], leverages: Sequence[float]) -> np.ndarray:
        """From each block's sum of squares at its nominal weights, and the unknowns that it fixes."""
        scales = []
        for block, square, freedom in zip(self.blocks, squares, self.counts - leverages, strict=True):
            variance = square / max(freedom, 0.5)
            if block.sigma_stated and variance < 1 + 3 * np.sqrt(2 / max(freedom, 0.5)):
                variance = 1.0
            scales.append(max(variance, 1.0) if freedom < tuning.FEW_DEGREES_OF_FREEDOM else variance)
        return np.maximum(np.sqrt(scales), self.least)

    def inflation(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        parts = zip(self.blocks, residuals, self.robust, strict=True)
        return np.sqrt([_correlation_length(block, own, robust > 0) for block, own, robust in parts])

    def normalisation(self, noise: Noise) -> float:
        """The measurements' share of the log evidence, besides their sum of squares."""
        return -float(self.counts @ np.log(noise.scales * noise.inflation))


def white_noise(
    problem: Problem, evaluation: Evaluation, robust: Sequence[np.ndarray]
) -> tuple[Noise, float]:
    """The noise if there were no process noise, and the log evidence with its errors taken as independent."""
    scatter, free, noise = (
        Scatter(problem, evaluation, robust),
        problem.unknowns.free,
        Noise.nominal(problem.blocks),
    )
    blocks = zip(evaluation.residuals, evaluation.jacobians, scatter.weights, strict=True)
    triangles = [compress(weighted_rows(*block, free)) for block in blocks]
    priors = [prior.equations(evaluation.x, free) for prior in problem.priors]
    for _ in range(tuning.EVIDENCE_ROUNDS):
        scaled = [rows / scale for rows, scale in zip(triangles, noise.scales, strict=True)]
        system, last = LinearSystem.of(np.concatenate(scaled + priors), 0), noise
        solution = np.r_[-system.inverse @ system.right, 1.0]
        squares = [np.sum((rows @ solution) ** 2) for rows in triangles]
        leverages = [np.sum((rows[:, :-1] @ system.inverse) ** 2) for rows in scaled]
        noise = replace(noise, scales=scatter.scales(squares, leverages))
        if np.abs(np.log(noise.scales / last.scales)).max() < 0.01:
            break
    evidence = (
        scatter.normalisation(last) - np.log(np.abs(np.diag(system.root)) + 1e-300).sum() - system.rest / 2
    )
    residuals = evaluation.after(system.step(free, len(evaluation.x)))
    return replace(noise, inflation=scatter.inflation(residuals)), float(evidence)


def _correlation_length(block: Observations, residuals: np.ndarray, used: np.ndarray) -> float:
    """The sample size over the effective one: the sum of the significant autocorrelations."""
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
        return max(length, len(passes) / max(tuning.ERRORS_PER_LASER_PASS * len(np.unique(passes)), 1))
    return length
