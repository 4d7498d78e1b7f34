"""A TLE as an orbit: SGP4's states, and the drag that its B* stands for."""

import math

import jax
import numpy as np
from sgp4.api import SGP4_ERRORS, Satrec

from fitting.formats.records import MeanElements
from fitting.initial.stated import stated_orbit
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from jaxorb._tools.programs import program
from jaxorb.environment.frames import transform
from jaxorb.environment.time_scales import DAY, MJD_ZERO
from jaxorb.errors import NoAnswerError
from jaxorb.forces.base import AbstractForce

_SAMPLES = 2048  # of a revolution: enough for the perigee of a transfer orbit
_BSTAR = slice(53, 61)


def stated_tle(data: Data, reference: ReferenceSystem) -> MeanElements | None:
    """The latest element set, if the data's orbit comes from one."""
    guess = stated_orbit(data, reference, 0.0) if data.records("mean_elements") else None
    if guess is None or guess.source != "the TLE":
        return None
    return max(data.records("mean_elements"), key=lambda record: record.epoch)


def satellite_of(elements: MeanElements) -> Satrec:
    return Satrec.twoline2rv(elements.line1, elements.line2)


def sgp4_errors(elements: MeanElements, reference: ReferenceSystem, times: np.ndarray) -> np.ndarray:
    """Zero at the times when SGP4 gives a state."""
    return _sgp4(elements, reference, times)[0]


def sgp4_states(elements: MeanElements, reference: ReferenceSystem, times: np.ndarray) -> np.ndarray:
    """In the GCRF, at seconds from the reference epoch."""
    codes, positions, velocities = _sgp4(elements, reference, times)
    if codes.any():
        when, cause = reference.epochs(times[codes > 0][0]), SGP4_ERRORS[int(codes[codes > 0][0])]
        raise NoAnswerError(f"SGP4 cannot take the TLE of {elements.epoch} to {when}: {cause}.")
    return transform(
        1e3 * np.c_[positions, velocities], reference.epochs(times), "TEME", "GCRF", reference.eop
    )


def revolution(elements: MeanElements) -> float:
    """In seconds."""
    return 60 * math.tau / satellite_of(elements).no_kozai


def drag_factor(elements: MeanElements, reference: ReferenceSystem, drag: AbstractForce) -> float:
    """What `drag` must be multiplied by to lower the orbit as fast as SGP4 does in its first revolution.

    B* was fitted with SGP4's one fixed density profile, so it is a decay rate and no ballistic coefficient.
    Not positive if the TLE shows no decay.
    """
    own, first, period = satellite_of(elements), elements.line1, revolution(elements)
    free = Satrec.twoline2rv(first[: _BSTAR.start] + " 00000+0" + first[_BSTAR.stop :], elements.line2)
    times = period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    if own.sgp4_tsince(period / 60)[0] or free.sgp4_tsince(period / 60)[0]:
        return 0.0
    if sgp4_errors(elements, reference, times).any():
        return 0.0
    states, gm = sgp4_states(elements, reference, times), 1e9 * own.mu
    power = np.mean(np.sum(np.asarray(_accelerations(drag, times, states)) * states[:, 3:], axis=1))
    lost = gm / (2e3 * own.radiusearthkm) * (1 / own.am - 1 / free.am)  # of the energy, per unit mass
    return float(-lost / period / power) if power < 0 else 0.0


def _sgp4(elements: MeanElements, reference: ReferenceSystem, times: np.ndarray) -> tuple[np.ndarray, ...]:
    days, seconds = reference.epochs(times).mjd("UTC")
    return satellite_of(elements).sgp4_array(days + MJD_ZERO, seconds / DAY)


@program
def _accelerations(force: AbstractForce, times: jax.Array, states: jax.Array) -> jax.Array:
    return jax.vmap(force.acceleration)(times, states[:, :3], states[:, 3:])
