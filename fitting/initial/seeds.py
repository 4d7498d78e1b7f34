"""Where a search starts: the classical solutions, and random orbits that agree with one sighting."""

import contextlib

import numpy as np

from fitting.initial.base import Candidate
from fitting.initial.differential_correction import MOST_ECCENTRIC
from fitting.initial.mean_orbit import MeanOrbits, Planet
from fitting.initial.positions import from_positions
from fitting.initial.sightings import DIRECTION, RANGE, Sightings
from fitting.initial.two_body import eccentricity, gauss, inner, length
from jaxorb.errors import NoAnswerError

NEAREST, FARTHEST = 3e5, 6e7  # m from the station, where no range says


def classical(gm: float, data: Sightings) -> list[Candidate]:
    """By Gibbs, Herrick-Gibbs and Lambert from ranges with angles; failing that, by Gauss from angles."""
    with contextlib.suppress(NoAnswerError):
        return from_positions(*data.positions(), gm)
    rows = np.flatnonzero(data.kind == DIRECTION)
    found = []
    for margin in (0, len(rows) // 4) if len(rows) > 2 else ():
        three = data.take(rows[[margin, len(rows) // 2, -1 - margin]])
        window = float(three.time[0]), float(three.time[2])
        states = gauss(gm, three.time, three.site, three.value)
        found += [Candidate(float(three.time[1]), state, window, np.inf) for state in states]
    return found


def seeds(planet: Planet, data: Sightings, count: int, random: np.random.Generator) -> MeanOrbits:
    """Up to `count` ellipses that pass where the middle of `data`, a part of one pass, allows."""
    middle = np.argmin(abs(data.time - np.median(data.time)) + 1e9 * (data.kind != data.kind.min()))
    draws = 4 * count
    direction = _unit(random.normal(size=(draws, 3)))
    direction *= np.sign(direction @ data.up[middle])[:, None]
    if data.kind[middle] == DIRECTION:
        direction[:] = data.value[middle]
    distance = NEAREST * (FARTHEST / NEAREST) ** random.random((draws, 1))
    if (ranges := data.kind == RANGE).any():
        distance[:] = np.interp(data.time[middle], data.time[ranges], data.value[ranges, 0])
    position = data.site[middle] + distance * direction
    # Most orbits are nearly round, so most seeds are.
    spread = random.choice([0.0, 0.03, 0.3], (draws, 1))
    heading = _unit(np.cross(position, random.normal(size=(draws, 3))))
    velocity = np.sqrt(planet.gm / length(position)) * (heading + spread * random.normal(size=(draws, 3)))
    known = classical(planet.gm, data)
    states = np.vstack([*(candidate.state for candidate in known), np.hstack([position, velocity])])
    times = np.append([candidate.time for candidate in known], np.full(draws, data.time[middle]))
    e, momentum = eccentricity(planet.gm, states), np.cross(states[:, :3], states[:, 3:])
    clear = inner(momentum, momentum)[:, 0] / (planet.gm * (1 + e)) > planet.radius
    usable = np.flatnonzero((e < MOST_ECCENTRIC) & (clear | (np.arange(len(e)) < len(known))))[:count]
    return MeanOrbits.from_states(planet.gm, times[usable], states[usable])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / length(vectors)
