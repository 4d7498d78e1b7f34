"""A weighted linear least-squares problem, compressed by QR."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Evaluation

_RANK_LIMIT = 1e-12


def compress(rows: np.ndarray) -> np.ndarray:
    """The square triangle R with the same R^T R as `rows`."""
    triangle = np.linalg.qr(rows, mode="r")
    return np.pad(triangle, ((0, rows.shape[1] - len(triangle)), (0, 0)))


def weighted_rows(
    residuals: np.ndarray, jacobian: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """One block's equations: its Jacobian's `columns` and then its residuals, each row times its weight."""
    rows = np.concatenate([jacobian[..., columns], residuals[..., None]], axis=-1) * weights[..., None]
    return rows.reshape(-1, len(columns) + 1)


@dataclass(frozen=True)
class LeastSquares:
    """Minimise |`root` step - `right`|^2 + `rest`, over the `free` entries of the vector."""

    root: np.ndarray
    right: np.ndarray
    rest: float
    free: np.ndarray
    rows: int

    @staticmethod
    def of(
        evaluation: Evaluation, weights: Sequence[np.ndarray], priors: Sequence[Prior], free: np.ndarray
    ) -> "LeastSquares":
        blocks = zip(evaluation.residuals, evaluation.jacobians, weights, strict=True)
        parts = [weighted_rows(*block, free) for block in blocks]
        parts += [prior.rows(evaluation.x)[:, [*free, -1]] for prior in priors]
        rows = sum(np.count_nonzero(w) for w in weights) + sum(len(prior.root) for prior in priors)
        return LeastSquares.from_rows(np.concatenate(parts), free, int(rows))

    @staticmethod
    def from_rows(equations: np.ndarray, free: np.ndarray, rows: int) -> "LeastSquares":
        triangle = compress(equations)
        return LeastSquares(triangle[:-1, :-1], triangle[:-1, -1], float(triangle[-1, -1] ** 2), free, rows)

    @property
    def cost(self) -> float:
        """The sum of squares with no step."""
        return float(self.right @ self.right) + self.rest

    @property
    def full_rank(self) -> bool:
        return bool(np.all(np.abs(np.diag(self.root)) > _RANK_LIMIT * np.linalg.norm(self.root, axis=0)))

    @cached_property
    def inverse(self) -> np.ndarray:
        """A square root of the covariance; a pseudo-inverse where the data leave something open."""
        scale = np.linalg.norm(self.root, axis=0)
        scale = np.where(scale > 0, scale, 1.0)
        if self.full_rank:
            return np.linalg.inv(self.root / scale) / scale[:, None]
        return np.linalg.pinv(self.root / scale, rcond=_RANK_LIMIT) / scale[:, None]

    def step(self, size: int) -> np.ndarray:
        """The solution, spread over a vector of `size` entries."""
        step = np.zeros(size)
        step[self.free] = self.inverse @ self.right
        return step

    @property
    def decrease(self) -> float:
        """How far the solution lowers the cost."""
        return float(np.sum((self.root @ (self.inverse @ self.right)) ** 2))
