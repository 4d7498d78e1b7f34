"""The states that an SPK segment gives, by its type. The layouts are those of NAIF's SPK Required Reading.

Times are Julian dates of TDB in two parts, and states (n, 6) are in km and km/s. Damage raises ValueError.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxorb.environment.time_scales import DAY, J2000

_MOST_TERMS = 32  # SPICE writes at most 25 differences, or 28 states in a window
_TYPE_1_TERMS = 15


def _chebyshev(segment: Any, day: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    values, rates = segment.compute_and_differentiate(day, fraction)
    return np.vstack([values[:3], values[3:] if segment.data_type == 3 else rates / DAY]).T


def _difference_lines(segment: Any, day: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Each record holds a state, and the acceleration before it as modified divided differences d_j.

    At x seconds from the state the acceleration is the sum of d_j c_j, with c_0 = 1 and
    c_(j+1) = c_j (x + g_(j-1)) / g_j, where g_j are the integrator's summed steps and g_(-1) = 0.
    """
    words, extended = segment.daf.map_array(segment.start_i, segment.end_i), segment.data_type == 21
    terms = _count(words[-2], _MOST_TERMS) if extended else _TYPE_1_TERMS
    records, ends = _records(words, 4 * terms + 11, 1 + extended)
    own = records[np.minimum(np.searchsorted(ends, _seconds(day, fraction)), len(ends) - 1)]
    epoch, steps, state, differences, _, orders = np.hsplit(own, np.cumsum([1, terms, 6, 3 * terms, 1]))
    if not ((orders >= 0) & (orders <= terms)).all():
        raise ValueError("an impossible order of differences")
    span = _seconds(day[:, None], fraction[:, None], epoch)
    # Gauss's rule integrates this polynomial exactly, once for the velocity and twice for the position.
    nodes, weights = np.polynomial.legendre.leggauss(terms // 2 + 1)
    nodes, weights = (nodes + 1) / 2, weights / 2
    basis, earlier = np.ones((len(own), len(nodes))), np.zeros_like(span)
    acceleration = np.zeros((len(own), 3, len(nodes)))
    for j in range(int(orders.max())):
        # Beyond a record's own order its words mean nothing.
        term = differences[:, j::terms, None] * basis[:, None]
        acceleration += np.where((j < orders)[..., None], term, 0.0)
        basis, earlier = basis * (span * nodes + earlier) / steps[:, j, None], steps[:, j, None]
    position, velocity = state[:, 0::2], state[:, 1::2]
    position = position + span * (velocity + span * (acceleration @ (weights * (1 - nodes))))
    return np.hstack([position, velocity + span * (acceleration @ weights)])


def _interpolated(segment: Any, day: np.ndarray, fraction: np.ndarray, hermite: bool) -> np.ndarray:
    """The polynomial through a window of states: of each component, or of positions and their slopes."""
    words = segment.daf.map_array(segment.start_i, segment.end_i)
    states, epochs = _records(words, 6, 2)
    size, seconds = _count(words[-2] + 1, min(_MOST_TERMS, len(epochs))), _seconds(day, fraction)
    # An even window is centred on the time's interval, and an odd one on the nearest state.
    borders = (epochs[:-1] + epochs[1:]) / 2 if size % 2 else epochs
    first = np.clip(np.searchsorted(borders, seconds, "right") - size // 2, 0, len(epochs) - size)
    rows = first + np.arange(size)[:, None]
    # With the nearest states first, Newton's form keeps its digits.
    rows = np.take_along_axis(rows, np.abs(epochs[rows] - seconds).argsort(axis=0), axis=0)
    if hermite:
        rows = rows.repeat(2, axis=0)
    since, window = _seconds(day, fraction, epochs[rows])[..., None], states[rows]
    table = window[..., :3].copy() if hermite else window
    for order in range(1, len(rows)):
        table[order:] = np.diff(table[order - 1 :], axis=0) / (since[:-order] - since[order:])
        if hermite and order == 1:
            table[1::2] = window[1::2, :, 3:]  # the divided difference at a doubled node
    value = rate = np.zeros_like(table[0])
    for coefficient, elapsed in zip(table[::-1], since[::-1], strict=True):
        value, rate = value * elapsed + coefficient, rate * elapsed + value
    return np.hstack([value, rate]) if hermite else value


def _records(words: np.ndarray, width: int, trailing: int) -> tuple[np.ndarray, np.ndarray]:
    """Records and their epochs. Every hundredth epoch follows, then `trailing` words, the last a count."""
    count = _count(words[-1], len(words))
    if not 0 <= len(words) - trailing - count * (width + 1) <= count // 100:
        raise ValueError("a segment of the wrong length")
    epochs = words[count * width :][:count]
    if not (np.diff(epochs) > 0).all():
        raise ValueError("epochs out of order")
    return words[: count * width].reshape(count, width), epochs


def _count(word: float, most: int) -> int:
    if not 1 <= word <= most or word % 1:
        raise ValueError(f"a count of {word:g}")
    return int(word)


def _seconds(day: np.ndarray, fraction: np.ndarray, origin: np.ndarray | float = 0.0) -> np.ndarray:
    """From `origin`, which counts from J2000. The fraction comes last, to keep its digits."""
    return ((day - J2000) * DAY - origin) + fraction * DAY


READERS: dict[int, Callable[[Any, np.ndarray, np.ndarray], np.ndarray]] = {
    1: _difference_lines,
    2: _chebyshev,
    3: _chebyshev,
    9: partial(_interpolated, hermite=False),
    13: partial(_interpolated, hermite=True),
    21: _difference_lines,
}
