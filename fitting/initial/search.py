"""Initial orbit determination from station measurements of any kinds.

Many orbits are fitted to one pass. The nearest passes are then added a few at a time, and the orbits that
still fit go on. If none lasts, the search starts again from another pass with more orbits.
Doppler says too little in one pass, so its initial orbits come from a scan of several.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fitting.initial.base import Candidate, UnderDeterminedError
from fitting.initial.differential_correction import (
    BATCH,
    MOST_ECCENTRIC,
    ROWS,
    Corrected,
    differential_correction,
)
from fitting.initial.doppler import circular_orbits, closest_approach
from fitting.initial.mean_orbit import MeanOrbits, Planet, osculating_state
from fitting.initial.seeds import classical, seeds
from fitting.initial.sightings import DIRECTION, RANGE, RANGE_RATE, Sightings
from fitting.initial.two_body import eccentricity, length
from jaxorb.errors import NoAnswerError, warn

PIECE = 3600.0  # s: longer passes are taken in parts
ENOUGH_PIECES, ENOUGH_SPAN = 8, 86400.0  # an orbit that fits this much is the right one
GOOD, POOR = 1.5, 10.0  # typical residuals, in tolerances: the search stops; the orbit is not offered
POPULATIONS = (32, 128, 256, 512, 512, 1024, 1024)
SCANNED, SCAN_REACH = (64, 128, 256), 2 * 86400.0  # orbits of each try; s from the first pass of a scan
SHORTEST_ANGLES_ARC = 0.03  # revolutions
MOST_CANDIDATES = 4
SAME_MISFIT = 1.05  # the ratio within which two searches have found one orbit
MOST_WORK = 4096  # corrections of one orbit, after which no new population is tried


class _Growth(NamedTuple):
    fits: Corrected  # best first
    window: tuple[float, float]
    pieces: int
    last: bool

    @property
    def rank(self) -> tuple[bool, int, float]:
        return not self.last, 0 if self.last else -self.pieces, float(self.fits.misfit[0])


def from_sightings(data: Sightings, planet: Planet) -> list[Candidate]:
    """The distinct orbits that fit best, best first."""
    _refuse_too_few(data)
    pieces, random = _pieces(data), np.random.default_rng(0)
    anchors, directed = _anchors(data, pieces), bool((data.kind == DIRECTION).any())
    reached, work = list[_Growth](), list[int]()
    for growths in () if directed else _from_doppler(planet, data, pieces, anchors, work):
        reached += [growth for growth in growths[-1:] if growth.last or growth.pieces >= 5]
        if _settled(reached, directed):
            break
    for attempt, count in enumerate(
        () if _settled(reached, directed) else POPULATIONS[0 if directed else 2 :]
    ):
        anchor = anchors[attempt % len(anchors)]
        orbits = seeds(planet, data.take(pieces[anchor]), count, random)
        growths = list(_grow(planet, orbits, data, pieces, anchor, work))
        # Part of the data may be all that one orbit fits, as before a burn; too small a part proves nothing.
        reached += [
            growth for growth in growths[-1:] if growth.last or growth.pieces >= (3 if directed else 5)
        ]
        if _settled(reached, directed) or sum(work) > MOST_WORK:
            break
        if _is_stalled(reached, data):
            reached = []
            break
        if not reached and attempt > 0 and _is_fly_by(planet, data.take(pieces[anchors[0]])):
            break
    if not reached:
        return _open_orbits(planet, data, pieces[anchors[0]])
    best = min(reached, key=lambda growth: growth.rank)
    _refuse_short_arc(planet, data, best.fits)
    _warn_of_rivals(best.fits)
    return _candidates(planet, best)


def _from_doppler(
    planet: Planet, data: Sightings, pieces: list[np.ndarray], anchors: np.ndarray, work: list[int]
) -> Iterator[list[_Growth]]:
    """The growths that ever less likely orbits of a scan reach."""
    approach = functools.cache(lambda index: closest_approach(data.take(pieces[index])))
    anchor = next((index for index in anchors[:ENOUGH_PIECES] if approach(index)), None)
    if anchor is None:
        return
    nearest, distances = _nearest(data, pieces, anchor)
    count = min(ENOUGH_PIECES, max(int(np.sum(distances < SCAN_REACH)), 3), len(pieces))
    approaches = list(filter(None, map(approach, nearest[:count])))
    if len(approaches) < 2:
        return
    orbits = circular_orbits(planet, approaches, sum(SCANNED))
    for rows in np.split(np.arange(sum(SCANNED)), np.cumsum(SCANNED)[:-1]):
        yield list(_grow(planet, orbits.take(rows), data, pieces, anchor, work, count))


def _nearest(data: Sightings, pieces: list[np.ndarray], anchor: int) -> tuple[np.ndarray, np.ndarray]:
    """The pieces in order of their time from the `anchor`, and each one's time from it."""
    centers = np.array([data.time[rows].mean() for rows in pieces])
    distances = abs(centers - centers[anchor])
    return np.lexsort([np.arange(len(pieces)) != anchor, distances]), distances


def _settled(reached: list[_Growth], directed: bool) -> bool:
    """Whether an orbit fits well, or, since biased data never do, several searches ended at the same one."""
    whole = sorted((growth.fits for growth in reached if growth.last), key=lambda fits: fits.misfit[0])
    agreeing = sum(fits.misfit[0] < SAME_MISFIT * whole[0].misfit[0] for fits in whole)
    return bool(whole) and (whole[0].typical[0] < GOOD or agreeing >= (2 if directed else 3))


def _is_stalled(reached: list[_Growth], data: Sightings) -> bool:
    """Whether two searches of Doppler, which has no bias to blame, got no further than one poor fit."""
    if len(reached) < 2 or (data.kind < RANGE_RATE).any():
        return False
    first, second = sorted(reached, key=lambda growth: growth.rank)[:2]
    alike = first.window == second.window and second.fits.misfit[0] < SAME_MISFIT * first.fits.misfit[0]
    return bool(alike and not first.last and first.fits.typical[0] > GOOD)


def _grow(
    planet: Planet,
    orbits: MeanOrbits,
    data: Sightings,
    pieces: list[np.ndarray],
    anchor: int,
    work: list[int],
    count: int = 1,
) -> Iterator[_Growth]:
    """The fits of ever more pieces around the `anchor`, for as long as any orbit fits them.

    The `orbits` come from the nearest `count` pieces. `work` gains the number of orbits in each correction.
    """
    nearest, distances = _nearest(data, pieces, anchor)
    fitted_reach = distances[nearest[count - 1]]
    while len(orbits.time):
        chosen = [pieces[index] for index in nearest[:count]]
        times, reach = data.time[np.concatenate(chosen)], distances[nearest[count - 1]]
        last = count >= len(pieces) or (count >= ENOUGH_PIECES and np.ptp(times) >= ENOUGH_SPAN)
        if reach > 3 * fitted_reach:
            orbits = orbits.joined(_other_revolution_counts(planet, orbits, reach))
        sample = data.take(_sample(data, chosen))
        work.append(len(orbits.time))
        fits = _distinct(differential_correction(planet, orbits, sample, 12 if count == 1 else 25))
        if last and len(fits.misfit):
            fits = _distinct(
                differential_correction(
                    planet, fits.orbits.take(_contenders(fits)).take(slice(BATCH)), sample, 60
                )
            )
        if not len(fits.misfit) or fits.typical[0] > POOR:
            return
        yield _Growth(fits, (float(times.min()), float(times.max())), count, last)
        if last:
            return
        alive = max(BATCH, _contenders(fits).sum())
        orbits, fitted_reach = fits.orbits.take(slice(alive)), reach
        count = min(max(count + 1, round(1.6 * count)), len(pieces))


def _contenders(fits: Corrected) -> np.ndarray:
    return fits.misfit < max(3 * fits.misfit[0], POOR)


def _other_revolution_counts(planet: Planet, orbits: MeanOrbits, gap: float) -> MeanOrbits:
    """The best few orbits, resized to gain or lose parts of a turn and whole turns over `gap` seconds."""
    turns = np.array([1 / 3, 2 / 3, 1, 1.5, 2, 3])
    turns = np.concatenate([turns, -turns])
    copies = orbits.take(np.repeat(np.arange(min(4, len(orbits.time))), len(turns)))
    change = 2 * np.pi * np.resize(turns, len(copies.time)) / (gap * copies.mean_motion(planet.gm))
    copies.elements[:, 0] -= np.log1p(np.maximum(change, -0.5)) / 1.5
    return copies.take(abs(change) < 0.5)


def _distinct(fits: Corrected) -> Corrected:
    """Best first, without failures or repeats."""
    order = np.argsort(fits.misfit)[: np.isfinite(fits.misfit).sum()]
    fits = fits.take(order)
    paths = (fits.ends / length(fits.ends).mean(axis=1, keepdims=True) ** 0.5).reshape(-1, 9)
    marks = np.hstack([paths / np.sqrt(7e6), fits.orbits.elements[:, :1]])
    squares = np.sum(marks**2, axis=1)
    same = squares[:, None] + squares - 2 * marks @ marks.T < 0.005**2
    return fits.take(~np.tril(same, -1).any(axis=1))


def _pieces(data: Sightings) -> list[np.ndarray]:
    """The rows of each pass, or of each part of a long one."""
    pieces = []
    for number in np.unique(data.passes):
        rows = np.flatnonzero(data.passes == number)
        elapsed = data.time[rows] - data.time[rows[0]]
        parts = np.floor(elapsed / (elapsed[-1] + 1) * np.ceil((elapsed[-1] + 1) / PIECE))
        pieces += np.split(rows, np.flatnonzero(np.diff(parts)) + 1)
    return pieces


def _anchors(data: Sightings, pieces: list[np.ndarray]) -> np.ndarray:
    """The pieces in order of promise: telling kinds of data, a long arc and near neighbours."""
    centers = np.array([data.time[rows].mean() for rows in pieces])
    ordered, promise = np.sort(centers), []
    for rows, center in zip(pieces, centers, strict=True):
        place = np.searchsorted(ordered, center)
        gaps = np.sort(abs(ordered[max(place - 3, 0) : place + 4] - center))[:4]
        worth = 1 + 10 * (data.kind[rows] == DIRECTION).any() + 3 * (data.kind[rows] == RANGE).any()
        promise.append(worth * min(len(rows), 6) * (np.ptp(data.time[rows]) + 60) / (gaps.sum() + PIECE))
    return np.argsort(promise)[::-1]


def _sample(data: Sightings, pieces: list[np.ndarray]) -> np.ndarray:
    """`ROWS` rows, shared evenly among the pieces and their kinds of data and spread over each."""
    groups = [rows[data.kind[rows] == kind] for rows in pieces for kind in np.unique(data.kind[rows])]
    owners = np.arange(ROWS) * len(groups) // ROWS
    shares = zip(*np.unique(owners, return_counts=True), strict=True)
    return np.concatenate(
        [groups[g][np.linspace(0, len(groups[g]) - 1, share).round().astype(int)] for g, share in shares]
    )


def _candidates(planet: Planet, growth: _Growth) -> list[Candidate]:
    fits = growth.fits
    rivals = np.flatnonzero((fits.typical <= POOR) & (fits.misfit < 3 * fits.misfit[0] + GOOD))
    return [
        Candidate(
            float(fits.orbits.time[k]),
            osculating_state(planet, fits.orbits.elements[k], fits.state[k, :3], fits.state[k, 3:]),
            growth.window,
            float(fits.misfit[k]),
        )
        for k in rivals[:MOST_CANDIDATES]
    ]


def _warn_of_rivals(fits: Corrected) -> None:
    apart = (length(fits.ends - fits.ends[0]) / length(fits.ends[0])).max(axis=(1, 2)) > 0.05
    if rivals := np.sum(apart & (fits.misfit < 1.5 * fits.misfit[0] + 0.01)):
        warn(
            f"{rivals + 1} quite different initial orbits fit the data about equally well, so the one taken "
            "may be wrong. Add passes, stations or another type of measurement, or give an a priori orbit.",
            "first-orbit",
        )


def _is_fly_by(planet: Planet, data: Sightings) -> bool:
    """Only ranges with angles can tell: Gauss's method has spurious open solutions."""
    found = classical(planet.gm, data) if (data.kind == RANGE).any() else []
    return bool(found) and all(eccentricity(planet.gm, orbit.state) > MOST_ECCENTRIC for orbit in found)


def _open_orbits(planet: Planet, data: Sightings, rows: np.ndarray) -> list[Candidate]:
    """The search holds ellipses only; a fly-by is left to the classical methods."""
    found = classical(planet.gm, data.take(rows))
    found = [candidate for candidate in found if eccentricity(planet.gm, candidate.state) > MOST_ECCENTRIC]
    if not found:
        raise NoAnswerError(
            "no orbit was found that fits these measurements. Check that they are of one object, and check "
            "their units, times and stations; or give an a priori orbit (an OPM, a TLE or an ephemeris). "
            "An orbit about the Moon or a planet needs one, and the setting center."
        )
    return found[:MOST_CANDIDATES]


def _refuse_too_few(data: Sightings) -> None:
    distinct = np.unique(np.column_stack([data.time, data.kind, data.passes]), axis=0)
    numbers = len(distinct) + np.sum(distinct[:, 1] == DIRECTION)
    if numbers < 6 or np.ptp(data.time) == 0:
        raise UnderDeterminedError(
            f"the orbit is under-determined: it takes six measured numbers at different times, and there are "
            f"{numbers} over {np.ptp(data.time):g} s. Add data, or give a prior orbit with its covariance."
        )
    if len(np.unique(data.passes)) == 1 and np.ptp(data.time) < PIECE and (data.kind != DIRECTION).all():
        raise UnderDeterminedError(
            "the orbit is under-determined: ranges or Doppler from one pass over one station leave it free "
            "to turn about the station. Add passes or angles, or give a prior orbit with its covariance."
        )


def _refuse_short_arc(planet: Planet, data: Sightings, fits: Corrected) -> None:
    arc = np.ptp(data.time) * fits.orbits.mean_motion(planet.gm)[0] / (2 * np.pi)
    if (data.kind == DIRECTION).all() and len(np.unique(data.passes)) == 1 and arc < SHORTEST_ANGLES_ARC:
        raise UnderDeterminedError(
            f"the orbit is under-determined: {np.ptp(data.time) / 60:.3g} minutes of angles from one station "
            f"cover about {arc:.1%} of a revolution, too little to fix the distance. Add another pass or "
            "ranges, or give a prior orbit with its covariance."
        )
