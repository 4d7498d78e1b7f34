"""A moon or a planet."""

from fitting.inputs.center import natural_mass_of, natural_satellite
from fitting.inputs.data import Data
from fitting.inputs.reference import center_of
from fitting.scenarios.base import FORCE_OF, AbstractScenario, Case
from jaxorb.errors import InputError

#: In m, for a moon or a planet. Over decades, rounding alone moves a planet by centimetres.
NATURAL_TOLERANCE = 0.1


class NaturalBody(AbstractScenario):
    name = "natural-body"
    rank = 3
    search = None

    def matches(self, case: Case) -> bool:
        return natural_mass_of(case.data.settings, case.center) is not None

    def with_body(self, data: Data) -> Data:
        if (data := super().with_body(data)).own_model is not None:
            return data
        settings, center = data.settings, center_of(data)
        if (mass := natural_mass_of(settings, center)) is None:
            raise InputError(
                f"the scenario {self.name} is for a moon or a planet. Set its mass, or its name."
            )
        # Process noise would take up the very drifts that such a fit is after.
        chosen: dict[str, object] = {"mass": mass, "process_noise": settings.process_noise or "off"}
        if "tolerance" not in settings.given():
            chosen["tolerance"] = NATURAL_TOLERANCE
        if settings.estimate is None:
            lunar = settings.forces == "auto" and center == "Earth" and natural_satellite(settings, center)
            usual = (
                name for name in ("tidal_lag", "gm", "figure") if lunar and name not in settings.consider
            )
            chosen["estimate"] = [name for name in usual if FORCE_OF.get(name) not in settings.without]
        return data.choosing(chosen)
