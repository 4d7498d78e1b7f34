"""One kind of measurement in a problem: its rows, their weights, and the unknowns that act on them."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from fitting.measurements.base import (
    DISPLACEMENT,
    OFFSET_COUNT,
    TIME_BIAS,
    AbstractMeasurement,
    Block,
    Rows,
    reach_of,
    rows_of,
)
from fitting.problem.linear_system import weighted
from fitting.problem.unknowns import (
    MeasurementParameter,
    NetworkParameter,
    OffsetParameter,
    Parameter,
    Unknowns,
)
from jaxorb._tools.module import Module
from jaxorb._tools.tracing import namespace, with_entries

#: Marks a place in `Observations.acting` that no unknown fills.
NONE = -1


class ErrorModel(NamedTuple):
    """What is known of one kind's errors, whatever its residuals say."""

    leniency: float = 1.0  #: a factor on the limit for outliers
    least: float = 0.0  #: the smallest error that is credible, however well the data are fitted
    per_pass: float = np.inf  #: how many independent errors a pass has at most
    linear_within: float = np.inf  #: the residual beyond which the linear model errs by more than the noise
    hidden: float = 0.0  #: the RMS of an error that is itself an orbit, and so leaves no residual
    #: The parameters in which that orbit is wrong too, each with the most that it can be.
    hidden_in: tuple[tuple[str, float], ...] = ()
    #: Of the errors that last, between two knots of the process noise. With none, there are no such errors.
    knots_per_stage: float = 0
    #: Their sigma for each component, and their correlation time, where the data are not to size them.
    correlated_sigmas: tuple[float, ...] | None = None
    correlation_time: float | None = None


class Observations(Module):
    """Rows in time order. A row of weight zero has no effect."""

    kind: str = eqx.field(static=True)
    measurement: AbstractMeasurement
    sigmas: Float[np.ndarray, "row component"]
    #: What multiplies each residual in the loss.
    weights: Float[np.ndarray, "row component"]
    #: The change that an error of one metre in the orbit makes. Zero until a propagation has shown it.
    per_metre: Float[np.ndarray, "row component"]
    sites: Int[np.ndarray, " row"]  #: places in `site_names`
    passes: Int[np.ndarray, " row"]
    #: The columns of the vector whose sum, with the `factors`, is each offset.
    acting: Int[np.ndarray, "row 6 term"]
    factors: Float[np.ndarray, "row 6 term"]
    site_names: tuple[str, ...] = eqx.field(static=True)
    sigma_stated: bool = eqx.field(static=True)
    laser: bool = eqx.field(static=True)
    #: The partials by the process noise at a solution. It is linear, so traced solvers reuse them.
    process_partials: Float[np.ndarray, "row component coefficient"] | None = None
    #: Known offsets, which move a row's time or its station.
    shifts: Float[np.ndarray, "row 6"] | None = None
    #: C, where I - C C^T makes the weighted rows independent. None if they are.
    correlation: Float[np.ndarray, "equation column"] | None = None
    errors: ErrorModel = eqx.field(static=True, default=ErrorModel())
    #: A factor on `errors.hidden`, so that problems which differ in that can be stacked.
    hidden_share: Any = np.float64(1.0)

    @staticmethod
    def of(block: Block, unknowns: Unknowns) -> "Observations":
        names, sites = np.unique(block.stations, return_inverse=True)
        return Observations(
            block.kind,
            block.measurement,
            block.sigmas,
            1 / block.sigmas,
            np.full_like(block.sigmas, block.kind == "position"),
            sites,
            block.passes,
            np.zeros((len(block), OFFSET_COUNT, 0), int),
            np.zeros((len(block), OFFSET_COUNT, 0)),
            tuple(map(str, names)),
            block.sigma_stated,
            block.laser,
        ).gathering(unknowns)

    def __len__(self) -> int:
        return len(self.sigmas)

    @property
    def times(self) -> Any:
        return namespace(self.measurement.times).asarray(self.measurement.times)

    @property
    def shifted_times(self) -> Any:
        return self.times if self.shifts is None else self.times + self.shifts[:, TIME_BIAS]

    @property
    def present(self) -> Any:
        """False for a row that is left out, whose sigma is infinite."""
        return (self.sigmas < np.inf).any(axis=1)

    @property
    def least_scale(self) -> Any:
        """The least error over the sigmas."""
        return self.errors.least and self.errors.least / self.median(self.sigmas)

    def in_sigmas(self, values: Any) -> Any:
        return weighted(values, 1 / self.sigmas)

    def independent(self, rows: Any) -> Any:
        """Its weighted `rows` (equation, ...), with no correlation between them."""
        return rows if self.correlation is None else rows - self.correlation @ (self.correlation.T @ rows)

    def median(self, values: Any) -> Any:
        """Over the rows that are present, or 1 if none is."""
        xp, present = namespace(values, self.sigmas), self.present
        if xp is np and present.all():
            return np.median(values)
        return xp.nan_to_num(xp.nanmedian(xp.where(present, values.T, np.nan)), nan=1.0)

    @property
    def stations(self) -> np.ndarray:
        """A name for each row; empty for positions."""
        return np.array(self.site_names)[self.sites]

    def gathering(self, unknowns: Unknowns) -> "Observations":
        """With `acting` made for these unknowns."""
        stations, terms = self.stations, np.zeros((len(self), OFFSET_COUNT), int)
        acting, factors = np.full((*terms.shape, 0), NONE), np.zeros((*terms.shape, 0))
        for parameter, column in unknowns.columns.items() if self.measurement.bias_scale else ():
            for rows, offset, factor in self._effects(parameter, stations):
                if np.any(terms[rows, offset] == acting.shape[-1]):
                    acting = np.pad(acting, ((0, 0), (0, 0), (0, 1)), constant_values=NONE)
                    factors = np.pad(factors, ((0, 0), (0, 0), (0, 1)))
                place = rows, offset, terms[rows, offset]
                acting[place], factors[place] = column, factor
                terms[rows, offset] += 1
        return replace(self, acting=acting, factors=factors)

    def _effects(self, parameter: Parameter, stations: np.ndarray) -> list[tuple[np.ndarray, int, Any]]:
        """The rows and the offset that the parameter changes, and by how much for each unit."""
        if isinstance(parameter, OffsetParameter) and parameter.kind in (None, self.kind):
            in_pass = parameter.pass_number is None or self.passes == parameter.pass_number
            return [(np.flatnonzero((stations == parameter.station) & in_pass), parameter.column, 1.0)]
        if isinstance(parameter, NetworkParameter) and (link := getattr(self.measurement, "link", None)):
            sites = np.einsum("nji,nj->ni", link.from_itrf, link.position)
            moves = enumerate((parameter.shift + np.cross(parameter.turn, sites)).T, DISPLACEMENT.start)
            return [(np.arange(len(self)), offset, move) for offset, move in moves if move.any()]
        return []

    def offsets(self, x: Any) -> Float[Rows, "row 6"]:
        found = (namespace(x, self.acting).append(x, 0.0)[self.acting] * self.factors).sum(axis=-1)
        return found if self.shifts is None else found + self.shifts

    def shifted(self, columns: Any, values: Any, rows: Any = True) -> "Observations":
        """With these known offsets in those of its `rows` that are true."""
        old = np.zeros((len(self), OFFSET_COUNT)) if self.shifts is None else self.shifts
        new = with_entries(old, np.s_[:, columns], values)
        return replace(self, shifts=namespace(new, rows).where(rows, new.T, old.T).T)

    def own_parameters(self, unknowns: Unknowns) -> dict[MeasurementParameter, int]:
        """The unknowns that are fields of this measurement, with their columns."""
        found = unknowns.columns.items()
        return {
            p: column for p, column in found if isinstance(p, MeasurementParameter) and p.kind == self.kind
        }

    def measurement_at(self, unknowns: Unknowns, x: Any) -> AbstractMeasurement:
        measurement = self.measurement
        for parameter, column in self.own_parameters(unknowns).items():
            value = with_entries(getattr(measurement, parameter.field), parameter.index, x[column])
            measurement = eqx.tree_at(attrgetter(parameter.field), measurement, value)
        return measurement

    def take(self, rows: np.ndarray | slice) -> "Observations":
        """`rows` are indices, a mask or a slice."""
        index = np.arange(len(self))[rows]
        names = (
            "sigmas",
            "weights",
            "per_metre",
            "sites",
            "passes",
            "acting",
            "factors",
            "process_partials",
            "shifts",
        )
        arrays: dict[str, Any] = {
            name: np.asarray(value)[index] for name in names if (value := getattr(self, name)) is not None
        }
        return replace(self, measurement=rows_of(self.measurement, index), correlation=None, **arrays)

    def padded(self, count: int) -> "Observations":
        """With the last row repeated at no weight, up to `count` rows."""
        repeated = self.take(np.minimum(np.arange(count), len(self) - 1))
        return replace(repeated, weights=repeated.weights * (np.arange(count) < len(self))[:, None])

    def muted(self, time: float) -> "Observations":
        """One row of no weight at `time`, which stands for this kind where an arc has none of it."""
        row = self.take(slice(1))
        return eqx.tree_at(
            lambda own: (own.measurement.times, own.weights), row, (np.array([time]), 0 * row.weights)
        )


def data_span(blocks: Sequence[Block | Observations]) -> tuple[float, float]:
    """The first and last times."""
    times = [np.asarray(block.measurement.times) for block in blocks]
    return min(float(t[0]) for t in times), max(float(t[-1]) for t in times)


def reached_span(blocks: Sequence[Block | Observations]) -> tuple[Any, Any]:
    """The first and last times at which the predictions may read the trajectory."""
    times = [b.measurement.times if isinstance(b, Block) else b.shifted_times for b in blocks]
    xp, reaches = namespace(times), (reach_of(block.measurement) for block in blocks)
    ends = xp.asarray(
        [(xp.min(t) - reach, xp.max(t) + reach) for t, reach in zip(times, reaches, strict=True)]
    )
    return ends[:, 0].min(), ends[:, 1].max()
