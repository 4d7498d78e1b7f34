"""Offsets between time scales.

UTC follows the IERS leap-second list, with no further leap second after its last. From 1960 to 1971
it follows the drifting offsets then in force. Before 1960 there was no UTC, and it is taken as UT.
"""

from functools import cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np

from jaxorb.environment.interpolation import through_grid
from jaxorb.errors import InputError, unknown_name

SCALES = ("UTC", "TAI", "TT", "TDB", "GPS")
DAY = 86400.0
J2000 = 2451545.0
MJD_ZERO = 2400000.5
FIRST_UTC_DAY = 36934  # 1960-01-01
AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}
# TT - UT in seconds, by Espenak and Meeus (2006, section 2.6): the first year of each polynomial, the year
# from which it counts, and its coefficients. Before the first, its value holds.
_DELTA_T = (
    (1600, 1600, (120, -0.9808, -0.01532, 1 / 7129)),
    (1700, 1700, (8.83, 0.1603, -0.0059285, 0.00013336, -1 / 1174000)),
    (1800, 1800, (13.72, -0.332447, 0.0068612, 0.0041116, -3.7436e-4, 1.21272e-5, -1.699e-7, 8.75e-10)),
    (1860, 1860, (7.62, 0.5737, -0.251754, 0.01680668, -0.0004473624, 1 / 233174)),
    (1900, 1900, (-2.79, 1.494119, -0.0598939, 0.0061966, -0.000197)),
    (1920, 1920, (21.20, 0.84493, -0.076100, 0.0020936)),
    (1941, 1950, (29.07, 0.407, -1 / 233, 1 / 2547)),
)


def scale_name(scale: str) -> str:
    """`scale` in its standard spelling."""
    name = str(scale).strip().upper()
    if name not in SCALES:
        raise InputError(unknown_name("time scale", str(scale), SCALES))
    return name


def counting_scale(center: str) -> str:
    """That in which the motion about `center` is integrated."""
    return "TT" if center == "Earth" else "TDB"


def midnight(day: np.ndarray) -> np.ndarray:
    """Seconds from 2000-01-01T12:00 to the start of a modified Julian `day`, at 86400 a day."""
    return (day - 51544.5) * DAY


@cache
def _leap_seconds() -> tuple[np.ndarray, np.ndarray]:
    lines = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text().splitlines()
    rows = np.array([line.split() for line in lines if line.strip() and line[0] != "#"], dtype=float)
    return rows[:, 0], rows[:, 4]


def tai_minus_utc(day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TAI - UTC in seconds at the start of a modified Julian `day`, and its drift in s/s."""
    days, offsets = _leap_seconds()
    day = np.asarray(day, dtype=float)
    offset = np.where(day < days[0], 0.0, offsets[np.searchsorted(days, day, side="right") - 1])
    drift = np.zeros(day.shape)
    early = (day >= FIRST_UTC_DAY) & (day < days[0])
    if early.any():
        date = erfa.jd2cal(MJD_ZERO, day[early])[:3]
        offset[early] = erfa.dat(*date, 0.0)
        drift[early] = (erfa.dat(*date, 1.0) - offset[early]) / DAY
    if (before := day < FIRST_UTC_DAY).any():
        offset[before] = _tai_minus_ut(day[before])
        drift[before] = (_tai_minus_ut(day[before] + 1) - offset[before]) / DAY
    return offset, drift


def _tai_minus_ut(day: np.ndarray) -> np.ndarray:
    year = np.maximum(erfa.epj(MJD_ZERO, day), _DELTA_T[0][0])
    pieces = [np.polyval(terms[::-1], year - origin) for _, origin, terms in _DELTA_T]
    offset = np.choose(np.digitize(year, [first for first, *_ in _DELTA_T]) - 1, pieces) - AHEAD_OF_TAI["TT"]
    return np.where(day < FIRST_UTC_DAY, offset, erfa.dat(1960, 1, 1, 0.0))


def day_length(day: np.ndarray, scale: str) -> np.ndarray:
    """How many seconds the clock of `scale` counts on a modified Julian `day`."""
    if scale != "UTC":
        return np.full(np.shape(day), DAY)
    offset, drift = tai_minus_utc(day)
    return np.round((DAY + tai_minus_utc(day + 1)[0] - offset) / (1 + drift), 9)


def tdb_minus_tt(seconds: np.ndarray) -> np.ndarray:
    """TDB - TT at the geocentre (Fairhead and Bretagnon 1990), `seconds` of either from J2000."""
    days = np.ravel(seconds) / DAY
    offset = through_grid(lambda x: erfa.dtdb(J2000, x, 0.0, 0.0, 0.0, 0.0), days, step=2.0)
    return offset.reshape(np.shape(seconds))
