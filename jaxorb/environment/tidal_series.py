"""What the tidal series of the IERS Conventions (2010) share: arguments, tables and the mean pole."""

from functools import cache
from pathlib import Path

import erfa
import numpy as np

from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY, J2000

TABLES_FILE = Path(__file__).parents[1] / "data" / "iers_tides.npz"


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


def wobble(epochs: Epoch, xp: np.ndarray, yp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """m1 and m2 of eq. 7.24 in arcseconds, about the secular pole of the 2018 update."""
    years = 100 * centuries(epochs)
    return xp / erfa.DAS2R - (0.0550 + 1.677e-3 * years), (0.3205 + 3.460e-3 * years) - yp / erfa.DAS2R
