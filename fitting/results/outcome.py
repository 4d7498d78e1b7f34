"""What a fit finds."""

import importlib.metadata
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fitting.estimators.estimate import Estimate
from fitting.formats.result_json import FitStatus, ResultRecord
from fitting.formats.spk import located
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.pipeline.modelling import scenario_of
from fitting.pipeline.shared import shared_columns
from fitting.problem.observations import data_span
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, STATE_NAMES
from fitting.results.accelerations import Accelerations, accelerations_of
from fitting.results.burns import FittedBurn
from fitting.results.comparison import Comparison
from fitting.results.derived import Derived, body_is_assumed, derived
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.minor_planet import MinorPlanet
from fitting.results.prediction import AbstractPredictor
from fitting.results.record import model_entries
from fitting.results.residuals import Residuals
from fitting.results.withheld import Withheld
from jaxorb._tools.programs import program
from jaxorb.elements import keplerian
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import NoAnswerError, warning_entries
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.trajectory import Trajectory

#: A parameter is unobserved if its sigma keeps this share of the a priori one.
UNOBSERVED = 0.98
#: The share from which a Cd is said to rest mostly on its prior.
MOSTLY_PRIOR = 0.8
ELEMENT_NAMES = ("a", "e", "i", "node", "argp", "mean_anomaly")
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
class Outcome(AbstractPredictor):
    """`status` is "converged", "under-determined", "diverged" or "impact", and `message` says why.

    Only a converged result gives an orbit. The others keep their residuals, where there are any.
    """

    status: FitStatus
    message: str
    first_orbit: str  #: where it came from
    data: Data  #: with every choice spelled out in its settings
    reference: ReferenceSystem
    history: list[Iteration]
    warnings: list[str] = field(default_factory=list)
    residuals: dict[str, Residuals] = field(default_factory=dict)
    comparison: Comparison | None = None
    estimate: Estimate | None = None
    fitted: FittedOrbit | None = None
    doubt: str = ""  #: why the model does not describe the data, although the fit converged
    burns: list[FittedBurn] = field(default_factory=list)
    withheld: dict[str, Withheld] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Result of {self.data.settings.object}: {self.status}>"

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def converged(self) -> bool:
        return self.status == FitStatus.CONVERGED

    @property
    def epoch(self) -> Epoch:
        return self.reference.epoch

    @property
    def state(self) -> np.ndarray:
        """In the GCRF, at the epoch."""
        return self.answer()[0].x[STATE]

    @property
    def elements(self) -> dict[str, float]:
        """Osculating, in m and radians."""
        return dict(
            zip(ELEMENT_NAMES, np.asarray(_elements(self.model.body.gm, self.state)).tolist(), strict=True)
        )

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.epoch, self.model.body.gm)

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
            for prior in estimate.problem.priors
            if np.count_nonzero(prior.root) == len(prior.columns)
            for k in range(len(prior.columns))
        }
        return {
            parameter.name: Estimated(
                float(estimate.x[k]),
                float(sigmas[k]),
                float(formal[k]),
                parameter.unit,
                self._note(
                    parameter.name, formal[k] / before.get(k, np.inf), sigmas[k] / abs(estimate.x[k] or 1)
                ),
            )
            for parameter, k in estimate.problem.unknowns.estimated.items()
        }

    @cached_property
    def derived(self) -> dict[str, Derived]:
        """The "ballistic_coefficient", the "recession" and the "periapsis_advance", where they apply."""
        return derived(*self.answer(), body_is_assumed(self.data))

    @property
    def scenario(self) -> str:
        """The name of the kind of work whose choices the fit made."""
        return scenario_of(self.data).name

    @cached_property
    def minor_planet(self) -> MinorPlanet | None:
        """An asteroid's or comet's `ecliptic` and `cometary` elements, and its `encounters`."""
        return (
            MinorPlanet.of(*self.answer(), self.reference) if scenario_of(self.data).has_encounters else None
        )

    @cached_property
    def accelerations(self) -> Accelerations | None:
        """The process noise over the fitted data, if they show any."""
        estimate, orbit = self.answer()
        return None if orbit.stages is None else accelerations_of(orbit, *data_span(estimate.problem.blocks))

    @property
    def covariance(self) -> np.ndarray:
        """Of the state and the parameters."""
        estimate = self.answer()[0]
        root = estimate.root[estimate.problem.unknowns.free_scalars]
        return root @ root.T

    @cached_property
    def problem(self) -> Problem:
        """With the fit's weights, editing and process noise, and starting at its answer."""
        problem, evaluation = self.answer()[0].dense
        return problem.starting_at(evaluation)

    @property
    def values(self) -> dict[str, Array]:
        """The answer, as the values of `problem`."""
        return self.problem.start

    def covering(self, span: tuple[float, float]) -> FittedOrbit:
        return self.answer()[1].covering(span)

    def answer(self) -> tuple[Estimate, FittedOrbit]:
        """Raises `NoAnswerError` unless the fit converged."""
        if not self.converged or self.estimate is None or self.fitted is None:
            raise NoAnswerError(f"{self.status}: {self.message}")
        return self.estimate, self.fitted

    def to_dict(self) -> dict[str, Any]:
        """What `result.json` holds."""
        data = self.data
        entries: dict[str, Any] = {
            "status": self.status,
            "message": self.message,
            "doubt": self.doubt,
            "iterations": self.iterations,
            "object": data.settings.object,
            "scenario": self.scenario,
            "epoch": str(self.epoch),
            "frame": "GCRF",
            "center": self.reference.center,
            "residuals": {kind: table.summary() for kind, table in self.residuals.items()},
            **warning_entries(self.warnings),
            "simulated": data.simulated,
            "first_orbit": self.first_orbit,
            "jaxorb_version": importlib.metadata.version("jaxorb"),
            "settings": data.settings.table(),
            "chosen": data.chosen,
            "inputs": [
                {
                    "path": c.path if c.in_memory else str(located(c.path).resolve()),
                    "format": c.format,
                    "sha256": c.sha256,
                }
                for c in (*data.files, *data.compared)
            ],
        }
        if self.converged:
            entries |= {
                "state": self.state.tolist(),
                "elements": self.elements,
                "parameters": {name: value._asdict() for name, value in self.parameters.items()},
                "derived": {name: value._asdict() for name, value in self.derived.items()},
                "covariance": {"names": self.names, "matrix": self.covariance.tolist()},
                "burns": [burn.entry() for burn in self.burns],
                **model_entries(*self.answer(), data),
                **(self.minor_planet.entries() if self.minor_planet else {}),
            }
        if self.comparison:
            entries["comparison"] = self.comparison.summary()
        if self.withheld:
            figures = {kind: table.summary() for kind, table in self.withheld.items()}
            entries["comparison"] = entries.get("comparison", {}) | {"measurements": figures}
        if data.own_forces or data.own_model is not None:
            entries |= {"own_forces": list(data.own_forces), "own_model": data.own_model is not None}
        return ResultRecord.without_orbit(**entries).to_dict()

    def _note(self, name: str, share_of_prior: float, share_of_value: float) -> str:
        notes = ["unobserved: known only from its prior"] if share_of_prior > UNOBSERVED else []
        if name == "cd" and (share_of_prior > MOSTLY_PRIOR or share_of_value > 1):
            notes.append("drag is too weak to see, or to tell from other forces")
        if self.data.shared and name in shared_columns(self.data, self.answer()[0].problem.unknowns):
            notes = ["shared"]
        return "; ".join(filter(None, [*notes, convention_of(name, self.model)]))


def convention_of(name: str, model: Model) -> str:
    """What a parameter's value alone does not say."""
    if name != "j2" or model.body.name != "Earth":
        return "unnormalised" * (name == "j2")
    # Without the tides in the model, J2 takes up their permanent part.
    return f"unnormalised, {'tide-free' if 'tides' in model.forces else 'zero-tide'}"
