"""Initial orbits of asteroids and comets from their astrometry, by systematic ranging.

Orbits at every range are fitted to a few nights of a well observed apparition. Those that still fit go on
to ever more of the data, until one is left. If the data end first, the range of those left is the answer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from erfa import DAU

from fitting.initial.allowed import allowed_orbits, short_arc_message
from fitting.initial.base import Candidate, UnderDeterminedError
from fitting.initial.ranging import LOG_RANGE, Chord, Fits, Sky
from fitting.measurements.base import Block
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import NoAnswerError

RANGES = DAU * np.geomspace(2e-4, 200.0, 40)
ROWS, SURVIVORS = 20, 8
#: The first window's usual length, its greatest angle on the sky, and the nights that it wants.
FIRST_SPAN, FIRST_ANGLE, ENOUGH_NIGHTS = 30 * DAY, np.radians(90), 6
#: It reaches this far for a second night.
LONGEST_GAP = 150 * DAY
#: A window that no conic fits, as in a close approach, is cut to these shares. Other apparitions follow.
SHARES, APPARITIONS = (1.0, 0.3, 0.1), 3
#: The search ends with one orbit whose range is known to this share, from this span.
WELL_KNOWN, ENOUGH_SPAN = 2e-3, 60 * DAY
#: Beyond this ratio of the ranges that fit, least squares and its covariance mean nothing.
WIDEST_RANGE = 1.3
#: In rad, added to the tolerances. The second serves where outgassing or poor astrometry defeats the first.
FLOORS = (0.0, 5e-5)
POOR = 5.0  # the typical residual, in tolerances, of an orbit that does not fit
# The sigma within which a range stays near its last value, so that the orbits do not all run to one minimum.
_PRIOR_SIGMAS = np.array([0.2, *[np.inf] * 5])


class Growth(NamedTuple):
    chord: Chord
    fits: Fits  #: the contenders, best first
    window: tuple[float, float]

    @property
    def openness(self) -> float:
        """The logarithm of the ratio of the greatest range that fits to the least."""
        return float(np.ptp(self.fits.coordinates[:, LOG_RANGE]) + 6 * self.fits.sigmas[0, LOG_RANGE])


def from_astrometry(block: Block, gm: float) -> list[Candidate]:
    """Heliocentric orbits, best first. A short arc raises `UnderDeterminedError`, with what it allows."""
    sky = Sky.of(block)
    if np.ptp(sky.time) == 0:
        raise UnderDeterminedError("the orbit is under-determined: all the positions are of one instant.")
    if len(gaps := np.diff(sky.time[first_of_nights(sky)])) in (1, 2) and gaps.min() > LONGEST_GAP:
        raise UnderDeterminedError(
            f"the orbit is under-determined: {len(gaps) + 1} nights, {gaps.min() / DAY:.0f} days or more "
            "apart, do not tell how many revolutions lie between them. Add a night near one of them."
        )
    for floor in FLOORS:
        if growth := _searched(sky._replace(tolerance=np.hypot(sky.tolerance, floor)), gm):
            found = zip(growth.chord.states(growth.fits.coordinates), growth.fits.misfit, strict=True)
            return [
                Candidate(growth.chord.time, state, growth.window, float(misfit)) for state, misfit in found
            ]
    if len(sky.time) < 3:
        raise UnderDeterminedError(
            "the orbit is under-determined: it takes three positions, and there are two."
        )
    raise NoAnswerError(
        "no orbit about the Sun was found that fits this astrometry. Check that it is of one object, and "
        "check its times and observatory codes; or give an a priori orbit. For a satellite, set center=Earth."
    )


def _searched(sky: Sky, gm: float) -> Growth | None:
    """The growth that reaches all the data, or else that whose range is best known."""
    reached = []
    for window in first_windows(sky):
        if (growth := grown(sky, window, gm)) is None:
            continue
        whole, closed = growth.window == (sky.time[0], sky.time[-1]), growth.openness < np.log(WIDEST_RANGE)
        if whole and not closed:
            states, ranges = allowed_orbits(growth.chord, sky, RANGES, growth.fits.coordinates)
            if len(sky.time) < 3 or ranges.max() > WIDEST_RANGE * ranges.min():
                raise UnderDeterminedError(short_arc_message(sky, states, ranges, gm))
        if whole or growth.openness < 6 * WELL_KNOWN:
            return growth
        if closed:
            reached.append(growth)
    return min(reached, key=lambda growth: growth.openness, default=None)


def first_of_nights(sky: Sky) -> np.ndarray:
    return np.flatnonzero(np.diff(sky.time, prepend=-np.inf) > DAY / 3)


def first_windows(sky: Sky) -> Iterator[tuple[float, float]]:
    """In order of promise: many nights, far apart, and precise."""
    firsts = first_of_nights(sky)
    starts = sky.time[firsts]
    gaps = np.diff(starts, append=np.inf)
    stops = starts + np.where(gaps < LONGEST_GAP, np.maximum(gaps + DAY / 2, FIRST_SPAN), FIRST_SPAN)
    ends = np.searchsorted(starts, stops)
    nights = np.minimum(ends - np.arange(len(starts)), ENOUGH_NIGHTS)
    spans = (starts[ends - 1] - starts) / FIRST_SPAN
    promise = nights + np.minimum(spans, 1 / np.maximum(spans, 1)) - np.log(sky.tolerance[firsts]) / 2
    for _ in range(APPARITIONS):
        if not np.isfinite(promise).any():
            return
        start, stop = starts[promise.argmax()], stops[promise.argmax()]
        promise[np.abs(starts - start) < 3 * FIRST_SPAN] = -np.inf
        part = sky.within(start, stop)
        times = part.time[: np.cumprod(part.axes[:, 2] @ part.axes[0, 2] > np.cos(FIRST_ANGLE)).sum()]
        lasts = (times[times <= start + share * (times[-1] - start)][-1] for share in SHARES)
        yield from ((float(start), float(last)) for last in dict.fromkeys(lasts) if last > start)


def grown(sky: Sky, window: tuple[float, float], gm: float, ranges: np.ndarray = RANGES) -> Growth | None:
    """The last growth that a conic fits, from this `window` on."""
    chord, growth = Chord(gm, sky.within(*window).take(np.array([0, -1]))), None
    coordinates = chord.slowest(ranges)
    while True:
        part = sky.within(*window).sample(ROWS)
        fits = chord.fit(part, coordinates, _PRIOR_SIGMAS, 5)
        # An orbit that is still on its way may yet be the best.
        order = np.argsort(fits.misfit)[: max(SURVIVORS, len(_contenders(fits).misfit))]
        fits = _contenders(chord.fit(part, fits.coordinates[order], _PRIOR_SIGMAS, 12))
        if not len(fits.misfit) or not fits.typical[0] < POOR:
            return growth
        growth, coordinates = Growth(chord, fits, window), fits.coordinates
        known = growth.openness < 6 * WELL_KNOWN and window[1] - window[0] > ENOUGH_SPAN
        if known or window == (sky.time[0], sky.time[-1]):
            return growth
        window = _widened(sky.time, window)


def as_good_as(misfit: np.ndarray) -> np.ndarray:
    """The greatest misfit that the data do not tell from this one."""
    return 1.5 * misfit + 12


def _contenders(fits: Fits) -> Fits:
    """The distinct orbits that fit about as well as the best, best first."""
    fits = fits.take(np.argsort(fits.misfit)[: np.isfinite(fits.misfit).sum()])
    fits = fits.take(fits.misfit < as_good_as(fits.misfit[:1]))
    apart = np.abs(fits.coordinates[:, None] - fits.coordinates)[..., :2]
    same = (apart < np.minimum(fits.sigmas[:, :2], [0.05, np.inf])).all(axis=-1)
    return fits.take(~np.tril(same, -1).any(axis=1))


def _widened(times: np.ndarray, window: tuple[float, float]) -> tuple[float, float]:
    """By twice its length each way, or else to the nearest data and as far again."""
    outside = np.maximum(window[0] - times, times - window[1])
    reach = max(2 * (window[1] - window[0]), 1.3 * outside[outside > 0].min())
    inside = times[outside <= reach]
    return float(inside[0]), float(inside[-1])
