"""What a fit returns."""

import importlib.metadata
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from fitting.comparison import Comparison
from fitting.data import Data
from fitting.derived import Derived, derived
from fitting.diagnosis import CONVERGED
from fitting.estimation.fitted_orbit import FittedOrbit
from fitting.estimation.parameters import STATE_NAMES, ForceParameter
from fitting.estimation.solve import Estimate
from fitting.formats.spk import located
from fitting.preparation.observations import Scene
from fitting.preparation.sequential import handover
from fitting.residuals import Residuals
from fitting.result_file import FORMAT_VERSION
from jaxorb.elements import keplerian
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import NoAnswerError
from jaxorb.files.text import FilePath
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.programs import program
from jaxorb.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ELEMENT_NAMES = ("a", "e", "i", "node", "argp", "mean_anomaly")
_UNOBSERVED = 0.98  # of the prior's sigma
_elements = program(keplerian.from_cartesian)


class Estimated(NamedTuple):
    """`sigma` allows for correlated residuals and for what the model leaves out; `formal_sigma` does not."""

    value: float
    sigma: float
    formal_sigma: float
    unit: str
    note: str = ""  #: the convention of a J2, or that the data hardly improve on the prior


class Iteration(NamedTuple):
    observations: int  #: in the arc so far
    rms: dict[str, float]  #: by kind of measurement, before any editing
    median: dict[str, float]  #: of the residuals' lengths, which outliers hardly move


@dataclass(frozen=True, repr=False)
class Result:
    """`status` is "converged", "under-determined", "diverged" or "impact", and `message` says why.

    Only a converged result gives an orbit. The others keep their residuals, where there are any.
    """

    status: str
    message: str
    first_orbit: str  #: where it came from
    data: Data  #: with every choice spelled out in its settings
    scene: Scene
    history: list[Iteration]
    warnings: list[str] = field(default_factory=list)
    residuals: dict[str, Residuals] = field(default_factory=dict)
    comparison: Comparison | None = None
    estimate: Estimate | None = None
    fitted: FittedOrbit | None = None
    doubt: str = ""  #: why the model does not describe the data, although the fit converged

    def __repr__(self) -> str:
        return f"<Result of {self.data.settings.object}: {self.status}>"

    def __str__(self) -> str:
        from fitting.report.text import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from fitting.report.page import notebook_tables

        return notebook_tables(self)

    def plot(self, *names: str) -> "Figure":
        """The report's plots, or only "residuals", "errors", "correlations", "convergence" or "forces"."""
        from fitting.report.figure import figure
        from fitting.report.plots import charts

        if not (chosen := charts(self, *names)):
            raise NoAnswerError(f"there is nothing to plot. {self.status}: {self.message}")
        return figure(chosen)

    def save(self, folder: FilePath) -> list[Path]:
        """Write the files that `jaxorb fit` writes, and return their paths."""
        from fitting.outputs import save

        return save(self, folder)

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def epoch(self) -> Epoch:
        return self.scene.epoch

    @property
    def state(self) -> np.ndarray:
        """In the GCRF, at the epoch."""
        return self.answer()[0].x[:6]

    @property
    def elements(self) -> dict[str, float]:
        """Osculating, in m and radians."""
        return dict(
            zip(ELEMENT_NAMES, np.asarray(_elements(self.model.body.gm, self.state)).tolist(), strict=True)
        )

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.epoch)

    @property
    def model(self) -> Model:
        """With the estimated values in it."""
        return self.answer()[1].model

    @property
    def trajectory(self) -> Trajectory:
        """Over the fitted and the compared data."""
        return self.answer()[1].trajectory

    @property
    def names(self) -> list[str]:
        """Of the covariance's rows."""
        return [*STATE_NAMES, *self.parameters]

    @property
    def parameters(self) -> dict[str, Estimated]:
        estimate = self.answer()[0]
        sigmas, formal = (np.linalg.norm(root, axis=1) for root in (estimate.root, estimate.formal_root))
        before = {
            int(prior.columns[k]): 1 / abs(prior.root[k, k])
            for prior in estimate.objective.priors
            if np.count_nonzero(prior.root) == len(prior.columns)
            for k in range(len(prior.columns))
        }
        return {
            parameter.name: Estimated(
                float(estimate.x[k]),
                float(sigmas[k]),
                float(formal[k]),
                parameter.unit,
                self._note(parameter.name, formal[k] > _UNOBSERVED * before.get(k, np.inf)),
            )
            for k, parameter in enumerate(estimate.problem.parameters, start=6)
            if k in estimate.objective.free
        }

    @cached_property
    def derived(self) -> dict[str, Derived]:
        """The "recession" from a fitted tidal lag, and the "periapsis_advance" from a fitted relativity."""
        return derived(self)

    @property
    def covariance(self) -> np.ndarray:
        """Of the state and the parameters."""
        estimate = self.answer()[0]
        free = estimate.objective.free
        root = estimate.root[free[free < estimate.problem.scalars]]
        return root @ root.T

    def covariance_at(self, times: ArrayLike | Epoch | str, form: str = "inertial") -> np.ndarray:
        """Of the state, (*times.shape, 6, 6), at any epochs or seconds from the epoch.

        `form` is "inertial", "local" (radial, along-track, cross-track), "keplerian" or "equinoctial".
        """
        from fitting.sensitivity.outlook import covariance_at

        return covariance_at(self, times, form)

    def answer(self) -> tuple[Estimate, FittedOrbit]:
        """Raises `NoAnswerError` unless the fit converged."""
        if not self.converged or self.estimate is None or self.fitted is None:
            raise NoAnswerError(f"{self.status}: {self.message}")
        return self.estimate, self.fitted

    def to_dict(self) -> dict[str, Any]:
        """What `result.json` holds."""
        files = (*self.data.files, *self.data.compared)
        return {
            "format_version": FORMAT_VERSION,
            "status": self.status,
            "message": self.message,
            "doubt": self.doubt,
            "iterations": self.iterations,
            "object": self.data.settings.object,
            "epoch": str(self.epoch),
            "frame": "GCRF",
            "center": self.scene.center,
            **(
                self._orbit_entries()
                if self.converged
                else {"state": None, "elements": None, "parameters": {}, "covariance": None}
            ),
            "residuals": {kind: table.summary() for kind, table in self.residuals.items()},
            **({"comparison": self.comparison.summary()} if self.comparison else {}),
            "warnings": self.warnings,
            "simulated": self.data.simulated,
            "first_orbit": self.first_orbit,
            "jaxorb_version": importlib.metadata.version("jaxorb"),
            "settings": self.data.settings.table(),
            "inputs": [
                {"path": str(located(c.path).resolve()), "format": c.format, "sha256": c.sha256}
                for c in files
            ],
        }

    def _note(self, name: str, unobserved: bool) -> str:
        notes = ["unobserved: known only from its prior"] if unobserved else []
        if name == "j2":
            # Without the tides in the model, J2 takes up their permanent part.
            system = "tide-free" if "tides" in self.model.forces else "zero-tide"
            notes.append(f"unnormalised, {system}" if self.scene.center == "Earth" else "unnormalised")
        return "; ".join(notes)

    def _orbit_entries(self) -> dict[str, Any]:
        estimate, fitted = self.answer()
        targets = {p.target for p in estimate.problem.parameters if isinstance(p, ForceParameter)}
        entries = {
            "state": self.state.tolist(),
            "elements": self.elements,
            "parameters": {name: value._asdict() for name, value in self.parameters.items()},
            "derived": {name: value._asdict() for name, value in self.derived.items()},
            "covariance": {"names": self.names, "matrix": self.covariance.tolist()},
            "fitted_data": handover(estimate, fitted, self.data),
            "forces": [name for name in fitted.model.forces if name != "random"],
            "force_values": {
                name: np.asarray(fitted.model.parameter(name)).tolist() for name in sorted(targets)
            },
        }
        processes, variances = estimate.problem.processes, estimate.noise.variances
        if processes is not None and variances is not None and fitted.coefficients is not None:
            parts = zip(
                processes.names, np.sqrt(variances).tolist(), fitted.coefficients.tolist(), strict=True
            )
            entries["process_noise"] = {
                "first_knot": processes.start,
                "spacing": processes.spacing,
                "correlation_time": processes.correlation_time,
                "processes": {
                    name: {"quick_sigma": quick, "slow_sigma": slow, "coefficients": coefficients}
                    for name, (quick, slow), coefficients in parts
                },
            }
        return entries
