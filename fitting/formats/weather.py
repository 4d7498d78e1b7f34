"""The weather at the times of observations, from a station's readings."""

from collections.abc import Callable, Sequence

import numpy as np

from fitting.formats.records import Weather, WeatherLog
from jaxorb.environment.epoch import Epoch

#: The least and the most that a working sensor reads, in Pa, in K and as a fraction.
_POSSIBLE = {"pressure": (4e4, 1.15e5), "temperature": (180.0, 340.0), "humidity": (0.0, 1.1)}
# Beyond this, a reading is little better than a standard atmosphere.
_OLDEST = 12 * 3600.0  # s


def weather_at(logs: Sequence[WeatherLog], epochs: Epoch, warn: Callable[[str, str], None]) -> Weather | None:
    """From the `logs` of one station. Rows with no recent reading are NaN; None if all are."""
    if not logs:
        return None
    times, columns, age = np.asarray(epochs - epochs[0]), [], np.zeros(len(epochs))
    for quantity, (least, most) in _POSSIBLE.items():
        if not (own := [log for log in logs if log.quantity == quantity]):
            warn("weather is used only where pressure, temperature and humidity all come.", "station-weather")
            return None
        when = np.concatenate([log.epochs - epochs[0] for log in own])
        values = np.concatenate([log.values for log in own])
        if not (possible := (least <= values) & (values <= most)).all():
            warn("weather records with impossible values are left out.", "station-weather")
        if not possible.any():
            return None
        order = np.flatnonzero(possible)[np.argsort(when[possible], kind="stable")]
        column, distance = _interpolated(times, when[order], values[order])
        columns.append(column)
        age = np.maximum(age, distance)
    if (stale := age > _OLDEST).any():
        warn(
            f"the weather at {logs[0].station} is {age.max() / 86400:.1f} days from some observations, and "
            "is not used for them. A standard atmosphere errs by up to 0.3 m of zenith delay.",
            "station-weather",
        )
    pressure, temperature, humidity = np.where(stale, np.nan, columns)
    return None if stale.all() else Weather(pressure, temperature, np.minimum(humidity, 1))


def _interpolated(times: np.ndarray, when: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at `times`, and the time to the nearest reading."""
    after = np.searchsorted(when, times)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(when) - 1)
    nearest = np.where(times - when[before] < when[after] - times, before, after)
    bridged = when[after] - when[before] <= 2 * _OLDEST
    return np.where(bridged, np.interp(times, when, values), values[nearest]), np.abs(times - when[nearest])
