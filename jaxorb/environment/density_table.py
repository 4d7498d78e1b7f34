"""NRLMSISE-00 (Picone et al. 2002), tabulated for one arc and interpolated smoothly.

The model is sampled at a few anchor heights. At each, log density is a polynomial on the sphere of
latitude and local time, whose coefficients are splines in time. Profiles of density have so few
shapes that log density at any other height is a linear function of that at the anchors: the empirical
interpolation of Barrault et al. (2004), with the weights found by regression on sample profiles.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxorb._tools.table import AbstractTabulated, padded_count
from jaxorb._tools.units import takes
from jaxorb._tools.vectors import cross, dot, rotate, stored
from jaxorb.environment.atmosphere import (
    EARTH_SPIN,
    REENTRY_RADIUS,
    AbstractAtmosphere,
    ExponentialAtmosphere,
    height_and_normal,
    spherical_approximation,
)
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.space_weather import SpaceWeather, utc_days
from jaxorb.errors import InputError
from jaxorb.spline import interpolating_coefficients, spline_weights

_DAY = 86400.0
# Time knots lie in the middle of the 3-hour intervals of ap. They straddle midnight, so the model's
# jump there is smoothed without bias.
_TIME_STEP = 10800.0
_SPARE_KNOTS = 3
# Height knots are evenly spaced in log(height - _HEIGHT_ORIGIN), from 56 km to 19000 km.
_HEIGHT_ORIGIN, _FIRST_KNOT, _HEIGHT_STEP, _HEIGHT_KNOTS = 30e3, 26e3, 0.088, 76
_HEIGHTS = _HEIGHT_ORIGIN + _FIRST_KNOT * np.exp(_HEIGHT_STEP * np.arange(_HEIGHT_KNOTS))
_ANCHORS = 6
_SHARPNESS = 8


def _spiral(count: int) -> np.ndarray:
    """Unit vectors (3, count) spread evenly over the sphere."""
    z, angle = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - math.sqrt(5))
    return np.array([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


_CENTRES, _SAMPLES = _spiral(81), _spiral(144)
_MOMENTS = np.vstack([np.ones(_CENTRES.shape[1]), _CENTRES]).T / 2

# Log density at (times, latitudes, local times as angles, heights), broadcast together.
_Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_Pair = tuple[Array, Array]


class DensityTable(AbstractAtmosphere, AbstractTabulated):
    """An atmosphere with two continuous derivatives in time and height, and all of them in direction."""

    start: Array
    stop: Array
    first_knot: Array
    axes: Array  # (time knot, 3, 3): from the GCRF to axes that follow the mean Sun
    profiles: Array  # (height knot, 1 + anchor): mean log density, then the weight of each anchor
    maps: Array  # (time knot, anchor, term): each anchor's departure from its mean
    tangent: Array  # mean density, height and scale height at the bottom of the orbit

    @staticmethod
    @takes(epoch=Epoch.parse, start="s", stop="s", lowest="m", highest="m")
    def nrlmsise00(
        epoch: Epoch,
        start: float,
        stop: float,
        *,
        weather: SpaceWeather | None = None,
        lowest: float,
        highest: float,
        storm_time: bool = False,
    ) -> "DensityTable":
        """The total density for drag (anomalous oxygen included) from `start` to `stop` seconds.

        It is most accurate from `lowest` to `highest`, the heights in m that the orbit spans, and
        usable at all others. The indices are the daily ones, and their steps at midnight are smoothed
        over three hours. `storm_time` uses 3-hourly ap instead, and lets the flux drift from day to day.
        """
        if not (start <= stop and lowest <= highest and math.isfinite(stop - start + lowest)):
            raise InputError(
                f"a density table needs start <= stop and lowest <= highest, not {start} s to {stop} s "
                f"and {lowest} m to {highest} m."
            )
        weather = weather or SpaceWeather.default()
        weather.check(*utc_days(epoch + np.array([start, stop])))
        first_day, fraction = divmod(utc_days(epoch + start)[0], 1)
        midnight = start - fraction * _DAY
        first = math.floor((start - midnight) / _TIME_STEP - 0.5) - _SPARE_KNOTS
        count = math.ceil((stop - start) / _TIME_STEP) + 2 * _SPARE_KNOTS + 2
        knots = _TIME_STEP * (first + 0.5 + np.arange(count))

        sample = _sampler(weather, int(first_day), storm_time)
        mean, anchors, weights = _vertical_structure(sample, knots, lowest, highest)
        maps = _fit_maps(sample, knots, _HEIGHTS[anchors], mean[anchors])
        axes = _sun_fixed_axes(Epoch.from_mjd(first_day, 0.0, "UTC") + knots)
        axes, profiles, maps = map(interpolating_coefficients, (axes, np.column_stack([mean, weights]), maps))
        padded = np.minimum(np.arange(padded_count(count, smallest=32)), count - 1)
        fields = (
            start,
            stop,
            midnight + knots[0],
            axes[padded],
            profiles,
            maps[padded],
            _tangent(mean, lowest),
        )
        return DensityTable(*(jax.device_put(np.asarray(field, dtype=float)) for field in fields))

    def air(self, t: Array, position: Array) -> tuple[Array, Array]:
        axes, profiles, maps = jax.lax.stop_gradient((self.axes, self.profiles, self.maps))
        knot = jnp.ravel((t - self.first_knot) / _TIME_STEP)
        matrix = _spline(axes.reshape(-1, 9), knot).T.reshape(3, 3, len(knot))
        height, up = height_and_normal(rotate(matrix, position.reshape(3, len(knot))))
        # Beyond the outer knots the density is held, so that no trial orbit meets an overflow.
        level = jnp.log((jnp.clip(height, _HEIGHTS[1], _HEIGHTS[-3]) - _HEIGHT_ORIGIN) / _FIRST_KNOT)
        log_density = _log_density((profiles, maps), knot, level / _HEIGHT_STEP, up)
        # The pole drifts too slowly to matter.
        pole = jax.lax.stop_gradient(matrix[2]).reshape(position.shape)
        return jnp.exp(log_density).reshape(position.shape[1:]), EARTH_SPIN * cross(pole, position)

    def approximation(self, t: Array) -> ExponentialAtmosphere:
        density, height, scale_height = jax.lax.stop_gradient(self.tangent)
        return spherical_approximation(density, height, scale_height, jax.lax.stop_gradient(self.axes[0, 2]))

    def lowest_radius(self) -> float:
        return REENTRY_RADIUS


def _bumps(up: Any, power: int) -> Any:
    """At unit vectors (3, point), a smooth bump (point, term) round each of the centres."""
    return (0.5 + dot(up[..., None], 0.5 * _CENTRES)) ** power


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _knots(table: Array, place: Array) -> tuple[Array, Array]:
    """`spline_weights`, kept inside the `table`."""
    first, weights = spline_weights(place)
    return stored(jnp.clip(first, 0, len(table) - 4)), stored(weights)


def _spline(table: Array, place: Array) -> Array:
    """The spline (point, value) whose coefficients are `table` (knot, value), at places counted in knots."""
    first, weights = _knots(table, place)
    return stored(reduce(add, (weights[:, k, None] * _rows(table, first + k) for k in range(4))))


def _departure(maps: Array, first: Array, in_time: Array, in_height: Array, up: Array) -> _Pair:
    """The maps at `up`, summed with weights in time (point, 4) and by anchor, and its gradient by `up`."""
    rows = maps.reshape(-1, maps.shape[-1])

    def at_knot(k: int) -> Array:
        # Each row is read once, so XLA sums them where they lie.
        return reduce(
            add, (in_height[:, a, None] * _rows(rows, (first + k) * _ANCHORS + a) for a in range(_ANCHORS))
        )

    blended = reduce(add, (in_time[:, k, None] * at_knot(k) for k in range(4)))
    # A bump is (1 + up . centre) / 2 times one of the next lower power, so four moments give both results.
    moments = stored(blended * _bumps(up, _SHARPNESS - 1) @ _MOMENTS).T
    return moments[0] + dot(up, moments[1:]), _SHARPNESS * moments[1:]


@jax.custom_jvp
def _log_density(tables: _Pair, knot: Array, level: Array, up: Array) -> Array:
    """At times and heights (point,) counted in knots, and directions (3, point)."""
    profiles, maps = tables
    profile = _spline(profiles, level)
    return profile[:, 0] + _departure(maps, *_knots(maps, knot), profile[:, 1:], up)[0]


def _log_density_jvp(primals: Any, tangents: Any) -> _Pair:
    # The slopes are found once, however many tangents follow.
    (profiles, maps), knot, level, up = primals
    ones = jnp.ones_like(knot)
    in_time, in_time_rate, first = jax.jvp(
        lambda knot: _knots(maps, knot)[::-1], (knot,), (ones,), has_aux=True
    )
    profile, profile_rate = jax.jvp(partial(_spline, profiles), (level,), (ones,))
    # The value and its slopes by height and time are one sum with other weights, so they pass as more points.
    cases = [(in_time, profile), (in_time, profile_rate)]
    timed = not isinstance(tangents[1], SymbolicZero)
    if timed:
        cases.append((in_time_rate, profile))
    weights = [stored(jnp.concatenate(column)) for column in zip(*cases, strict=True)]
    sums, by_up = _departure(
        maps,
        stored(jnp.tile(first, len(cases))),
        weights[0],
        weights[1][:, 1:],
        stored(jnp.tile(up, len(cases))),
    )
    sums = sums.reshape(len(cases), len(knot))
    change = sums[2] * tangents[1] if timed else jnp.zeros_like(knot)
    if not isinstance(tangents[2], SymbolicZero):
        change = change + (profile_rate[:, 0] + sums[1]) * tangents[2]
    if not isinstance(tangents[3], SymbolicZero):
        change = change + dot(by_up[:, : len(knot)], tangents[3])
    return profile[:, 0] + sums[0], change


_log_density.defjvp(_log_density_jvp, symbolic_zeros=True)


def _sun_fixed_axes(epochs: Epoch) -> np.ndarray:
    """Matrices from the GCRF to axes whose z is the pole and whose x is at local midnight."""
    # Earth orientation data would turn them by under 1e-4 rad, which the density does not feel.
    day, fraction = epochs.julian("UTC")
    return erfa.rz(-2 * np.pi * fraction, erfa.c2t00b(*epochs.julian("TT"), day, fraction, 0.0, 0.0))


def _sampler(weather: SpaceWeather, first_day: int, storm_time: bool) -> _Sampler:
    """NRLMSISE-00, with times in seconds from the start of the UTC MJD `first_day`."""
    import pymsis

    indices_at = weather.interpolated if storm_time else weather.stepwise

    def sample(*arguments: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        t, latitude, local_time, height = arguments
        dates = np.datetime64("1858-11-17") + np.round(first_day * _DAY + t).astype("timedelta64[s]")
        place = (np.degrees(local_time) - t / 240) % 360, np.degrees(latitude), height / 1e3
        which = np.broadcast_to(np.arange(t.size).reshape(t.shape), shape).ravel()
        indices = [index[which] for index in indices_at(first_day + t.ravel() / _DAY)]
        # All three indices are given, so pymsis downloads nothing.
        output = pymsis.calculate(
            *(np.broadcast_to(column, shape).ravel() for column in (dates, *place)),
            *indices,
            version=0,
            geomagnetic_activity=-1 if storm_time else 1,
        )
        return np.log(output[:, 0].astype(float)).reshape(shape)

    return sample


def _vertical_structure(
    sample: _Sampler, knots: np.ndarray, lowest: float, highest: float
) -> tuple[np.ndarray, list[int], np.ndarray]:
    """The mean log density at _HEIGHTS, the anchors among them, and their weights (height, anchor)."""
    steps = np.arange(min(128 + len(knots), 1024)) + 0.5
    # Irrational strides scatter the sample profiles evenly over the arc and the globe.
    times = knots[(steps / len(steps) * len(knots)).astype(int)]
    latitude, local_time = np.pi * (steps * 0.7548776662 % 1 - 0.5), 2 * np.pi * (steps * 0.5698402910 % 1)
    profiles = sample(times[:, None], latitude[:, None], local_time[:, None], _HEIGHTS)
    mean = profiles.mean(axis=0)
    departures = profiles - mean

    # An error counts in full where the orbit meets most of its drag, and a little everywhere else.
    below, above = np.clip(np.searchsorted(_HEIGHTS, [lowest, highest]) + np.array([-1, 0]), 0, len(mean) - 1)
    importance = np.full(len(mean), 2e-3)
    importance[below : above + 1] += np.exp((mean[below : above + 1] - mean[below]) / 4)
    unexplained, anchors = departures * importance, []
    for _ in range(_ANCHORS):
        anchors.append(int(np.argmax(np.sum(unexplained**2, axis=0))))
        column = unexplained[:, anchors[-1]]
        unexplained = unexplained - np.outer(column, column @ unexplained / (column @ column))
    # The ridge keeps the weights from magnifying the maps' own error.
    ridge = 3e-4 * math.sqrt(len(steps)) * np.eye(_ANCHORS)
    inverse = np.linalg.pinv(np.vstack([departures[:, anchors], ridge]))[:, : len(steps)]
    return mean, anchors, (inverse @ departures).T


def _tangent(mean: np.ndarray, height: float) -> np.ndarray:
    """The exponential that touches the `mean` profile near `height`, and lies under it elsewhere."""
    k = int(np.searchsorted(_HEIGHTS[:-2], max(height, 120e3)))
    return np.array([np.exp(mean[k]), _HEIGHTS[k], (_HEIGHTS[k] - _HEIGHTS[k - 1]) / (mean[k - 1] - mean[k])])


def _fit_maps(sample: _Sampler, knots: np.ndarray, heights: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The coefficients (knot, height, term) of log density less its `mean`."""
    latitude, local_time = np.arcsin(_SAMPLES[2]), np.arctan2(_SAMPLES[1], _SAMPLES[0])
    projection = np.linalg.pinv(_bumps(_SAMPLES, _SHARPNESS))
    maps = []
    for times in np.array_split(knots, math.ceil(len(knots) / 64)):  # in parts, to bound the memory
        values = sample(times[:, None, None], latitude[:, None], local_time[:, None], heights)
        maps.append(np.swapaxes(projection @ (values - mean), 1, 2))
    return np.concatenate(maps)
