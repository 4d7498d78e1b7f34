"""What the tidal series of the IERS Conventions (2010) share: arguments, tables and the mean pole."""

from functools import cache
from pathlib import Path

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyval

from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY, J2000
from jaxorb.errors import InputError, unknown_name

TABLES_FILE = Path(__file__).parents[1] / "data" / "iers_tides.npz"
# Polynomials in years from 2000 for x and y in mas, before and after 2010 (section 7.1.4).
_MEAN_POLES: dict[str, list[list[tuple[float, ...]]]] = {
    "secular": [[(55.0, 1.677), (320.5, 3.460)]] * 2,
    "2010": [
        [(55.974, 1.8243, 0.18413, 0.007024), (346.346, 1.7896, -0.10729, -0.000908)],
        [(23.513, 7.6141), (358.891, -0.6287)],
    ],
}


@cache
def tables() -> dict[str, np.ndarray]:
    """The shipped series. A row holds six Doodson multipliers, then amplitudes in SI units."""
    with np.load(TABLES_FILE) as archive:
        return dict(archive)


def centuries(epochs: Epoch) -> np.ndarray:
    """Julian centuries of TT from J2000."""
    day, fraction = epochs.julian("TT")
    return (day - J2000 + fraction) / 36525


def doodson_arguments(epochs: Epoch, ut1_minus_tai: np.ndarray) -> np.ndarray:
    """(n, 6): mean lunar time and the longitudes s, h, p, N' and ps, in radians."""
    t = centuries(epochs)
    node = erfa.faom03(t)
    moon = erfa.faf03(t) + node
    sun = moon - erfa.fad03(t)
    day, fraction = epochs.julian("TAI")
    lunar_time = erfa.gmst06(day, fraction + ut1_minus_tai / DAY, J2000, t * 36525) + np.pi - moon
    return np.stack([lunar_time, moon, sun, moon - erfa.fal03(t), -node, sun - erfa.falp03(t)], axis=-1)


def doodson_multipliers(number: str) -> list[int]:
    """The six multipliers that a Doodson number such as "255.555" or "55,565" stands for."""
    digits = [int(digit) for digit in number.replace(",", "").replace(".", "").zfill(6)]
    return [digits[0], *(digit - 5 for digit in digits[1:])]


def subdaily_orientation(arguments: np.ndarray) -> np.ndarray:
    """(n, 3): what ocean tides and libration add to xp, yp (rad) and UT1 (s). Tables 5.1a, 8.2, 8.3."""
    series = tables()["orientation"]
    phase = arguments @ series[:, :6].T
    return np.sin(phase) @ series[:, 6::2] + np.cos(phase) @ series[:, 7::2]


def wobble(
    epochs: Epoch, xp: np.ndarray, yp: np.ndarray, mean_pole: str = "secular"
) -> tuple[np.ndarray, np.ndarray]:
    """m1 and m2 of eq. 7.24 in arcseconds, about the "secular" pole of 2018 or the mean pole of "2010"."""
    if mean_pole not in _MEAN_POLES:
        raise InputError(unknown_name("mean pole", str(mean_pole), _MEAN_POLES))
    years = 100 * centuries(epochs)
    before, after = (polyval(years, np.transpose(series)) for series in _MEAN_POLES[mean_pole])
    x, y = 1e-3 * np.where(years < 10, before, after)
    return xp / erfa.DAS2R - x, y - yp / erfa.DAS2R
