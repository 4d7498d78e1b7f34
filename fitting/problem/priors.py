"""A priori knowledge of the unknowns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fitting.measurements.base import Rows
from jaxorb._tools.module import Module
from jaxorb._tools.tracing import namespace, with_entries


class Prior(Module):
    """Gaussian: `root` times (x[columns] - `mean`) has unit covariance."""

    columns: Int[np.ndarray, " entry"]
    mean: Float[np.ndarray, " entry"]
    root: Float[np.ndarray, "entry entry"]

    @staticmethod
    def independent(columns: Any, mean: Any, sigmas: Any) -> "Prior":
        return Prior(np.array(columns, int), np.array(mean, float), np.diag(1 / np.array(sigmas, float)))

    @staticmethod
    def correlated(columns: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> "Prior":
        sigmas = np.sqrt(np.diag(covariance))
        root = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(sigmas, sigmas))) / sigmas
        return Prior(columns, mean, root)

    @staticmethod
    def joined(priors: Sequence["Prior"], size: int) -> "Prior":
        """Priors on different columns as one of a fixed shape, with rows of zeros for the other columns."""
        mean, root = np.zeros(size), np.zeros((size, size))
        for prior in priors:
            mean[prior.columns], root[np.ix_(prior.columns, prior.columns)] = prior.mean, prior.root
        return Prior(np.arange(size), mean, root)

    def without(self, columns: np.ndarray) -> "Prior":
        """Of a prior whose entries are independent."""
        kept = ~np.isin(self.columns, columns)
        return Prior(self.columns[kept], self.mean[kept], self.root[np.ix_(kept, kept)])

    def residuals(self, x: Float[Rows, " unknown"]) -> Float[Rows, " entry"]:
        return self.root @ (self.mean - namespace(self, x).asarray(x)[self.columns])

    def jacobian(self, size: int) -> Float[Rows, "entry unknown"]:
        """Of the computed values, by a vector of `size` entries."""
        return with_entries(np.zeros((len(self.root), size)), np.s_[:, self.columns], self.root)

    def equations(self, x: Float[Rows, " unknown"], columns: np.ndarray) -> Float[Rows, "entry column+1"]:
        """These `columns` of its Jacobian, and then its residuals."""
        parts = self.jacobian(len(x))[:, columns], self.residuals(x)
        return namespace(parts).column_stack(parts)
