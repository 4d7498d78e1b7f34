"""Propagating an orbit that comes from a file."""

import math
from dataclasses import dataclass

import numpy as np

from fitting.data import Data, read
from fitting.estimation.processes import Processes
from fitting.formats.records import Ephemeris
from fitting.preparation.first_guess import stated_epoch, stated_orbit
from fitting.preparation.modelling import build_model, options_of, with_body_chosen, with_forces_chosen
from fitting.preparation.observations import Scene, scene_of
from fitting.preparation.setup import LONGEST_SPAN
from fitting.result_file import read_result
from fitting.settings import Settings
from jaxorb.errors import InputError, warn
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import propagate
from jaxorb.trajectory import Trajectory

_MOST_STATES = 5_000_000
_STATES_AT_ONCE = 4096
_MODEL_FILES = ("gravity", "earth-orientation", "space-weather", "ocean-tides")


@dataclass(frozen=True)
class Start:
    """A GCRF `state` at the scene's epoch, and a model for it."""

    data: Data
    scene: Scene
    state: np.ndarray
    model: Model

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.scene.epoch)

    def propagate(self, span: float | tuple[float, float]) -> Trajectory:
        return propagate(self.orbit, self.model, span, **options_of(self.data.settings)._asdict())

    def ephemeris(self, trajectory: Trajectory, times: np.ndarray, simulated: bool = False) -> Ephemeris:
        times = np.sort(times)
        parts = np.array_split(times, math.ceil(len(times) / _STATES_AT_ONCE))
        states = np.concatenate([trajectory.state(part) for part in parts])
        name, epochs = self.data.settings.object or "UNKNOWN", self.scene.epochs(times)
        return Ephemeris(
            name, epochs, states[:, :3], "GCRF", states[:, 3:], self.scene.center, simulated=simulated
        )


def start_of(data: Data, span: tuple[float, float]) -> Start:
    """The orbit that `data` state, with a model over `span`. A stored result brings its own model."""
    if not span[1] - span[0] <= LONGEST_SPAN:
        raise InputError("a span of more than 300 years is over the limit.")
    stored = read_result(path) if (path := data.path_of("result")) else None
    if stored is not None:
        given = data.settings.model_dump(exclude_defaults=True, exclude={"inputs"})
        files = [entry["path"] for entry in stored.get("inputs", ()) if entry["format"] in _MODEL_FILES]
        settings = Settings().updated(
            stored.get("settings", {}) | {"inputs": [], "compare": [], "orbit": None}, path
        )
        data = read(*data.settings.inputs, *files, **settings.updated(given).table())
    data = with_body_chosen(data.of_one_object())
    epoch = stated_epoch(data)
    if epoch is None:
        raise InputError(
            "there is no orbit here. Give an OPM, a TLE, a result.json or a case file with [orbit]."
        )
    scene = scene_of(data, epoch)
    guess = stated_orbit(data, scene, 0.0)
    assert guess is not None
    if guess.source == "the TLE":
        warn("a TLE's state is good to about a kilometre, and is integrated here with full forces, not SGP4.")
    scene = Scene(scene.center, scene.epochs(guess.time), scene.eop)
    data = with_forces_chosen(data, scene, guess.state)
    model = build_model(data, scene, guess.state, span)
    return Start(data, scene, guess.state, model if stored is None else _as_fitted(model, stored, given))


def sample_times(span: float, step: float) -> np.ndarray:
    """From zero to `span`, both included, `step` apart."""
    if step == 0 or abs(span / step) > _MOST_STATES:
        raise InputError(f"a step of {step:g} s over {span:g} s makes more than {_MOST_STATES} states.")
    return np.copysign(np.append(np.arange(0, abs(span) - 1e-6, abs(step)), abs(span)), span) + 0.0


def _as_fitted(model: Model, stored: dict, given: dict) -> Model:
    """With the stored estimates, except those that the user has set anew or whose force is gone."""
    present = [*model.parameter_names(), *model.forces]
    same_model = "forces" not in given and "without" not in given
    if same_model and (missing := [name for name in stored.get("forces", ()) if name not in model.forces]):
        warn(f"the fit had forces that this run lacks: {', '.join(missing)}.")
    values = {
        name: value
        for name, value in stored.get("force_values", {}).items()
        if name.partition(".")[0] in present and name not in given.get("values", {})
    }
    noise = stored.get("process_noise")
    if noise and same_model:
        coefficients = np.array([process["coefficients"] for process in noise["processes"].values()])
        knots = coefficients.shape[1]
        processes = Processes(
            tuple(noise["processes"]), noise["first_knot"], noise["spacing"], knots, range(knots), 0.0
        )
        if coefficients.any():
            model, values = processes.added_to(model), values | processes.values(coefficients)
    return model.replace(values)
