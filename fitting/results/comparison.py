"""A fitted orbit beside an ephemeris that was not fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.formats.conventions import rtn_axes
from fitting.measurements.base import Block
from fitting.results.fitted_orbit import FittedOrbit


@dataclass(frozen=True)
class Comparison:
    """Vectors are on the RTN axes (radial, along-track, cross-track), in m."""

    times: np.ndarray
    errors: np.ndarray  #: (n, 3): the ephemeris minus the fitted orbit
    sigmas: np.ndarray  #: (n, 3): of the fitted orbit
    predicted: np.ndarray  #: (n,): True outside the span of the fitted data

    def summary(self) -> dict[str, Any]:
        errors, sigmas = np.linalg.norm(self.errors, axis=1), np.linalg.norm(self.sigmas, axis=1)
        summary: dict[str, Any] = {}
        for name, rows in (("fitted", ~self.predicted), ("predicted", self.predicted)):
            figures = dict.fromkeys(("rms", "max", "sigma_rms", "within_3_sigma"))
            if rows.any():
                within = np.mean(errors[rows] < 3 * sigmas[rows])
                values = rms(errors[rows]), float(errors[rows].max()), rms(sigmas[rows]), float(within)
                figures = dict(zip(figures, values, strict=True))
            summary[name] = {"count": int(rows.sum()), **figures}
        return summary


def compare(orbit: FittedOrbit, positions: Block, fitted: tuple[float, float]) -> Comparison:
    """At those of the `positions` that the orbit reaches."""
    times = np.asarray(positions.measurement.times)
    reached = (times >= orbit.span[0]) & (times <= orbit.span[1])
    states, covariances = orbit.at(times := times[reached])
    apart = np.asarray(positions.measurement.observed)[reached] - states[:, :3]
    errors = np.einsum("nij,nj->ni", rtn_axes(states), apart)
    sigmas = rtn_sigmas(states, covariances)
    return Comparison(times, errors, sigmas, (times < fitted[0] - 1e-5) | (times > fitted[1] + 1e-5))


def rtn_sigmas(states: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Of the position on the RTN axes, (n, 3)."""
    axes = rtn_axes(states)
    return np.sqrt(np.einsum("nij,njk,nik->ni", axes, covariances[:, :3, :3], axes))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
