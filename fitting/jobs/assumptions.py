"""What a propagation takes for granted because nothing states it."""

from dataclasses import replace

from fitting.initial.tle_orbit import drag_factor, revolution, satellite_of, stated_tle
from fitting.inputs.data import Data
from fitting.jobs.propagate import Departure, start_of
from fitting.pipeline.modelling import build_model, with_body_chosen
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb.model import Model

#: For each surface force: its title, its coefficient, and the setting of its own area.
_SURFACE_FORCES = {"drag": ("drag", "cd", "drag_area"), "radiation": ("radiation pressure", "cr", "srp_area")}


def start_with_assumptions(data: Data, span: tuple[float, float]) -> tuple[Departure, list[str]]:
    """`start_of`, with drag from a TLE's B* if nothing states Cd or the area, and a text for each choice."""
    start = start_of(data, span)
    if data.path_of("result"):
        return start, [*_forces(start), "parameters and any process noise are the fit's, unless set anew."]
    stated = with_body_chosen(with_center_chosen(data.of_one_object())).settings.table().keys()
    assumed = _forces(start)
    tle, forces = stated_tle(start.data, start.reference), dict(_SURFACE_FORCES)
    if tle:
        assumed.append(f"the first state is SGP4's at the TLE's epoch, {tle.epoch}.")
    elif not (start.data.settings.orbit or start.data.records("states")):
        assumed.append(
            f"the orbit starts from the ephemeris at {start.reference.epoch}, and does not follow it."
        )
    if tle and "drag" in start.model.forces and not stated & {"cd", "area", "drag_area"}:
        drag = build_model(start.data, start.reference, start.state, (0.0, revolution(tle))).forces["drag"]
        bstar, factor = satellite_of(tle).bstar, drag_factor(tle, start.reference, drag)
        if factor > 0:
            cd = factor * _value(start.model, "drag.cd")
            start = replace(start, data=start.data.choosing({"cd": cd}), model=start.model.replace(cd=cd))
            ballistic = cd * _value(start.model, "drag.area") / _value(start.model, "drag.mass")
            assumed.append(
                f"drag: Cd A/m = {ballistic:.3g} m^2/kg, from the TLE's B* of {bstar:.5g}: with it the orbit "
                "decays as fast as SGP4's at the epoch. Set mass, area and cd if you know them."
            )
            del forces["drag"]
        else:
            assumed.append(f"the TLE's B* of {bstar:.5g} gives no rate of decay, so it is not used.")
    for force, (title, coefficient, area) in forces.items():
        if force not in start.model.forces:
            continue
        texts = {
            "mass": f"mass = {_value(start.model, f'{force}.mass'):g} kg",
            "area": f"area = {_value(start.model, f'{force}.area'):g} m^2",
            coefficient: f"{coefficient} = {_value(start.model, f'{force}.{coefficient}'):g}",
        }
        known = {*stated, "area"} if area in stated else stated
        if usual := [text for name, text in texts.items() if name not in known]:
            assumed.append(f"{title}: {', '.join(usual)}, for lack of a stated value. Give yours with --set.")
    return start, assumed


def _forces(start: Departure) -> list[str]:
    settings, names = start.data.settings, [name for name in start.model.forces if name != "random"]
    if "gravity" in names and (settings.forces == "j2" or settings.degree is not None):
        names[names.index("gravity")] = (
            "J2" if settings.forces == "j2" else f"gravity to degree {settings.degree}"
        )
    texts = [f"forces: {', '.join(names) or 'none but the central body'}."]
    if "drag" in names and start.reference.center == "Earth":
        weather = start.data.path_of("space-weather") or "jaxorb's own table (see jaxorb data)"
        texts.append(f"the density is NRLMSISE-00's, with the space weather of {weather}.")
    return texts


def _value(model: Model, name: str) -> float:
    return float(model.parameter(name))
