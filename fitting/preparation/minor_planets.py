"""Choices and the model for an asteroid or a comet."""

import re

from fitting import tuning
from fitting.formats.kinds import MINOR_PLANET_UNITS
from fitting.inputs.data import Data
from fitting.inputs.settings import Settings
from fitting.preparation.observations import center_of
from jaxorb.environment import solar_system
from jaxorb.errors import InputError, warn
from jaxorb.model import Model
from jaxorb.models.minor_planet import NO_ASTEROIDS, minor_planet_model
from jaxorb.orbit import Orbit

_COMET = re.compile(r"\d+[PD]\b|[CPD]/")
_OF_SPACECRAFT = (
    "mass",
    "area",
    "drag_area",
    "srp_area",
    "degree",
    "ocean_degree",
    "earth_radiation",
    "storm_time",
)
_PRESETS = {"auto": [], "j2": ["planets", "asteroids", "relativity"]}
_PRESETS["two-body"] = [*_PRESETS["j2"], "gravity"]


def is_minor_planet(data: Data) -> bool:
    """Unless the settings say, that is whatever has its astrometry or radar in the formats of one."""
    if data.settings.minor_planet is not None:
        return data.settings.minor_planet
    return (
        any(track.kind in MINOR_PLANET_UNITS for track in data.records("tracks")) and center_of(data) == "Sun"
    )


def minor_planet_choices(data: Data) -> dict[str, object]:
    """The settings that suit one, where the user has chosen none."""
    settings, name = data.settings, data.settings.object or ""
    if (center := center_of(data)) != "Sun":
        raise InputError(f"a minor planet orbits the Sun, not the {center}. Set center=Sun.")
    if data.path_of("gravity"):
        raise InputError("a gravity file has no effect on a minor planet.")
    if settings.given().get("find_burns"):
        warn("find_burns has no effect on a minor planet.", "setting-unused")
    # Process noise would take up the very drifts that such a fit is after.
    usual: dict[str, object] = {"minor_planet": True, "process_noise": "off", "find_burns": False}
    usual |= {"estimate": [], "tolerance": tuning.MINOR_PLANET_TOLERANCE, "reject": tuning.ASTROMETRY_OUTLIER}
    ours = data.own_model is None
    usual |= {"law": "comet" if _COMET.match(name) else "inverse-square"} if ours else {}
    chosen = {key: value for key, value in usual.items() if key not in settings.given()}
    if ours and (left_out := [own for own in _left_out(settings) if own not in settings.without]):
        chosen["without"] = [*settings.without, *left_out]
    return chosen


def _left_out(settings: Settings) -> list[str]:
    """The perturber that is the object itself, and the asteroids if they are not installed."""
    called = (settings.object or "").lower().partition("(")[0].split()  # Horizons has "1 Ceres (A801 AA)"
    numbers = {name: str(number) for name, number in solar_system.NUMBERS.items()}
    names = [name for name, number in numbers.items() if called in ([name], [number], [number, name])]
    if settings.forces == "auto" and "asteroids" not in settings.without and not solar_system.has_asteroids():
        warn(NO_ASTEROIDS, "model")
        names.append("asteroids")
    return names


def model_of_minor_planet(settings: Settings, orbit: Orbit, span: tuple[float, float]) -> Model:
    if stated := [name for name in _OF_SPACECRAFT if getattr(settings, name)]:
        raise InputError(f"{stated[0]} has no effect on a minor planet. Its own forces are a1, a2 and a3.")
    without = [*settings.without, *_PRESETS[settings.forces]]
    return minor_planet_model(orbit, span, law=settings.law or "inverse-square", without=without)
