"""Poles and prime meridians of the Sun, Moon and planets: the IAU's 2009 models (Archinal et al. 2011).

The Moon's axes are those of the mean Earth direction, 0.03 degrees from its principal axes. Periodic
terms are kept for the Moon and Neptune; those of Mercury and Jupiter, under 0.02 degrees, are not.
"""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from jaxorb.errors import InputError, unknown_name

# Degrees: the pole's right ascension and its rate per century, the same for its declination, and the
# prime meridian and its rate per day.
_SECULAR = {
    "Sun": (286.13, 0.0, 63.87, 0.0, 84.176, 14.1844),
    "Mercury": (281.0097, -0.0328, 61.4143, -0.0049, 329.5469, 6.1385025),
    "Venus": (272.76, 0.0, 67.16, 0.0, 160.20, -1.4813688),
    "Moon": (269.9949, 0.0031, 66.5392, 0.0130, 38.3213, 13.17635815),
    "Mars": (317.68143, -0.1061, 52.88650, -0.0609, 176.630, 350.89198226),
    "Jupiter": (268.056595, -0.006499, 64.495303, 0.002413, 284.95, 870.536),
    "Saturn": (40.589, -0.036, 83.537, -0.004, 38.90, 810.7939024),
    "Uranus": (257.311, 0.0, -15.175, 0.0, 203.81, -501.1600928),
    "Neptune": (299.36, 0.0, 43.46, 0.0, 253.18, 536.3128492),
    "Pluto": (132.993, 0.0, -6.163, 0.0, 302.695, 56.3625225),
}
_MOON_SLOWING = -1.4e-12  # degrees per day squared
# Degrees: an argument and its rate per day, then the amplitudes of its sine in right ascension, its
# cosine in declination and its sine in the prime meridian.
_PERIODIC = {
    "Moon": (
        (125.045, -0.0529921, -3.8787, 1.5419, 3.5610),
        (250.089, -0.1059842, -0.1204, 0.0239, 0.1208),
        (260.008, 13.0120009, 0.0700, -0.0278, -0.0642),
        (176.625, 13.3407154, -0.0172, 0.0068, 0.0158),
        (357.529, 0.9856003, 0.0, 0.0, 0.0252),
        (311.589, 26.4057084, 0.0072, -0.0029, -0.0066),
        (134.963, 13.0649930, 0.0, 0.0009, -0.0047),
        (276.617, 0.3287146, 0.0, 0.0, -0.0046),
        (34.226, 1.7484877, 0.0, 0.0, 0.0028),
        (15.134, -0.1589763, -0.0052, 0.0008, 0.0052),
        (119.743, 0.0036096, 0.0, 0.0, 0.0040),
        (239.961, 0.1643573, 0.0, 0.0, 0.0019),
        (25.053, 12.9590088, 0.0043, -0.0009, -0.0044),
    ),
    "Neptune": ((357.85, 52.316 / 36525, 0.70, -0.51, -0.48),),
}


def spin_rate(name: str) -> float:
    """The rate of the prime meridian in rad/s; negative for Venus and Uranus."""
    return float(np.radians(_secular(name)[5])) / erfa.DAYSEC


def to_body_axes(name: str, days: np.ndarray) -> np.ndarray:
    """Matrices (n, 3, 3) from the ICRF to the body's axes, `days` of TDB from J2000."""
    terms = _secular(name)
    right_ascension = terms[0] + terms[1] * days / 36525
    declination = terms[2] + terms[3] * days / 36525
    meridian = terms[4] + terms[5] * days + (_MOON_SLOWING * days**2 if name == "Moon" else 0.0)
    for phase, rate, in_ascension, in_declination, in_meridian in _PERIODIC.get(name, ()):
        argument = np.radians(phase + rate * days)
        right_ascension += in_ascension * np.sin(argument)
        declination += in_declination * np.cos(argument)
        meridian += in_meridian * np.sin(argument)
    return axes(np.radians(right_ascension), np.radians(declination), np.radians(meridian % 360))


def axes(right_ascension: ArrayLike, declination: ArrayLike, meridian: ArrayLike) -> np.ndarray:
    """The same for a pole and a prime meridian in radians."""
    to_node = erfa.rz(np.add(np.pi / 2, right_ascension), np.eye(3))
    return erfa.rz(meridian, erfa.rx(np.subtract(np.pi / 2, declination), to_node))


def _secular(name: str) -> tuple[float, ...]:
    if name not in _SECULAR:
        raise InputError(unknown_name("rotating body", name, _SECULAR))
    return _SECULAR[name]
