"""NRLMSISE-00 (Picone et al. 2002), tabulated for one arc and interpolated smoothly.

The model is sampled at a few anchor heights. At each, log density is a polynomial on the sphere of
latitude and local time, whose coefficients are splines in time. Profiles of density have so few
shapes that log density at any other height is a linear function of that at the anchors: the empirical
interpolation of Barrault et al. (2004), with the weights found by regression on sample profiles.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.table import AbstractTabulated, padded_count
from jaxorb._tools.units import takes
from jaxorb._tools.vectors import cross, dot, rotate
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
# Time knots that hold any six hours, and so a segment of a low orbit.
_WINDOW = 6


def _spiral(count: int) -> np.ndarray:
    """Unit vectors (3, count) spread evenly over the sphere."""
    z, angle = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - math.sqrt(5))
    return np.array([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


_CENTRES, _SAMPLES = _spiral(81), _spiral(144)

# Log density at (times, latitudes, local times as angles, heights), broadcast together.
_Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_Tables = tuple[Array, Array, Array]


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
        tables = jax.lax.stop_gradient((self.axes, self.profiles, self.maps))
        log_density, pole = _read(tables, (t - self.first_knot) / _TIME_STEP, position)
        return jnp.exp(log_density), EARTH_SPIN * cross(pole, position)

    def stand_in(self, t: Array) -> ExponentialAtmosphere:
        density, height, scale_height = jax.lax.stop_gradient(self.tangent)
        return spherical_approximation(density, height, scale_height, jax.lax.stop_gradient(self.axes[0, 2]))

    def lowest_radius(self) -> float:
        return REENTRY_RADIUS


def _terms(up: Any) -> Any:
    """The basis (..., term) at a unit vector: a smooth bump round each of the centres."""
    return (0.5 + 0.5 * (up.T @ _CENTRES)) ** _SHARPNESS


def _nearby(coefficients: Array, first: Array) -> Array:
    """Rows `first` to `first + 3`, of shape (*first.shape, 4, ...)."""
    rows = partial(jax.lax.dynamic_slice_in_dim, coefficients, slice_size=4, allow_negative_indices=False)
    return jax.vmap(rows)(first.ravel()).reshape(*first.shape, 4, *coefficients.shape[1:])


def _anchors_anywhen(maps: Array, first: Array, in_time: Array, terms: Array) -> Array:
    """Each anchor's departure from its mean, of shape (*first.shape, anchor)."""
    at_knots = jnp.einsum("...kam,...m->...ka", _nearby(maps, first), terms)
    return jnp.sum(at_knots * in_time[..., None], axis=-2)


def _anchors(maps: Array, first: Array, in_time: Array, terms: Array) -> Array:
    """The same, by one matrix product if the times are close together, which is four times faster."""
    if not first.ndim:
        return _anchors_anywhen(maps, first, in_time, terms)
    least = jnp.clip(first.min(), 0, len(maps) - _WINDOW)
    shift = first - least

    def in_window(maps: Array, first: Array, in_time: Array, terms: Array) -> Array:
        at_knots = jnp.einsum("jam,pm->jap", jax.lax.dynamic_slice_in_dim(maps, least, _WINDOW), terms)
        place = np.arange(_WINDOW)[:, None] - shift
        weights = jnp.select([place == k for k in range(4)], list(in_time.T))
        return sum((weights[j] * at_knots[j] for j in range(1, _WINDOW)), weights[0] * at_knots[0]).T

    close = jnp.all((shift >= 0) & (shift <= _WINDOW - 4))
    return jax.lax.cond(close, in_window, _anchors_anywhen, maps, first, in_time, terms)


def _interpolate(anchors: Callable, tables: _Tables, knot: Array, position: Array) -> tuple[Array, Array]:
    """Log density and the Earth's pole, at a time counted in knots."""
    axes, profiles, maps = tables
    first, in_time = spline_weights(knot)
    matrix = jnp.einsum("...k,...kij->ij...", in_time, _nearby(axes, first))
    height, up = height_and_normal(rotate(matrix, position))
    # Beyond the outer knots the density is held, so that no trial orbit meets an overflow.
    level = jnp.log((jnp.clip(height, _HEIGHTS[1], _HEIGHTS[-3]) - _HEIGHT_ORIGIN) / _FIRST_KNOT)
    lowest, in_height = spline_weights(level / _HEIGHT_STEP)
    profile = jnp.einsum("...k,...ka->...a", in_height, _nearby(profiles, lowest))
    departure = jnp.sum(anchors(maps, first, in_time, _terms(up)) * profile[..., 1:], axis=-1)
    return profile[..., 0] + departure, matrix[2]


@jax.custom_jvp
def _read(tables: _Tables, knot: Array, position: Array) -> tuple[Array, Array]:
    return _interpolate(_anchors, tables, knot, position)


@_read.defjvp
def _read_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # One backward pass gives the slopes at every node, however many tangents follow.
    # The pole drifts too slowly to matter.
    tables, knot, position = primals
    interpolate = partial(_interpolate, _anchors_anywhen, tables)
    value, pull_back, pole = jax.vjp(interpolate, knot, position, has_aux=True)
    by_time, by_position = pull_back(jnp.ones_like(value))
    return (value, pole), (by_time * tangents[1] + dot(by_position, tangents[2]), jnp.zeros_like(pole))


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
        t, latitude, local_time, height = (np.broadcast_to(argument, shape).ravel() for argument in arguments)
        times, which = np.unique(t, return_inverse=True)
        indices = [index[which] for index in indices_at(first_day + times / _DAY)]
        dates = np.datetime64("1858-11-17") + np.round(first_day * _DAY + t).astype("timedelta64[s]")
        longitude = (np.degrees(local_time) - t / 240) % 360
        # All three indices are given, so pymsis downloads nothing.
        output = pymsis.calculate(
            dates,
            longitude,
            np.degrees(latitude),
            height / 1e3,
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
    projection = np.linalg.pinv(_terms(_SAMPLES))
    maps = []
    for times in np.array_split(knots, math.ceil(len(knots) / 64)):  # in parts, to bound the memory
        values = sample(times[:, None, None], latitude[:, None], local_time[:, None], heights)
        maps.append(np.swapaxes(projection @ (values - mean), 1, 2))
    return np.concatenate(maps)
