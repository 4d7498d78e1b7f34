"""The classical two-body solutions, in numpy so that nothing compiles.

The component axis is last and the others broadcast. Where there is no solution the result is NaN, which
lets a caller try many inputs at once.
"""

import numpy as np
from numpy.typing import ArrayLike


def length(vector: np.ndarray) -> np.ndarray:
    """The norm, as an axis of size one."""
    return np.sqrt(inner(vector, vector))


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The scalar product, as an axis of size one."""
    return np.einsum("...i,...i->...", a, b)[..., None]


def eccentricity(gm: float, state: np.ndarray) -> np.ndarray:
    r, v = state[..., :3], state[..., 3:]
    return length(np.cross(v, np.cross(r, v)) / gm - r / length(r))[..., 0]


def period(gm: float, state: np.ndarray) -> float:
    """Infinite for an open orbit."""
    inverse_a = 2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / gm
    return float(2 * np.pi / np.sqrt(gm * inverse_a**3)) if inverse_a > 0 else np.inf


def coast(gm: float, state: np.ndarray, t: ArrayLike) -> np.ndarray:
    """The position `t` seconds after `state`, to about 1e-7 of its size on any conic."""
    return coast_state(gm, state, t)[..., :3]


@np.errstate(all="ignore")
def coast_state(gm: float, state: np.ndarray, t: ArrayLike) -> np.ndarray:
    """The same with the velocity. It is analytic, so a complex step in the `state` gives its derivatives."""
    position, velocity, t = state[..., :3], state[..., 3:], np.asarray(t)[..., None]
    r = length(position)
    bound = 2 - r * inner(velocity, velocity) / gm  # r / a
    bound = np.where(abs(bound) < 1e-7, 1e-7 + bound - bound.real, bound)
    closed, sign = bound.real > 0, np.sign(bound.real)
    a = sign * r / bound
    n = np.sqrt(gm / a**3)
    e_cos, e_sin = 1 - bound, inner(position, velocity) / (n * a**2)
    swept = _swept(e_cos.real, e_sin.real, n.real * t, closed)
    sine, cosine = _circular_or_hyperbolic(swept, closed)
    # One more of Newton's steps carries the derivatives into the anomaly.
    step = (sign * n * t - swept + e_cos * sine - e_sin * (1 - cosine)) / (
        1 - e_cos * cosine + sign * e_sin * sine
    )
    swept, sine, cosine = swept + step, sine + step * cosine, cosine - sign * step * sine
    reached = (1 - (1 - cosine) / bound) * position + (t - sign * (swept - sine) / n) * velocity
    ratio = a / length(reached)
    moving = -n * a / r * ratio * sine * position + (1 - sign * ratio * (1 - cosine)) * velocity
    return np.concatenate([reached, moving], axis=-1)


def _swept(e_cos: np.ndarray, e_sin: np.ndarray, advance: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The change of the eccentric or hyperbolic anomaly for an `advance` of the mean one."""
    sign = np.where(closed, 1.0, -1.0)
    e = np.sqrt(e_cos**2 + sign * e_sin**2)
    first = np.where(closed, np.arctan2(e_sin, e_cos), np.arcsinh(e_sin / e))
    mean = sign * (first - e_sin) + advance
    turns = 2 * np.pi * np.round(mean / (2 * np.pi)) * closed
    m = abs(mean - turns)
    # Kepler's equation is convex, so Newton's method descends to the root from an upper bound.
    x = np.fmin(np.cbrt(12 * m / e), m / abs(1 - e))
    x = np.where(closed, np.minimum(x, np.pi), np.arcsinh((m + x) / e))
    for _ in range(6):
        sine, cosine = _circular_or_hyperbolic(x, closed)
        x = x - (x - e * sine - sign * m) / (1 - e * cosine)
    return np.sign(mean - turns) * x + turns - first


def _circular_or_hyperbolic(x: np.ndarray, closed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sin(x, np.sinh(x), where=closed), np.cos(x, np.cosh(x), where=closed)


@np.errstate(all="ignore")
def lambert(
    gm: float,
    start: np.ndarray,
    end: np.ndarray,
    duration: ArrayLike,
    long_way: ArrayLike = False,
    revolutions: ArrayLike = 0,
    upper_branch: ArrayLike = False,
) -> np.ndarray:
    """The velocity at `start` that reaches `end` after a positive `duration` and whole `revolutions`.

    One or more revolutions have two solutions, which `upper_branch` tells apart. The variables are those of
    Lancaster and Blanchard (1969), as in Izzo (2015), eqs. 18 and 22.
    """
    way = np.where(long_way, -1.0, 1.0)[..., None]
    duration, turns, upper = (np.asarray(x)[..., None] for x in (duration, revolutions, upper_branch))
    r1, r2, chord = length(start), length(end), length(end - start)
    s = (r1 + r2 + chord) / 2
    lam, wanted = way * np.sqrt(np.maximum(1 - chord / s, 0)), np.sqrt(2 * gm / s**3) * duration
    low, high = np.array(-1.0), np.where(turns > 0, 1.0, 1000.0)
    for _ in range(52):
        x = (low + high) / 2
        rest = 1 - x * x
        y, root = np.sqrt(1 - lam**2 * rest), np.sqrt(abs(rest))
        sine = (y - x * lam) * root
        psi = np.where(rest > 0, np.arctan2(sine, x * y + lam * rest), np.arcsinh(sine))
        time = ((psi + np.pi * turns) / root - x + lam * y) / rest
        falling = (turns == 0) | (3 * time * x - 2 + 2 * lam * lam * lam * x / y < 0)
        left_of_root = np.where(upper, falling | (time < wanted), falling & (time > wanted))
        low, high = np.where(left_of_root, x, low), np.where(left_of_root, high, x)
    gamma, rho = np.sqrt(gm * s / 2) / r1, (r1 - r2) / chord
    normal = np.cross(start, end)
    forward = way * np.cross(normal / length(normal), start / r1)
    velocity = gamma * (
        (lam * y - x - rho * (lam * y + x)) * start / r1 + np.sqrt(1 - rho**2) * (y + lam * x) * forward
    )
    return np.where(abs(time / wanted - 1) < 1e-4, velocity, np.nan)


@np.errstate(all="ignore")
def gibbs(gm: float, first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The velocity at the middle of three positions, degrees apart or more. Vallado (2013), algorithm 54."""
    r1, r2, r3 = length(first), length(middle), length(last)
    z12, z23, z31 = np.cross(first, middle), np.cross(middle, last), np.cross(last, first)
    n, d = r1 * z23 + r2 * z31 + r3 * z12, z12 + z23 + z31
    s = (r2 - r3) * first + (r3 - r1) * middle + (r1 - r2) * last
    return np.sqrt(gm / inner(n, d)) * (np.cross(d, middle) / r2 + s)


@np.errstate(all="ignore")
def herrick_gibbs(
    gm: float, first: np.ndarray, middle: np.ndarray, last: np.ndarray, before: ArrayLike, after: ArrayLike
) -> np.ndarray:
    """The same for close positions, `before` and `after` seconds apart. Vallado (2013), algorithm 55."""
    before, after = np.asarray(before)[..., None], np.asarray(after)[..., None]
    whole = before + after

    def term(position: np.ndarray, product: np.ndarray) -> np.ndarray:
        return (1 / product + gm / (12 * length(position) ** 3)) * position

    return (
        before * term(last, after * whole)
        + (after - before) * term(middle, before * after)
        - after * term(first, before * whole)
    )


def gauss(gm: float, times: np.ndarray, sites: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The states (0 to 3, 6) at the middle of three sightings along unit `directions` from `sites`.

    Gauss's method on a short arc, without iteration: Vallado (2013), algorithm 52.
    """
    before, after = np.diff(times)
    if min(before, after) <= 0 or abs(np.linalg.det(directions)) < 1e-14:
        return np.empty((0, 6))
    whole = before + after
    # The weights with which the three positions sum to zero are `straight + bent * gm / r^3`.
    straight = np.array([after / whole, -1, before / whole])
    bent = straight * np.array([whole**2 - after**2, 0, whole**2 - before**2]) / 6
    projected = np.linalg.solve(directions.T, sites.T)
    unit = np.linalg.norm(sites[1])
    d1, d2 = projected[1] @ straight / unit, gm * projected[1] @ bent / unit**4
    along = directions[1] @ sites[1] / unit
    roots = np.roots([1, 0, -(d1**2 + 2 * along * d1 + 1), 0, 0, -2 * d2 * (along + d1), 0, 0, -(d2**2)])
    states = []
    for radius in unit * roots.real[(abs(roots.imag) < 1e-9) & (roots.real > 0)]:
        weights = straight + bent * gm / radius**3
        ranges = -projected @ weights / weights
        if (ranges > 0).all():
            first, middle, last = sites + ranges[:, None] * directions
            states.append([*middle, *herrick_gibbs(gm, first, middle, last, before, after)])
    return np.reshape(states, (-1, 6))
