"""A fit's residuals, with what is known of each observation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.correlated_sizes import is_present
from fitting.estimators.estimate import Estimate
from fitting.estimators.noise import Noise
from fitting.formats.conventions import rtn_axes
from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.base import component_names
from fitting.measurements.position import STATE_PARTS
from fitting.problem.observations import Observations
from fitting.results.comparison import rms
from jaxorb.environment.epoch import Epoch


class LastingErrors(NamedTuple):
    """The two parts of the errors of one kind of measurement, as sigmas in its unit."""

    white: float
    correlated: dict[str, float]  #: by component
    correlation_time: float  #: in s


@dataclass(frozen=True)
class Residuals:
    """Observed minus computed, for one kind of measurement, in time order."""

    kind: str
    times: np.ndarray
    epochs: Epoch
    stations: np.ndarray
    values: np.ndarray  #: (n, component)
    sigmas: np.ndarray  #: (n, component): the scatter that the fit assumed or learned
    used: np.ndarray
    unit: str
    components: tuple[str, ...]
    lasting: LastingErrors | None = None

    def summary(self) -> dict[str, Any]:
        summary = self._figures(np.ones(len(self.used), bool))
        if self.lasting:
            summary["errors"] = self.lasting._asdict()
        if self.stations[0]:
            names = map(str, np.unique(self.stations))
            summary["stations"] = {name: self._figures(self.stations == name) for name in names}
        return summary

    def _figures(self, rows: np.ndarray) -> dict[str, Any]:
        """The RMS of positions is that of their length; that of angles is per component."""
        values = self.values[rows & self.used]
        figures: dict[str, Any] = {
            "used": len(values),
            "rejected": int(rows.sum()) - len(values),
            "rms": None,
        }
        if len(values):
            figures["rms"] = rms(np.linalg.norm(values, axis=1) if self.kind in STATE_PARTS else values)
            columns = zip(self.components, values.T, strict=True)
            figures["components"] = {name: {"mean": float(v.mean()), "rms": rms(v)} for name, v in columns}
        return figures | {"unit": self.unit}


def residuals_of(estimate: Estimate, reference: ReferenceSystem) -> dict[str, Residuals]:
    found = {}
    parts = estimate.problem.blocks, estimate.evaluation.residuals, estimate.robust, estimate.noise.scatter
    for number, (block, values, robust, scale) in enumerate(zip(*parts, strict=True)):
        times = np.asarray(block.measurement.times)
        if block.kind in STATE_PARTS:
            values = np.einsum("nij,nj->ni", rtn_axes(estimate.evaluation.states[number]), values)
        values, sigmas = block.measurement.as_reported(values, block.sigmas * scale)
        found[block.kind] = Residuals(
            block.kind,
            times,
            reference.epochs(times),
            block.stations,
            values,
            sigmas,
            robust > 0,
            block.measurement.unit,
            component_names(block.measurement),
            _lasting(block, estimate.noise, number),
        )
    return found


def _lasting(block: Observations, noise: Noise, number: int) -> LastingErrors | None:
    if (sizes := noise.correlated) is None or not is_present(sizes)[number]:
        return None
    unit, names = (
        float(block.median(block.sigmas)),
        "xyz" if sizes.inertial[number] else component_names(block.measurement),
    )
    sigmas = dict(zip(names, (unit * np.sqrt(sizes.variances[number])).tolist(), strict=False))
    return LastingErrors(unit * float(noise.scales[number]), sigmas, float(sizes.times[number]))
