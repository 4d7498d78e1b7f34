"""The prior of the process noise: how large the accelerations are that the usual force model leaves out."""

import numpy as np

from fitting.problem.processes import ACCELERATIONS
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.space_weather import SpaceWeather, utc_days
from jaxorb.forces.radiation import RadiationPressure
from jaxorb.model import Model
from jaxorb.models.earth import apsides

#: In m, and a degree: the geoid's change with the seasons and the weather, which a static field lacks.
GEOID_CHANGE, GEOID_DEGREE = 1.5e-3, 6
#: Kaula's rule: a normalised coefficient of degree n is about this over n squared.
KAULA = 1e-5
#: The shares of the radiation pressure on a sphere by which that on a real shape differs, from one half
#: revolution to the next and for good. The Earth's own radiation is of the second size too. These, the next
#: and the density's white part were chosen on the predictions in docs/validation.md.
RADIATION_SHARES = 0.01, 0.1
#: The share of a lasting error that does work. Most of it turns with the orbit, or comes from a potential.
WORKING_SHARE = 0.03
#: Of the density's white and Gauss-Markov parts on a quiet day, on which models are off by 10 to 15% (Vallado
#: and Finkleman 2014). It is quiet up to this ap, which is a Kp of 3.
QUIET_DENSITY, QUIET_AP = np.array([0.05, 0.15]), 15.0
#: The ap from which that sigma stays at a third, so that three of them leave the density positive.
STORMY_AP = 74.0


def density_errors(weather: SpaceWeather, epoch: Epoch, span: tuple[float, float]) -> np.ndarray:
    """Their variances grow as the highest ap from the `span` of the data to a day later."""
    days = utc_days(epoch) + np.arange(span[0] / 86400, span[1] / 86400 + 1, 1 / 8)
    return QUIET_DENSITY * np.sqrt(
        np.clip(weather.stepwise(days).ap[:, 1].max(), QUIET_AP, STORMY_AP) / QUIET_AP
    )


def omitted_accelerations(model: Model, state: np.ndarray, degree: int) -> np.ndarray:
    """(process, 2) in m/s^2: the sigmas of the white and Gauss-Markov parts, for a field of this `degree`."""
    sunlight, force = 0.0, model.forces.get("radiation")
    if isinstance(force, RadiationPressure):
        sunlight = abs(float(force.pressure) * float(force.cr) * float(force.area) / float(force.mass))
    white, markov = np.hypot(_field(model, state, degree), np.multiply(RADIATION_SHARES, sunlight)[:, None])
    along = np.array(ACCELERATIONS) == "along"
    return np.c_[np.where(along, white[1], white[0]), markov[0] * np.where(along, WORKING_SHARE, 1.0)]


def _field(model: Model, state: np.ndarray, degree: int) -> np.ndarray:
    """(white and Gauss-Markov, across and along the track), as means over half a revolution.

    A potential U of degree n pulls by (n + 1) U / r, and changes n times in that while. Along the track only
    its change from end to end counts.
    """
    gm, radius = float(model.body.gm), float(model.body.radius)
    perigee, apogee = np.maximum(apsides(state, gm), radius)
    degrees = np.r_[GEOID_DEGREE, degree + 1 : 2 * degree + 100]
    sizes = np.r_[GEOID_CHANGE / radius, KAULA * np.sqrt(2 * degrees[1:] + 1.0) / degrees[1:] ** 2]
    # An eccentric orbit spends only part of its time near perigee.
    pulls = gm / perigee**2 * sizes * (radius / perigee) ** degrees * (2 / (1 + apogee / perigee)) ** 1.5
    averaged = pulls * (degrees + 1) * np.sqrt(np.minimum(GEOID_DEGREE / degrees, 1.0))
    white = np.linalg.norm([averaged, pulls], axis=1)
    return np.array([white, [averaged[0] / 2, 0.0]])
