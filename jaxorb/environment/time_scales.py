"""Offsets between time scales.

UTC follows the IERS leap-second list, with no further leap second after its last. From 1960 to 1971
it follows the drifting offsets then in force. Before 1960 there was no UTC, and it is taken as TAI.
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


def scale_name(scale: str) -> str:
    """`scale` in its standard spelling."""
    name = str(scale).strip().upper()
    if name not in SCALES:
        raise InputError(unknown_name("time scale", str(scale), SCALES))
    return name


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
    return offset, drift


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
