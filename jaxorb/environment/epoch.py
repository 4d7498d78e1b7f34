"""Instants of time, kept in two parts so that any date resolves far below a nanosecond."""

import datetime
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxorb._tools.units import in_unit, is_date
from jaxorb.environment import dates
from jaxorb.environment.time_scales import (
    AHEAD_OF_TAI,
    DAY,
    FIRST_UTC_DAY,
    MJD_ZERO,
    day_length,
    midnight,
    scale_name,
    tai_minus_utc,
    tdb_minus_tt,
)
from jaxorb.errors import InputError, JaxorbWarning, Note

_FARTHEST = 1e12  # seconds from J2000: some 30 000 years
_NOT_TRACED = (
    "an Epoch cannot be traced. Stack Orbits, each with its epoch, and map over those; or give an Orbit its "
    "instant, such as orbit.instant + jnp.array([0.0, seconds])."
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Epoch:
    """One instant or a 1-D array of them.

    `tai_seconds` (whole) plus `fraction` (0 to 1) count from 2000-01-01T12:00:00 TAI. `scale` only
    says how the epoch prints. `==` compares whole objects; `<` and the like work element by element.
    """

    tai_seconds: np.ndarray
    fraction: np.ndarray
    scale: str

    __array_ufunc__ = None  # so that `array + epoch` comes to __radd__

    def __init__(self, tai_seconds: ArrayLike, fraction: ArrayLike = 0.0, scale: str = "TAI"):
        first, second = _doubles(tai_seconds, "epoch"), _doubles(fraction, "epoch")
        whole, part = _carry(first, second)
        if whole.ndim > 1:
            raise InputError(f"epochs must be one value or a 1-D array, not of shape {whole.shape}.")
        if np.any(np.abs(whole) > _FARTHEST):
            raise InputError("an epoch lies more than 30 000 years from the present. Check its units.")
        whole.flags.writeable = part.flags.writeable = False
        vars(self).update(tai_seconds=whole, fraction=part, scale=scale_name(scale))

    @staticmethod
    def parse(text: Any, scale: str | None = None) -> "Epoch":
        """Read "2024-02-18T21:59:42.5 UTC" or "2024-049T21:59:42.5Z", or a list of such texts.

        It also takes a `datetime`, a `datetime64`, the times of pandas and astropy, and arrays of those.
        `scale` serves for whatever names none; without it, a date with no time zone is in UTC.
        An `Epoch` is returned as it is.
        """
        if isinstance(text, Epoch):
            return text
        scale = None if scale is None else scale_name(scale)
        if is_date(text):
            return _from_object(text, scale)
        if isinstance(text, str) or not np.iterable(text):
            fields, scale = dates.split_text(text, scale)  # type: ignore[arg-type]
            return _from_fields(np.array(fields), scale)
        split = [dates.split_text(item, scale) for item in text]
        scales = {name for _, name in split} or {scale or "TAI"}
        if len(scales) > 1:
            return Epoch.concatenate([_from_fields(np.array(fields), name) for fields, name in split])
        return _from_fields(np.array([fields for fields, _ in split]).reshape(-1, 6).T, scales.pop())

    @staticmethod
    def from_calendar(
        year: ArrayLike,
        month: ArrayLike,
        day: ArrayLike,
        hour: ArrayLike,
        minute: ArrayLike,
        second: ArrayLike,
        scale: str,
    ) -> "Epoch":
        """A Gregorian date and time. `second` reaches 60 only inside a leap second of UTC."""
        given = *in_unit((year, month, day, hour, minute), "", "a calendar's field"), in_unit(second, "s")
        fields = (np.asarray(x, dtype=float) for x in given)
        return _from_fields(np.array(np.broadcast_arrays(*fields)), scale_name(scale))

    @staticmethod
    def from_mjd(day: ArrayLike, seconds_of_day: ArrayLike, scale: str) -> "Epoch":
        """`seconds_of_day` elapsed after a modified Julian `day`, whose fraction counts 86400 s a day."""
        whole, part = _carry(_doubles(day, "modified Julian date", "day"), np.zeros(()))
        return _from_day(whole, _doubles(seconds_of_day, "time of day"), part * DAY, scale_name(scale))

    @staticmethod
    def from_julian(jd1: ArrayLike, jd2: ArrayLike, scale: str) -> "Epoch":
        """The Julian date `jd1 + jd2`. As in SOFA, a UTC day with a leap second still has length 1."""
        scale = scale_name(scale)
        whole, part = _carry(_doubles(jd1, "Julian date", "day"), _doubles(jd2, "Julian date", "day"))
        day, part = _carry(whole - (MJD_ZERO + 0.5), part + 0.5)
        return _from_day(day, part * day_length(day, scale), np.zeros(()), scale)

    @staticmethod
    def concatenate(epochs: Sequence["Epoch"]) -> "Epoch":
        """Scalars and arrays joined into one array, which prints in the scale of the first."""
        if len(epochs) == 0:
            return Epoch(np.zeros(0))
        whole, part = np.hstack([e.tai_seconds for e in epochs]), np.hstack([e.fraction for e in epochs])
        return Epoch(whole, part, epochs[0].scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tai_seconds.shape

    def __len__(self) -> int:
        return len(self.tai_seconds)

    def __bool__(self) -> bool:
        return self.tai_seconds.size > 0

    def __getitem__(self, index: Any) -> "Epoch":
        return Epoch(self.tai_seconds[index], self.fraction[index], self.scale)

    def __iter__(self) -> Iterator["Epoch"]:
        return (self[i] for i in range(len(self)))

    def ravel(self) -> "Epoch":
        """The same instants as an array; a scalar gives an array of one."""
        return self if self.shape else self[None]

    def in_scale(self, scale: str) -> "Epoch":
        """The same instants, printing in `scale`."""
        return Epoch(self.tai_seconds, self.fraction, scale)

    @property
    def __jax_array__(self) -> None:
        """JAX looks for this in whatever is handed to it."""
        raise InputError(_NOT_TRACED)

    def __add__(self, seconds: ArrayLike) -> "Epoch":
        whole, part = _carry(_doubles(seconds, "time offset"), self.fraction)
        return Epoch(self.tai_seconds + whole, part, self.scale)

    __radd__ = __add__

    @overload
    def __sub__(self, other: "Epoch") -> Any: ...
    @overload
    def __sub__(self, other: ArrayLike) -> "Epoch": ...
    def __sub__(self, other: Any) -> Any:
        if is_date(other):
            other = Epoch.parse(other)
            return (self.tai_seconds - other.tai_seconds) + (self.fraction - other.fraction)
        return self + -_doubles(other, "time offset")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Epoch) and self.shape == other.shape and not np.any(self - other)

    def __hash__(self) -> int:
        return hash((self.tai_seconds.tobytes(), self.fraction.tobytes()))

    def __lt__(self, other: "Epoch") -> Any:
        return self - other < 0

    def __le__(self, other: "Epoch") -> Any:
        return self - other <= 0

    def seconds_since(self, other: "Epoch", scale: str = "TT") -> Any:
        """Seconds from `other`, counted in TDB or (for any other `scale`) in SI seconds on the geoid."""
        other = Epoch.parse(other)
        if scale_name(scale) != "TDB":
            return self - other
        return (self - other) + (self._tdb_minus_tt() - other._tdb_minus_tt())

    def shifted(self, seconds: ArrayLike, scale: str = "TT") -> "Epoch":
        """The inverse of `seconds_since`."""
        moved = self + seconds
        if scale_name(scale) != "TDB":
            return moved
        return moved + (self._tdb_minus_tt() - moved._tdb_minus_tt())

    def mjd(self, scale: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The whole modified Julian day and the seconds of that day."""
        day, whole, part = self._reading(scale_name(scale or self.scale))
        return day, whole + part

    def julian(self, scale: str) -> tuple[np.ndarray, np.ndarray]:
        """The Julian date of the last midnight, and the fraction of the day since."""
        day, seconds = self.mjd(scale)
        return day + MJD_ZERO, seconds / day_length(day, scale_name(scale))

    def calendar(self, scale: str | None = None) -> tuple[Any, ...]:
        """Year, month, day, hour and minute (integers) and second."""
        day, whole, part = self._reading(scale_name(scale or self.scale))
        hour, minute, second = _clock(whole)
        return *dates.year_month_day(day), hour, minute, second + part

    def iso(self, scale: str | None = None, digits: int = 6) -> Any:
        """Text like "2024-02-18T21:59:42.000000", without the scale's name; for an array, a list."""
        scale = scale_name(scale or self.scale)
        day, whole, part = self.ravel()._reading(scale)
        carried, ticks = np.divmod(np.round(part * 10**digits).astype(np.int64), 10**digits)
        whole = whole + carried
        next_day = whole + ticks / 10**digits >= day_length(day, scale)
        hour, minute, second = (x.tolist() for x in _clock(np.where(next_day, 0, whole)))
        decimals = [f".{t:0{digits}d}" if digits else "" for t in np.where(next_day, 0, ticks).tolist()]
        rows = zip(dates.date_text(day + next_day), hour, minute, second, decimals, strict=True)
        texts = [f"{date}T{h:02d}:{m:02d}:{s:02d}{tail}" for date, h, m, s, tail in rows]
        return texts if self.shape else texts[0]

    def __str__(self) -> str:
        if not self.shape:
            return f"{self.iso()} {self.scale}"
        return f"{len(self)} epochs" + (f" from {self[0]} to {self[-1]}" if self else "")

    def __repr__(self) -> str:
        return f"Epoch({self})"

    def _tdb_minus_tt(self) -> np.ndarray:
        return tdb_minus_tt(self.tai_seconds + (self.fraction + AHEAD_OF_TAI["TT"]))

    def _reading(self, scale: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modified Julian day, and whole and fractional seconds of it, on the clock of `scale`."""
        if scale == "UTC":
            # Before 1960 the clock may be ahead of TAI, by under a minute.
            day = (self.tai_seconds + 60 - midnight(np.zeros(()))) // DAY
            day = day - ((self.tai_seconds - midnight(day) - tai_minus_utc(day)[0]) + self.fraction < 0)
            offset, drift = tai_minus_utc(day)
            elapsed = self.tai_seconds - midnight(day) - offset
            return day, *_carry(elapsed / (1 + drift), self.fraction / (1 + drift))
        ahead = AHEAD_OF_TAI[scale] + (self._tdb_minus_tt() if scale == "TDB" else 0.0)
        seconds, part = _carry(np.asarray(ahead), self.fraction)
        # Undo the rounding of 32.184, which would show an exact midnight of TT on the day before.
        seconds, part = _carry(self.tai_seconds + seconds, np.round(part, 13))
        day, whole = np.divmod(seconds - midnight(np.zeros(())), DAY)
        return day, whole, part


def as_seconds(times: Any, since: Callable[[Epoch], Any], name: str = "a time") -> Any:
    """Numbers, durations or epochs of any type, as seconds. `since` counts those to an `Epoch`."""
    if isinstance(times, tuple):  # such as a span, whose ends may differ in type
        return tuple(as_seconds(time, since, name) for time in times)
    first = times[0] if isinstance(times, list) and times else times
    if getattr(getattr(first, "dtype", None), "kind", None) in ("U", "O"):
        first = next(np.asarray(first).flat, None)
    return (
        since(Epoch.parse(times)) if isinstance(first, str) or is_date(times) else in_unit(times, "s", name)
    )


def _from_object(date: Any, scale: str | None) -> Epoch:
    """From anything that `is_date`."""
    if hasattr(type(date), "jd1"):
        if date.scale not in ("utc", "tai", "tt", "tdb", "tcg", "tcb") or np.any(date.mask):
            raise InputError(f"cannot use a masked time, or one in {date.scale}. Give it in UTC or TT.")
        date = date.tt if date.scale == "tcg" else date.tdb if date.scale == "tcb" else date
        return Epoch.from_julian(date.jd1, date.jd2, date.scale)
    if isinstance(date, datetime.date):
        if date != date:
            raise InputError("a date is missing (NaT).")
        if offset := getattr(date, "tzinfo", None) and date.utcoffset() is not None:  # type: ignore[attr-defined]
            date = date.astimezone(datetime.UTC).replace(tzinfo=None)  # type: ignore[attr-defined]
        return Epoch.parse(date.isoformat(), "UTC" if offset else scale or "UTC")
    array = date if isinstance(date, list | tuple) else np.asarray(date)
    if not isinstance(array, np.ndarray) or array.dtype.kind == "O":
        if any(isinstance(item, list | tuple | np.ndarray) for item in array):
            raise InputError("epochs must be one value or a 1-D array.")
        return Epoch.concatenate([Epoch.parse(item, scale) for item in array])
    if np.isnat(array).any():
        raise InputError("a date is missing (NaT).")
    days = array.astype("datetime64[D]")
    whole = (array - days).astype("timedelta64[s]")
    seconds, part = (span / np.timedelta64(1, "s") for span in (whole, array - days - whole))
    return _from_day(dates.day_numbers(days), seconds, part, scale or "UTC")


def _doubles(value: ArrayLike, what: str, unit: str = "s") -> np.ndarray:
    try:
        array = np.asarray(in_unit(value, unit, f"the {what}"))
    except TypeError as error:
        raise InputError(_NOT_TRACED) if "traced array" in str(error) else error from None
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        raise InputError(
            f"the {what} is in single precision ({array.dtype}), which is too coarse: a Julian date "
            "resolves only 6 hours. Make it as float64 from the start, or give the epoch as text."
        )
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"the {what} must be made of finite numbers, but is {value!r}.")
    return array.astype(float)


def _carry(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`first + second` as a whole number and a part in [0, 1)."""
    part = (first - np.floor(first)) + (second - np.floor(second))
    return np.asarray(np.floor(first) + np.floor(second) + np.floor(part)), np.asarray(part - np.floor(part))


def _clock(seconds_of_day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    seconds = seconds_of_day.astype(np.int64)
    minutes = np.minimum(seconds // 60, 1439)
    return minutes // 60, minutes % 60, seconds - 60 * minutes


def _from_fields(fields: np.ndarray, scale: str) -> Epoch:
    day, (hour, minute, second) = dates.modified_julian_day(*fields[:3]), fields[3:]
    before = 3600 * hour + 60 * minute
    last_minute = before == DAY - 60
    valid = (hour >= 0) & (hour < 24) & (minute >= 0) & (minute < 60) & (second >= 0)
    valid &= second < np.where(last_minute, day_length(day, scale) - before, 60)
    if not valid.all():
        date, h, m, s = (np.asarray(x)[~valid][0] for x in (day, hour, minute, second))
        hint = " Second 60 exists only in a leap second of UTC." if 60 <= s < 61 else ""
        raise InputError(f"{dates.date_text(date)} has no time {h:02g}:{m:02g}:{s:02g} {scale}.{hint}")
    return _from_day(day, before, second, scale)


def _from_day(day: np.ndarray, seconds: np.ndarray, more_seconds: np.ndarray, scale: str) -> Epoch:
    whole, part = _carry(seconds, more_seconds)
    epoch = Epoch(midnight(day) + whole, part, scale)
    if scale == "UTC":
        if np.any(day < FIRST_UTC_DAY):
            message = (
                "UTC did not exist before 1960, so earlier times are taken as UT, with a model of TT - UT."
            )
            warnings.warn(Note(message, "time-scale"), JaxorbWarning, stacklevel=3)
        offset, drift = tai_minus_utc(day)
        return epoch + (offset + drift * (whole + part))
    epoch = epoch - AHEAD_OF_TAI[scale]
    if scale == "TDB":
        return epoch - (epoch - epoch._tdb_minus_tt())._tdb_minus_tt()
    return epoch
