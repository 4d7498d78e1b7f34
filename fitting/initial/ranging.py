"""Conics about the Sun through a few astrometric positions, many at once, in numpy.

Astrometry fixes a direction and its rate at once, and the range and its rate only slowly (Milani et al.
2004). So an orbit's coordinates are the logarithm of the range, the range rate, and its offsets on the sky
from two observations. In them the misfit is nearly quadratic.
"""

from typing import NamedTuple

import erfa
import numpy as np
from erfa import CMPS, DJY

from fitting.initial.two_body import coast_state, inner, length
from fitting.measurements.base import Block
from fitting.problem.observations import Observations
from jaxorb.environment.time_scales import DAY

LOG_RANGE, RANGE_RATE = 0, 1
# An imaginary step gives derivatives that are exact to rounding (Squire and Trapp 1998).
_STEP = 1e-30
# In m/s: with the speed of escape, the a priori sigma of the velocity. 'Oumuamua came at 26 km/s.
_EXCESS_SPEED = 4e4
# Residuals beyond so many tolerances, and beyond twice the size that four fifths stay under, count for less.
_OUTLYING = 4.0
# The planets bend an orbit from its conic by this angle in a year, and as the square of the time. That error
# is much the same for so many seconds, so the motion within a night still tells.
_BENT, _SMOOTH = 2e-4, 60 * DAY


class Sky(NamedTuple):
    """Rows in time order."""

    time: np.ndarray
    axes: np.ndarray  #: (n, 3, 3): east, north and the line of sight, as rows
    observer: np.ndarray  #: (n, 3), from the Sun
    tolerance: np.ndarray  #: rad

    @staticmethod
    def of(block: Block | Observations) -> "Sky":
        right_ascension, declination = np.asarray(block.measurement.observed).T
        sight, east = erfa.s2c(right_ascension, declination), erfa.s2c(right_ascension + np.pi / 2, 0.0)
        axes = np.stack([east, np.cross(sight, east), sight], axis=1)
        observer = np.asarray(block.measurement.observer)[:, :3]  # type: ignore[attr-defined]
        sky = Sky(np.asarray(block.measurement.times), axes, observer, block.sigmas.max(axis=1))
        return sky.take(np.argsort(sky.time, kind="stable"))

    def take(self, rows: np.ndarray | slice) -> "Sky":
        return Sky(*(field[rows] for field in self))

    def within(self, first: float, last: float) -> "Sky":
        return self.take((self.time >= first) & (self.time <= last))

    def sample(self, count: int) -> "Sky":
        """So many rows at most. Each night has its share, however crowded the others are."""
        if len(self.time) <= count:
            return self
        place = np.r_[0.0, np.cumsum(np.sqrt(np.minimum(np.diff(self.time), np.ptp(self.time) / count)))]
        rows = np.interp(np.linspace(0, place[-1], count), place, np.arange(len(place)))
        return self.take(np.unique(rows.round().astype(int)))


class Fits(NamedTuple):
    """One row for each orbit."""

    coordinates: np.ndarray
    misfit: np.ndarray  #: the sum of squares, with outliers tamed and with the prior on the speed
    typical: np.ndarray  #: the residual that 70% stay under, in tolerances. So one night in three tells
    sigmas: np.ndarray  #: of the coordinates

    def take(self, rows: np.ndarray | slice) -> "Fits":
        return Fits(*(field[rows] for field in self))


class Chord(NamedTuple):
    """The coordinates that two observations, the `ends`, define."""

    gm: float
    ends: Sky

    @property
    def time(self) -> float:
        return float(self.ends.time[0])

    def states(self, coordinates: np.ndarray) -> np.ndarray:
        """At `time`. Being only coordinates, they need not pass exactly through the second end."""
        ends, distance = self.ends, np.exp(coordinates[..., LOG_RANGE, None, None])
        duration, offsets = np.ptp(ends.time), coordinates[..., 2:].reshape(*coordinates.shape[:-1], 2, 2)
        ranges = distance * np.exp(
            coordinates[..., RANGE_RATE, None, None] * duration / distance * [[-0.5], [0.5]]
        )
        positions = ends.observer + ranges * (
            ends.axes[:, 2] + np.einsum("...ek,eki->...ei", offsets, ends.axes[:, :2])
        )
        positions = positions + np.diff(positions, axis=-2) / duration * ranges / CMPS
        pulls = -self.gm * positions / length(positions) ** 3
        velocity = np.diff(positions, axis=-2)[..., 0, :] / duration - duration * ([1 / 3, 1 / 6] @ pulls)
        return np.concatenate([positions[..., 0, :], velocity], axis=-1)

    def slowest(self, ranges: np.ndarray) -> np.ndarray:
        """At each of the `ranges`, the coordinates of the orbit that moves square to the line of sight."""
        coordinates, ends = np.zeros((len(ranges), 6)), self.ends
        coordinates[:, LOG_RANGE] = np.log(ranges)
        coordinates[:, RANGE_RATE] = (
            -np.diff(ends.observer, axis=0) @ ends.axes[:, 2].mean(axis=0) / np.ptp(ends.time)
        )
        # An object this near cannot change its range by much more than itself.
        limit = ranges / np.ptp(ends.time)
        coordinates[:, RANGE_RATE] = np.clip(coordinates[:, RANGE_RATE], -limit, limit)
        return coordinates

    @np.errstate(all="ignore")
    def fit(self, sky: Sky, start: np.ndarray, prior_sigmas: np.ndarray, steps: int) -> Fits:
        """Levenberg-Marquardt from each `start`, with `prior_sigmas` (6,) on the coordinates."""
        whitening = self._whitening(sky)
        best, (residuals, jacobian) = start, self._linearised(sky, whitening, start)
        damping, count = np.full(len(start), 1e-12), len(sky.time)
        for step in range(steps + 1):
            scale = _scale(residuals, count)
            weights = np.ones(residuals.shape)
            weights[:, : 2 * count] = np.repeat(1 / (1 + _squares(residuals, count) / scale**2), 2, axis=1)
            weighted = jacobian * weights[:, None]
            normal = weighted @ jacobian.swapaxes(1, 2)
            if step == steps:
                break
            downhill = (start - best) / prior_sigmas**2 - (weighted @ residuals[..., None])[..., 0]
            change = (_inverse(normal + np.diag(prior_sigmas**-2.0), damping) @ downhill[..., None])[..., 0]
            trial = best + change / np.maximum(np.abs(change[:, LOG_RANGE, None]), 1.0)
            found = self._linearised(sky, whitening, trial)
            before, after = (
                _misfit(own, count, scale) + np.sum(((at - start) / prior_sigmas) ** 2, axis=1)
                for own, at in ((residuals, best), (found[0], trial))
            )
            better = after < before
            best = np.where(better[:, None], trial, best)
            residuals[better], jacobian[better] = found[0][better], found[1][better]
            damping = np.where(better, damping / 30, np.maximum(100 * damping, 1e-8))
            if np.all(np.abs(before - after)[before < np.nanmin(before, initial=np.inf) + 1e3] < 0.05):
                break
        misfit = np.nan_to_num(_misfit(residuals, count, _OUTLYING), nan=np.inf)
        sigmas = np.sqrt(np.abs(np.diagonal(_inverse(normal, np.zeros(len(start))), axis1=1, axis2=2)))
        return Fits(best, misfit, np.sqrt(np.quantile(_squares(residuals, count), 0.7, axis=1)), sigmas)

    def _whitening(self, sky: Sky) -> np.ndarray:
        """The symmetric root of the weight matrix, which leaves an outlier in its own row."""
        bent = _BENT * ((sky.time - self.time) / (DJY * DAY)) ** 2
        shared = np.outer(bent, bent) * np.exp(-(((sky.time[:, None] - sky.time) / _SMOOTH) ** 2))
        values, vectors = np.linalg.eigh(shared + np.diag(sky.tolerance**2 + 1e-6 * bent**2))
        return vectors / np.sqrt(values) @ vectors.T

    def _linearised(
        self, sky: Sky, whitening: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted residuals (orbit, equation), and their slopes (orbit, coordinate, equation)."""
        states = self.states(coordinates[:, None] + 1j * _STEP * np.eye(6))
        moved = coast_state(self.gm, states[:, :, None], sky.time - self.time)
        sight = moved[..., :3] - sky.observer
        sight = sight - moved[..., 3:] * length(sight) / CMPS
        local = np.einsum("nij,kcnj->kcni", sky.axes, sight, optimize=True)
        # Stereographic, so that the opposite direction is no fit.
        offsets = whitening @ (2 * local[..., :2] / (length(local) + local[..., 2:]))
        speed = states[..., 3:] / np.sqrt(2 * self.gm / length(states[..., :3]) + _EXCESS_SPEED**2)
        values = np.concatenate([offsets.reshape(*states.shape[:2], -1), speed], axis=-1)
        return values[:, 0].real.copy(), values.imag / _STEP


def _squares(residuals: np.ndarray, count: int) -> np.ndarray:
    pairs = residuals[:, : 2 * count].reshape(len(residuals), count, 2)
    return inner(pairs, pairs)[..., 0]


def _scale(residuals: np.ndarray, count: int) -> np.ndarray:
    most = np.sort(_squares(residuals, count), axis=1)[:, int(0.8 * count), None]
    return np.maximum(_OUTLYING, 2 * np.sqrt(most))


def _misfit(residuals: np.ndarray, count: int, scale: np.ndarray | float) -> np.ndarray:
    """By Cauchy's loss."""
    tamed = scale**2 * np.log1p(_squares(residuals, count) / scale**2)
    return tamed.sum(axis=1) + np.sum(residuals[:, 2 * count :] ** 2, axis=1)


def _inverse(normal: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """With each diagonal entry raised by the share `damping`. An orbit that is not finite does not move."""
    sizes = np.sqrt(np.diagonal(normal, axis1=1, axis2=2))
    outer = sizes[:, :, None] * sizes[:, None]
    scaled = np.where(np.isfinite(normal / outer).all(axis=(1, 2), keepdims=True), normal / outer, np.eye(6))
    return np.linalg.inv(scaled + (damping[:, None, None] + 1e-14) * np.eye(6)) / outer
