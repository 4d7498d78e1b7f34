"""A fit's residuals, with what is known of each observation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.formats.conventions import rtn_axes
from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.base import component_names
from fitting.results.comparison import rms
from jaxorb.environment.epoch import Epoch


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

    def summary(self) -> dict[str, Any]:
        summary = self._figures(np.ones(len(self.used), bool))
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
            figures["rms"] = rms(np.linalg.norm(values, axis=1) if self.kind == "position" else values)
            columns = zip(self.components, values.T, strict=True)
            figures["components"] = {name: {"mean": float(v.mean()), "rms": rms(v)} for name, v in columns}
        return figures | {"unit": self.unit}


def residuals_of(estimate: Estimate, reference: ReferenceSystem) -> dict[str, Residuals]:
    found = {}
    parts = estimate.problem.blocks, estimate.evaluation.residuals, estimate.robust, estimate.noise.scales
    for block, values, robust, scale in zip(*parts, strict=True):
        times = np.asarray(block.measurement.times)
        if block.kind == "position":
            values = np.einsum("nij,nj->ni", rtn_axes(estimate.evaluation.motion.at(times)[0]), values)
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
        )
    return found
