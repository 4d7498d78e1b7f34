"""The planets that an orbit may meet, in numpy: they bend the first guess, size its segments and end it."""

from typing import NamedTuple

import numpy as np

from jaxorb._tools.programs import program
from jaxorb.arcs.mesh import COUNT, NODES, lengths
from jaxorb.forces.perturbers import Perturbers
from jaxorb.model import Model

# A segment's length over the time in which the direction to a planet turns by a radian, and over that of a
# radian of a circular orbit about it. The first leaves the series an error of 1e-7 of that planet's pull.
_PASSING, _CIRCLING = 8.0, 3.0
# Seconds. No segment that reaches a surface is longer.
_LONGEST_AT_SURFACE = 1e5
_bodies = program(Perturbers.bodies)


class Planets:
    """Times count from `offset` seconds after the model's epoch."""

    def __init__(self, force: Perturbers, offset: float):
        self.gms, self.radii = np.asarray(force.body_gms)[:, None], np.array(force.radii)[:, None]
        self.offset, self.longest = offset, force.period * COUNT / 6
        (self._bodies,) = _bodies.prepare([(force, np.zeros(COUNT))])

    @staticmethod
    def of(model: Model, offset: float) -> "Planets | None":
        solid = (force for force in model.forces.values() if isinstance(force, Perturbers) and force.radii)
        return next((Planets(force, offset) for force in solid), None)

    def across(self, start: float, half: float) -> "Passage":
        times = start + half * (NODES.points + 1)
        bodies = np.asarray(self._bodies(times + self.offset))
        return Passage(times, self.gms, self.radii, bodies, _pull(self.gms, bodies))

    def within(self, times: np.ndarray, positions: np.ndarray, depth: float) -> np.ndarray:
        """By segment and node, whether the orbit is inside `depth` times the radius of a planet."""
        inside = np.zeros(times.shape, bool)
        for k in np.flatnonzero(np.ptp(times, axis=1) < _LONGEST_AT_SURFACE):
            bodies = np.asarray(self._bodies(times[k] + self.offset))
            inside[k] = _inside(bodies, depth * self.radii, positions[k])
        return inside


class Passage(NamedTuple):
    """The planets at the nodes of one segment."""

    times: np.ndarray
    gms: np.ndarray
    radii: np.ndarray
    bodies: np.ndarray  #: (3, body, node)
    on_centre: np.ndarray

    def pull(self, position: np.ndarray) -> np.ndarray:
        return _pull(self.gms, self.bodies - position[:, None]) - self.on_centre

    def hits(self, position: np.ndarray) -> bool:
        return bool(_inside(self.bodies, self.radii, position).any())

    def longest(self, position: np.ndarray) -> np.ndarray:
        """The longest segment that suits each gap between two nodes."""
        apart = (self.bodies - position[:, None]).swapaxes(0, 1)
        distance, speed = lengths(apart), lengths(np.diff(apart) / np.diff(self.times))
        distance = np.minimum(distance[:, 1:], distance[:, :-1])
        return np.minimum(_PASSING * distance / speed, _CIRCLING * np.sqrt(distance**3 / self.gms)).min(
            axis=0
        )


def _inside(bodies: np.ndarray, radii: np.ndarray, position: np.ndarray) -> np.ndarray:
    return (np.linalg.norm(bodies - position[:, None], axis=0) < radii).any(axis=0)


def _pull(gms: np.ndarray, apart: np.ndarray) -> np.ndarray:
    square = np.einsum("ikn,ikn->kn", apart, apart)
    return np.einsum("ikn,kn->in", apart, gms / (square * np.sqrt(square)))
