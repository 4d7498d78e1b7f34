"""Another producer's orbit, interpolated, so that real tracking can be checked with no propagation."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from fitting.formats.records import Ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError

DEFAULT_DEGREE = 9
GAP = 4.0  # times the spacing on either side


class InterpolatedTrajectory(eqx.Module):
    """One Lagrange polynomial for each interval between points, from the points of one segment only.

    Where segments overlap, the one that starts later is used. Outside the intervals the nearest
    polynomial is extrapolated: ask `covers` first.
    """

    starts: np.ndarray
    stops: np.ndarray
    centers: np.ndarray
    half_widths: np.ndarray
    series: np.ndarray  # (interval, Chebyshev term, 6)

    @staticmethod
    def from_ephemerides(
        ephemerides: Sequence[Ephemeris], epoch: Epoch, eop: EarthOrientation | None = None, scale: str = "TT"
    ) -> "InterpolatedTrajectory":
        """In GCRF, with times in seconds of `scale` from `epoch`."""
        runs = [run for part in ephemerides for run in _runs(part, epoch, eop, scale) if len(run[0])]
        if not runs:
            raise InputError("an ephemeris needs at least two points in a row to be interpolated.")
        runs.sort(key=lambda run: run[0][0])
        terms = max(run[-1].shape[1] for run in runs)
        kept: list[np.ndarray] = []
        for *bounds, series in runs:
            run = [*bounds, np.pad(series, ((0, 0), (0, terms - series.shape[1]), (0, 0)))]
            if kept:
                before, after = kept[0] < run[0][0], kept[1] > run[1][-1]
                run = [
                    np.concatenate([old[before], new, old[after]]) for old, new in zip(kept, run, strict=True)
                ]
            kept = run
        # An interval that straddles the end of a later segment resumes there.
        kept[0] = np.maximum.accumulate(np.where(_resumes(kept[0]), np.roll(kept[1], 1), kept[0]))
        return InterpolatedTrajectory(*kept)

    def covers(self, t: ArrayLike) -> np.ndarray:
        """Whether each time lies between two points of one segment, inside its usable span."""
        index = np.searchsorted(self.starts, np.asarray(t), side="right") - 1
        return (index >= 0) & (np.asarray(t) <= self.stops[index])

    def state(self, t: ArrayLike) -> Array:
        """States of shape (*t.shape, 6)."""
        return _evaluate(self, jnp.asarray(t, dtype=float))


def _resumes(starts: np.ndarray) -> np.ndarray:
    return np.diff(starts, prepend=-np.inf) <= 0


@eqx.filter_jit
def _evaluate(trajectory: InterpolatedTrajectory, t: Array) -> Array:
    changes = jnp.minimum(trajectory.starts[1:], (trajectory.stops[:-1] + trajectory.starts[1:]) / 2)
    index = jnp.searchsorted(jnp.append(changes, jnp.inf), t, side="right")
    x = ((t - trajectory.centers[index]) / trajectory.half_widths[index])[..., None]
    series = jnp.moveaxis(trajectory.series[index], -2, 0)
    total, earlier, polynomial = series[0], jnp.ones_like(x), x
    for term in series[1:]:
        total, earlier, polynomial = total + term * polynomial, polynomial, 2 * x * polynomial - earlier
    return total


def _runs(part: Ephemeris, epoch: Epoch, eop: EarthOrientation | None, scale: str) -> list[list[np.ndarray]]:
    """The fields of the trajectory for each stretch of `part` without a gap."""
    times, first = np.unique(part.epochs.seconds_since(epoch, scale), return_index=True)
    values = part.positions if part.velocities is None else np.hstack([part.positions, part.velocities])
    values = transform(values, part.epochs, part.frame, "GCRF", eop)[first]
    low, high = [end.seconds_since(epoch, scale) for end in part.usable] if part.usable else (-np.inf, np.inf)
    steps = np.pad(np.diff(times), 1)
    beside = np.maximum(steps[:-2], steps[2:])
    gaps = np.flatnonzero((steps[1:-1] > GAP * beside) & (beside > 0)) + 1
    # A stated degree may be that of a Hermite polynomial, and is then too low for Lagrange's.
    degree = max(part.interpolation_degree or 0, DEFAULT_DEGREE)
    runs = []
    for t, y in zip(np.split(times, gaps), np.split(values, gaps), strict=True):
        if len(t) > 1:
            starts, stops = np.maximum(t[:-1], low), np.minimum(t[1:], high)
            runs.append([field[starts < stops] for field in (starts, stops, *_polynomials(t, y, degree))])
    return runs


def _polynomials(times: np.ndarray, values: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    count = min(degree + 1, len(times))
    first = np.clip(np.arange(len(times) - 1) - (count - 2) // 2, 0, len(times) - count)
    rows = first[:, None] + np.arange(count)
    centers, half_widths = (times[rows[:, -1]] + times[first]) / 2, (times[rows[:, -1]] - times[first]) / 2
    basis = chebyshev.chebvander((times[rows] - centers[:, None]) / half_widths[:, None], count - 1)
    series = np.linalg.solve(basis, values[rows])
    if values.shape[1] == 3:
        rates = chebyshev.chebder(series, axis=1) / half_widths[:, None, None]
        series = np.concatenate([series, np.pad(rates, ((0, 0), (0, 1), (0, 0)))], axis=2)
    return centers, half_widths, series
