"""A square-root information filter and smoother (Bierman 1977): one QR factorisation a stage, and a way back.

Its time and memory are linear in the number of stages.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fitting.estimators.noise import Noise
from fitting.problem.chain import Chain, with_zeros
from fitting.problem.linear_system import LinearSystem, ReducedSystem, compress
from jaxorb._tools.tracing import namespace, scan


class Smoother:
    """The solution of a chain, whose `data` are by block and stage, with the priors of this `noise`.

    Each block is divided by one of any `factors`.
    """

    def __init__(self, chain: Chain, data: Sequence[Any], noise: Noise, factors: Any = None):
        self.chain, self.noise, variances = chain, noise, noise.variances
        xp, width = self.xp, chain.width
        self.count, self.gone, self.rights = len(variances), chain.gone, data[0][0].shape[1] - width
        self.opening, self.sigmas = chain.problem.opening(variances), chain.processes.step_sigmas(variances)
        self.opening_rows = self._widened(chain.opening_rows(self.opening))
        self.error_rows = self._widened(chain.error_rows(noise.correlated))
        self.data = chain.at_origin(self._widened(chain.prior_rows())), self.error_rows, *data
        self.factors, self.transitions = factors, chain.transitions
        self.noise_slopes, self.noise_residuals = self._noise_equations()
        #: (step, slot): 1 where an error lives on, which leaves its place among the eliminated idle.
        self.idle = chain.knots.carries.sum(axis=2)

        def forward(known: Any, stage: tuple) -> tuple[Any, Any]:
            transition, residuals, idle, *blocks = stage
            rows = xp.concatenate([known, *self._scaled(blocks)])
            rows = xp.hstack([rows[:, :width] @ transition, rows[:, width:]])
            held = self._unit_rows(idle, 2 * self.count)
            triangle = compress(xp.concatenate([self._noise_rows(residuals), held, rows]))
            return triangle[self.gone :, self.gone :], triangle

        stages = self.transitions, self.noise_residuals, self.idle, *(block[:-1] for block in self.data)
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
        errors = xp.log(self._error_weights + 1 - self.chain.knots.born).sum()
        return opening + errors - steps - xp.log(xp.abs(pivots) + 1e-300).sum() - self.rest / 2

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
        """On the last stage's scalars, with the process noise and the lasting errors eliminated."""
        xp, scalars, noise = self.xp, self.chain.scalars, self.chain.width - self.chain.scalars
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
            rows, inverse, transition, is_origin = stage
            pull = transition.T @ (pull + is_origin * unit)
            own = inverse.T @ pull[: self.gone]
            return pull[self.gone :] - rows[:, self.gone : -self.rights].T @ own, own

        stages = self.eliminated, self.inverses, self.transitions, here[:-1]
        pull, rights = scan(xp, forward, 0 * unit, stages)
        last = self.last.inverse @ (self.last.inverse.T @ (pull + here[-1] * unit))
        return self._back(last, rights.reshape(-1, self.gone, chain.scalars))

    def whitened(self, z: Any) -> Any:
        """The changes (stage, variable) that `z` stands for. Under the solution it is standard normal."""
        last, steps = z[: self.chain.width, None], z[self.chain.width :].reshape(-1, self.gone, 1)
        return self._back(self.last.inverse @ last, steps)[..., 0]

    def prior_cost(self, z: Any) -> Any:
        """The sum of squares of the process noise and the lasting errors after the changes `whitened(z)`."""
        means, steps = self.whitened(z), z[self.chain.width :].reshape(-1, self.gone)
        parts = (
            *self._prior_residuals(means),
            self._error_residuals(means),
            steps[:, 2 * self.count :] * self.idle,
        )
        return sum((own**2).sum() for own in parts)

    def _prior_residuals(self, means: Any) -> tuple[Any, Any]:
        """Of the process noise after the changes `means`: the first stage's, and (step, 2 processes)."""
        first, count, ended = self.chain.noise_from, self.count, np.zeros(self.idle.shape)
        parts = means[:-1, first : first + count], means[:-1, -count:], ended, means[1:]
        opening = self.opening_rows[:, -1] - self.opening_rows[:, : self.chain.width] @ means[0]
        return opening, self.noise_residuals - namespace(means).hstack(parts) @ self.noise_slopes.T

    def _error_residuals(self, means: Any) -> Any:
        return (
            self.error_rows[..., -1] - (self.error_rows[..., : self.chain.width] @ means[..., None])[..., 0]
        )

    @property
    def _error_weights(self) -> Any:
        return self.xp.diagonal(self.error_rows, self.chain.scalars, 1, 2)

    def error_statistics(self) -> Any:
        """(4, unknown), for what is new in each lasting error, u, and what is left of the last, v, in sigmas.

        They are the mean of u squared, one less its variance, the product of the means, and the covariance.
        """
        xp, chain, means = self.xp, self.chain, self.means[..., -1]
        knots, own = chain.knots, slice(chain.scalars, chain.noise_from)
        values, roots = knots.in_slots(chain.errors) + means[:, own], self.roots[:, own]
        both = xp.concatenate([values[..., None], roots], axis=-1)
        new = self.error_rows[..., own] @ both
        left = self._error_weights[..., None] * both - new
        squares, products = new**2, new * left
        found = (
            squares[..., 0],
            1 - squares[..., 1:].sum(axis=-1),
            products[..., 0],
            products[..., 1:].sum(axis=-1),
        )
        real = knots.slots[knots.homes[0], knots.homes[1]] == np.arange(len(knots.gaps))
        return xp.stack(found)[:, knots.homes[0], knots.homes[1]] * real

    def noise_statistics(self) -> tuple[Any, Any]:
        """For each variance, its noise's sum of squares in sigmas, and how much of it the data fix."""
        xp, (opening, steps), count = self.xp, self._prior_residuals(self.means[..., -1]), self.count
        squares = (steps**2).sum(axis=0).reshape(2, count).T
        freedom = (len(steps) - self._spread[1]).reshape(2, count).T
        if self.chain.problem.carried is None:
            slopes, root = self.opening_rows[:, : self.chain.width], self.opening.root
            pull = (opening @ root).reshape(5, count)
            spread, kernels = root.T @ slopes @ self.roots[0], self.chain.processes.end_kernels[:, :5, :5]
            gained = (root.T @ root - spread @ spread.T).reshape(5, count, 5, count)
            squares = squares + xp.einsum("ip,kij,jp->pk", pull, kernels, pull) * self.noise.variances
            freedom = freedom + xp.einsum("kij,ipjp->pk", kernels, gained) * self.noise.variances
        return squares, xp.maximum(freedom, 0.0)

    def surroundings(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """On the host, for each stage from the last: what the earlier and the later data say of it."""
        chain, gone, count = self.chain, self.gone, self.count
        end, errors, carries = (
            gone + chain.width,
            slice(gone + chain.scalars, gone + chain.noise_from),
            chain.knots.carries,
        )
        new = np.r_[end - 2 * count : end, errors]
        earlier = np.r_[gone : errors.start, 2 * count : gone, chain.acting[: 4 * count], count : 2 * count]
        later = np.zeros((0, chain.width + self.rights))
        for stage in reversed(range(len(chain.markov))):
            known = self.triangles[stage - 1, gone:, gone:] if stage else self.opening_rows
            yield stage, np.concatenate([known, self.data[0][stage], self.error_rows[stage]]), later
            if stage:
                rows = np.concatenate([later, *self._scaled([block[stage] for block in self.data])])
                rows = np.concatenate(
                    [with_zeros(rows, 0, gone), self._noise_rows(self.noise_residuals[stage - 1])]
                )
                # In what is new at the step, and then the earlier stage's variables.
                rows[:, chain.acting] += rows[:, gone : gone + 6] @ chain.across[stage - 1]
                rows[:, 2 * count : gone] = rows[:, errors] @ carries[stage - 1].T
                rows[:, errors] *= 1 - (carried := carries[stage - 1].sum(axis=0))
                rows = np.concatenate([self._unit_rows(carried, errors.start), rows])
                later = compress(rows[:, np.r_[new, earlier, end : rows.shape[1]]])[gone:, gone:]

    def _back(self, last: Any, rights: Any) -> Any:
        """(stage, variable, column), from the `last` stage's variables and each step's `rights`."""
        xp = namespace(last, rights, self.eliminated)

        def backward(later: Any, stage: tuple) -> tuple[Any, Any]:
            rows, inverse, transition, right = stage
            dropped = inverse @ (right - rows[:, self.gone : -self.rights] @ later)
            return (earlier := transition @ xp.concatenate([dropped, later])), earlier

        stages = self.eliminated, self.inverses, self.transitions, rights
        found = scan(xp, backward, last, stages, reverse=True)[1]
        return xp.concatenate([found.reshape(-1, *last.shape), last[None]])

    @cached_property
    def _spread(self) -> tuple[Any, Any]:
        """The roots, and the sum over all steps of each noise's variance, in its prior's."""
        xp, gone, last = self.xp, self.gone, self.last.inverse

        def backward(carry: tuple, stage: tuple) -> tuple[Any, Any]:
            (later, variances), (rows, inverse, transition) = carry, stage
            dropped = xp.hstack([inverse, -inverse @ (rows[:, gone : -self.rights] @ later)])
            joined = xp.concatenate([dropped, with_zeros(later, 0, gone)])
            root = compress((transition @ joined).T).T
            return (root, variances + ((self.noise_slopes @ joined) ** 2).sum(axis=1)), root

        stages = self.eliminated, self.inverses, self.transitions
        (_, variances), roots = scan(xp, backward, (last, np.zeros(2 * self.count)), stages, reverse=True)
        return xp.concatenate([roots.reshape(-1, *last.shape), last[None]]), variances

    def _noise_equations(self) -> tuple[Any, Any]:
        """The slopes (2 processes, variable) and residuals (step, 2 processes) of each step's noise."""
        xp, chain, one, zero = self.xp, self.chain, np.eye(self.count), np.zeros((self.count, self.count))
        decay, sigmas = chain.processes.decay, self.sigmas.T.ravel()
        between, markov = np.zeros((self.count, chain.slots + chain.width - 2 * self.count)), chain.markov
        slopes = xp.block([[zero, zero, between, one, -one], [zero, -decay * one, between, zero, one]])
        values = xp.hstack([chain.coefficients[4:] - markov[1:], markov[1:] - decay * markov[:-1]])
        return slopes / sigmas[:, None], -values / sigmas

    def _noise_rows(self, residuals: Any) -> Any:
        return self._widened(self.xp.hstack([self.noise_slopes, residuals[:, None]]))

    def _unit_rows(self, weights: Any, first: int) -> Any:
        """They hold idle variables of a step at zero, from the `first` on."""
        return weights[:, None] * np.eye(len(weights), self.gone + self.chain.width + self.rights, first)

    def _scaled(self, blocks: Sequence[Any]) -> Sequence[Any]:
        """One stage of `data`, which begins with two priors."""
        if self.factors is None:
            return blocks
        return [*blocks[:2], *(rows / factor for rows, factor in zip(blocks[2:], self.factors, strict=True))]

    def _widened(self, rows: Any) -> Any:
        """With zeros for the right-hand sides that stand before the residuals."""
        return rows if self.rights == 1 else with_zeros(rows, -1, self.rights - 1)
