"""What fitted parameters mean: a ballistic coefficient, a moon's recession, the advance of a periapsis."""

import math
from typing import NamedTuple

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.inputs.settings import YEAR
from fitting.problem.observations import data_span
from fitting.results.fitted_orbit import FittedOrbit
from fitting.scenarios.spacecraft import USUAL_AREA, USUAL_MASS
from jaxorb._tools.programs import program
from jaxorb.forces.drag import Drag
from jaxorb.forces.tidal_lag import NodalTide
from jaxorb.theory.secular import relativity_rates

# For each quantity: its SI unit, and the unit in which it is quoted with that unit's size.
_UNITS = {
    "ballistic_coefficient": ("m^2/kg", "m^2/kg", 1.0),
    "recession": ("m/s", "cm/yr", 0.01 / YEAR),
    "periapsis_advance": ("rad/s", "arcsec/century", math.pi / 648000 / (100 * YEAR)),
}
_SAMPLES = 4096
_FEWEST_REVOLUTIONS = 10  # over which a steady drift stands out from the periodic terms
# A lag pushes the Moon as (spin cos I - n), and the tilt I to the equator follows the cosine of the node. The
# long-run mean is without that share, which is -tan(obliquity) tan(i) / (1 - n / (spin cos I)).
_NODAL_SWING = -0.0407
_relativity_rates = program(relativity_rates)


class Derived(NamedTuple):
    """`value` and `sigma` are in the SI `unit`, and `quoted` and `quoted_sigma` in the customary one."""

    value: float
    sigma: float
    unit: str
    quoted: float
    quoted_sigma: float
    quoted_unit: str


def body_is_assumed(data: Data) -> bool:
    """Whether the mass or the area is only a default, so that Cd alone means nothing."""
    settings, stated = data.settings, data.stated
    no_area = stated.area is None and settings.drag_area is None and settings.area == USUAL_AREA
    return no_area or (stated.mass is None and settings.mass == USUAL_MASS)


def derived(estimate: Estimate, orbit: FittedOrbit, assumed_body: bool) -> dict[str, Derived]:
    columns = {parameter.name: column for parameter, column in estimate.problem.unknowns.estimated.items()}
    parameters = {
        name: (estimate.x[k], float(np.linalg.norm(estimate.root[k]))) for name, k in columns.items()
    }
    found = {}
    if assumed_body and "cd" in parameters and isinstance(drag := orbit.model.forces.get("drag"), Drag):
        ratio = float(drag.area) / float(drag.mass)
        found["ballistic_coefficient"] = _scaled("ballistic_coefficient", ratio, *parameters["cd"])
    if not parameters.keys() & {"tidal_lag", "relativity"}:
        return found
    first, last = data_span(estimate.problem.blocks)
    # Steps of the golden ratio keep time with no orbit.
    times = first + (last - first) * np.sort(np.arange(_SAMPLES) * (math.sqrt(5) - 1) / 2 % 1)
    states, partials = orbit.motion.at(times)
    gm, momentum = float(orbit.model.body.gm), np.cross(states[:, :3], states[:, 3:])
    # In Kepler's motion the mean of 1 / r over time is 1 / a; over a short arc only the energy tells.
    inverse_radius = 1 / np.linalg.norm(states[:, :3], axis=1)
    inverse_axis = np.mean(2 * inverse_radius - np.sum(states[:, 3:] ** 2, axis=1) / gm)
    if inverse_axis <= 0:
        return found
    revolutions = (last - first) * math.sqrt(gm * inverse_axis**3) / (2 * math.pi)
    if "tidal_lag" in parameters and revolutions >= _FEWEST_REVOLUTIONS:
        rate = _recession(
            times, states[:, :3], momentum, partials[:, :3, columns["tidal_lag"]], 1 / inverse_radius.mean()
        )
        if isinstance(nodal := orbit.model.forces.get("nodal_tide"), NodalTide):
            rate /= 1 + _NODAL_SWING * _mean_cosine(times, float(nodal.node), float(nodal.node_rate))
        found["recession"] = _scaled("recession", rate, *parameters["tidal_lag"])
    if "relativity" in parameters:
        e = math.sqrt(max(1 - np.mean(np.sum(momentum**2, axis=1)) * inverse_axis / gm, 0.0))
        rate = np.asarray(_relativity_rates(np.array(gm), np.array([1 / inverse_axis, e, 0, 0, 0, 0])))[4]
        found["periapsis_advance"] = _scaled("periapsis_advance", rate, *parameters["relativity"])
    return found


def _recession(
    times: np.ndarray, position: np.ndarray, momentum: np.ndarray, shift: np.ndarray, a: float
) -> float:
    """The steady da/dt that goes with `shift`, a change of the positions.

    A steady dn/dt puts the satellite ahead by (dn/dt) t^2 / (2 n) seconds, and Kepler's third law gives
    da/dt = -(2/3) a (dn/dt) / n. Unlike the tide's closed form, this holds under the Sun's pull too. The
    lead is taken as a time, since as an angle it swings with each revolution and the samples alias that.
    """
    ahead = np.sum(np.cross(position, shift) * momentum, axis=1) / np.sum(momentum**2, axis=1)
    return -2 / 3 * a * float(np.polynomial.Polynomial.fit(times, ahead, 2).deriv(2)(0.0))


def _mean_cosine(times: np.ndarray, phase: float, rate: float) -> float:
    """The steady push that leaves the same parabola over the `times` as a push of cos(phase + rate t)."""
    return (
        float(np.polynomial.Polynomial.fit(times, -np.cos(phase + rate * times), 2).deriv(2)(0.0)) / rate**2
    )


def _scaled(name: str, rate: float, value: float, sigma: float) -> Derived:
    unit, quoted_unit, size = _UNITS[name]
    value, sigma = float(rate * value), float(abs(rate) * sigma)
    return Derived(value, sigma, unit, value / size, sigma / size, quoted_unit)
