"""Delay and bending in the neutral atmosphere. Pressures in Pa, temperatures in K, heights in m."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.formats.records import Weather
from fitting.measurements.base import Rows
from fitting.measurements.delays import AbstractCorrection
from fitting.measurements.light_time import Legs
from fitting.measurements.link import Link
from jaxorb._tools.vectors import dot

# Saastamoinen's series turns over near this sine of the elevation (3.4 degrees), so it is held there.
LOWEST_RADIO_SINE = 0.06
_SAASTAMOINEN_HEIGHTS = (0, 200, 400, 600, 800, 1000, 1500, 2000, 2500, 3000, 4000, 5000, 6000)
_SAASTAMOINEN_B = (116, 113, 110, 107, 104, 101, 94, 88, 82, 76, 66, 57, 49)
# Mendes et al. (2002), FCULa: a row for each coefficient, by 1, temperature, cos(latitude) and height.
_FCULA = np.array(
    [
        [12100.8e-7, 1729.5e-9, 319.1e-7, -1847.8e-11],
        [30496.5e-7, 234.6e-8, -103.5e-6, -185.6e-10],
        [6877.7e-5, 197.2e-7, -345.8e-5, 106.0e-9],
    ]
)


class Troposphere(AbstractCorrection):
    """The one-way delay in m for each row, as a function of the sine of the elevation."""

    name: ClassVar[str] = "troposphere"

    optical_zenith: Rows
    mapping: Rows  # (n, 3)
    radio_zenith: Rows
    radio_curvature: Rows
    uplink: "Troposphere | None" = None  # at the transmitter, where some rows are three-way

    @classmethod
    def from_rows(cls, rows: Any) -> "Troposphere":
        return rows.troposphere()

    def length(self, link: Link, legs: Legs) -> Array:
        return self.delay(dot(link.zenith(legs), legs.direction))

    def delay(self, sine: Array) -> Array:
        """Held constant below the horizon, where a poor a priori orbit may put the satellite."""
        if self.uplink is not None:
            return jnp.stack([self._delay(sine[0]), self.uplink._delay(sine[1])])
        return self._delay(sine)

    def _delay(self, sine: Array) -> Array:
        a1, a2, a3 = self.mapping.T
        s = jnp.maximum(sine, 0.0)
        # IERS Conventions (2010), eq. 9.9.
        optical = self.optical_zenith * (1 + a1 / (1 + a2 / (1 + a3))) / (s + a1 / (s + a2 / (s + a3)))
        s = jnp.maximum(sine, LOWEST_RADIO_SINE)
        return optical + (self.radio_zenith - self.radio_curvature * (1 / s**2 - 1)) / s


def mendes_pavlis(
    pressure: np.ndarray,
    temperature: np.ndarray,
    vapour: np.ndarray,
    latitude: np.ndarray,
    height: np.ndarray,
    wavelength: np.ndarray,
) -> Troposphere:
    """For lasers: Mendes and Pavlis (2004), as in the IERS Conventions (2010), section 9.1."""
    s2 = (1e-6 / wavelength) ** 2
    dry = 0.99995995e-2 * (
        19990.975 * (238.0185 + s2) / (238.0185 - s2) ** 2 + 579.55174 * (57.362 + s2) / (57.362 - s2) ** 2
    )
    wet = 0.003101 * (295.235 + 3 * 2.6422 * s2 - 5 * 0.032380 * s2**2 + 7 * 0.004028 * s2**3)
    gravity = 1 - 0.00266 * np.cos(2 * latitude) - 0.28e-6 * height
    zenith = (2.416579e-5 * dry * pressure + 1e-6 * (5.316 * wet - 3.759 * dry) * vapour) / gravity
    site = np.stack([np.ones_like(zenith), temperature - 273.15, np.cos(latitude), height], axis=1)
    return Troposphere(zenith, site @ _FCULA.T, np.zeros_like(zenith), np.zeros_like(zenith))


def saastamoinen(
    pressure: np.ndarray, temperature: np.ndarray, vapour: np.ndarray, height: np.ndarray
) -> Troposphere:
    """For radio: Saastamoinen (1972)."""
    zenith = 2.2768e-5 * (pressure + (1255 / temperature + 0.05) * vapour)
    curvature = 2.2768e-5 * np.interp(height, _SAASTAMOINEN_HEIGHTS, _SAASTAMOINEN_B)
    return Troposphere(np.zeros_like(zenith), np.ones((len(zenith), 3)), zenith, curvature)


def standard_weather(height: np.ndarray) -> Weather:
    """The standard atmosphere of Berg (1948): 1013.25 hPa, 18 C and 50% humidity at sea level."""
    height = np.clip(height, -500.0, 11000.0)
    return Weather(
        101325 * (1 - 2.26e-5 * height) ** 5.225, 291.15 - 6.5e-3 * height, 0.5 * np.exp(-6.396e-4 * height)
    )


def vapour_pressure(pressure: np.ndarray, temperature: np.ndarray, humidity: np.ndarray) -> np.ndarray:
    """Giacomo (1982), with the constants of Davis (1992)."""
    t = temperature
    saturated = np.exp(1.2378847e-5 * t**2 - 1.9121316e-2 * t + 33.93711047 - 6.3431645e3 / t)
    return humidity * saturated * (1.00062 + 3.14e-8 * pressure + 5.6e-7 * (t - 273.15) ** 2)


def refraction(elevation: Rows, height: Rows) -> Rows:
    """What the air adds to a geometric `elevation`: ITU-R Recommendation P.834, section 4.

    Held constant from one degree below the horizon. Takes numpy or JAX arrays.
    """
    e, h = (elevation * (180 / np.pi)).clip(-1.0, None), height.clip(0.0, None) / 1000
    return (np.pi / 180) / (
        (1.728 + 0.5411 * e + 0.03723 * e**2)
        + h * (0.1815 + 0.06272 * e + 0.01138 * e**2)
        + h**2 * (0.01727 + 0.008288 * e)
    )
