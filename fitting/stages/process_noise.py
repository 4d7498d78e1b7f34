"""The size of the process noise, learned from the data together with that of the measurement noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting import tuning
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.processes import DENSITY
from fitting.stages.noise import Noise, Scatter

# Of the first variance, and of the Gauss-Markov part's. Less changes nothing, and costs digits.
_LEAST_SHARE, _LEAST_WHITE = 1e-12, 1e-8


class Evidence:
    """A chain, with each block of each stage compressed once."""

    def __init__(self, chain: Chain, robust: Sequence[np.ndarray]):
        self.chain, self.scatter = chain, Scatter(chain.problem, chain.evaluation, robust)
        self.data = chain.compressed(self.scatter.weights)

    def smoother(self, noise: Noise) -> Smoother:
        assert noise.variances is not None
        pairs = zip(self.data, noise.scales * noise.inflation, strict=True)
        return Smoother(
            self.chain, [[rows / factor for rows in block] for block, factor in pairs], noise.variances
        )

    def sized(self, white: Noise, to_beat: float = -np.inf) -> Noise | None:
        """From a noise that is too large, if anything. None unless its log evidence is over `to_beat`."""
        variances, known = self._ample_variances(white), self.chain.processes.known_sigmas
        if known is not None:
            variances, to_beat = np.outer(known**2, [_LEAST_WHITE, 1.0]), -np.inf
        elif white.variances is not None:
            variances = np.maximum(variances, white.variances)
        noise, smoother = self.maximise(Noise(white.scales, np.ones_like(white.scales), variances))
        if smoother.log_evidence + self.scatter.normalisation(noise) < to_beat:
            return None
        noise = replace(noise, inflation=self.scatter.inflation(self.chain.after(smoother.means[..., -1])))
        if np.any(noise.inflation > 1):
            noise, _ = self.maximise(noise, hold_scales=True)
        return self._with_floors(noise)

    def maximise(self, noise: Noise, hold_scales: bool = False) -> tuple[Noise, Smoother]:
        """By the fixed-point iteration of MacKay (1992), section 4. The noise is that of the smoother."""
        assert noise.variances is not None
        least, carried, proposed = _LEAST_SHARE * noise.variances, self.chain.problem.carried, noise
        for _ in range(tuning.EVIDENCE_ROUNDS):
            noise, smoother = proposed, self.smoother(proposed)
            squares, freedom = smoother.noise_statistics()
            if carried is not None:
                squares, freedom = squares + carried.squares / smoother.variances, freedom + carried.freedom
            squares, freedom = _paired(squares), _paired(freedom)
            factors = self._factors(smoother.variances, squares, freedom)
            variances = np.maximum(smoother.variances * factors, least)
            variances[:, 0] = np.maximum(variances[:, 0], _LEAST_WHITE * variances[:, 1])
            scales = noise.scales if hold_scales else self._scales(noise, smoother)
            proposed = Noise(scales, noise.inflation, variances)
            if (
                np.abs(np.log(scales / noise.scales)).max() < 0.01
                and np.max(freedom * np.log(factors) ** 2) < 0.03
            ):
                break
        return noise, smoother

    def _factors(self, variances: np.ndarray, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """How much each variance should grow.

        The likeliest size of a noise that the data hardly see is zero, which makes sigmas too small. So a
        white part counts one more square, up to the size of the largest that the data do see.
        """
        processes = self.chain.processes
        if processes.known_sigmas is not None:
            return np.ones_like(variances)
        seen = freedom > 1e-6
        factors = np.divide(squares, freedom, out=np.full_like(squares, 0.1), where=seen)
        accelerations = np.array(processes.names) != DENSITY
        largest = variances[accelerations & (freedom[:, 0] > tuning.WELL_SEEN), 0].max(initial=0.0)
        ceilings = np.where(accelerations, largest, tuning.LEAST_MARKOV_DENSITY**2) / variances[:, 0]
        raised = (squares[:, 0] + 1) / np.maximum(freedom[:, 0], 1e-6)
        factors[:, 0] = np.maximum(factors[:, 0], np.minimum(raised, ceilings))
        factors[~accelerations] = np.minimum(factors, tuning.MOST_DENSITY**2 / variances)[~accelerations]
        return np.clip(factors, 1e-2, 1e2)

    def _scales(self, noise: Noise, smoother: Smoother) -> np.ndarray:
        solutions = np.c_[-smoother.means[..., -1], np.ones(len(smoother.means))]
        squares, leverages = np.zeros((2, len(self.data)))
        for k, block in enumerate(self.data):
            for rows, solution, root in zip(block, solutions, smoother.roots, strict=True):
                squares[k] += np.sum((rows @ solution) ** 2)
                leverages[k] += np.sum((rows[:, :-1] @ root) ** 2)
        return self.scatter.scales(squares.tolist(), (leverages / noise.scales**2).tolist())

    def _ample_variances(self, white: Noise) -> np.ndarray:
        """With which each part alone could make all the residuals."""
        chain = self.chain
        parts = zip(chain.problem.blocks, white.scales, chain.evaluation.per_metre, strict=True)
        metres = min(scale / max(np.median(reach / block.sigmas), 1e-30) for block, scale, reach in parts)
        acceleration = min(metres * (np.pi / chain.processes.spacing) ** 2, 1e-2)
        sigmas = np.array([1.0 if name == DENSITY else acceleration for name in chain.processes.names])
        return np.outer(sigmas**2, np.ones(2))

    def _with_floors(self, noise: Noise) -> Noise:
        assert noise.variances is not None
        processes, carried, variances = (
            self.chain.processes,
            self.chain.problem.carried,
            noise.variances.copy(),
        )
        # Gauss-Markov noise hides in the state and parameters, but is seldom under the white noise's mean.
        knots = len(processes.fitted) + (carried.stages if carried else 0)
        variances[:, 1] = np.maximum(variances[:, 1], variances[:, 0] / knots)
        if DENSITY in processes.names:
            variances[0, 1] = max(variances[0, 1], tuning.LEAST_MARKOV_DENSITY**2)
        variances[:, 0] = np.maximum(variances[:, 0], _LEAST_WHITE * variances[:, 1])
        return replace(noise, variances=variances)


def _paired(sums: np.ndarray) -> np.ndarray:
    """(process, 2), with each cosine and its sine together: nothing in the noise prefers one phase."""
    return np.concatenate([sums[:-4], (sums[-4::2] + sums[-3::2]).repeat(2, axis=0)])
