"""Solar flux and geomagnetic indices, by UTC day."""

import dataclasses
import functools
import io
import warnings
import zipfile
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxorb._tools.units import takes
from jaxorb.environment import data_folder
from jaxorb.environment.celestrak import DAILY, MONTHLY, OBSERVED, read_rows
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, JaxorbWarning, Note
from jaxorb.files.text import read_text

FILE_NAME = "space_weather.npz"
_SHIPPED = Path(__file__).parents[1] / "data" / FILE_NAME
_MJD_ZERO = np.datetime64("1858-11-17")
# Monthly predictions give no Ap. This is its mean from 1957 to 2026.
_MEAN_AP = 13.0
# A reading above this caught a radio burst, and says nothing of the day's ultraviolet.
_HIGHEST_FLUX = 400.0
_UPDATE = "Run `jaxorb data update`, or give a newer CelesTrak space-weather file."


class Indices(NamedTuple):
    """The inputs of NRLMSISE-00 (Picone et al. 2002), each with the epochs on its first axis."""

    f107: np.ndarray  # observed flux of the day before, in solar flux units
    f107a: np.ndarray  # its 81-day mean, centred on the day
    # (n, 7): daily Ap; 3-hourly ap now and 3, 6 and 9 h ago; its means 12 to 33 h and 36 to 57 h ago
    ap: np.ndarray


class Coverage(NamedTuple):
    """The UTC dates on which a table starts and on which each of its parts ends."""

    first: str
    observed: str
    daily_predicted: str
    last: str

    def __str__(self) -> str:
        return "observed from {} to {}, predicted by the day to {} and by the month to {}".format(*self)


@dataclasses.dataclass(frozen=True, eq=False)
class SpaceWeather:
    """F10.7 and Ap: observed, then predicted by the day, then predicted by the month."""

    source: str
    first_day: int | None  # MJD of the first row; None if one row holds for all time
    # A row a day: observed F10.7, its centred 81-day mean, daily Ap, and eight 3-hourly ap.
    rows: np.ndarray = dataclasses.field(repr=False)
    parts: np.ndarray = dataclasses.field(repr=False)  # OBSERVED, DAILY or MONTHLY for each row

    @staticmethod
    def default() -> "SpaceWeather":
        """The shipped table, or the one from `jaxorb data update` if its observations are no older."""
        shipped, path = _shipped(), data_folder() / FILE_NAME
        if not path.exists():
            return shipped
        try:
            updated = SpaceWeather._load(path, str(path))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            message = f"{path} is damaged, so the shipped space weather is used. Run `jaxorb data update`."
            warnings.warn(Note(message, "space-weather"), JaxorbWarning, stacklevel=2)
            return shipped
        return updated if updated._last_day(OBSERVED) >= shipped._last_day(OBSERVED) else shipped

    @staticmethod
    def read(path: str | PathLike[str]) -> "SpaceWeather":
        """A CelesTrak space-weather file, as text (`SW-All.txt`) or CSV."""
        return SpaceWeather.parse(read_text(path), str(path))

    @staticmethod
    def parse(text: str, source: str) -> "SpaceWeather":
        """As `read`, from the file's text."""
        days, parts, rows = read_rows(text, source)
        every_day = np.arange(days[0], days[-1] + 1)
        rows[np.isnan(rows)] = _MEAN_AP
        filled = np.column_stack([np.interp(every_day, days, column) for column in rows.T])
        return SpaceWeather(source, int(days[0]), filled, parts[np.searchsorted(days, every_day)])

    @staticmethod
    @takes(f107="1e4 Jy", f107a="1e4 Jy", ap="")
    def constant(f107: float, f107a: float, ap: float) -> "SpaceWeather":
        """The same indices at all times."""
        if not (50 <= f107 <= _HIGHEST_FLUX and 50 <= f107a <= _HIGHEST_FLUX and 0 <= ap <= 400):
            raise InputError(
                f"F10.7 = {f107}, its mean = {f107a} and Ap = {ap} are not all possible. Give the fluxes "
                f"in solar flux units (50 to {_HIGHEST_FLUX:.0f}) and Ap from 0 to 400."
            )
        source = f"constant F10.7 = {f107:g}, mean {f107a:g}, Ap = {ap:g}"
        return SpaceWeather(source, None, np.array([[f107, f107a] + [ap] * 9], float), np.array([OBSERVED]))

    @property
    def coverage(self) -> Coverage | None:
        """None for constant indices."""
        if self.first_day is None:
            return None
        days = (self.first_day, *(self._last_day(part) for part in (OBSERVED, DAILY, MONTHLY)))
        return Coverage(*(_date(day) for day in days))

    @takes(epochs=Epoch.parse)
    def at(self, epochs: Epoch) -> Indices:
        """The indices as published: those of the day and the 3-hour interval that hold each epoch."""
        days = utc_days(epochs)
        self.check(days.min(), days.max())
        return self.stepwise(days)

    def stepwise(self, days: np.ndarray) -> Indices:
        """As `at`, for UTC MJDs `days`. The end rows are held, so `check` the span first."""
        # The nudge, 9 microseconds, keeps rounding from putting 12:00:00 in the interval before.
        days = days + 1e-10
        return self._indices(np.floor(days) + 0.5, (np.floor(days * 8) + 0.5) / 8)

    def interpolated(self, days: np.ndarray) -> Indices:
        """As `stepwise`, but linear between the middles of the days and of the 3-hour intervals."""
        return self._indices(days, days)

    def check(self, first: float, last: float) -> None:
        """Refuse a span of UTC MJDs that the table does not cover; warn if it rests on assumptions."""
        if self.first_day is None:
            return
        observed, end = self._last_day(OBSERVED), self._last_day(MONTHLY)
        if first < self.first_day + 1 or last > end + 1:
            remedy = _UPDATE if last > end + 1 else "Give a file that starts a day or more before the arc."
            raise InputError(
                f"drag needs space weather from {_date(first - 1)} to {_date(last)}, but {self.source} "
                f"covers {_date(self.first_day)} to {_date(end)}. {remedy} Constant indices also serve."
            )
        if last > observed + 1:
            kind, cost = "daily predictions", "tens of per cent"
            if last > self._last_day(DAILY) + 1:
                kind = f"monthly predictions (Ap = {_MEAN_AP:g} where they give none)"
                cost = "a factor of two"
            message = (
                f"Space weather is observed only to {_date(observed)}; later days use {kind}. Density can "
                f"be off by {cost}, and more in a storm; a fitted Cd absorbs the mean error. {_UPDATE}"
            )
            warnings.warn(Note(message, "space-weather"), JaxorbWarning, stacklevel=3)
        start = int(first) - 1 - self.first_day
        bursts = np.flatnonzero(self.rows[start : int(last) - self.first_day + 1, 0] > _HIGHEST_FLUX)
        if len(bursts):
            dates = ", ".join(_date(self.first_day + start + int(row)) for row in bursts)
            message = f"F10.7 on {dates} was measured during a radio burst; its 81-day mean is used instead."
            warnings.warn(Note(message, "space-weather"), JaxorbWarning, stacklevel=3)

    def updated_with(self, fresh: "SpaceWeather") -> "SpaceWeather":
        """`fresh`, with this table's earlier and later days. Refused if it is older or leaves a gap."""
        assert self.first_day is not None and fresh.first_day is not None
        ours, theirs = self._last_day(OBSERVED), fresh._last_day(OBSERVED)
        if theirs < ours:
            cause = f"its observations end on {_date(theirs)}, before those in use ({_date(ours)})."
            raise InputError(cause, fresh.source)
        if fresh.first_day > ours + 1:
            cause = f"it starts on {_date(fresh.first_day)}, which leaves a gap after {_date(ours)}."
            raise InputError(cause, fresh.source)
        kept = max(fresh.first_day - self.first_day, 0)
        later = self.rows[fresh.first_day + len(fresh.rows) - self.first_day :]
        rows = np.vstack([self.rows[:kept], fresh.rows, later])
        parts = np.r_[self.parts[:kept], fresh.parts, np.full(len(later), MONTHLY)]
        return SpaceWeather(fresh.source, fresh.first_day - kept, rows, parts)

    def to_bytes(self) -> bytes:
        """The compact form that `default` loads, in tenths of a unit as published."""
        assert self.first_day is not None
        buffer = io.BytesIO()
        tenths = np.ascontiguousarray(np.round(self.rows.T * 10), dtype=np.int16)
        np.savez_compressed(buffer, first_day=self.first_day, tenths=tenths, parts=self.parts.astype(np.int8))
        return buffer.getvalue()

    @staticmethod
    def _load(path: Path, source: str) -> "SpaceWeather":
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
            return SpaceWeather(source, int(stored["first_day"]), stored["tenths"].T / 10, stored["parts"])

    def _last_day(self, part: int) -> int:
        return (self.first_day or 0) + int(np.count_nonzero(self.parts <= part)) - 1

    def _indices(self, daily_at: np.ndarray, three_hourly_at: np.ndarray) -> Indices:
        def read(series: np.ndarray, days: np.ndarray) -> np.ndarray:
            """Linear between the middles of the intervals. `series` is (day,) or (day, part of the day)."""
            last, per_day = series.size - 1, series[0].size
            place = np.clip((days - (self.first_day or 0)) * per_day - 0.5, 0, last)
            index = place.astype(int)
            before, after = series.flat[index], series.flat[np.minimum(index + 1, last)]
            return before + (after - before) * (place - index)

        measured, mean_flux, daily_ap = self.rows[:, 0], self.rows[:, 1], self.rows[:, 2]
        flux = np.where(measured > _HIGHEST_FLUX, mean_flux, measured)
        past = read(self.rows[:, 3:], three_hourly_at[:, None] - np.arange(20) / 8)
        ap = [read(daily_ap, daily_at), past[:, :4], past[:, 4:12].mean(axis=1), past[:, 12:].mean(axis=1)]
        return Indices(read(flux, daily_at - 1), read(mean_flux, daily_at), np.column_stack(ap))


@functools.cache
def _shipped() -> SpaceWeather:
    """Unpacked once, and read-only since every caller shares it."""
    weather = SpaceWeather._load(_SHIPPED, "the shipped space weather")
    weather.rows.flags.writeable = weather.parts.flags.writeable = False
    return weather


def utc_days(epochs: Epoch) -> np.ndarray:
    """Modified Julian dates in UTC, of shape (n,)."""
    whole, fraction = epochs.julian("UTC")
    return np.atleast_1d((whole - 2400000.5) + fraction)


def _date(day: float) -> str:
    return str(_MJD_ZERO + np.timedelta64(int(np.floor(day)), "D"))
