"""The force model for a run."""

from typing import Any

import numpy as np

from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem, center_of
from fitting.inputs.settings import Settings
from fitting.problem.catalogue import choices_of
from fitting.problem.unknowns import ForceParameter
from fitting.scenarios.base import AbstractScenario, Case, scenario_for
from fitting.scenarios.spacecraft import USUAL_AREA, USUAL_MASS, burns_of, named_parameters
from jaxorb import forces
from jaxorb._tools.tracing import with_entries
from jaxorb.errors import InputError, warn
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.catalogue import force_classes
from jaxorb.model import Model
from jaxorb.models.checked import warn_of_unused
from jaxorb.models.spacecraft import with_burns
from jaxorb.orbit import Orbit
from jaxorb.parameters import declarations
from jaxorb.propagation import Options

#: The settings that choose and shape our forces.
FORCE_SETTINGS = (
    "forces",
    "without",
    "degree",
    "ocean_degree",
    "earth_radiation",
    "geodetic",
    "storm_time",
    "law",
    "precise_moon",
    "drag_area",
    "srp_area",
)


def options_of(settings: Settings) -> Options:
    return Options(settings.tolerance, settings.formulation, settings.solver)


def scenario_of(data: Data) -> AbstractScenario:
    """That which a fit has chosen, or else the best match for the data alone."""
    return scenario_for(Case(data, center_of(data)))


def with_body_chosen(data: Data) -> Data:
    """The data, with the mass, area, Cd, Cr and burns that the files or the list of satellites give."""
    return scenario_of(data).with_body(data)


def with_forces_chosen(data: Data, state: np.ndarray) -> Data:
    """The data, with every setting of the model spelled out to suit an orbit like that of `state`."""
    return data if data.own_model is not None else scenario_of(data).with_forces(data, state)


def build_model(
    data: Data,
    reference: ReferenceSystem,
    state: np.ndarray,
    span: tuple[float, float],
    built: Model | None = None,
) -> Model:
    """The model over `span` seconds from the reference epoch, after `with_forces_chosen`.

    One that was `built` for these data, before a fit added burns or thrust to them, lends its tables.
    """
    if built is not None:
        return _completed(built, data, reference)
    if data.own_model is not None:
        return _completed(_own_model(data.own_model, data, reference), data, reference)
    scenario = scenario_for(Case(data, reference.center))
    model = _completed(scenario.model(data, reference, Orbit(state, reference.epoch), span), data, reference)
    usual = {"mass": USUAL_MASS, "area": USUAL_AREA, "degree": 2} if scenario.center == "Earth" else {}
    stated = data.stated.model_dump(include={*usual, "storm_time"}, exclude_none=True)
    warn_of_unused([name for name, value in stated.items() if value and value != usual.get(name)], model)
    return model


def _own_model(model: Model, data: Data, reference: ReferenceSystem) -> Model:
    given = data.stated.model_dump(exclude_defaults=True)
    files = [c.format for c in data.files if c.format in ("gravity", "ocean-tides", "space-weather")]
    if clash := [
        *(name for name in FORCE_SETTINGS if name in given),
        *(f"the {name} file" for name in files),
    ]:
        raise InputError(f"{clash[0]} has no effect on a model of your own. Build the model with it instead.")
    model = Model(model.body, model.forces, reference.epoch, model.max_segments)
    return model.replace({name: given[name] for name in ("mass", "area") if name in given})


def _completed(model: Model, data: Data, reference: ReferenceSystem) -> Model:
    """With the user's own forces, and the forces, burns and values that the settings ask for."""
    settings, sunlit = data.settings, model.forces.get("radiation")
    if settings.earth_radiation and isinstance(sunlit, forces.RadiationPressure):
        model = model.with_forces(
            earth_radiation=forces.EarthRadiation(sunlit.cr, sunlit.area, sunlit.mass, sunlit.sun)
        )
    model = with_burns(model, burns_of(settings, reference)).with_forces(**data.own_forces)
    model = model.with_forces(**_on_request(settings, model))
    for name, value in settings.values.items():
        model = _with_value(model, name, value, name in data.stated.values)
    return model


def _with_value(model: Model, name: str, value: Any, stated: bool) -> Model:
    try:
        parameters = [choice.parameter for choice in choices_of([name], model)]
    except InputError:
        if name not in ("cd", "cr") or (stated and value):
            warn(f"{name} is set, but no force of this model has it.", "setting-unused")
        return model
    if np.size(value) != len(parameters):
        listed = ", ".join(parameter.name for parameter in parameters[:9])
        raise InputError(
            f"{name} stands for {len(parameters)} numbers in this model ({listed}), not {np.size(value)}."
        )
    wholes: dict[str, Any] = {}
    for parameter, number in zip(parameters, np.ravel(value), strict=True):
        assert isinstance(parameter, ForceParameter)
        whole = wholes[parameter.target] if parameter.target in wholes else model.parameter(parameter.target)
        wholes[parameter.target] = with_entries(whole, parameter.index, number)
    return model.replace(wholes)


def _on_request(settings: Settings, model: Model) -> dict[str, AbstractForce]:
    """The forces that are present only when their first parameter is set, estimated or considered."""
    named = named_parameters(settings) - {name.lower() for name in model.parameter_names()}
    added = {}
    for force in force_classes() if named else ():
        if (name := next(iter(declarations(force)), "").lower()) in named:
            value = np.array(settings.values[name], float) if name in settings.values else None
            if (made := force.on_request(model.forces, value)) is not None:
                added[name] = made
    return added
