"""An estimate carried to any time, with its uncertainty."""

from dataclasses import replace

import numpy as np

from fitting.estimation.solve import Estimate
from jaxorb.trajectory import Trajectory

_TIMES_AT_ONCE = 1024


class FittedOrbit:
    """Beyond the data, the random forces fade to zero and their uncertainty adds to the estimate's.

    The orbit stops short of `span` if it comes down first.
    """

    def __init__(self, estimate: Estimate, span: tuple[float, float]):
        problem, processes, variances = estimate.problem, estimate.problem.processes, estimate.noise.variances
        self.root, self.knots, self.coefficients = estimate.root[: problem.scalars], None, None
        if processes is not None and variances is not None:
            count, self.knots = len(processes.names), range(processes.knots)
            means, rest = map(np.array, zip(*map(processes.extension, variances), strict=True))
            self.coefficients = (means @ estimate.x[problem.scalars :].reshape(count, -1, 1))[..., 0]
            inherited = means @ estimate.root[problem.scalars :].reshape(count, len(processes.fitted), -1)
            fresh = np.einsum("pq,pkj->pkqj", np.eye(count), rest).reshape(count * processes.knots, -1)
            self.root = np.block(
                [
                    [self.root, np.zeros((problem.scalars, fresh.shape[1]))],
                    [inherited.reshape(len(fresh), -1), fresh],
                ]
            )
        self.model, self.motion = problem.model_at(estimate.x, self.coefficients), estimate.evaluation.motion
        self.span = self.motion.span
        if span[0] < self.span[0] or span[1] > self.span[1]:
            lenient = replace(problem, options=problem.options._replace(throw=False))
            self.motion = lenient.motion(
                estimate.x, (min(span[0], self.span[0]), max(span[1], self.span[1])), self.model
            )
            self.span = self.motion.span

    @property
    def trajectory(self) -> Trajectory:
        return self.motion.run.trajectory

    def states(self, times: np.ndarray) -> np.ndarray:
        return self.motion.run.at(times)[0]

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """GCRF states (n, 6) and their covariances (n, 6, 6), at seconds from the epoch."""
        states, covariances = np.zeros((len(times), 6)), np.zeros((len(times), 6, 6))
        for start in range(0, len(times), _TIMES_AT_ONCE):
            rows = slice(start, start + _TIMES_AT_ONCE)
            states[rows], partials = self.motion.at(times[rows], self.knots)
            roots = (partials.reshape(-1, len(self.root)) @ self.root).reshape(len(partials), 6, -1)
            covariances[rows] = roots @ roots.swapaxes(1, 2)
        return states, covariances
