"""A weighted linear least-squares problem, compressed by QR. It serves the host and traced code alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorb._tools.tracing import branch, namespace, with_entries

RANK_LIMIT = 1e-12


def compress(rows: Any) -> Any:
    """The square triangle R with the same R^T R as `rows`."""
    xp = namespace(rows)
    triangle, size = xp.linalg.qr(rows, mode="r"), rows.shape[1]
    return triangle if len(rows) >= size else xp.concatenate([triangle, np.zeros((size - len(rows), size))])


def has_full_rank(triangle: Any) -> Any:
    xp = namespace(triangle)
    return xp.all(xp.abs(xp.diag(triangle)) > RANK_LIMIT * xp.linalg.norm(triangle, axis=0))


def weighted(values: Any, weights: Any) -> Any:
    """Their product, in which a weight of zero leaves even a NaN out."""
    return namespace(values, weights).where(weights == 0, 0.0, values) * weights


def weighted_rows(residuals: Any, jacobian: Any, weights: Any, columns: np.ndarray) -> Any:
    """One block's equations: its Jacobian's `columns` and then its residuals, each row times its weight."""
    rows = namespace(residuals, jacobian).concatenate([jacobian[..., columns], residuals[..., None]], axis=-1)
    return weighted(rows, weights[..., None]).reshape(-1, len(columns) + 1)


class LinearSystem(NamedTuple):
    """Minimise |`root` step - `right`|^2 + `rest`."""

    root: Float[np.ndarray, "free free"]
    right: Float[np.ndarray, " free"]
    rest: Any  #: infinite if the equations were not finite
    rows: Any  #: how many equations have any weight
    full_rank: Any
    #: A square root of the covariance; a pseudo-inverse where something is not observable.
    inverse: Float[np.ndarray, "free free"]

    @staticmethod
    def of(equations: Any, rows: Any) -> "LinearSystem":
        """Each of the `equations` is a row of the Jacobian, and then its residual."""
        xp = namespace(equations)
        finite = xp.isfinite(equations).all()
        # LAPACK need not return from a matrix with NaN in it.
        triangle = compress(equations if xp is np and finite else xp.where(finite, equations, 0.0))
        root, lengths = triangle[:-1, :-1], xp.linalg.norm(triangle[:-1, :-1], axis=0)
        full_rank, scale = has_full_rank(root), xp.where(lengths > 0, lengths, 1.0)
        inverse = branch(
            full_rank, lambda: xp.linalg.inv(root / scale), lambda: xp.linalg.pinv(root / scale, RANK_LIMIT)
        )
        rest = xp.where(finite, triangle[-1, -1] ** 2, np.inf)
        return LinearSystem(root, triangle[:-1, -1], rest, rows, full_rank, inverse / scale[:, None])

    @property
    def cost(self) -> Any:
        """The sum of squares with no step."""
        return self.right @ self.right + self.rest

    @property
    def decrease(self) -> Any:
        """How far the solution lowers the cost."""
        return ((self.root @ (self.inverse @ self.right)) ** 2).sum()

    def step(self, free: np.ndarray, size: int) -> Any:
        """The solution, at the columns `free` of a vector of `size` entries."""
        return with_entries(np.zeros(size), free, self.inverse @ self.right)


class ReducedSystem(NamedTuple):
    """The linear model that an optimiser steps. Local unknowns are eliminated, and follow its step.

    Those are the process noise of each interval, or each arc's own unknowns in a joint problem.
    """

    system: LinearSystem  #: its `rows` are less those that the local unknowns use up
    #: (entry, 1 + free): the vector's change that is best for the local unknowns, and that for each step.
    changes: Any
    #: The sum of squares that the integration's own error makes.
    resolution: Any
    #: How far the local unknowns alone can lower the sum of squares.
    local: Any = np.float64(0.0)
    has_local: Any = np.False_

    @property
    def cost(self) -> Any:
        return self.system.cost + self.local

    @property
    def decrease(self) -> Any:
        return self.system.decrease + self.local

    @property
    def gauss_newton(self) -> Any:
        """The vector's change to the minimum."""
        return self.changes[:, 0] + self.changes[:, 1:] @ (self.system.inverse @ self.system.right)

    def is_within(self, sigmas: float, slack: float = 1.0) -> Any:
        """Whether the minimum is so near, or within `slack` times the resolution."""
        freedom = namespace(self.system).maximum(self.system.rows - len(self.system.right), 1)
        return self.decrease <= sigmas**2 * (self.cost - self.decrease) / freedom + slack * self.resolution
