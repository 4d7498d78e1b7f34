"""The covariance of an orbit with process noise, as a square root for each stage, and beyond the data."""

from dataclasses import dataclass

import numpy as np

from fitting.estimators.smoother import Smoother
from fitting.problem.chain import ByBlock, Chain
from fitting.problem.linear_system import compress
from fitting.problem.processes import Processes
from fitting.problem.responses import Responses
from fitting.problem.unknowns import STATE


@dataclass(frozen=True, eq=False)
class StageCovariances:
    """A stage's variables are those of a `Chain`, with every scalar of the vector."""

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
    return root[size:, :size] @ np.linalg.inv(root[:size, :size]), root[size:, size:]


def _reversed(root: np.ndarray, count: int) -> np.ndarray:
    """With the four coefficients in the opposite order."""
    coefficients = root[-5 * count : -count].reshape(4, count, -1)[::-1].reshape(4 * count, -1)
    return np.concatenate([root[: -5 * count], coefficients, root[-count:]])


def advanced(root: np.ndarray, across: np.ndarray, decay: float, sigmas: np.ndarray) -> np.ndarray:
    """A root of the next stage's covariance, with no data."""
    return compress(_next(root, across, decay, sigmas).T).T


def _next(root: np.ndarray, across: np.ndarray, decay: float, sigmas: np.ndarray) -> np.ndarray:
    """The same uncompressed: its last columns are those of the new white and Gauss-Markov noise."""
    count = len(sigmas)
    root = np.pad(root, ((0, 0), (0, 2 * count)))
    markov = decay * root[-count:]
    markov[:, -count:] = np.diag(sigmas[:, 1])
    newest = markov.copy()
    newest[:, -2 * count : -count] = np.diag(sigmas[:, 0])
    acting = np.concatenate([root[-5 * count : -count], newest])
    root[STATE] += across.reshape(6, -1) @ acting
    return np.concatenate([root[: -5 * count], acting[count:], markov])


def smoothed_roots(chain: Chain, weights: ByBlock, variances: np.ndarray) -> tuple[np.ndarray, Smoother]:
    """With the process noise estimated. After the smoother's own columns come those of what is considered."""
    problem, unknowns = chain.problem, chain.problem.unknowns
    spreads = np.zeros((unknowns.scalars, 0))
    for prior in problem.considered:
        spreads = np.c_[spreads, np.eye(unknowns.scalars)[:, prior.columns] @ np.linalg.inv(prior.root)]
    rights = [jacobian @ spreads for jacobian in chain.evaluation.jacobians]
    smoother = Smoother(chain, chain.compressed(weights, rights), variances)
    roots = _with_all_scalars(chain, np.concatenate([smoother.roots, smoother.means[..., :-1]], axis=-1))
    roots[:, : unknowns.scalars, chain.width :] -= spreads
    return roots, smoother


def considered_roots(
    chain: Chain, weights: ByBlock, variances: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """The error that process noise makes in a fit that holds it at zero, whose formal root is `inverse`.

    That is the truth less the estimate. The estimate is a sum over the stages: that over the earlier ones is
    carried forward with the truth, and that over the later ones is a multiple of the truth plus fresh noise.
    """
    processes, responses, size = chain.processes, chain.evaluation.motion.responses, chain.scalars
    data = [np.concatenate(stage)[:, :-1] for stage in zip(*chain.compressed(weights), strict=True)]
    data[chain.origin] = np.concatenate([data[chain.origin], chain.prior_rows()[:, :-1]])
    gains = [inverse @ ((rows[:, :size] @ inverse).T @ rows) for rows in data]
    sigmas, width = processes.step_sigmas(variances), chain.width

    later: list[tuple[np.ndarray, np.ndarray]] = [(gains[-1], np.zeros((size, 0)))]
    for stage in reversed(range(len(data) - 1)):
        moved = later[-1][0] @ _next(np.eye(width), responses.across(stage), processes.decay, sigmas)
        later.append((gains[stage] + moved[:, :width], compress(np.c_[later[-1][1], moved[:, width:]].T).T))

    truth, roots = np.zeros((width, width - size)), []
    truth[size:] = processes.stage_root(variances)[: width - size, : width - size]
    so_far = np.zeros((size, width - size))
    for stage, (gain, fresh) in enumerate(later[::-1]):
        error = np.pad(truth, ((0, 0), (0, fresh.shape[1])))
        error[:size] -= np.c_[so_far + gain @ truth, fresh]
        roots.append(compress(error.T).T)
        if stage < len(data) - 1:
            so_far = np.pad(so_far + gains[stage] @ truth, ((0, 0), (0, sigmas.size)))
            both = np.concatenate([so_far, _next(truth, responses.across(stage), processes.decay, sigmas)])
            so_far, truth = np.split(compress(both.T).T, [size])
    return _with_all_scalars(chain, np.array(roots))


def with_columns(roots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """With further errors (scalar, column) that are the same in every stage."""
    columns = np.pad(columns, ((0, roots.shape[1] - len(columns)), (0, 0)))
    return np.concatenate([roots, np.broadcast_to(columns, (len(roots), *columns.shape))], axis=-1)


def _with_all_scalars(chain: Chain, roots: np.ndarray) -> np.ndarray:
    unknowns = chain.problem.unknowns
    size = unknowns.scalars + chain.width - chain.scalars
    whole = np.zeros((len(roots), size, roots.shape[-1]))
    whole[:, np.r_[unknowns.free_scalars, unknowns.scalars : size]] = roots
    return whole
