"""Forces that wander at random: a scale on the air's density, and small accelerations.

Each process is a spline in time. Its coefficients are the sum of a quick part, independent from knot to
knot, and a slow part with exponential correlation.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import numpy as np

from jaxorb.forces.drag import Drag
from jaxorb.forces.random_acceleration import RandomAcceleration
from jaxorb.linearised import Linearised
from jaxorb.model import Model
from jaxorb.spline import TimeSpline
from jaxorb.table import padded_count

DENSITY = "density"
ACCELERATIONS = ("radial", "along", "cross", "along_cos", "along_sin", "cross_cos", "cross_sin")
_DENSITY_PATH, _ACCELERATION_PATH = "drag.variation.coefficients", "random.components.coefficients"
_MOST_FITTED_KNOTS, _MOST_KNOTS = 48, 256
_MOST_JACOBIAN_ENTRIES = 4e7
# Once the splines are not zero, their knots shorten the solver's segments. Running out compiles all again.
_FEWEST_SEGMENTS = 128


@dataclass(frozen=True)
class Processes:
    """Knot k lies at `start + k * spacing`. Those in `fitted` reach the data; the rest only predict."""

    names: tuple[str, ...]
    start: float
    spacing: float
    knots: int
    fitted: range
    period: float  #: of the orbit
    stormy: bool = False  #: whether drag is the force that errs most

    @staticmethod
    def plan(
        model: Model,
        period: float,
        data: tuple[float, float],
        whole: tuple[float, float],
        rows: int,
        stormy: bool = False,
    ) -> "Processes":
        """Two knots a revolution, or as many as keep the fit small. `whole` includes the predictions."""
        names = ((DENSITY,) if isinstance(model.forces.get("drag"), Drag) else ()) + ACCELERATIONS
        length = max(data[1] - data[0], 1.0)
        period = min(period, 4 * length)
        most = min(_MOST_FITTED_KNOTS, max(_MOST_JACOBIAN_ENTRIES / rows / len(names) - 4, 1))
        spacing = max(min(period / 2, length / 4), length / most, (whole[1] - whole[0]) / (_MOST_KNOTS - 6))
        before = math.ceil((data[0] - whole[0]) / spacing)
        start = data[0] - (before + 1) * spacing
        fitted = range(before, before + math.ceil(length / spacing) + 3)
        return Processes(
            names, start, spacing, math.ceil((whole[1] - start) / spacing) + 2, fitted, period, stormy
        )

    @property
    def size(self) -> int:
        """How many coefficients a fit holds."""
        return len(self.names) * len(self.fitted)

    @property
    def correlation_time(self) -> float:
        """Of the slow part. Space weather persists for a day; errors of sunlight's force persist for the
        weeks in which the Sun's angle to the orbit does.
        """
        return max((1 if self.stormy else 30) * 86400.0, 4 * self.period)

    @cached_property
    def kernels(self) -> np.ndarray:
        """The covariance (2, knot, knot) of the quick and slow parts, for unit variance."""
        apart = np.abs(np.arange(self.knots) - np.arange(self.knots)[:, None]) * self.spacing
        return np.stack([np.eye(self.knots), np.exp(-apart / self.correlation_time)])

    def added_to(self, model: Model) -> Model:
        """The model with every process present and zero."""
        model = Model(model.body, model.forces, model.instant, max(model.max_segments or 0, _FEWEST_SEGMENTS))
        size = padded_count(self.knots, smallest=_MOST_KNOTS)
        added = {"random": RandomAcceleration(TimeSpline(self.start, self.spacing, np.zeros((7, size))))}
        if DENSITY not in self.names:
            return model.with_forces(**added)
        variation = TimeSpline(self.start, self.spacing, np.zeros(size))
        drag = eqx.tree_at(lambda force: force.variation, model.drag, variation, is_leaf=lambda x: x is None)
        return model.with_forces(drag=drag, **added)

    def values(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """What `Model.replace` takes, for `coefficients` (process, knot)."""
        padded = np.zeros((len(self.names), padded_count(self.knots, smallest=_MOST_KNOTS)))
        padded[:, : self.knots] = coefficients
        density = {_DENSITY_PATH: padded[0]} if DENSITY in self.names else {}
        return {**density, _ACCELERATION_PATH: padded[-len(ACCELERATIONS) :]}

    def directions(self) -> list[dict[str, np.ndarray]]:
        """For each process, the change that raises it by one at all times."""
        return [self.values(np.outer(row, np.ones(self.knots))) for row in np.eye(len(self.names))]

    def extension(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one process: the matrix (knot, fitted) to all knots' means, and a root of what is left."""
        covariance, inside = np.tensordot(variances, self.kernels, 1), np.array(self.fitted)
        order = np.concatenate([inside, np.setdiff1d(np.arange(self.knots), inside)])
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        return root[:, : len(inside)] @ np.linalg.inv(root[inside, : len(inside)]), root[:, len(inside) :]


class Responses:
    """How the state answers to each spline coefficient, by variation of constants.

    JAX gives the answer S to each process held constant, and the transition matrix Phi. A coefficient
    with the bump b then has the answer Phi(t) times the integral of b d(Phi^-1 S). So hundreds of
    coefficients cost eight tangents, and their number compiles nothing.
    """

    def __init__(
        self, processes: Processes, run: Linearised, span: tuple[float, float], origin: float, knots: range
    ):
        self.processes, self.knots = processes, np.array(knots)
        step = min(processes.spacing / 8, processes.period / 12)
        self.grid = np.linspace(*span, min(math.ceil((span[1] - span[0]) / step), 8192) + 2)
        ends_and_middles = np.linspace(*span, 2 * len(self.grid) - 1)
        constants = self._constants(run.at(ends_and_middles - origin)[1])
        self.constants, self.width = constants[::2], max(self.grid[1] - self.grid[0], 1e-9)
        self.bends = np.diff(constants, 2, axis=0)[::2]
        self.sums = np.zeros((*self.constants.shape, len(self.knots)))
        cells = np.arange(len(self.bends))
        np.cumsum(self._within(cells, self.grid[1:], self.constants[1:]), axis=0, out=self.sums[1:])
        self.sums -= self._sums(np.array([origin]), np.zeros_like(self.constants[:1]))

    def at(self, times: np.ndarray, partials: np.ndarray) -> np.ndarray:
        """(n, 6, process, knot), from the run's `partials` at `times`."""
        sums = self._sums(times, self._constants(partials))
        return (partials[..., :6] @ sums.reshape(len(times), 6, -1)).reshape(sums.shape)

    def _constants(self, partials: np.ndarray) -> np.ndarray:
        return np.linalg.solve(partials[..., :6], partials[..., -len(self.processes.names) :])

    def _sums(self, times: np.ndarray, constants: np.ndarray) -> np.ndarray:
        cell = np.clip(np.searchsorted(self.grid, times) - 1, 0, len(self.bends) - 1)
        return self.sums[cell] + self._within(cell, times, constants)

    def _within(self, cell: np.ndarray, times: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """The integral from the start of each cell, with the constants as parabolas: of fourth order."""
        start = self.grid[cell]
        first, middle, last = (self._bumps(t) for t in (start, (start + times) / 2, times))
        bends = self.bends[cell] * ((times - start) / self.width)[:, None, None] ** 2
        changes = np.stack([constants - self.constants[cell], bends], axis=-1)
        return changes @ np.stack([(first + 4 * middle + last) / 6, (last - first) / 3], axis=1)[:, None]

    def _bumps(self, times: np.ndarray) -> np.ndarray:
        """The cubic B-splines (time, knot)."""
        apart = np.abs((times[:, None] - self.processes.start) / self.processes.spacing - self.knots)
        return (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
