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
from jaxorb.forces.drag import Drag
from jaxorb.forces.once_per_revolution import latitude_argument
from jaxorb.sensitivity.linearised import chunks

_LONGEST_STEP, _PER_REVOLUTION, _MOST_ROWS = 600.0, 16, 500_000


class Accelerations(NamedTuple):
    times: np.ndarray
    values: np.ndarray  #: (n, 3): radial, along-track and cross-track, in m/s^2
    sigmas: np.ndarray
    #: (n, 3) in kg/m^3, with drag: the fitted density, its sigma with that of its level, and the model's.
    density: np.ndarray | None


def accelerations_of(orbit: FittedOrbit, first: float, last: float) -> Accelerations:
    processes = orbit.processes
    step = min(_LONGEST_STEP, float(processes.period) / _PER_REVOLUTION)
    times = np.linspace(first, last, min(math.ceil((last - first) / step) + 1, _MOST_ROWS))
    states, airy = orbit.states(times), DENSITY in processes.names
    drag = orbit.model.drag if airy else None
    parts = [_along_orbit(drag, times[rows], states[rows].T) for rows in chunks(len(times))]
    cosine, sine, air, variation = jax.tree.map(lambda *own: np.concatenate(own)[: len(times)], *parts)
    mix = np.zeros((len(times), 4, len(processes.names)))
    empirical = mix[..., -len(ACCELERATIONS) :]
    empirical[:, :3, :3] = np.eye(3)
    empirical[:, 1, 3:5] = empirical[:, 2, 5:] = np.c_[cosine, sine]
    by_scalars, fitted = np.zeros((len(times), 4, orbit.arc.unknowns.scalars)), air
    if airy:
        fitted, mix[:, 3, 0], by_scalars[:, 3] = _density(orbit, air, variation)
    values, sigmas = orbit.process_noise(times, mix, by_scalars)
    density = np.c_[fitted, sigmas[:, 3], air] if airy else None
    return Accelerations(times, values[:, :3], sigmas[:, :3], density)


def _density(orbit: FittedOrbit, air: np.ndarray, variation: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the model's `air`: the fitted density, and its partials by its process and by the scalars."""
    arc, scale = orbit.arc, float(orbit.model.drag.density_scale)
    by_scalars = np.zeros((len(air), arc.unknowns.scalars))
    by_scalars[:, arc.unknowns.columns_called("density_scale")] = (air * (1 + variation))[:, None]
    if orbit.processes.drag_scale is not None and arc.cd_column is not None:
        # The process is a share of a fixed Cd, so a larger estimate makes it a smaller share of the density.
        by_scalars[:, arc.cd_column] -= scale * air * variation / orbit.x[arc.cd_column]
    return scale * air * (1 + variation), scale * air * arc.process_factors(orbit.x)[0], by_scalars


@program
def _along_orbit(drag: Drag | None, times: Array, states: Array) -> tuple[Any, ...]:
    air = 0 * times if drag is None else drag.atmosphere.air(times, states[:3])[0]
    variation = 0 * times if drag is None or drag.variation is None else drag.variation(times)
    return *latitude_argument(rtn_axes(states[:3], states[3:])), air, variation
