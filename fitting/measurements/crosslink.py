"""Range and range rate between two satellites, whose orbits are both estimated."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.formats.records import Track
from fitting.measurements.base import Rows, Values
from fitting.measurements.corrections import Corrections
from fitting.measurements.delays import Shapiro
from fitting.measurements.light_time import SENSE, Kinematics, Orbiting, round_trip
from fitting.measurements.nearby import Nearby
from fitting.measurements.tracking import tag_signs
from jaxorb._tools.vectors import dot


class Crosslink(eqx.Module):
    """As `Range` and `RangeRate`, with an observer in orbit for the station."""

    kind: str = eqx.field(static=True)
    times: Rows
    observed: Rows
    two_way: Rows
    tag_sign: Rows
    gm: Rows  # of the centre
    shapiro: Shapiro
    shift: Rows  # of a range: the transponder's delay

    @staticmethod
    def of(tracks: Sequence[Track], times: np.ndarray, gm: float, corrections: Corrections) -> "Crosslink":
        """The rows of `tracks` of one kind, end to end."""
        (two_way, tag_sign), gms = tag_signs(tracks), np.full(len(times), gm)
        values = np.concatenate([track.values for track in tracks])
        delay = CMPS * corrections.transponder_delay / 2
        shapiro = Shapiro(corrections.shapiro * gms)
        return Crosslink(tracks[0].kind, times, values, two_way, tag_sign, gms, shapiro, delay * two_way)

    def meetings(self, distances: np.ndarray) -> np.ndarray:
        """(3, n): roughly when the signal meets the target, is received and is sent."""
        return self.times + (self.tag_sign + np.r_[[[0.0]], SENSE]) * distances / CMPS

    def predict(self, times: Array, states: Array) -> Values:
        """From the `states` (3, n, 6) of the target and of the observer, twice, at the `meetings`."""
        tags = jnp.zeros(len(self.times))
        target, *ends = (
            Orbiting(Nearby(t - self.times, own, self.gm), tags, self.gm)
            for t, own in zip(times, states, strict=True)
        )
        legs = round_trip(target, _ByLeg(*ends), tags[None], self.tag_sign)
        if self.kind == "range":
            down, up = legs.length + self.shapiro.length(None, legs) + self.shift
        else:
            down, up = dot(legs.direction, legs.satellite_velocity - legs.station_velocity)
        return (down + self.two_way / 2 * (up - down))[:, None]


class _ByLeg(eqx.Module):
    down: Orbiting
    up: Orbiting

    def at(self, seconds: Array) -> Kinematics:
        both: Any = self.down.at(seconds[:1]), self.up.at(seconds[-1:])
        return jax.tree.map(lambda *legs: jnp.concatenate(legs, axis=1), *both)
