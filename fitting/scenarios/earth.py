"""A spacecraft about the Earth."""

from collections.abc import Sequence

import numpy as np

from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.base import Block
from fitting.problem.observations import data_span
from fitting.problem.processes import DENSITY, Processes
from fitting.scenarios.base import (
    AbstractScenario,
    Case,
    Span,
    cd_sigma,
    chooses_forces,
    gravity_of,
    has_usual_forces,
)
from fitting.scenarios.omitted import density_errors, omitted_accelerations
from fitting.scenarios.spacecraft import spacecraft_of
from jaxorb import environment
from jaxorb.body import EARTH_GM
from jaxorb.environment.ephemeris import RADIUS
from jaxorb.model import Model
from jaxorb.models.earth import DRAG_CEILING, apsides, earth_model, usual_degree
from jaxorb.orbit import Orbit

#: Below this height of perigee in m, the error of one constant Cd swamps the ocean tides.
SWAMPED_BY_DRAG = 6e5


class EarthOrbiter(AbstractScenario):
    """The scenario of any spacecraft about the Earth that no other suits better."""

    name = "earth"
    center = "Earth"

    def matches(self, case: Case) -> bool:
        return True

    def force_choices(self, data: Data, state: np.ndarray) -> dict[str, object]:
        degree, estimated = self.degree(data, state), data.settings.process_noise == "estimate"
        swamped = perigee_height(state) < SWAMPED_BY_DRAG and not estimated
        ocean_degree = 0 if swamped else 20 if degree > 30 else 12 if degree > 12 else 4
        return {"degree": degree, "ocean_degree": ocean_degree, "earth_radiation": False, "geodetic": False}

    def degree(self, data: Data, state: np.ndarray) -> int:
        field = gravity_of(data) or environment.GravityField.default()
        return usual_degree(field, apsides(state, field.gm)[0])

    def model(self, data: Data, reference: ReferenceSystem, orbit: Orbit, span: Span) -> Model:
        settings, ocean = data.settings, data.path_of("ocean-tides")
        return earth_model(
            orbit,
            span,
            spacecraft=spacecraft_of(settings),
            preset=settings.forces,
            without=settings.without,
            degree=settings.degree,
            ocean_degree=settings.ocean_degree or 0,
            gravity=gravity_of(data) or environment.GravityField.default(),
            ocean=environment.OceanTides.read(ocean) if ocean else None,
            eop=reference.eop,
            weather=_weather_of(data),
            storm_time=settings.storm_time,
            geodetic=bool(settings.geodetic),
        )

    def force_priors(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
        dragged = perigee_height(state) < DRAG_CEILING and "drag" not in data.settings.without
        drag = {"cd": cd_sigma(data)} if dragged and chooses_forces(data) else {}
        return drag | super().force_priors(data, blocks, state)

    def with_noise_prior(
        self, processes: Processes, data: Data, blocks: Sequence[Block], model: Model, state: np.ndarray
    ) -> Processes:
        """Unless the user has cut the model down."""
        if not has_usual_forces(data):
            return processes
        accelerations = omitted_accelerations(model, state, data.settings.degree or 0)
        if DENSITY not in processes.names:
            return processes.with_prior(accelerations)
        weather = _weather_of(data) or environment.SpaceWeather.default()
        return processes.with_prior(accelerations, density_errors(weather, model.epoch, data_span(blocks)))


def _weather_of(data: Data) -> environment.SpaceWeather | None:
    return environment.SpaceWeather.read(path) if (path := data.path_of("space-weather")) else None


def perigee_height(state: np.ndarray) -> float:
    return apsides(state, EARTH_GM)[0] - RADIUS["Earth"]
