"""SGP4's mean elements and B*, fitted to an orbit by least squares (Vallado and Crawford 2008).

The `sgp4` library is the model, so that the lines mean to others what they mean to us.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from sgp4.api import WGS72, Satrec
from sgp4.earth_gravity import wgs72

from fitting.formats.tle_writer import ElementSet, tle_lines
from fitting.inputs.reference import ReferenceSystem
from jaxorb.environment.frames import transform
from jaxorb.environment.time_scales import DAY, MJD_ZERO
from jaxorb.errors import InputError, NoAnswerError, warn

_SGP4_ZERO, _YEARS = 33281, range(1957, 2057)  # MJD of 1949-12-31; what two digits can name
_STEP, _FEWEST_POINTS, _MOST_POINTS = 60.0, 240, 5000
_GROWTH = 4  # of the arc, from one revolution on
_LOST = 1e8  # m: the residual where SGP4 gives no position
# B* is fitted over at least this span. It is kept if it is positive with a perigee in the air, or lowers
# the RMS by this share. Otherwise it would only take up SGP4's own errors, and spoil a prediction.
_SPAN_FOR_DRAG, _AIR, _GAIN_FROM_DRAG, _LARGEST_BSTAR = 3 * 3600.0, 1e6, 0.02, 1.0
_NO_AIR = 1e7  # m of perigee, above which no such B* moves the satellite
# Under this inclination, the Sun's and Moon's terms give SGP4 several minima around the node.
_FLAT, _NODES = math.radians(0.5), 8
_POOR = 1e4  # m of RMS


class FittedTle(NamedTuple):
    elements: ElementSet
    rms: float  #: in m, of the distance between the orbit and SGP4 with the rounded elements


@dataclass(frozen=True)
class _Target:
    """TEME positions at `fractions` of a day from the UTC midnight `day`. The TLE's epoch is `start`.

    The unknowns are the mean motion in revolutions a day, the equinoctial elements, and perhaps B*.
    """

    day: int
    start: float
    fractions: np.ndarray
    positions: np.ndarray
    sense: float  #: -1 for a retrograde orbit, whose equinoctial elements count from the other pole

    def until(self, days: float) -> "_Target":
        return self.take(np.abs(self.fractions - self.start) <= days)

    def take(self, rows: np.ndarray | slice) -> "_Target":
        return replace(self, fractions=self.fractions[rows].copy(), positions=self.positions[rows])

    def elements(self, x: np.ndarray) -> ElementSet:
        motion, f, g, h, k, longitude, *drag = x.tolist()
        node, apse, tilt = math.atan2(k, h), math.atan2(g, f), 2 * math.atan(math.hypot(h, k))
        angles = tilt if self.sense > 0 else math.pi - tilt, node, apse - self.sense * node, longitude - apse
        inclination, node, perigee, anomaly = (math.degrees(angle) % 360 for angle in angles)
        shape = motion, math.hypot(f, g), inclination, node, perigee, anomaly
        return ElementSet(self.day, self.start, *shape, bstar=sum(drag))

    def misses(self, satellite: Satrec) -> np.ndarray:
        days = np.full(len(self.fractions), self.day + MJD_ZERO)
        codes, positions, _ = satellite.sgp4_array(days, self.fractions)
        return np.where(
            codes[:, None] == 0, np.nan_to_num(1e3 * positions - self.positions, nan=_LOST), _LOST
        )

    def rms(self, x: np.ndarray) -> float:
        """Of the lines as they are written."""
        elements = self.elements(x)
        if not (elements.eccentricity < 0.9999999 and 0 < elements.mean_motion < 20):
            return math.inf
        misses = self.misses(Satrec.twoline2rv(*tle_lines(elements)))
        return math.sqrt(3 * np.mean(misses**2)) if np.abs(misses).max() < _LOST else math.inf

    def fitted(self, x: np.ndarray) -> np.ndarray:
        def residuals(x: np.ndarray) -> np.ndarray:
            return self.misses(_satellite(self.elements(x))).ravel()

        reach = np.r_[np.full(6, np.inf), _LARGEST_BSTAR][: len(x)]
        return scipy.optimize.least_squares(
            residuals, x, bounds=(-reach, reach), x_scale="jac", ftol=1e-6, xtol=1e-14, max_nfev=60
        ).x


def fit_tle(
    states: Callable[[np.ndarray], np.ndarray], reference: ReferenceSystem, span: tuple[float, float]
) -> FittedTle:
    """To the GCRF `states`, evenly over `span` seconds from the reference epoch.

    The TLE's epoch is the time in the span that is nearest to the reference.
    """
    length, origin = span[1] - span[0], min(max(0.0, span[0]), span[1])
    if length < _STEP:
        raise InputError("a TLE is fitted to a stretch of the orbit. Give a span of at least a minute.")
    times = np.linspace(*span, int(np.clip(length / _STEP + 1, _FEWEST_POINTS, _MOST_POINTS)))
    times = np.r_[origin, times]
    epochs = reference.epochs(times)
    if int(epochs[0].calendar("UTC")[0]) not in _YEARS:
        raise InputError(f"a TLE's epoch lies from {_YEARS[0]} to {_YEARS[-1]}, and this is {epochs[0]}.")
    teme, (days, seconds) = transform(states(times), epochs, "GCRF", "TEME", reference.eop), epochs.mjd("UTC")
    x, sense = _osculating(teme[0])
    fractions = days - days[0] + seconds / DAY
    start = min(round(float(fractions[0]), 8), 0.99999999)
    target = _Target(int(days[0]), start, fractions[1:], teme[1:, :3], sense)
    if length < _SPAN_FOR_DRAG:
        warn(
            f"the TLE is fitted to only {length / 60:.0f} minutes, too few to show drag, so its B* is zero.",
            "output",
        )
    x = _minimum(target, x, False) if length < _SPAN_FOR_DRAG else _with_drag_if_shown(target, x)
    if not math.isfinite(rms := target.rms(x)):
        raise NoAnswerError("SGP4 cannot follow this orbit over the whole span. Shorten it, or write no TLE.")
    if rms > _POOR:
        warn(
            f"the TLE misses the orbit by {rms / 1e3:.0f} km RMS: SGP4 cannot follow it over this span.",
            "output",
        )
    elements = target.elements(x)
    return FittedTle(elements._replace(half_rate=_half_rate(elements)), rms)


def _with_drag_if_shown(target: _Target, x: np.ndarray) -> np.ndarray:
    without = _minimum(target, x, False)
    if _perigee_height(target, without) > _NO_AIR and math.isfinite(target.rms(without)):
        return without
    dragged = _minimum(target, x, True)
    gain = 1 - target.rms(dragged) / min(target.rms(without), _LOST)
    physical = dragged[6] > 0 and _perigee_height(target, dragged) < _AIR
    return dragged if gain > (0.0 if physical else _GAIN_FROM_DRAG) else without


def _perigee_height(target: _Target, x: np.ndarray) -> float:
    return 1e3 * wgs72.radiusearthkm * _satellite(target.elements(x)).altp


def _minimum(target: _Target, x: np.ndarray, drag: bool) -> np.ndarray:
    """From osculating elements, on a growing arc, and then from each node if the orbit is equatorial."""
    whole = np.abs(target.fractions - target.start).max()
    days = max(1 / x[0], 10 * whole / len(target.fractions))
    x = np.r_[target.until(days).fitted(x), [0.0] * drag]
    while (days := _GROWTH * days) < whole:
        x = target.until(days).fitted(x)
    x = target.fitted(x)
    if 2 * (half_tilt := math.hypot(*x[3:5])) > _FLAT:
        return x
    turns = max(half_tilt, 1e-5) * np.exp(2j * np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    sparse = target.take(slice(None, None, len(target.fractions) // _FEWEST_POINTS))
    other = min((sparse.fitted(np.r_[x[:3], turn.real, turn.imag, x[5:]]) for turn in turns), key=target.rms)
    return min(x, target.fitted(other), key=target.rms)


def _osculating(state: np.ndarray) -> tuple[np.ndarray, float]:
    """The unknowns of the Kepler orbit through a TEME state, and their sense (Broucke and Cefola 1972)."""
    position, velocity, gm = state[:3], state[3:], 1e9 * wgs72.mu
    momentum, radius = np.cross(position, velocity), np.linalg.norm(position)
    if (inverse_axis := 2 / radius - velocity @ velocity / gm) <= 0 or not momentum.any():
        raise InputError("a TLE is for an elliptic orbit, and this one is not.")
    normal, sense = momentum / np.linalg.norm(momentum), math.copysign(1.0, momentum[2])
    h, k = np.array([-normal[1], normal[0]]) / (1 + sense * normal[2])
    first = np.array([1 - k * k + h * h, 2 * h * k, -2 * sense * k]) / (1 + h * h + k * k)
    axes = np.array([first, np.cross(normal, first)])
    f, g = axes @ (np.cross(velocity, momentum) / gm - position / radius)
    e, apse = math.hypot(f, g), math.atan2(g, f)
    true = math.atan2(*(axes @ position)[::-1]) - apse
    eccentric = math.atan2(math.sqrt(1 - e * e) * math.sin(true), e + math.cos(true))
    motion = math.sqrt(gm * inverse_axis**3) * DAY / math.tau
    return np.array([motion, f, g, h, k, apse + eccentric - e * math.sin(eccentric)]), sense


def _satellite(own: ElementSet) -> Satrec:
    satellite, epoch = Satrec(), own.day - _SGP4_ZERO + own.fraction
    perigee, tilt, anomaly, node = map(math.radians, (own.perigee, own.inclination, own.anomaly, own.node))
    motion = own.mean_motion * math.tau / 1440
    satellite.sgp4init(
        WGS72, "i", 0, epoch, own.bstar, 0.0, 0.0, own.eccentricity, perigee, tilt, anomaly, motion, node
    )
    return satellite


def _half_rate(elements: ElementSet) -> float:
    """Half the rate of SGP4's mean motion at the epoch, in revolutions a day squared."""
    satellite, motions = _satellite(elements), []
    for minutes in (0.0, 1.0):
        satellite.sgp4_tsince(minutes)
        motions.append(satellite.nm)
    return (motions[1] - motions[0]) / 2 * 1440**2 / math.tau
