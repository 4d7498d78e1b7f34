"""Propagating an orbit that comes from a file."""

import math
from dataclasses import dataclass

import numpy as np

from fitting.formats.records import Ephemeris
from fitting.formats.result_json import ResultRecord, read_result
from fitting.initial.stated import stated_epoch, stated_orbit
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem, reference_of
from fitting.pipeline.modelling import build_model, options_of, with_body_chosen, with_forces_chosen
from fitting.pipeline.setup import LONGEST_SPAN
from fitting.pipeline.stored_model import stored_processes, stored_values, with_stored_model
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb.errors import InputError, warn
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import propagate
from jaxorb.sensitivity.linearised import linearise
from jaxorb.trajectory import Trajectory

_MOST_STATES = 5_000_000
_STATES_AT_ONCE = 4096


@dataclass(frozen=True)
class Departure:
    """A GCRF `state` at the reference epoch, and a model for it."""

    data: Data
    reference: ReferenceSystem
    state: np.ndarray
    model: Model

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.reference.epoch, self.model.body.gm)

    def propagate(self, span: float | tuple[float, float], throw: bool = True) -> Trajectory:
        options, ends = options_of(self.data.settings)._replace(throw=throw), (np.min(span), np.max(span))
        if options.formulation or options.solver != "collocation":
            return propagate(self.orbit, self.model, span, **options._asdict())
        return linearise(self.orbit, self.model, ends, (), options, with_partials=False).trajectory

    def ephemeris(self, trajectory: Trajectory, times: np.ndarray, simulated: bool = False) -> Ephemeris:
        times = np.sort(times)
        parts = np.array_split(times, math.ceil(len(times) / _STATES_AT_ONCE))
        states = np.concatenate([trajectory.state(part) for part in parts])
        name, epochs = self.data.settings.object or "UNKNOWN", self.reference.epochs(times)
        return Ephemeris(
            name, epochs, states[:, :3], "GCRF", states[:, 3:], self.reference.center, simulated=simulated
        )


def start_of(data: Data, span: tuple[float, float]) -> Departure:
    """The orbit that `data` state, with a model over `span`. A stored result brings its own model."""
    if not span[1] - span[0] <= LONGEST_SPAN:
        raise InputError("a span of more than 300 years is over the limit.")
    stored = read_result(path) if (path := data.path_of("result")) else None
    if stored is not None:
        data = with_stored_model(data, stored, path or "")
    data = with_body_chosen(with_center_chosen(data.of_one_object()))
    epoch = stated_epoch(data)
    if epoch is None:
        raise InputError(
            "there is no orbit here. Give an OPM, a TLE, a result.json or a case file with [orbit]."
        )
    reference = reference_of(data, epoch)
    guess = stated_orbit(data, reference, 0.0)
    assert guess is not None
    if guess.source == "the TLE":
        warn(
            "a TLE's state is good to about a kilometre, and is integrated here with full forces, not SGP4.",
            "tle",
        )
    reference = ReferenceSystem(reference.center, reference.epochs(guess.time), reference.eop)
    if (
        data.own_model is not None
        and data.own_model.instant is not None
        and abs(float(data.own_model.epoch - reference.epoch)) > 1e-6
    ):
        raise InputError(f"the model's epoch must be that of the orbit, {reference.epoch}.")
    data = with_forces_chosen(data, guess.state)
    model = build_model(data, reference, guess.state, span)
    return Departure(
        data, reference, guess.state, model if stored is None else _as_fitted(model, stored, data)
    )


def sample_times(span: float, step: float) -> np.ndarray:
    """From zero to `span`, both included, `step` apart."""
    if step == 0 or abs(span / step) > _MOST_STATES:
        raise InputError(f"a step of {step:g} s over {span:g} s makes more than {_MOST_STATES} states.")
    return np.copysign(np.append(np.arange(0, abs(span) - 1e-6, abs(step)), abs(span)), span) + 0.0


def _as_fitted(model: Model, stored: ResultRecord, data: Data) -> Model:
    """With the stored estimates, except those that the user has set anew or whose force is gone."""
    given, path = data.stated.given(), data.path_of("result") or ""
    same_model = all(given[key] == stored.settings.get(key) for key in given.keys() & {"forces", "without"})
    if stored.own_model and data.own_model is None:
        warn("the fit had a model of the user's own, and this run has the usual one.", "earlier-fit")
    if same_model and (missing := [name for name in stored.forces if name not in model.forces]):
        warn(f"the fit had forces that this run lacks: {', '.join(missing)}.", "earlier-fit")
    anew = {*given, *given.get("values", ())}
    values = {name: value for name, value in stored_values(stored, model).items() if name not in anew}
    if stored.process_noise and same_model:
        processes, coefficients, *_ = stored_processes(stored.process_noise, 0.0, path)
        if coefficients.any():
            model, values = processes.added_to(model), values | processes.values(coefficients)
    return model.replace(values)
