"""A fit's residuals, with what is known of each observation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.comparison import local_axes, rms
from fitting.estimation.solve import Estimate
from jaxorb.environment.epoch import Epoch

#: For each kind of measurement, the unit and the components of a residual.
COMPONENTS = {
    "position": ("m", ("radial", "along", "cross")),
    "range": ("m", ("range",)),
    "range_rate": ("m/s", ("range_rate",)),
    "frequency": ("Hz", ("frequency",)),
    "azel": ("rad", ("azimuth", "elevation")),
    "radec": ("rad", ("right_ascension", "declination")),
}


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

    def summary(self) -> dict[str, Any]:
        summary = self._figures(np.ones(len(self.used), bool))
        if self.kind != "position":
            names = map(str, np.unique(self.stations))
            summary["stations"] = {name: self._figures(self.stations == name) for name in names}
        return summary

    def _figures(self, rows: np.ndarray) -> dict[str, Any]:
        """The RMS of positions is that of their length; that of angles is per component."""
        values, (unit, names) = self.values[rows & self.used], COMPONENTS[self.kind]
        figures: dict[str, Any] = {
            "used": len(values),
            "rejected": int(rows.sum()) - len(values),
            "rms": None,
        }
        if len(values):
            figures["rms"] = rms(np.linalg.norm(values, axis=1) if self.kind == "position" else values)
            columns = zip(names, values.T, strict=True)
            figures["components"] = {name: {"mean": float(v.mean()), "rms": rms(v)} for name, v in columns}
        return figures | {"unit": unit}


def residuals_of(estimate: Estimate) -> dict[str, Residuals]:
    found = {}
    parts = estimate.problem.blocks, estimate.evaluation.residuals, estimate.trust, estimate.noise.scales
    for block, values, trust, scale in zip(*parts, strict=True):
        times = np.asarray(block.measurement.times)
        if block.kind == "position":
            values = np.einsum("nij,nj->ni", local_axes(estimate.evaluation.motion.at(times)[0]), values)
        sigmas = block.sigmas * scale
        found[block.kind] = Residuals(
            block.kind, times, block.epochs, block.stations, values, sigmas, trust > 0
        )
    return found
