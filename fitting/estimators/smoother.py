"""A square-root information filter and smoother (Bierman 1977): one QR factorisation a stage, and a way back.

Its time and memory are linear in the number of stages.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fitting.problem.chain import Chain, with_zeros
from fitting.problem.linear_system import LinearSystem, ReducedSystem, compress
from jaxorb._tools.tracing import namespace, scan, with_entries


class Smoother:
    """The solution of a chain, whose `data` are by block and stage, for these `variances` (process, 2).

    Each block is divided by one of any `factors`. From one stage to the next, the variables are the oldest
    coefficients and the old Gauss-Markov part, which are eliminated, and then those of the new stage.
    """

    def __init__(self, chain: Chain, data: Sequence[Any], variances: Any, factors: Any = None):
        self.chain, self.variances = chain, variances
        xp, count, width = self.xp, len(variances), chain.width
        self.count, self.gone, self.rights = count, 2 * count, data[0][0].shape[1] - width
        self.opening, self.sigmas = chain.problem.opening(variances), chain.processes.step_sigmas(variances)
        self.prior, self.opening_rows = map(
            self._widened, (chain.prior_rows(), chain.opening_rows(self.opening))
        )
        self.data, self.factors = (chain.at_origin(self.prior), *data), factors
        self.noise_slopes, self.noise_residuals = self._noise_equations()
        #: Where the five coefficients of each process lie among a step's variables, and the earlier stage's.
        self._acting = np.r_[:count, self.gone + chain.scalars : self.gone + chain.scalars + 4 * count]
        self._places = np.r_[
            self.gone : self.gone + chain.scalars, self._acting[: 4 * count], count : self.gone
        ]

        def forward(known: Any, stage: tuple) -> tuple[Any, Any]:
            across, noise, *blocks = stage
            rows = self._in_later_terms(xp.concatenate([known, *self._scaled(blocks)]), across)
            triangle = compress(xp.concatenate([self._noise_rows(noise), rows]))
            return triangle[self.gone :, self.gone :], triangle

        stages = chain.across, self.noise_residuals, *(block[:-1] for block in self.data)
        known, triangles = scan(xp, forward, compress(self.opening_rows), stages)
        #: Of each step: the rows of what it eliminates, and then what is known of the next stage.
        self.triangles = triangles.reshape(-1, *[self.gone + len(known)] * 2)
        self.eliminated = self.triangles[:, : self.gone]
        self.inverses = xp.linalg.inv(self.eliminated[..., : self.gone])
        self.closing = compress(xp.concatenate([known, *self._scaled([block[-1] for block in self.data])]))
        self.last = LinearSystem.of(self.closing[:width, np.r_[:width, -1]], 0)
        #: A root of the products of the right-hand sides, once the chain has explained what it can.
        self.left = self.closing[width:, width:]

    @property
    def xp(self) -> Any:
        return self.chain.xp

    @property
    def rest(self) -> Any:
        """The sum of squares at the solution."""
        return (self.left[:, -1] ** 2).sum()

    @property
    def log_evidence(self) -> Any:
        """Without the measurements' own normalisation."""
        xp = self.xp
        opening = xp.linalg.slogdet(self.opening.root[:, -5 * self.count :])[1]
        pivots = xp.append(xp.diag(self.last.root), xp.diagonal(self.eliminated, 0, 1, 2))
        steps = len(self.eliminated) * xp.log(self.sigmas).sum()
        return opening - steps - xp.log(xp.abs(pivots) + 1e-300).sum() - self.rest / 2

    @cached_property
    def means(self) -> Any:
        """(stage, variable, right-hand side)."""
        last = self.last.inverse @ self.closing[: self.chain.width, self.chain.width :]
        return self._back(last, self.eliminated[..., -self.rights :])

    @property
    def roots(self) -> Any:
        """Of each stage's covariance: (stage, variable, variable)."""
        return self._spread[0]

    def reduced(self, rows: Any, resolution: Any) -> ReducedSystem:
        """On the last stage's scalars, with all the process noise eliminated."""
        xp, scalars, noise = self.xp, self.chain.scalars, 5 * self.count
        triangle = compress(self.closing[:, np.r_[scalars : self.chain.width, :scalars, -1]])
        own, rights = triangle[:noise], self.eliminated[..., -1:]
        follows = xp.linalg.solve(own[:, :noise], xp.hstack([own[:, -1:], -own[:, noise:-1]]))
        last = xp.concatenate([np.eye(scalars, scalars + 1, 1), follows])
        changes = self.chain.changes(self._back(last, with_zeros(rights, 1, scalars)))
        local = xp.nan_to_num((rights**2).sum() + own[:, -1] @ own[:, -1])
        return ReducedSystem(
            LinearSystem.of(triangle[noise:, noise:], rows), changes, resolution, local, np.True_
        )

    def with_origin(self) -> Any:
        """(stage, variable, scalar): the covariance of each stage's variables with the epoch's scalars."""
        xp, chain = self.xp, self.chain
        unit, here = np.eye(chain.width, chain.scalars), np.arange(len(chain.markov)) == chain.origin

        def forward(pull: Any, stage: tuple) -> tuple[Any, Any]:
            rows, inverse, across, is_origin = stage
            pull = self._in_later_terms((pull + is_origin * unit).T, across).T
            own = inverse.T @ pull[: self.gone]
            return pull[self.gone :] - rows[:, self.gone : -self.rights].T @ own, own

        pull, rights = scan(xp, forward, 0 * unit, (self.eliminated, self.inverses, chain.across, here[:-1]))
        last = self.last.inverse @ (self.last.inverse.T @ (pull + here[-1] * unit))
        return self._back(last, rights.reshape(-1, self.gone, chain.scalars))

    def whitened(self, z: Any) -> Any:
        """The changes (stage, variable) that `z` stands for. Under the solution it is standard normal."""
        last, steps = z[: self.chain.width, None], z[self.chain.width :].reshape(-1, self.gone, 1)
        return self._back(self.last.inverse @ last, steps)[..., 0]

    def prior_residuals(self, means: Any) -> tuple[Any, Any]:
        """Of the process noise after the changes `means`: the first stage's, and (step, 2 processes)."""
        first, count = self.chain.scalars, self.count
        joined = namespace(means).hstack([means[:-1, first : first + count], means[:-1, -count:], means[1:]])
        opening = self.opening_rows[:, -1] - self.opening_rows[:, : self.chain.width] @ means[0]
        return opening, self.noise_residuals - joined @ self.noise_slopes.T

    def noise_statistics(self) -> tuple[Any, Any]:
        """For each variance, its noise's sum of squares in sigmas, and how much of it the data fix."""
        xp, (opening, steps), count = self.xp, self.prior_residuals(self.means[..., -1]), self.count
        squares = (steps**2).sum(axis=0).reshape(2, count).T
        freedom = (len(steps) - self._spread[1]).reshape(2, count).T
        if self.chain.problem.carried is None:
            slopes, root = self.opening_rows[:, : self.chain.width], self.opening.root
            pull = (opening @ root).reshape(5, count)
            spread, kernels = root.T @ slopes @ self.roots[0], self.chain.processes.end_kernels[:, :5, :5]
            gained = (root.T @ root - spread @ spread.T).reshape(5, count, 5, count)
            squares = squares + xp.einsum("ip,kij,jp->pk", pull, kernels, pull) * self.variances
            freedom = freedom + xp.einsum("kij,ipjp->pk", kernels, gained) * self.variances
        return squares, xp.maximum(freedom, 0.0)

    def surroundings(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """On the host, for each stage from the last: what the earlier and the later data say of it."""
        gone, end = self.gone, self.gone + self.chain.width
        later = np.zeros((0, self.chain.width + self.rights))
        for stage in reversed(range(len(self.chain.markov))):
            known = self.triangles[stage - 1, gone:, gone:] if stage else self.opening_rows
            yield stage, np.concatenate([known, self.data[0][stage]]), later
            if stage:
                rows = np.concatenate([later, *self._scaled([block[stage] for block in self.data])])
                rows = np.concatenate(
                    [with_zeros(rows, 0, gone), self._noise_rows(self.noise_residuals[stage - 1])]
                )
                # In what is new at the step, and then the earlier stage's variables.
                rows[:, self._acting] += rows[:, gone : gone + 6] @ self.chain.across[stage - 1]
                later = compress(rows[:, np.r_[end - gone : end, self._places, end : rows.shape[1]]])[
                    gone:, gone:
                ]

    def _back(self, last: Any, rights: Any) -> Any:
        """(stage, variable, column), from the `last` stage's variables and each step's `rights`."""
        xp = namespace(last, rights, self.eliminated)

        def backward(later: Any, stage: tuple) -> tuple[Any, Any]:
            rows, inverse, across, right = stage
            dropped = inverse @ (right - rows[:, self.gone : -self.rights] @ later)
            return (earlier := self._earlier(xp.concatenate([dropped, later]), across)), earlier

        stages = self.eliminated, self.inverses, self.chain.across, rights
        found = scan(xp, backward, last, stages, reverse=True)[1]
        return xp.concatenate([found.reshape(-1, *last.shape), last[None]])

    @cached_property
    def _spread(self) -> tuple[Any, Any]:
        """The roots, and the sum over all steps of each noise's variance, in its prior's."""
        xp, gone, last = self.xp, self.gone, self.last.inverse

        def backward(carry: tuple, stage: tuple) -> tuple[Any, Any]:
            (later, variances), (rows, inverse, across) = carry, stage
            dropped = xp.hstack([inverse, -inverse @ (rows[:, gone : -self.rights] @ later)])
            joined = xp.concatenate([dropped, with_zeros(later, 0, gone)])
            root = compress(self._earlier(joined, across).T).T
            return (root, variances + ((self.noise_slopes @ joined) ** 2).sum(axis=1)), root

        stages = self.eliminated, self.inverses, self.chain.across
        (_, variances), roots = scan(xp, backward, (last, np.zeros(gone)), stages, reverse=True)
        return xp.concatenate([roots.reshape(-1, *last.shape), last[None]]), variances

    def _noise_equations(self) -> tuple[Any, Any]:
        """The slopes (2 processes, variable) and residuals (step, 2 processes) of each step's noise."""
        xp, chain, one, zero = self.xp, self.chain, np.eye(self.count), np.zeros((self.count, self.count))
        decay, sigmas = chain.processes.decay, self.sigmas.T.ravel()
        between, markov = np.zeros((self.count, chain.width - self.gone)), chain.markov
        slopes = xp.block([[zero, zero, between, one, -one], [zero, -decay * one, between, zero, one]])
        values = xp.hstack([chain.coefficients[4:] - markov[1:], markov[1:] - decay * markov[:-1]])
        return slopes / sigmas[:, None], -values / sigmas

    def _noise_rows(self, residuals: Any) -> Any:
        return self._widened(self.xp.hstack([self.noise_slopes, residuals[:, None]]))

    def _scaled(self, blocks: Sequence[Any]) -> Sequence[Any]:
        """One stage of `data`."""
        if self.factors is None:
            return blocks
        return [blocks[0], *(rows / factor for rows, factor in zip(blocks[1:], self.factors, strict=True))]

    def _in_later_terms(self, rows: Any, across: Any) -> Any:
        """`rows` on a stage's variables and any right-hand sides, in those of the step to the next."""
        size, end = self.gone + rows.shape[1], self.gone + self.chain.width
        moved = with_entries(np.zeros((len(rows), size)), np.s_[:, np.r_[self._places, end:size]], rows)
        return with_entries(
            moved, np.s_[:, self._acting], moved[:, self._acting] - rows[:, : len(across)] @ across
        )

    def _earlier(self, values: Any, across: Any) -> Any:
        """A stage's variables, from `values` (variable, column) of the step to the next."""
        earlier = values[self._places]
        return namespace(values, across).concatenate(
            [earlier[: len(across)] - across @ values[self._acting], earlier[len(across) :]]
        )

    def _widened(self, rows: Any) -> Any:
        """With zeros for the right-hand sides that stand before the residuals."""
        return rows if self.rights == 1 else with_zeros(rows, -1, self.rights - 1)
