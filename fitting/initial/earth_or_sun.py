"""Whether astrometry is of an object that circles the Earth, by the conic that fits more of it."""

from collections.abc import Sequence
from itertools import chain

import erfa
import numpy as np

from fitting.formats.records import Track
from fitting.initial.minor_planets import FLOORS, Growth, as_good_as, first_of_nights, first_windows, grown
from fitting.initial.ranging import LOG_RANGE, Sky
from fitting.initial.two_body import eccentricity
from fitting.measurements.base import Block
from jaxorb.environment.ephemeris import GM
from jaxorb.environment.time_scales import DAY

HILL_RADIUS = 1.5e9  # m, of the Earth
_RANGES = np.geomspace(3e5, HILL_RADIUS, 20)
#: In rad/s. The Earth's turning alone moves whatever it holds by more than the first. Few asteroids ever
#: reach the second.
SLOWEST, _FAST = np.radians([0.5, 100.0]) / DAY
_FIRST_ANGLE = np.radians(30)


def sky_rate(tracks: Sequence[Track]) -> float:
    """The upper quartile of the rates from each position to its track's next, in rad/s."""
    rates = [np.zeros(0)]
    for track in tracks:
        steps = np.diff(np.asarray(track.epochs - track.epochs[0]))
        arcs = erfa.seps(*track.values[:-1].T, *track.values[1:].T)
        rates.append(arcs[steps > 0] / steps[steps > 0])
    return float(np.quantile(found, 0.75)) if len(found := np.concatenate(rates)) else 0.0


def circles_the_earth(block: Block, rate: float, likely: bool) -> bool:
    """Of a `block` about the Earth. Where the data cannot tell, it does if that is `likely`."""
    near, times = Sky.of(block), np.asarray(block.measurement.times)
    if np.ptp(times) == 0:
        return likely
    near = near._replace(tolerance=np.hypot(near.tolerance, FLOORS[-1]))
    sun = np.asarray(block.measurement.sun)[np.argsort(times, kind="stable")]  # type: ignore[attr-defined]
    far, window = near._replace(observer=near.observer - sun), _first_window(near)
    ellipse = grown(near, window, GM["Earth"], _RANGES)
    if ellipse is None or not (held := _is_near(ellipse) & _is_bound(ellipse)).any():
        return likely and grown(far, window, GM["Sun"]) is None
    for conic in filter(
        None, (grown(far, start, GM["Sun"]) for start in chain([window], first_windows(far)))
    ):
        if np.ptp(conic.window) > np.ptp(ellipse.window):
            return False
        if conic.window == ellipse.window and conic.fits.misfit[0] < as_good_as(ellipse.fits.misfit[0]):
            return bool(likely or rate > _FAST or (held.all() and _is_near(conic).all()))
    return True


def _first_window(sky: Sky) -> tuple[float, float]:
    """The start of the fullest night: a part of one pass."""
    firsts = first_of_nights(sky)
    counts = np.diff(firsts, append=len(sky.time))
    first, count = firsts[counts.argmax()], counts.max()
    part = sky.take(slice(first, first + count))
    close = np.cumprod(part.axes[:, 2] @ part.axes[0, 2] > np.cos(_FIRST_ANGLE)).sum()
    instants = np.unique(sky.time)
    start = min(np.searchsorted(instants, part.time[0]), len(instants) - 2)
    return float(instants[start]), float(max(part.time[close - 1], instants[start + 1]))


def _is_near(growth: Growth) -> np.ndarray:
    return growth.fits.coordinates[:, LOG_RANGE] < np.log(HILL_RADIUS)


def _is_bound(growth: Growth) -> np.ndarray:
    return eccentricity(growth.chord.gm, growth.chord.states(growth.fits.coordinates)) < 1
