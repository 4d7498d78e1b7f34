"""Simulated radar and optical tracking of many objects, whose states are known at the same times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.formats.records import Track, with_rows
from fitting.measurements.base import Block, rows_of
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.simulate import TWILIGHT, blank_track, check_types, predicted, with_noise
from fitting.measurements.stations import StationCatalogue
from jaxorb.body import EARTH_GM
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch

#: In m. A surveillance radar sees low orbits, and leaves the rest to telescopes.
RADAR_REACH = 5e6
#: Measurements of each type that are kept of a pass, evenly spread over it.
PER_PASS = 8
OPTICAL = "radec"
_ROWS_AT_ONCE = 4096


class _Passing(eqx.Module):
    """For each row, its own object near its time: enough for a light time."""

    times: Any
    states: Any

    def state(self, t: Any) -> Array:
        position, velocity, late = self.states[:, :3], self.states[:, 3:], (t - self.times)[..., None]
        pull = -EARTH_GM * position / jnp.linalg.norm(position, axis=1, keepdims=True) ** 3
        return jnp.concatenate(
            [position + (velocity + pull * late / 2) * late, velocity + pull * late], axis=-1
        )


class Network:
    """Every station's geometry at all the `times`, worked out once."""

    def __init__(
        self,
        stations: StationCatalogue,
        kinds: Sequence[str],
        sigmas: Mapping[str, float],
        epoch: Epoch,
        times: np.ndarray,
        eop: EarthOrientation,
        corrections: Corrections,
        two_way: bool,
    ):
        check_types(kinds, sigmas, corrections)
        epochs = epoch + times
        self.times, self.sigmas, self.sun = (
            times,
            sigmas,
            erfa.pn(ephemeris.position("Sun", "Earth", epochs))[1],
        )
        blanks = [
            blank_track("", name, kind, epochs, corrections, two_way)
            for name in stations.names
            for kind in kinds
        ]
        self.sensors = [(own, station_blocks([own], stations, epoch, eop, corrections)[0]) for own in blanks]

    def tracks(
        self,
        names: Sequence[str],
        states: np.ndarray,
        lowest: float,
        noise: bool,
        random: np.random.Generator,
    ) -> Iterator[Track]:
        """Of the GCRF `states` (object, time, 6), which are NaN once an object has come down."""
        for blank, block in self.sensors:
            objects, rows = _thinned(self._seen(block, states[..., :3], lowest))
            if not len(rows):
                continue
            exact = self._predicted(block, rows, states[objects, rows])
            whole = with_noise(
                with_rows(blank, rows), exact, self.sigmas.get(block.kind, block.sigmas[rows]), noise, random
            )
            for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(objects)) + 1):
                yield replace(with_rows(whole, own), object=names[objects[own[0]]])

    def _seen(self, block: Block, positions: np.ndarray, lowest: float) -> np.ndarray:
        """(object, time). A telescope needs a dark sky, and the object outside the Earth's shadow."""
        link = block.measurement.link  # type: ignore[attr-defined]
        sight, up = positions - link.position, link.axes[:, 2]
        distance = np.linalg.norm(sight, axis=-1)
        high = np.sum(sight * up, axis=-1) >= np.sin(lowest) * distance
        if block.kind != OPTICAL:
            return high & (distance < RADAR_REACH)
        sunward = np.sum(positions * self.sun, axis=-1)
        lit = (sunward > 0) | (np.sum(positions**2, axis=-1) - sunward**2 > ephemeris.RADIUS["Earth"] ** 2)
        return high & lit & (np.sum(up * self.sun, axis=-1) < np.sin(TWILIGHT))

    def _predicted(self, block: Block, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        places = np.minimum(np.arange(len(rows) + -len(rows) % _ROWS_AT_ONCE), len(rows) - 1)
        parts = [
            predicted(rows_of(block.measurement, rows[own]), _Passing(self.times[rows[own]], states[own]))
            for own in places.reshape(-1, _ROWS_AT_ONCE)
        ]
        return np.concatenate(parts)[: len(rows)]


def _thinned(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The object and the time of each row that is kept."""
    objects, rows = np.nonzero(seen)
    begins = (np.diff(objects, prepend=-1) > 0) | (np.diff(rows, prepend=0) > 1)
    starts, number = np.flatnonzero(begins), np.cumsum(begins) - 1
    place, length = np.arange(len(rows)) - starts[number], np.diff(starts, append=len(rows))[number]
    kept = (place * PER_PASS) % length < PER_PASS
    return objects[kept], rows[kept]
