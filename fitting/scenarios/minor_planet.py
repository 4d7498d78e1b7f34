"""An asteroid or a comet."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.formats.kinds import MINOR_PLANET_UNITS
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem, center_of
from fitting.inputs.settings import Settings
from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy
from fitting.scenarios.base import LOOSEST_ON_THE_SKY, AbstractScenario, Case, Doubt, Span
from fitting.scenarios.minor_planet_checks import nongravitational_doubts, short_arc
from jaxorb.environment import solar_system
from jaxorb.errors import InputError, warn
from jaxorb.model import Model
from jaxorb.models.minor_planet import NO_ASTEROIDS, minor_planet_model
from jaxorb.orbit import Orbit

#: Sigmas beyond which astrometry is rejected, as at JPL and NEODyS (Carpino, Milani and Chesley 2003).
ASTROMETRY_OUTLIER = 3.0
#: In m, for an asteroid or a comet: a tenth of the best radar's error. A looser one saves no time.
MINOR_PLANET_TOLERANCE = 1.0
_COMET = re.compile(r"\d+[PD]\b|[CPD]/")
_OF_SPACECRAFT = "mass area drag_area srp_area degree ocean_degree earth_radiation storm_time"
_PRESETS = {"auto": [], "j2": ["planets", "asteroids", "relativity"]}
_PRESETS["two-body"] = [*_PRESETS["j2"], "gravity"]


class MinorPlanet(AbstractScenario):
    name = "minor-planet"
    rank = 4
    search = None
    has_encounters = True

    def matches(self, case: Case) -> bool:
        """Unless the settings say, that is whatever has its astrometry or radar in the formats of one."""
        if (stated := case.data.settings.minor_planet) is not None:
            return stated
        return case.center == "Sun" and any(t.kind in MINOR_PLANET_UNITS for t in case.data.records("tracks"))

    def with_body(self, data: Data) -> Data:
        return data.choosing(_choices(data))

    def with_forces(self, data: Data, state: np.ndarray) -> Data:
        return data

    def model(self, data: Data, reference: ReferenceSystem, orbit: Orbit, span: Span) -> Model:
        settings = data.settings
        if stated := [name for name in _OF_SPACECRAFT.split() if getattr(settings, name)]:
            raise InputError(
                f"{stated[0]} has no effect on a minor planet. Its own forces are a1, a2 and a3."
            )
        without = [*settings.without, *_PRESETS[settings.forces]]
        return minor_planet_model(orbit, span, law=settings.law or "inverse-square", without=without)

    def strategy(self, strategy: Strategy, problem: Problem) -> Strategy:
        return replace(super().strategy(strategy, problem), loosest=LOOSEST_ON_THE_SKY)

    def doubts(self, estimate: Estimate) -> Iterable[Doubt]:
        return nongravitational_doubts(estimate)

    def why_unobservable(self, estimate: Estimate) -> str | None:
        return short_arc(estimate)


def _choices(data: Data) -> dict[str, object]:
    settings, name = data.settings, data.settings.object or ""
    if (center := center_of(data)) != "Sun":
        raise InputError(f"a minor planet orbits the Sun, not the {center}. Set center=Sun.")
    if data.path_of("gravity"):
        raise InputError("a gravity file has no effect on a minor planet.")
    if settings.given().get("find_burns"):
        warn("find_burns has no effect on a minor planet.", "setting-unused")
    # Process noise would take up the very drifts that such a fit is after.
    usual: dict[str, object] = {"minor_planet": True, "process_noise": "off", "find_burns": False}
    usual |= {"estimate": [], "tolerance": MINOR_PLANET_TOLERANCE, "reject": ASTROMETRY_OUTLIER}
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
