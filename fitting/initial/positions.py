"""Initial orbit determination from positions: classical solutions, judged by the neighbouring points."""

import numpy as np

from fitting.initial.base import Candidate, UnderDeterminedError
from fitting.initial.two_body import coast, eccentricity, gibbs, herrick_gibbs, lambert, length, period
from jaxorb.environment.atmosphere import EARTH_SPIN
from jaxorb.errors import NoAnswerError

ANCHORS = 6
CLOSE = 0.03  # of the radius: a misfit from which Gauss-Newton converges
LOST = 0.3  # of the radius: any larger misfit counts the same
MOST_REVOLUTIONS = 20  # between neighbouring points
SHOWS_THE_PLANE = 6 * 3600.0  # s, in which the Earth turns 90 degrees, and J2 turns a low orbit under 2
FLATTER = 10.0  # times thinner that the positions must be in another frame
WINDOW_REVOLUTIONS = 2.0  # either way: further on, agreement with a two-body orbit is luck


def from_positions(times: np.ndarray, positions: np.ndarray, gm: float) -> list[Candidate]:
    """The best orbit through each of a few points spread over the data, best first."""
    usable = np.isfinite(positions).all(axis=1) & positions.any(axis=1)
    times, first = np.unique(times[usable], return_index=True)
    positions = positions[usable][first]
    if len(times) < 2:
        raise UnderDeterminedError("positions at one instant cannot fix an orbit. Give more positions.")
    anchors = _anchors(times)
    owners, velocities, built_on = _trials(times, positions, anchors, gm)
    found = []
    for anchor in anchors:
        own = (owners == anchor) & np.isfinite(velocities).all(axis=1)
        states = np.hstack([np.broadcast_to(positions[anchor], velocities[own].shape), velocities[own]])
        found += _best(times, positions, anchor, states, built_on[own], gm)
    if not found:
        raise NoAnswerError(
            "no orbit about the central body passes near three of these positions in a row. Check their "
            "units, frame, times and central body, or give an a priori orbit."
        )
    return sorted(found, key=lambda candidate: candidate.score)


def refuse_turning_frame(times: np.ndarray, positions: np.ndarray) -> None:
    """An orbit keeps its plane for hours, unless Earth-fixed and inertial axes have been confused."""
    rows = np.flatnonzero((times - times[0] < SHOWS_THE_PLANE) & positions.any(axis=1))
    if len(rows) < 2 * ANCHORS:
        return
    flat, turns = positions[rows, 0] + 1j * positions[rows, 1], np.exp(1j * EARTH_SPIN * times[rows])
    thickness = []
    for own in (flat, flat * turns, flat / turns):
        units = np.c_[own.real, own.imag, positions[rows, 2]] / length(positions[rows])
        thickness.append(np.median(np.abs(units @ np.linalg.eigh(units.T @ units)[1][:, 0])))
    if thickness[0] > max(FLATTER * min(thickness[1:]), CLOSE / FLATTER):
        actual, stated = ("Earth-fixed (ITRF)", "inertial")[:: 1 if thickness[1] < thickness[2] else -1]
        raise NoAnswerError(
            f"these positions lie in no one plane, but would if their frame were {actual} and not {stated}. "
            "Correct the label, or use --set frame=NAME."
        )


def _anchors(times: np.ndarray) -> np.ndarray:
    """In each part of the data, the point whose successor is nearest; the middle one among equals."""
    steps = np.diff(times)
    parts = np.array_split(np.arange(len(steps)), min(ANCHORS, len(steps)))
    dense = [part[steps[part] <= 1.5 * steps[part].min()] for part in parts]
    return np.array([part[len(part) // 2] for part in dense])


def _trials(
    times: np.ndarray, positions: np.ndarray, anchors: np.ndarray, gm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each trial its anchor, its velocity there, and the two other points that it is built on."""
    radii, strides = length(positions)[:, 0], np.append(3, 2 ** np.arange(24))
    pairs, triples = [], []
    for i in anchors:
        for j in i + strides[i + strides < len(times)]:
            # No ellipse through both points is quicker than this one.
            quickest = 2 * np.pi * np.sqrt((max(radii[i], radii[j]) / 2) ** 3 / gm)
            turns = int((times[j] - times[i]) / quickest)
            if j > i + 2 and turns > 2:
                continue
            choices = [(0, 0)] + [(k + 1, b) for k in range(min(turns, MOST_REVOLUTIONS)) for b in (0, 1)]
            pairs += [(i, j, way, *choice) for way in (0, 1) for choice in choices]
            if 2 * i >= j:
                triples.append((2 * i - j, i, j))
    start, end, *branch = np.array(pairs).T
    a, b, c = np.array(triples, dtype=int).reshape(-1, 3).T
    three = positions[a], positions[b], positions[c]
    velocities = [
        lambert(gm, positions[start], positions[end], times[end] - times[start], *branch),
        gibbs(gm, *three),
        herrick_gibbs(gm, *three, times[b] - times[a], times[c] - times[b]),
    ]
    built_on = np.stack([np.concatenate([end, a, a]), np.concatenate([end, c, c])], axis=1)
    return np.concatenate([start, b, b]), np.concatenate(velocities), built_on


def _best(
    times: np.ndarray, positions: np.ndarray, anchor: int, states: np.ndarray, built_on: np.ndarray, gm: float
) -> list[Candidate]:
    time = float(times[anchor])
    if len(times) == 2:
        # Nothing is left to judge by, so the rounder orbits come first.
        scores, window = eccentricity(gm, states), (time, float(times[1]))
        return [Candidate(time, states[k], window, float(scores[k])) for k in np.argsort(scores)[:2]]
    strides = np.unique(np.geomspace(1, len(times), 24).round().astype(int))
    rows = np.concatenate([anchor - strides[::-1], anchor + strides])
    rows = rows[(rows >= 0) & (rows < len(times))]
    reached = coast(gm, states[:, None], times[rows] - time)
    misfits = np.fmin((length(reached - positions[rows]) / length(positions[rows]))[..., 0], LOST)
    judges = (rows != built_on[:, :1]) & (rows != built_on[:, 1:])
    confirmed = np.flatnonzero((judges & (misfits < LOST / 2)).any(axis=1))
    if not len(confirmed):
        return []
    # The geometric mean forgives outliers and the far points, which no two-body orbit fits.
    scores = np.exp(np.mean(np.log(misfits[confirmed] + 1e-6), axis=1, where=judges[confirmed]))
    best = confirmed[np.argmin(scores)]
    offsets = times[rows] - time
    close = (misfits[best] < CLOSE) & (abs(offsets) < WINDOW_REVOLUTIONS * period(gm, states[best]))
    nearest_judge = np.argmin(np.where(judges[best] & (misfits[best] < LOST / 2), abs(offsets), np.inf))
    inside = [anchor, *built_on[best], rows[nearest_judge]]
    for side in (np.flatnonzero(rows < anchor)[::-1], np.flatnonzero(rows > anchor)):
        # One miss may be an outlier; two in a row end the window.
        ended = np.logical_or.accumulate(~close[side] & ~np.append(close[side][1:], False))
        inside += list(rows[side[close[side] & ~ended]])
    window = float(times[min(inside)]), float(times[max(inside)])
    return [Candidate(time, states[best], window, float(scores.min()))]
