"""`load`: a `result.json` as an orbit that can be read and predicted."""

import functools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from fitting.estimators.stage_covariance import StageCovariances, advanced
from fitting.formats.result_json import FitStatus, ResultRecord, read_record, unpacked
from fitting.initial.two_body import period
from fitting.inputs.data import Data, as_data
from fitting.inputs.reference import ReferenceSystem, reference_of
from fitting.pipeline.modelling import build_model, scenario_of, with_forces_chosen
from fitting.pipeline.setup import arc_of
from fitting.pipeline.stored_model import StoredProcesses, stored_processes, stored_values, with_stored_model
from fitting.problem.arc import Arc
from fitting.problem.catalogue import choices_of
from fitting.problem.linear_system import compress
from fitting.problem.unknowns import STATE, Unknowns
from fitting.results.derived import Derived
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.outcome import Estimated
from fitting.results.prediction import AbstractPredictor
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, NoAnswerError, warn
from jaxorb.files.text import FilePath
from jaxorb.forces.base import AbstractForce
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.sensitivity.derivatives import covariance_root


def load(
    path: FilePath, *, own_forces: Mapping[str, AbstractForce] | None = None, model: Model | None = None
) -> "StoredResult":
    """Read a `result.json`, or that in a folder. To predict, give any `own_forces` or `model` again."""
    path = Path(path) / "result.json" if Path(path).is_dir() else path
    return StoredResult(read_record(path), path, as_data([], {"model": model}, own_forces))


class StoredResult(AbstractPredictor):
    """It has the attributes of a `Result` that the file holds. Its model is built when it is first needed."""

    def __init__(self, record: ResultRecord, path: FilePath, given: Data):
        self._record, self._path, self._given = record, path, given
        self.status, self.message, self.doubt = record.status, record.message, record.doubt
        self.iterations = record.iterations
        self.warnings = record.warnings
        self.first_orbit = record.first_orbit
        self.converged = record.status == FitStatus.CONVERGED

    def __repr__(self) -> str:
        return f"<StoredResult of {self._record.object}: {self.status}>"

    @property
    def scenario(self) -> str:
        return self._record.scenario or scenario_of(self._data).name

    def to_dict(self) -> dict[str, Any]:
        return self._record.to_dict()

    @property
    def epoch(self) -> Epoch:
        return Epoch.parse(self._record.epoch or self._answer.orbit()[0])

    @property
    def state(self) -> np.ndarray:
        return np.array(self._answer.state)

    @property
    def elements(self) -> dict[str, float]:
        return dict(self._answer.elements or {})

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.epoch, None if self._record.center == "Earth" else self.model.body.gm)

    @property
    def names(self) -> list[str]:
        return list(self._answer.orbit()[2].names)

    @property
    def covariance(self) -> np.ndarray:
        return np.array(self._answer.orbit()[2].matrix)

    @property
    def parameters(self) -> dict[str, Estimated]:
        return {name: _fields(Estimated, entry) for name, entry in self._answer.parameters.items()}

    @property
    def derived(self) -> dict[str, Derived]:
        return {name: _fields(Derived, entry) for name, entry in self._answer.derived.items()}

    @property
    def model(self) -> Model:
        """With the estimated values in it, over the fitted data."""
        return self._orbit.model

    @functools.cached_property
    def reference(self) -> ReferenceSystem:  # type: ignore[override]
        return reference_of(self._data, self.epoch)

    def covering(self, span: tuple[float, float]) -> FittedOrbit:
        return self._orbit.covering(span)

    @property
    def _answer(self) -> ResultRecord:
        if not self.converged:
            raise NoAnswerError(f"{self.status}: {self.message}")
        return self._record

    @functools.cached_property
    def _data(self) -> Data:
        record, given = self._answer, self._given
        if record.own_model and given.own_model is None:
            raise InputError(
                "this fit had a model of your own. Give it again: load(path, model=...).", self._path
            )
        return with_stored_model(given, record, self._path).choosing({"center": record.center})

    def _build(self, span: tuple[float, float]) -> Model:
        model = build_model(with_forces_chosen(self._data, self.state), self.reference, self.state, span)
        if missing := [name for name in self._record.forces if name not in model.forces]:
            cause = f"this fit had the forces {missing}. Give them again: load(path, own_forces=...)."
            raise InputError(cause, self._path)
        return model.replace(stored_values(self._record, model))

    @functools.cached_property
    def _orbit(self) -> FittedOrbit:
        record, joint, fitted = self._answer, self._answer.joint, self._answer.fitted_data
        span = (min(fitted.first, 0.0), max(fitted.last, 0.0)) if fitted else (0.0, 0.0)
        model, stored = self._build(span), None
        choices = choices_of(
            joint.parameters if joint else _of_forces(self.names[STATE.stop :], model), model
        )
        x = np.r_[self.state, [choice.start for choice in choices]]
        if record.process_noise:
            stored = stored_processes(
                record.process_noise, period(float(model.body.gm), self.state), self._path
            )
            model = stored.processes.added_to(model)
        processes, size = stored and stored.processes, len(x)
        unknowns = Unknowns(tuple(choice.parameter for choice in choices), processes.size if processes else 0)
        arc = replace(arc_of(self._data, model, processes), unknowns=unknowns)
        if stored:
            x = np.r_[x, stored.estimated(None if arc.cd_column is None else x[arc.cd_column]).ravel()]
        orbit = FittedOrbit(arc, x, self._root(arc, self.covariance), None, self._build, span)
        if joint is None:
            if stored or record.settings.get("consider"):
                warn(
                    f"{self._path} lacks the correlations with its process noise and considered "
                    "parameters, so away from the ends of its data the sigmas are only rough. Fit again.",
                    "covariance",
                )
            return self._with_rough_stages(orbit, stored) if stored else orbit
        count, size = (processes.stages, size + 5 * len(processes.names)) if processes else (1, size)
        if (roots := unpacked(joint.root, count, size)) is None:
            raise InputError('"joint" is missing or damaged.', self._path)
        if stored is None:
            return replace(orbit, root=roots[0])
        return replace(orbit, stages=StageCovariances(stored.variances, roots, stored.markov))

    def _root(self, arc: Arc, covariance: Any) -> np.ndarray:
        """Of a state and the arc's parameters, from a `covariance` that lacks any considered ones."""
        root, names = covariance_root(covariance, self.names), self.names
        rows = [
            root[names.index(name)] if name in names else 0 * root[0]
            for name in arc.unknowns.names[: arc.unknowns.scalars]
        ]
        return np.array(rows)

    def _with_rough_stages(self, orbit: FittedOrbit, stored: StoredProcesses) -> FittedOrbit:
        """Each stage gets the covariance of the nearer end of the data, and process noise at its prior."""
        processes, end, size = stored.processes, self._record.fitted_data, 5 * len(stored.variances)
        prior = processes.stage_root(stored.variances)[:size, :size]
        ends = [(0.0, orbit.root)]
        if end and end.last_covariance:
            ends.append((end.last, self._root(orbit.arc, end.last_covariance)))
        known = {}
        for time, root in ends:
            at, own = np.array([time]), processes.fitted_stage_of(np.array([time]))
            (partials,), root = orbit.motion.at(at)[1], scipy.linalg.block_diag(root, prior)
            moved = root[STATE] - partials[:, STATE.stop :] @ root[STATE.stop : -size]
            within = orbit.motion.responses.within(at, own).reshape(6, -1)
            root[STATE] = np.linalg.solve(partials[:, STATE], moved) - within @ root[-size : -size // 5]
            known[int(own[0])] = compress(root.T).T
        roots, sigmas = list[np.ndarray](), processes.step_sigmas(stored.variances)
        responses = orbit.over((processes.time_of(0), processes.time_of(processes.stages))).motion.responses
        for stage in range(processes.stages):
            if stage in known or not roots:
                roots.append(known.get(stage, known[min(known)]))
            else:
                roots.append(advanced(roots[-1], responses.across(stage - 1), processes.decay, sigmas))
        return replace(orbit, stages=StageCovariances(stored.variances, np.array(roots), stored.markov))


def _fields(kind: Any, entry: Any) -> Any:
    return kind(*(getattr(entry, name) for name in kind._fields))


def _of_forces(names: list[str], model: Model) -> list[str]:
    """The others belong to measurements, and do not move the orbit."""
    found = []
    for name in names:
        with suppress(InputError):
            found += [choice.parameter.name for choice in choices_of([name], model)]
    return found
