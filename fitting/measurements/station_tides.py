"""Tidal displacement of stations: IERS Conventions (2010), sections 7.1.1 and 7.1.4. ITRF, in m."""

import erfa
import numpy as np

from jaxorb.environment.ephemeris import GM
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.tidal_series import doodson_arguments, wobble
from jaxorb.environment.time_scales import tai_minus_utc

EARTH_RADIUS = 6378136.6
# Tables 7.3a and 7.3b. Multiples of s, h, p, N', ps; then, in mm, the radial term in and out of phase
# and the transverse term in and out of phase.
_DIURNAL = np.array(
    [
        [-2, 0, 1, 0, 0, -0.08, 0.00, -0.01, 0.01],
        [-1, 0, 0, -1, 0, -0.10, 0.00, 0.00, 0.00],
        [-1, 0, 0, 0, 0, -0.51, 0.00, -0.02, 0.03],
        [0, 0, 1, 0, 0, 0.06, 0.00, 0.00, 0.00],
        [1, -3, 0, 0, 1, -0.06, 0.00, 0.00, 0.00],
        [1, -2, 0, 0, 0, -1.23, -0.07, 0.06, 0.01],
        [1, 0, 0, -1, 0, -0.22, 0.01, 0.01, 0.00],
        [1, 0, 0, 0, 0, 12.00, -0.78, -0.67, -0.03],
        [1, 0, 0, 1, 0, 1.73, -0.12, -0.10, 0.00],
        [1, 1, 0, 0, -1, -0.50, -0.01, 0.03, 0.00],
        [1, 2, 0, 0, 0, -0.11, 0.01, 0.01, 0.00],
    ]
)
_LONG_PERIOD = np.array(
    [
        [0, 0, 0, 1, 0, 0.47, 0.16, 0.23, 0.07],
        [0, 2, 0, 0, 0, -0.20, -0.11, -0.12, -0.05],
        [1, 0, -1, 0, 0, -0.11, -0.09, -0.08, -0.04],
        [2, 0, 0, 0, 0, -0.13, -0.15, -0.11, -0.07],
        [2, 0, 0, 1, 0, -0.05, -0.06, -0.05, -0.03],
    ]
)


def east_north_up(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n, 3, 3), whose rows are east, north and up."""
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    up = erfa.s2c(longitude, latitude)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def tidal_arguments(epochs: Epoch) -> np.ndarray:
    """Doodson's, with UTC for UT1, which moves a term of centimetres by micrometres."""
    return doodson_arguments(epochs, -tai_minus_utc(epochs.mjd("UTC")[0])[0])


def solid_tide(station: np.ndarray, sun: np.ndarray, moon: np.ndarray, epochs: Epoch) -> np.ndarray:
    """Steps 1 and 2, permanent part included, from ITRF positions of shape (n, 3)."""
    longitude, latitude = erfa.c2s(station)
    local = _frequency_dependence(latitude, longitude, epochs)
    total = np.zeros_like(station)
    for body, gm in ((sun, GM["Sun"]), (moon, GM["Moon"])):
        distance = np.linalg.norm(body, axis=1, keepdims=True)
        size = gm / GM["Earth"] * EARTH_RADIUS**4 / distance**3
        total += size * _in_phase(erfa.s2c(longitude, latitude), body / distance, EARTH_RADIUS / distance)
        body_longitude, body_latitude = erfa.c2s(body)
        local += size * _small_terms(latitude, body_latitude, longitude - body_longitude)
    return total + np.einsum("ni,nij->nj", local, east_north_up(latitude, longitude))


def pole_tide(station: np.ndarray, xp: np.ndarray, yp: np.ndarray, epochs: Epoch) -> np.ndarray:
    """Eq. 7.26, about the secular pole of the 2018 update; `xp` and `yp` in radians."""
    longitude, latitude = erfa.c2s(station)
    m1, m2 = wobble(epochs, xp, yp)
    toward = m1 * np.cos(longitude) + m2 * np.sin(longitude)
    across = m1 * np.sin(longitude) - m2 * np.cos(longitude)
    east, north = 9 * np.sin(latitude) * across, -9 * np.cos(2 * latitude) * toward
    local = 1e-3 * np.stack([east, north, -33 * np.sin(2 * latitude) * toward], axis=1)
    return np.einsum("ni,nij->nj", local, east_north_up(latitude, longitude))


def _in_phase(up: np.ndarray, toward: np.ndarray, parallax: np.ndarray) -> np.ndarray:
    """Eqs. 7.5 and 7.6, with Love numbers that depend on latitude."""
    legendre = 1.5 * up[:, 2:] ** 2 - 0.5
    h2, l2, h3, l3 = 0.6078 - 0.0006 * legendre, 0.0847 + 0.0002 * legendre, 0.292, 0.015
    c = np.sum(up * toward, axis=1, keepdims=True)
    radial = h2 * (1.5 * c**2 - 0.5) + parallax * h3 * (2.5 * c**3 - 1.5 * c)
    transverse = 3 * l2 * c + parallax * l3 * (7.5 * c**2 - 1.5)
    return radial * up + transverse * (toward - c * up)


def _small_terms(latitude: np.ndarray, declination: np.ndarray, hour_angle: np.ndarray) -> np.ndarray:
    """East, north, up: the l(1) terms (eqs. 7.8, 7.9) and those out of phase (eqs. 7.10, 7.11)."""
    sine, cosine = np.sin(latitude), np.cos(latitude)
    sine2, cosine2 = np.sin(2 * latitude), np.cos(2 * latitude)
    s1, c1 = 1.5 * np.sin(2 * declination) * np.array([np.sin(hour_angle), np.cos(hour_angle)])
    s2, c2 = 1.5 * np.cos(declination) ** 2 * np.array([np.sin(2 * hour_angle), np.cos(2 * hour_angle)])
    east = 0.0012 * sine * cosine2 * s1 - 0.0024 * sine**2 * cosine * s2 + 0.0007 * (sine * c1 + cosine * c2)
    north = -0.0012 * sine**2 * c1 - 0.0024 * sine * cosine * c2 + 0.0007 * (cosine2 * s1 - sine2 * s2 / 2)
    up = (0.0025 * sine2 * s1 + 0.0022 * cosine**2 * s2) / 2
    return np.stack([east, north, up], axis=1)


def _frequency_dependence(latitude: np.ndarray, longitude: np.ndarray, epochs: Epoch) -> np.ndarray:
    """East, north, up: eqs. 7.12 and 7.13."""
    arguments = tidal_arguments(epochs)
    lunar_time, doodson = arguments[:, 0], arguments[:, 1:]
    phase = np.exp(1j * (doodson @ _DIURNAL[:, :5].T + (lunar_time + longitude)[:, None]))
    radial, transverse = (phase @ (_DIURNAL[:, k] + 1j * _DIURNAL[:, k + 1]) for k in (5, 7))
    phase = np.exp(1j * (doodson @ _LONG_PERIOD[:, :5].T))
    slow_radial, slow_north = (phase @ (_LONG_PERIOD[:, k] - 1j * _LONG_PERIOD[:, k + 1]) for k in (5, 7))
    east = transverse.real * np.sin(latitude)
    north = transverse.imag * np.cos(2 * latitude) + slow_north.real * np.sin(2 * latitude)
    up = radial.imag * np.sin(2 * latitude) + slow_radial.real * (1.5 * np.sin(latitude) ** 2 - 0.5)
    return 1e-3 * np.stack([east, north, up], axis=1)
