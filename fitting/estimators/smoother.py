"""A square-root information filter and smoother (Bierman 1977).

Its time and memory are linear in the number of stages.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem, compress
from fitting.problem.unknowns import STATE


class Smoother:
    """The solution of a chain, whose `data` are by block and stage, for these `variances` (process, 2).

    From one stage to the next, the variables are the oldest coefficients and the old Gauss-Markov part,
    which are eliminated, and then those of the new stage.
    """

    def __init__(self, chain: Chain, data: Sequence[Sequence[np.ndarray]], variances: np.ndarray):
        self.chain, self.variances, self.count = chain, variances, len(variances)
        self.data = [np.concatenate(stage) for stage in zip(*data, strict=True)]
        self.rights = self.data[0].shape[1] - chain.width
        self.prior, self.opening = chain.prior_rows(), chain.problem.opening(variances)
        self.opening_rows = self._widened(chain.opening_rows(self.opening))
        self.data[chain.origin] = np.concatenate([self._widened(self.prior), self.data[chain.origin]])
        self.sigmas = chain.processes.step_sigmas(variances)
        self.noise_slopes, self.noise_residuals = self._noise_equations()

        gone = 2 * self.count
        #: What is known of each stage before its own data, and the rows of what each step eliminates.
        self.known, self.eliminated = [self.opening_rows], []
        for stage, rows in enumerate(self.data[:-1]):
            triangle = compress(self._step(stage, np.concatenate([self.known[-1], rows])))
            self.eliminated.append(triangle[:gone].copy())
            self.known.append(triangle[gone:, gone:].copy())
        last = compress(np.concatenate([self.known[-1], self.data[-1]]))
        width = chain.width
        self.last = LinearSystem.of(np.c_[last[:width, :width], last[:width, -1]], 0)
        self.last_rights = last[:width, width:]
        #: A root of the products of the right-hand sides, once the chain has explained what it can.
        self.left = last[width:, width:]

    @property
    def cost(self) -> float:
        """The sum of squares with no step."""
        parts = [self.opening_rows[:, -1], self.noise_residuals, *(rows[:, -1] for rows in self.data)]
        return float(sum(np.sum(part**2) for part in parts))

    @property
    def rest(self) -> float:
        """The sum of squares at the solution."""
        return float(np.sum(self.left[:, -1] ** 2))

    @property
    def log_evidence(self) -> float:
        """Without the measurements' own normalisation."""
        opening = np.linalg.slogdet(self.opening.root[:, -5 * self.count :])[1]
        pivots = np.concatenate([np.diag(self.last.root), *map(np.diag, self.eliminated)])
        steps = len(self.eliminated) * np.log(self.sigmas).sum()
        return float(opening - steps - np.log(np.abs(pivots) + 1e-300).sum() - self.rest / 2)

    @cached_property
    def means(self) -> np.ndarray:
        """(stage, variable, right-hand side)."""
        found, gone = [self.last.inverse @ self.last_rights], 2 * self.count
        for stage, rows in reversed(list(enumerate(self.eliminated))):
            explained = rows[:, gone : -self.rights] @ found[-1]
            dropped = self._inverses[stage] @ (rows[:, -self.rights :] - explained)
            found.append(self._earlier(stage, np.concatenate([dropped, found[-1]])))
        return np.array(found[::-1])

    @property
    def roots(self) -> np.ndarray:
        """Of each stage's covariance: (stage, variable, variable)."""
        return self._spread[0]

    def noise_statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variance, its noise's sum of squares in sigmas, and how much of it the data fix."""
        means, count, gone = self.means[..., -1], self.count, 2 * self.count
        joined = np.c_[means[:-1, self.chain.scalars :][:, :count], means[:-1, -count:], means[1:]]
        squares = np.sum((self.noise_residuals - joined @ self.noise_slopes.T) ** 2, axis=0)
        freedom = len(joined) - self._spread[1]
        found = np.array([squares, freedom]).reshape(2, 2, gone // 2).swapaxes(1, 2)
        if self.chain.problem.carried is None:
            slopes, root = self.opening_rows[:, : self.chain.width], self.opening.root
            pull = (self.opening_rows[:, -1] - slopes @ means[0]) @ root
            spread = root.T @ slopes @ self.roots[0]
            gained = (root.T @ root - spread @ spread.T).reshape(5, count, 5, count)
            kernels, pull = self.chain.processes.end_kernels[:, :5, :5], pull.reshape(5, count)
            found[0] += np.einsum("ip,kij,jp->pk", pull, kernels, pull) * self.variances
            found[1] += np.einsum("kij,ipjp->pk", kernels, gained) * self.variances
        return found[0], np.maximum(found[1], 0.0)

    def surroundings(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each stage, from the last: the rows of what the earlier and the later data say of it."""
        chain, count = self.chain, self.count
        later, prior = np.zeros((0, chain.width + self.rights)), self._widened(self.prior)
        for stage in reversed(range(len(self.data))):
            yield stage, np.concatenate([self.known[stage], *[prior] * (stage == chain.origin)]), later
            if stage:
                rows = np.concatenate([later, self.data[stage]])
                rows = np.concatenate([np.pad(rows, ((0, 0), (2 * count, 0))), self._noise_rows(stage - 1)])
                later = compress(self._in_earlier_terms(stage - 1, rows))[2 * count :, 2 * count :]

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots, and the sum over all steps of each noise's variance, in its prior's."""
        roots, gone = [self.last.inverse], 2 * self.count
        variances = np.zeros(gone)
        for stage, rows in reversed(list(enumerate(self.eliminated))):
            joined = np.zeros((gone + len(roots[-1]),) * 2)
            joined[:gone, :gone], joined[gone:, gone:] = self._inverses[stage], roots[-1]
            joined[:gone, gone:] = -self._inverses[stage] @ (rows[:, gone : -self.rights] @ roots[-1])
            variances += np.sum((self.noise_slopes @ joined) ** 2, axis=1)
            roots.append(compress(self._earlier(stage, joined).T).T)
        return np.array(roots[::-1]), variances

    @cached_property
    def _inverses(self) -> np.ndarray:
        gone = 2 * self.count
        return np.linalg.inv(np.array([rows[:, :gone] for rows in self.eliminated]).reshape(-1, gone, gone))

    def _noise_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes (2 processes, variable) and residuals (step, 2 processes) of each step's noise."""
        chain, one, zero = self.chain, np.eye(self.count), np.zeros((self.count, self.count))
        decay, sigmas = chain.processes.decay, self.sigmas.T.ravel()
        between = np.zeros((self.count, chain.width - 2 * self.count))
        slopes = np.block([[zero, zero, between, one, -one], [zero, -decay * one, between, zero, one]])
        values = np.c_[
            chain.coefficients[4:] - chain.markov[1:], chain.markov[1:] - decay * chain.markov[:-1]
        ]
        return slopes / sigmas[:, None], -values / sigmas

    def _noise_rows(self, stage: int) -> np.ndarray:
        return self._widened(np.c_[self.noise_slopes, self.noise_residuals[stage]])

    def _step(self, stage: int, rows: np.ndarray) -> np.ndarray:
        """`rows` on a stage's variables, in those of the step to the next, under the step's own noise."""
        moved = np.zeros((len(rows), 2 * self.count + rows.shape[1]))
        moved[:, self._places], moved[:, -self.rights :] = rows[:, : -self.rights], rows[:, -self.rights :]
        moved[:, self._acting] -= rows[:, STATE] @ self._across(stage)
        return np.concatenate([self._noise_rows(stage), moved])

    def _earlier(self, stage: int, values: np.ndarray) -> np.ndarray:
        """A stage's variables, from `values` (variable, column) of the step to the next."""
        earlier = values[self._places]
        earlier[STATE] -= self._across(stage) @ values[self._acting]
        return earlier

    def _in_earlier_terms(self, stage: int, rows: np.ndarray) -> np.ndarray:
        """`rows` on a step's variables, in what is new at the step and then the earlier stage's."""
        gone, end = 2 * self.count, 2 * self.count + self.chain.width
        rows[:, self._acting] += rows[:, gone : gone + 6] @ self._across(stage)
        return rows[:, np.r_[end - gone : end, self._places, end : rows.shape[1]]]

    def _across(self, stage: int) -> np.ndarray:
        return self.chain.evaluation.motion.responses.across(stage).reshape(6, -1)

    @cached_property
    def _acting(self) -> np.ndarray:
        """Where the five coefficients of each process lie among a step's variables."""
        first = 2 * self.count + self.chain.scalars
        return np.r_[: self.count, first : first + 4 * self.count]

    @cached_property
    def _places(self) -> np.ndarray:
        """Where the earlier stage's variables lie among them."""
        count = self.count
        return np.r_[2 * count : 2 * count + self.chain.scalars, self._acting[: 4 * count], count : 2 * count]

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        """With zeros for the right-hand sides that stand before the residuals."""
        return rows if self.rights == 1 else np.insert(rows, [-1] * (self.rights - 1), 0.0, axis=1)
