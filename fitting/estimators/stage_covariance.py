"""The covariance of an orbit with process noise, as a square root for each stage, and beyond the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.estimators.noise import Noise
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import ByBlock, Chain, with_zeros
from fitting.problem.linear_system import compress
from fitting.problem.processes import Processes
from fitting.problem.responses import Responses
from jaxorb._tools.tracing import namespace, scan, with_entries


@dataclass(frozen=True, eq=False)
class StageCovariances:
    """A stage's variables are those of a `Chain`, with every scalar of the vector and no lasting errors."""

    variances: np.ndarray  #: (process, 2)
    roots: np.ndarray  #: (stage, variable, column)
    markov: np.ndarray  #: (2, process): the estimated Gauss-Markov part at the first and last fitted knots

    def carried_on(
        self, processes: Processes, responses: Responses, first: int, last: int
    ) -> list[np.ndarray]:
        """The roots of the stages `first` to `last`, which include the fitted ones."""
        count, sigmas = len(self.variances), processes.step_sigmas(self.variances)
        earlier, later = [self._turned(processes)], list(self.roots)
        for stage in range(-1, first - 1, -1):
            earlier.append(advanced(earlier[-1], -responses.across(stage)[:, ::-1], processes.decay, sigmas))
        for stage in range(len(later), last + 1):
            later.append(advanced(later[-1], responses.across(stage - 1), processes.decay, sigmas))
        return [*(_reversed(root, count) for root in earlier[:0:-1]), *later]

    def _turned(self, processes: Processes) -> np.ndarray:
        """The first root with time reversed, so that its Gauss-Markov part is that of the first knot."""
        count, root = len(self.variances), self.roots[0]
        gain, fresh = first_markov_part(processes, self.variances)
        turned = np.pad(_reversed(root, count), ((0, 0), (0, count)))
        turned[-count:] = np.c_[gain @ root[-5 * count :], fresh]
        return turned


def first_markov_part(processes: Processes, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Markov part at a stage's first knot: its gain on the stage's noise; a root of the rest."""
    root, size = processes.stage_root(variances), 5 * len(variances)
    return root[size:, :size] @ namespace(root).linalg.inv(root[:size, :size]), root[size:, size:]


def _reversed(root: np.ndarray, count: int) -> np.ndarray:
    """With the four coefficients in the opposite order."""
    coefficients = root[-5 * count : -count].reshape(4, count, -1)[::-1].reshape(4 * count, -1)
    return np.concatenate([root[: -5 * count], coefficients, root[-count:]])


def advanced(root: np.ndarray, across: np.ndarray, decay: float, sigmas: np.ndarray) -> np.ndarray:
    """A root of the next stage's covariance, with no data."""
    return compress(_next(root, across, decay, sigmas).T).T


def _next(root: Any, across: Any, decay: Any, sigmas: Any) -> Any:
    """The same uncompressed: its last columns are those of the new white and Gauss-Markov noise."""
    xp, count = namespace(root, across, sigmas), len(sigmas)
    new = np.eye(2 * count, root.shape[1] + 2 * count, root.shape[1]) * sigmas.T.reshape(-1, 1)
    root = with_zeros(root, root.shape[1], 2 * count)
    markov = decay * root[-count:] + new[count:]
    acting = xp.concatenate([root[-5 * count : -count], markov + new[:count]])
    state = root[: len(across)] + across.reshape(len(across), -1) @ acting
    return xp.concatenate([state, root[len(across) : -5 * count], acting[count:], markov])


def smoothed_roots(chain: Chain, weights: ByBlock, noise: Noise) -> tuple[Any, Smoother]:
    """With the process noise estimated. After the smoother's own columns come those of what is considered."""
    xp, scalars = chain.xp, chain.problem.unknowns.scalars
    parts = (
        xp.eye(scalars)[:, prior.columns] @ xp.linalg.inv(prior.root) for prior in chain.problem.considered
    )
    spreads = xp.hstack([np.zeros((scalars, 0)), *parts])
    rights = [jacobian @ spreads for jacobian in chain.evaluation.jacobians]
    smoother = Smoother(chain, chain.compressed(weights, rights), noise)
    roots = _with_all_scalars(chain, xp.concatenate([smoother.roots, smoother.means[..., :-1]], axis=-1))
    return roots - xp.pad(spreads, ((0, 5 * smoother.count), (chain.width, 0))), smoother


def considered_roots(chain: Chain, weights: ByBlock, variances: Any, inverse: Any) -> Any:
    """The error that process noise makes in a fit that holds it at zero, whose formal root is `inverse`.

    That is the truth less the estimate. The estimate is a sum over the stages: that over the earlier ones is
    carried forward with the truth, and that over the later ones is a multiple of the truth plus fresh noise.
    """
    xp, processes, size, width = chain.xp, chain.processes, chain.scalars, chain.width
    sigmas, across = processes.step_sigmas(variances), xp.pad(chain.across, ((0, 1), (0, 0), (0, 0)))

    def backward(later: Any, stage: tuple) -> tuple[Any, Any]:
        """`later` holds the multiple of the truth, and then a root of the fresh noise."""
        across, *blocks = stage
        rows = xp.concatenate(blocks)[:, :-1]
        own = inverse @ ((rows[:, :size] @ inverse).T @ rows)
        moved = later[:, :width] @ _next(np.eye(width), across, processes.decay, sigmas)
        fresh = compress(xp.hstack([later[:, width:], moved[:, width:]]).T).T
        later = xp.hstack([own + moved[:, :width], fresh])
        return later, xp.hstack([later, own])

    def forward(both: Any, stage: tuple) -> tuple[Any, Any]:
        """`both` is a root of the estimate so far and of the truth."""
        so_far, truth, (across, gains) = both[:size], both[size:], stage
        gain, fresh, own = gains[:, :width], gains[:, width:-width], gains[:, -width:]
        error = with_zeros(truth, len(both), size) - np.eye(width, size) @ xp.hstack(
            [so_far + gain @ truth, fresh]
        )
        so_far = with_zeros(so_far + own @ truth, len(both), sigmas.size)
        both = xp.concatenate([so_far, _next(truth, across, processes.decay, sigmas)])
        return compress(both.T).T, compress(error.T).T

    stages = across, chain.at_origin(chain.prior_rows()), *chain.compressed(weights)
    gains = scan(xp, backward, np.zeros((size, width + size)), stages, reverse=True)[1]
    first = xp.pad(processes.stage_root(variances)[: width - size, : width - size], (2 * size, 0))
    return _with_all_scalars(chain, scan(xp, forward, first, (across, gains))[1])


def with_columns(roots: Any, columns: Any) -> Any:
    """With further errors (scalar, column) that are the same in every stage."""
    xp = namespace(roots, columns)
    columns = xp.pad(columns, ((0, roots.shape[1] - len(columns)), (0, 0)))
    return xp.concatenate([roots, xp.broadcast_to(columns, (len(roots), *columns.shape))], axis=-1)


def _with_all_scalars(chain: Chain, roots: Any) -> Any:
    unknowns = chain.problem.unknowns
    size = unknowns.scalars + chain.width - chain.noise_from
    places = np.s_[:, np.r_[unknowns.free_scalars, unknowns.scalars : size]]
    return with_entries(np.zeros((len(roots), size, roots.shape[-1])), places, chain.of_orbit(roots))
