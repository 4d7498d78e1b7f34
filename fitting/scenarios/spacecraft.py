"""The spacecraft of a run: from its files to its settings, and from those to a `Spacecraft`."""

import math
from typing import Any

import numpy as np

from fitting import satellites
from fitting.formats.records import Manoeuvre
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import BurnSetting, Settings, stated_time
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import warn
from jaxorb.forces.burn import Burn
from jaxorb.model import Model
from jaxorb.models.spacecraft import Spacecraft

#: In kg and m^2, where nothing says. Only their ratio acts, and Cd and Cr take up its error.
USUAL_MASS, USUAL_AREA = 1000.0, 10.0
#: A coefficient, its force, and the other parameters that need that force.
_COEFFICIENTS = (("cd", "drag", ()), ("cr", "radiation", ("ecom",)))
_NOTABLE_SHIFT = 10.0  # m
_NOTABLE_MASS = 1.0  # kg


def spacecraft_choices(data: Data) -> dict[str, Any]:
    """The settings that the files or the list of satellites give, and that are still unset."""
    settings, stated, weighed = data.settings, dict[str, float](), None
    if satellite := satellites.lookup(settings.object or ""):
        stated = {"mass": satellite.mass, "area": satellite.area, "cr": satellite.cr}
    for kind in ("mean_elements", "ephemerides", "states"):
        for record in data.records(kind):
            stated |= record.properties
            if "mass" in record.properties:
                weighed = record.epochs[0] if kind == "ephemerides" else record.epoch
    given = settings.table()
    # A ballistic coefficient is the mass over the area and its coefficient.
    mass = settings.mass or stated.get("mass", USUAL_MASS)
    for force, area, name in (("drag", "area", "cd"), ("srp", "srp_area", "cr")):
        if ballistic := stated.get(f"{force}_ballistic_coefficient"):
            stated[area] = mass / (ballistic * (stated.get(name) or getattr(Spacecraft, name)))
    chosen: dict[str, Any] = {name: stated[name] for name in ("mass", "cd", "cr") if name in stated}
    chosen |= {} if "area" in given else _areas(stated)
    chosen = {name: value for name, value in chosen.items() if name not in given}
    burns = settings.burns
    if not burns:
        planned = {str(burn.start): burn for record in data.records("states") for burn in record.manoeuvres}
        burns = [_burn_setting(burn, chosen.get("mass", settings.mass)) for burn in planned.values()]
        chosen["burns"] = [burn.model_dump(exclude_none=True) for burn in burns]
        spent = -sum(burn.delta_mass or 0.0 for burn in planned.values())
        if spent > _NOTABLE_MASS and "mass" not in {*chosen, *given} and settings.forces == "auto":
            warn(
                f"no mass is given, so the {spent:g} kg that burns spend do not change the surface forces.",
                "model",
            )
    if "mass" in chosen and weighed:
        chosen["mass"] -= _mass_change(burns, weighed)
    asked = named_parameters(settings)
    for name, force, others in _COEFFICIENTS:
        if chosen.get(name) == 0 and not asked & {name, force, *others} and force not in settings.without:
            chosen["without"] = [*chosen.get("without", settings.without), force]
    return chosen


def named_parameters(settings: Settings) -> set[str]:
    """The families of parameters that are set, estimated or considered."""
    names = (*(settings.estimate or ()), *settings.consider, *settings.values)
    return {name.partition(".")[0] for name in names}


def spacecraft_of(settings: Settings) -> Spacecraft:
    """Its coefficients and burns join the model later, as they do any model."""
    area = USUAL_AREA if settings.area is None else settings.area
    drag_area, srp_area = (area if own is None else own for own in (settings.drag_area, settings.srp_area))
    return Spacecraft(settings.mass or USUAL_MASS, drag_area, srp_area)


def burns_of(settings: Settings, reference: ReferenceSystem) -> list[tuple[Burn, float]]:
    """Each with its change of mass."""
    return [
        (
            Burn(
                np.array(burn.delta_v), reference.seconds(stated_time(burn.epoch)), burn.duration, burn.axes
            ),
            burn.delta_mass or 0.0,
        )
        for burn in settings.burns
    ]


def properties_at(epoch: Epoch, model: Model, settings: Settings) -> dict[str, float]:
    """The `properties` of a record that gives this spacecraft back when it is read."""
    known = model.parameter_names()
    found: dict[str, float] = {
        name: float(model.parameter(name)) for name in ("mass", "area", "cd", "cr") if name in known
    }
    if "mass" in found:
        found["mass"] += _mass_change(settings.burns, epoch)
    for name, force in (("area", "drag"), ("srp_area", "radiation")):
        if hasattr(model.forces.get(force), "area"):
            found[name] = float(model.parameter(f"{force}.area"))
    return found | {name: 0.0 for name, force, _ in _COEFFICIENTS if force in settings.without}


def _areas(stated: dict[str, float]) -> dict[str, float]:
    """One stated area serves both forces, unless it is zero."""
    areas = {"drag_area": stated.get("area"), "srp_area": stated.get("srp_area")}
    common = areas["drag_area"] or areas["srp_area"] or None
    own = {name: area for name, area in areas.items() if area is not None and area != common}
    return own | ({"area": common} if common else {})


def _mass_change(burns: list[BurnSetting], epoch: Epoch) -> float:
    """Since before the first burn. A state at the time of an impulse comes before it."""
    return sum(
        burn.delta_mass * float(np.clip((epoch - stated_time(burn.epoch)) / (burn.duration or 1e-6), 0, 1))
        for burn in burns
        if burn.delta_mass
    )


def _burn_setting(burn: Manoeuvre, mass: float | None) -> BurnSetting:
    axes: Any = {"RTN": "local", "TNW": "velocity"}.get(burn.frame, "inertial")
    delta_v = transform(burn.delta_v, burn.start, burn.frame, "GCRF") if axes == "inertial" else burn.delta_v
    spent = -(burn.delta_mass or 0.0)
    if mass and 0 < spent < mass:
        # Under constant thrust the acceleration grows, and its centroid is late by this share of the burn.
        shift = -math.log1p(-spent / mass) / 12 * burn.duration * float(np.linalg.norm(delta_v))
        if shift > _NOTABLE_SHIFT:
            warn(
                f"the burn at {burn.start} has a constant acceleration here. A constant thrust would end it "
                f"about {shift:.0f} m away.",
                "model",
            )
    return BurnSetting(
        epoch=str(burn.start),
        delta_v=delta_v.tolist(),
        duration=burn.duration,
        axes=axes,
        delta_mass=-spent if spent and mass else None,
    )
