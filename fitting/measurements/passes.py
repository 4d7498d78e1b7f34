"""When a satellite is above a station's horizon, and what the station then measures."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fitting.formats.records import Track
from fitting.measurements.base import OFFSET_COUNT, AbstractMeasurement, rows_of
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.nearby import Nearby
from fitting.measurements.station_tides import east_north_up
from fitting.measurements.stations import StationCatalogue
from jaxorb._tools.programs import program
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.ephemeris import GM
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic
from jaxorb.sensitivity.linearised import chunks

#: Seconds between the states that are searched. A cubic through them is good to 3 cm in low orbit.
SEARCH_STEP = 30.0
_HALVINGS = 25  # of that step, to a microsecond


class Pass(NamedTuple):
    """In seconds from the epoch. A `partial` pass is cut by an end of the span."""

    station: str
    rise: float
    culmination: float
    set: float
    max_elevation: float
    partial: bool


def find_passes(
    path: "scipy.interpolate.CubicHermiteSpline", station: str, site: np.ndarray, min_elevation: float
) -> list[Pass]:
    """Of the ITRF `path` over the ITRF `site`, by geometric elevation.

    The elevation's turning points are found first, so that no pass or gap is too short to be seen.
    """
    up = east_north_up(*geodetic(site[None])[:2])[0, 2]

    def elevation(times: np.ndarray) -> np.ndarray:
        sight = path(times) - site
        return np.arctan2(sight @ up, np.linalg.norm(np.cross(sight, up), axis=1))

    def climbing(times: np.ndarray) -> np.ndarray:
        sight, velocity = path(times) - site, path(times, 1)
        return (velocity @ up) * np.sum(sight**2, axis=1) > (sight @ up) * np.sum(sight * velocity, axis=1)

    def visible(times: np.ndarray) -> np.ndarray:
        return elevation(times) >= min_elevation

    times = np.union1d(path.x, changes(climbing, path.x))
    first, last = visible(times[[0, -1]])
    edges, passes = np.r_[times[: int(first)], changes(visible, times), times[len(times) - int(last) :]], []
    for rise, end in edges.reshape(-1, 2).tolist():
        inside = np.r_[rise, times[slice(*np.searchsorted(times, [rise, end]))], end]
        heights, partial = elevation(inside), bool(rise == times[0] or end == times[-1])
        passes.append(
            Pass(station, rise, float(inside[heights.argmax()]), end, float(heights.max()), partial)
        )
    return passes


def changes(holds: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """The instants between neighbouring `times` at which `holds` changes, by bisection."""
    values = holds(times)
    (index,) = np.nonzero(values[:-1] != values[1:])
    early, late = times[index], times[index + 1]
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        same = holds(middle) == values[index]
        early, late = np.where(same, middle, early), np.where(same, late, middle)
    return (early + late) / 2


def observe(
    kind: str,
    names: Sequence[str],
    times: np.ndarray,
    states: np.ndarray,
    stations: StationCatalogue,
    epoch: Epoch,
    eop: EarthOrientation,
    carrier: float | None,
    with_partials: bool,
) -> np.ndarray:
    """(n, k, 1 or 7): one-way values in a vacuum, and any partials by the GCRF `states` at the `times`."""
    width, rows = 2 if kind == "azel" else 1, np.asarray(names)
    found = np.zeros((len(times), width, 1 + 6 * with_partials))
    for name in dict.fromkeys(names):
        (own,) = np.nonzero(rows == name)
        own = own[np.argsort(times[own])]
        blank = np.full((len(own), width), carrier if kind == "frequency" else 0.0)
        track = Track("", name, kind, epoch + times[own], blank, carrier=carrier)
        (block,) = station_blocks([track], stations, epoch, eop, Corrections.none())
        for part in chunks(len(own)):
            index = own[part]
            found[index] = _predicted(rows_of(block.measurement, part), states[index], with_partials)
    return found


@program
def _predicted(measurement: AbstractMeasurement, states: Array, with_partials: bool) -> Array:
    def values(change: Array) -> tuple[Array, Array]:
        orbit = Nearby(measurement.times, states + change, GM["Earth"])
        own = measurement.predict(orbit, jnp.zeros((len(states), OFFSET_COUNT)))
        return own, own[..., None]

    if not with_partials:
        return values(jnp.zeros(6))[1]
    partials, own = jax.jacfwd(values, has_aux=True)(jnp.zeros(6))
    return jnp.concatenate([own, partials], axis=-1)
