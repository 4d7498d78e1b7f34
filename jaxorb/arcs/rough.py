"""The central body with its J2 and any planets, in numpy: Newton's first guess and first Jacobian."""

import math
from typing import NamedTuple

import numpy as np

from jaxorb.arcs.encounters import Passage, Planets
from jaxorb.arcs.mesh import INTEGRATE, NODES, Mesh, lengths
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.j2 import J2
from jaxorb.model import Model

# Of the orbit in a segment. Beyond it, Picard's iteration grows too far before it converges.
_RADIANS = 3.2
_MOST_ITERATIONS, _MOST_HALVINGS = 40, 30
_EYE, _POLE = np.eye(3)[..., None], np.array([0.0, 0.0, 1.0])[:, None]


class CentralField(NamedTuple):
    gm: float
    oblateness: float  #: 1.5 J2 R^2, about the z axis
    planets: Planets | None = None

    @staticmethod
    def of(model: Model, offset: float = 0.0) -> "CentralField":
        """Only the Earth's pole lies near enough to the z axis."""
        fields = [force for force in model.forces.values() if isinstance(force, J2 | Harmonics)]
        oblateness = sum(1.5 * float(field.j2) * float(field.radius) ** 2 for field in fields)
        return CentralField(
            float(model.body.gm), oblateness * (model.body.name == "Earth"), Planets.of(model, offset)
        )

    def until_down(self, mesh: Mesh, lowest: float, depth: float = 1.0) -> Mesh | None:
        """Cut at `depth` times the radius `lowest`, or that of a planet. None if the orbit stays above."""

        def down(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
            below = lengths(positions) < depth * lowest
            return below | self.planets.within(times, positions, depth) if self.planets else below

        return mesh.until(down)

    def point_mass(self, position: np.ndarray) -> np.ndarray:
        return -self.gm * position / lengths(position)[..., None, :] ** 3

    def gradient(self, position: np.ndarray, oblate: bool) -> np.ndarray:
        """Of the acceleration: (segment, of, by, node)."""
        radius = lengths(position)[:, None, None]
        up = position / radius[:, 0]
        outer = up[:, :, None] * up[:, None]
        slopes = 3 * outer - _EYE
        if oblate and self.oblateness:
            sine, mixed = up[:, 2:, None], up[:, :, None] * _POLE
            terms = (5 * sine**2 - 1) * _EYE + 5 * (1 - 7 * sine**2) * outer - 2 * _POLE[:, None] * _POLE
            slopes += self.oblateness / radius**2 * (terms + 10 * sine * (mixed + mixed.swapaxes(1, 2)))
        return self.gm / radius**3 * slopes

    def longest(self, states: np.ndarray) -> np.ndarray:
        """The longest segment that suits the `states` (..., 6, node)."""
        radius, speed = lengths(states[..., :3, :]), lengths(states[..., 3:, :])
        return _RADIANS * np.min(radius / np.maximum(speed, np.sqrt(self.gm / radius)), axis=-1)

    def march(
        self, start: float, state: np.ndarray, stop: float, segments: int, lowest: float
    ) -> Mesh | None:
        """Towards `stop`, for so many `segments` at most, or to just under `lowest` or a planet's radius."""
        edges, starts, states, allowed = [start], [], list[np.ndarray](), np.full(1, np.inf)
        while edges[-1] != stop and len(states) < segments:
            longest = min(float(self.longest(state[:, None])), allowed[-1])
            longest = min(longest, self.planets.longest) if self.planets else longest
            parts = math.ceil(abs(stop - edges[-1]) / longest)
            for _ in range(_MOST_HALVINGS):
                end = stop if parts <= 1 else edges[-1] + (stop - edges[-1]) / parts
                half = (end - edges[-1]) / 2
                passage = self.planets.across(edges[-1], half) if self.planets else None
                if (solved := self._picard(state, half, passage)) is not None:
                    allowed = passage.longest(solved[:3, :-1]) if passage else allowed
                    if 2 * abs(half) < 1.3 * min(self.longest(solved), allowed.min()):
                        break
                parts = 2 * max(parts, 1)
            else:
                return None
            edges.append(end)
            starts.append(state)
            states.append(solved[:, :-1])
            state = solved[:, -1]
            if lengths(solved[:3]).min() < lowest or (passage and passage.hits(solved[:3, :-1])):
                break
        mesh = Mesh(np.array(edges), np.array(starts), np.array(states))
        return self.until_down(mesh, lowest, 0.999) or mesh

    def _picard(self, state: np.ndarray, half: float, passage: Passage | None) -> np.ndarray | None:
        """The states at a segment's nodes and at its end, from harmonic motion by Picard's iteration."""
        start, speed, radius = state[:3, None], state[3:, None], math.hypot(*state[:3])
        rate, integral = math.sqrt(self.gm / radius**3), half * INTEGRATE
        angle = rate * half * (NODES.points + 1)
        position = start * np.cos(angle) + speed / rate * np.sin(angle)
        for _ in range(_MOST_ITERATIONS):
            inverse = 1 / (position * position).sum(axis=0)
            flattening, height = self.oblateness * inverse, position[2]
            pull = position * (1 + flattening * (1 - 5 * height * height * inverse))
            pull[2] += 2 * flattening * height
            pull *= -self.gm * inverse * np.sqrt(inverse)
            velocity = speed + (pull + passage.pull(position) if passage else pull) @ integral
            last, reached = position, start + velocity[:, :-1] @ integral
            position = reached[:, :-1]
            if np.abs(position - last).max() < 1e-9 * radius:
                return np.concatenate([reached, velocity])
        return None
