"""The process noise of a fit as it acts: empirical accelerations, and the density along the orbit."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fitting.problem.processes import ACCELERATIONS, DENSITY
from fitting.results.fitted_orbit import FittedOrbit
from jaxorb._tools.programs import program
from jaxorb._tools.vectors import rtn_axes
from jaxorb.environment.atmosphere import AbstractAtmosphere
from jaxorb.forces.once_per_revolution import latitude_argument
from jaxorb.sensitivity.linearised import chunks

_LONGEST_STEP, _PER_REVOLUTION, _MOST_ROWS = 600.0, 16, 500_000


class Accelerations(NamedTuple):
    times: np.ndarray
    values: np.ndarray  #: (n, 3): radial, along-track and cross-track, in m/s^2
    sigmas: np.ndarray
    #: (n, 3) in kg/m^3, with drag: the density that goes with the fitted Cd, its sigma, and the model's.
    density: np.ndarray | None


def accelerations_of(orbit: FittedOrbit, first: float, last: float) -> Accelerations:
    processes = orbit.processes
    step = min(_LONGEST_STEP, float(processes.period) / _PER_REVOLUTION)
    times = np.linspace(first, last, min(math.ceil((last - first) / step) + 1, _MOST_ROWS))
    states, airy = orbit.states(times), DENSITY in processes.names
    atmosphere = orbit.model.drag.atmosphere if airy else None
    parts = [_along_orbit(atmosphere, times[rows], states[rows].T) for rows in chunks(len(times))]
    cosine, sine, air = jax.tree.map(lambda *own: np.concatenate(own)[: len(times)], *parts)
    mix = np.zeros((len(times), 4, len(processes.names)))
    empirical = mix[..., -len(ACCELERATIONS) :]
    empirical[:, :3, :3] = np.eye(3)
    empirical[:, 1, 3:5] = empirical[:, 2, 5:] = np.c_[cosine, sine]
    mix[:, 3, 0] = air * orbit.arc.process_factors(orbit.x)[0]
    values, sigmas = orbit.process_noise(times, mix)
    density = np.c_[air + values[:, 3], sigmas[:, 3], air] if airy else None
    return Accelerations(times, values[:, :3], sigmas[:, :3], density)


@program
def _along_orbit(atmosphere: AbstractAtmosphere | None, times: Array, states: Array) -> tuple[Any, ...]:
    density = 0 * times if atmosphere is None else atmosphere.air(times, states[:3])[0]
    return *latitude_argument(rtn_axes(states[:3], states[3:])), density
