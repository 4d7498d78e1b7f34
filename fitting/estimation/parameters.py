"""The scalars of a fit: what each is called, and what it changes."""

from dataclasses import dataclass

import numpy as np

from fitting.measurements.base import Block

STATE_NAMES = ("x", "y", "z", "vx", "vy", "vz")


@dataclass(frozen=True)
class Parameter:
    """One scalar besides the state. `typical` is how far off its `start` could plausibly be."""

    name: str
    unit: str
    start: float
    typical: float

    @property
    def family(self) -> str:
        """The name in `--estimate`: "ecom" for "ecom.D0"."""
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class ForceParameter(Parameter):
    """Entry `index` of the array that `Model.parameter(target)` gives."""

    target: str
    index: tuple[int, ...] = ()


@dataclass(frozen=True)
class OffsetParameter(Parameter):
    """A `column` of the measurements' offsets, in the rows of one kind, station or pass."""

    column: int
    kind: str | None = None
    station: str | None = None
    pass_number: int | None = None

    def rows(self, block: Block) -> np.ndarray:
        """Which rows of `block` it acts on."""
        chosen = np.full(len(block), block.kind != "position" and self.kind in (None, block.kind))
        if self.station is not None:
            chosen &= block.stations == self.station
        if self.pass_number is not None:
            chosen &= block.passes == self.pass_number
        return chosen


@dataclass(frozen=True)
class Prior:
    """Gaussian knowledge: `root` times (x[columns] - `mean`) has unit covariance."""

    columns: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @staticmethod
    def independent(
        columns: np.ndarray | list[int], mean: np.ndarray | list[float], sigmas: np.ndarray | list[float]
    ) -> "Prior":
        return Prior(np.array(columns, int), np.array(mean, float), np.diag(1 / np.array(sigmas, float)))

    @staticmethod
    def correlated(columns: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> "Prior":
        sigmas = np.sqrt(np.diag(covariance))
        root = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(sigmas, sigmas))) / sigmas
        return Prior(columns, mean, root)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Its equations at `x`: the Jacobian, with the residuals as one more column."""
        rows = np.zeros((len(self.root), len(x) + 1))
        rows[:, self.columns], rows[:, -1] = self.root, self.root @ (self.mean - x[self.columns])
        return rows
