"""A navigation satellite, fitted to a precise orbit with the empirical radiation model ECOM."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting import satellites
from fitting.initial.two_body import period
from fitting.inputs.data import Data
from fitting.measurements.base import Block
from fitting.measurements.position import STATE_PARTS
from fitting.problem.observations import ErrorModel, Observations, data_span
from fitting.problem.processes import Processes
from fitting.scenarios.base import Case, chooses_forces, declared_scale, has_usual_forces
from fitting.scenarios.earth import EarthOrbiter, perigee_height
from fitting.scenarios.spacecraft import named_parameters
from jaxorb.body import EARTH_GM
from jaxorb.forces.ecom import NAMES
from jaxorb.model import Model
from jaxorb.models.earth import apsides

#: Of a navigation satellite's perigee, in m. Galileo's two eccentric orbits come down to 17,000 km.
NAVIGATION_HEIGHTS = 1.6e7, 4.5e7
#: Seconds of positions that separate ECOM's terms: nearly a revolution of such a satellite.
SHORTEST_ECOM_ARC = 4e4
#: In m/s^2: the a priori sigma of ECOM's even harmonics in D. They take a tenth off the error of a day's
#: prediction. This and the next two were chosen on three of the eight triples in ten days of 113 orbits.
ECOM_EVEN_SIGMA = 2e-9
#: In m/s^2: that of the radial push of the Earth's radiation and the antenna. It takes off another 4%.
NAVIGATION_RADIAL = 3e-9
#: In m/s^2: the sigmas of both parts of the process noise, and its correlation time in s. They were chosen on
#: five days of Wuhan's orbits of 2019, and one each of GFZ's of 2015, CODE's of 2020 and NRCan's of 1997.
BEYOND_ECOM, BEYOND_ECOM_CORRELATION = 4e-11 * np.array([1, 0.1, 1, 1, 1, 1, 1]), 3 * 86400.0
#: In m, by the system's letter: the error of a daily orbit that is itself an orbit, and so shows only in a
#: prediction. It is partly one of ECOM's terms, by up to so many m/s^2. These and the next two were chosen on
#: Wuhan's orbits of 2019-04-07 to 12.
PRODUCT_ERRORS, PRODUCT_ECOM_ERROR = {"R": 0.04, "E": 0.05, "C": 0.15, "J": 0.12}, 1e-10
#: In m/s^2, considered from this period in s. Many geosynchronous satellites do not fly ECOM's attitude.
GEOSYNCHRONOUS_ALONG, GEOSYNCHRONOUS_PERIOD = 4e-10, 7e4
#: Those within this inclination keep their panels square to the orbit. Sunlight then pushes them across it,
#: by up to so many m/s^2, and they get so many times that `along`.
GEOSTATIONARY_TILT, GEOSTATIONARY_CROSS, GEOSTATIONARY_FACTOR = np.radians(5.0), 3e-8, 2.0
#: The degree that GNSS analysis centres use, and the perigee radius in m from which it serves. One degree
#: for all lets a batch share one compiled program.
NAVIGATION_DEGREE, NAVIGATION_PERIGEE = 12, 2e7


class Navigation(EarthOrbiter):
    name = "navigation"

    def matches(self, case: Case) -> bool:
        data, _, blocks, state = case
        if data.settings.estimate is not None or state is None or not blocks:
            return "ecom" in named_parameters(data.settings)
        return (
            _takes_ecom(data)
            and all(block.kind in STATE_PARTS for block in blocks)
            and np.ptp(data_span(blocks)) > SHORTEST_ECOM_ARC
            and not satellites.lookup(data.settings.object or "")
            and bool(np.digitize(perigee_height(state), NAVIGATION_HEIGHTS) == 1)
        )

    def degree(self, data: Data, state: np.ndarray) -> int:
        usual, high = super().degree(data, state), apsides(state, EARTH_GM)[0] > NAVIGATION_PERIGEE
        return min(usual, NAVIGATION_DEGREE) if high else usual

    def force_priors(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
        if not _takes_ecom(data):
            return super().force_priors(data, blocks, state)
        across = {"cross": GEOSTATIONARY_CROSS} if _is_geostationary(state) else {}
        return {"ecom": declared_scale("ecom"), "radial": NAVIGATION_RADIAL} | across

    def with_unknowns(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> Data:
        settings = data.settings
        # What ECOM leaves out repeats each revolution. Estimated process noise would chase it.
        chosen: dict[str, object] = {"process_noise": settings.process_noise or "consider"}
        if _takes_ecom(data) and "ecom" not in settings.consider:
            if "ecom" not in settings.values:
                even = {f"ecom.{name.lower()}": ECOM_EVEN_SIGMA for name in NAMES[5:]}
                chosen |= {
                    "ecom": [0.0] * len(NAMES),
                    "prior": ({} if "ecom" in settings.prior else even) | settings.prior,
                }
            if period(EARTH_GM, state) > GEOSYNCHRONOUS_PERIOD and "along" not in settings.consider:
                factor = GEOSTATIONARY_FACTOR if _is_geostationary(state) else 1.0
                chosen["consider"] = {"along": factor * GEOSYNCHRONOUS_ALONG}
        return super().with_unknowns(data.choosing(chosen), blocks, state)

    def with_noise_prior(
        self, processes: Processes, data: Data, blocks: Sequence[Block], model: Model, state: np.ndarray
    ) -> Processes:
        """A precise orbit is itself a fit of such a model, so it cannot show what that leaves out."""
        if not (
            _is_ecom_alone(model, blocks)
            and has_usual_forces(data)
            and data.settings.process_noise == "consider"
        ):
            return super().with_noise_prior(processes, data, blocks, model, state)
        known = processes.with_prior(np.outer(BEYOND_ECOM, np.ones(2)), is_known=True)
        return replace(known, correlation_time=BEYOND_ECOM_CORRELATION)

    def with_product_error(self, errors: ErrorModel, data: Data) -> ErrorModel:
        system = re.fullmatch(r"([A-Z])\d\d", data.settings.object or "")
        size = PRODUCT_ERRORS.get(system[1] if system else "", errors.hidden)
        return errors._replace(hidden=size, hidden_in=(("ecom", PRODUCT_ECOM_ERROR),))


def _is_geostationary(state: np.ndarray) -> bool:
    pole = np.cross(state[:3], state[3:])
    flat = pole[2] > np.cos(GEOSTATIONARY_TILT) * np.linalg.norm(pole)
    return bool(flat and period(EARTH_GM, state) > GEOSYNCHRONOUS_PERIOD)


def _is_ecom_alone(model: Model, blocks: Sequence[Block | Observations]) -> bool:
    """Whether ECOM is fitted to nothing but positions that state no sigmas."""
    return "ecom" in model.forces and all(b.kind == "position" and not b.sigma_stated for b in blocks)


def _takes_ecom(data: Data) -> bool:
    return chooses_forces(data) and "radiation" not in data.settings.without
