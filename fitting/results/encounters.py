"""A minor planet's close approaches to the planets and the Moon, and its impact on one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from erfa import DAU

from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.passes import changes
from fitting.results.impact import Impact
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY
from jaxorb.models.earth import apsides
from jaxorb.models.primary import Primary

#: In au: how near counts as close, and the least and greatest distance from the Sun.
_BODIES = {
    "Mercury": (0.05, 0.30, 0.47),
    "Venus": (0.05, 0.71, 0.73),
    "Earth": (0.2, 0.98, 1.02),
    "Moon": (0.01, 0.98, 1.02),
    "Mars": (0.05, 1.38, 1.67),
    "Jupiter": (1.0, 4.95, 5.46),
    "Saturn": (1.0, 9.0, 10.1),
    "Uranus": (1.0, 18.2, 20.1),
    "Neptune": (1.0, 29.8, 30.4),
}
_DRIFT = 1.1  # the factor by which the apsides may change without an approach
_STEP, _FINE_STEPS = 4 * DAY, 32  # the fine ones resolve an orbit about the Earth
_VAGUEST = 3 * DAY  # the sigma of an approach's time, beyond which it says nothing
_ENTRY_HEIGHT = 1e5  # m, where the atmosphere is taken to begin

OverTime = Callable[[np.ndarray], np.ndarray]


class Approach(NamedTuple):
    """To the body's centre, in m and s. The sigmas are linear, and None without a covariance."""

    body: str
    epoch: Epoch
    distance: float
    speed: float
    sigma_distance: float | None
    sigma_time: float | None


class Fall(NamedTuple):
    """The impact of the orbit in a vacuum, and on the Earth its `entry` into the atmosphere."""

    impact: Impact
    entry: Impact | None
    speed: float
    sigma_time: float | None
    sigma_place: float | None  # m, along the ground


class Encounters(NamedTuple):
    span: tuple[Epoch, Epoch]  # that was searched
    approaches: list[Approach]
    fall: Fall | None

    def entries(self) -> dict[str, Any]:
        impact, (start, stop) = None, map(str, self.span)
        if fall := self.fall:
            impact = fall.impact.to_dict() | {"entry": fall.entry and fall.entry.to_dict()}
            impact |= {"speed": fall.speed, "sigma_time": fall.sigma_time, "sigma_place": fall.sigma_place}
        return {
            "close_approaches": [own._asdict() | {"epoch": str(own.epoch)} for own in self.approaches],
            "close_approach_span": [start, stop],
            "impact": impact,
        }


def bodies_in_reach(state: np.ndarray) -> list[str]:
    """Those that an orbit of these apsides could come close to."""
    least, most = np.array(apsides(state, ephemeris.GM["Sun"])) / DAU * [1 / _DRIFT, _DRIFT]
    return [
        name for name, (close, low, high) in _BODIES.items() if least < high + close and most > low - close
    ]


@dataclass(frozen=True)
class Passage:
    """Heliocentric `states` (n, 6) and `covariances` (n, 6, 6), at seconds from the reference epoch."""

    reference: ReferenceSystem
    states: OverTime
    covariances: OverTime | None

    def encounters(self, span: tuple[float, float]) -> Encounters:
        """The orbit must last over `span`. It has fallen if that ends on a body's surface."""
        ends = self.states(np.array(span))
        bodies = list(dict.fromkeys(name for state in ends for name in bodies_in_reach(state)))
        found = (own for body in bodies for own in self._approaches(body, span))
        approaches = sorted((own for own in found if (own.sigma_time or 0) < _VAGUEST), key=lambda a: a.epoch)
        falls = (self._fall(body, min(span[0], 0.0), span[1]) for body in ("Sun", *bodies))
        first, last = self.reference.epochs(np.array(span))
        return Encounters((first, last), approaches, next(filter(None, falls), None))

    def _about(self, body: str, times: np.ndarray) -> np.ndarray:
        day, part = self.reference.epoch.julian("TDB")
        return self.states(times) - ephemeris.at_julian_tdb(body, "Sun", day, part + times / DAY, True)

    def _approaches(self, body: str, span: tuple[float, float]) -> list[Approach]:
        def closing(times: np.ndarray) -> np.ndarray:
            state = self._about(body, times)
            return np.sum(state[:, :3] * state[:, 3:], axis=1) < 0

        close, times = _BODIES[body][0] * DAU, np.linspace(*span, int((span[1] - span[0]) / _STEP) + 2)
        distance, speed = np.linalg.norm(self._about(body, times).reshape(-1, 2, 3), axis=-1).T
        near = np.flatnonzero((distance - speed * _STEP < close)[:-1])
        if not len(near):
            return []
        fine = np.unique(np.linspace(times[near], times[near + 1], _FINE_STEPS + 1))
        turns = changes(closing, fine)
        if not len(turns):
            return []
        states, before, after = (self._about(body, np.clip(turns + step, *span)) for step in (0, -1, 1))
        # Half the second derivative of the squared distance, which is positive at a minimum.
        bend = np.sum(after[:, :3] * after[:, 3:] - before[:, :3] * before[:, 3:], axis=1) / 2
        approaches = []
        for time, state, own in zip(turns.tolist(), states, bend, strict=True):
            distance, speed = np.linalg.norm(state.reshape(2, 3), axis=1).tolist()
            if own > 0 and distance < close:
                slopes = np.r_[state[:3] / distance, 0, 0, 0], np.roll(state, 3) / own
                sigmas = (self._sigma(time, row) for row in slopes)
                approaches.append(Approach(body, self.reference.epochs(time), distance, speed, *sigmas))
        return approaches

    def _fall(self, name: str, first: float, time: float) -> Fall | None:
        """The orbit is known from the time `first`."""
        position, velocity = self._about(name, np.array([time])).reshape(2, 3)
        if np.linalg.norm(position) > 1.001 * ephemeris.RADIUS[name]:
            return None
        body, entry = Primary.named(name), None

        def over(time: float) -> Impact:
            return Impact.at(self.reference, body, time, self.states(np.array([time]))[0, :3])

        early = max(first, time - 600)  # even a grazing path takes under 300 s through the air
        if name == "Earth" and over(early).height > _ENTRY_HEIGHT:
            entry = over(
                scipy.optimize.brentq(lambda t: over(t).height - _ENTRY_HEIGHT, early, time, xtol=1e-4)
            )
        delay = -np.r_[position, 0, 0, 0] / (position @ velocity)
        shift = np.eye(3, 6) + np.outer(velocity, delay)
        return Fall(
            over(time),
            entry,
            float(np.linalg.norm(velocity)),
            self._sigma(time, delay),
            self._sigma(time, shift),
        )

    def _sigma(self, time: float, slopes: np.ndarray) -> float | None:
        """Of what has these partials by the state; the root sum of squares of several."""
        if self.covariances is None:
            return None
        return float(np.sqrt(max(np.sum(slopes @ self.covariances(np.array([time]))[0] * slopes), 0.0)))
