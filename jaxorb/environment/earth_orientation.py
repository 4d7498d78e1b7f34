"""The measured part of the Earth's orientation: polar motion, UT1 and the celestial pole offsets."""

import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import astropy_iers_data
import numpy as np
from numpy.typing import ArrayLike

from jaxorb._tools.units import takes
from jaxorb.environment import data_folder, eop_files
from jaxorb.environment.dates import date_text
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.interpolation import lagrange_weights
from jaxorb.environment.tidal_series import doodson_arguments, subdaily_orientation
from jaxorb.environment.time_scales import DAY, day_length, tai_minus_utc
from jaxorb.errors import InputError, JaxorbWarning, Note, unknown_name
from jaxorb.files.text import FilePath, read_text

#: The name under which `jaxorb data update` keeps a fresher table in the data folder.
FILE_NAME = "finals2000A.all"
POLICIES = ("hold", "refuse")
_MARGIN = 0.01  # days past either end that still count as inside, for rates taken by differences
_LONGEST_GAP = 10.0  # days
_UPDATE = "Run `jaxorb data update`, or give a newer Earth-orientation file."


class Orientation(NamedTuple):
    """Radians and seconds, each of the shape of the epochs."""

    xp: np.ndarray
    yp: np.ndarray
    ut1_minus_tai: np.ndarray
    dx: np.ndarray
    dy: np.ndarray


@dataclass(frozen=True, eq=False)
class EarthOrientation:
    """Daily values, interpolated with cubics.

    Outside the table, `outside="hold"` keeps the nearest row and warns, and `"refuse"` raises.
    `subdaily` adds the diurnal and semidiurnal terms, which daily values leave out (up to 5 cm).
    """

    name: str
    days: np.ndarray  # UTC MJD
    values: np.ndarray  # (day, field of Orientation)
    last_measured: float  # later days are predictions
    outside: str = "hold"
    subdaily: bool = False

    def __post_init__(self) -> None:
        if self.outside not in POLICIES:
            raise InputError(
                unknown_name("policy outside the Earth-orientation table", self.outside, POLICIES)
            )

    @staticmethod
    def default(outside: str = "hold", subdaily: bool = True) -> "EarthOrientation":
        """The IERS series from 1962: that of astropy-iers-data, or a fresher one in the data folder."""
        path = data_folder() / FILE_NAME
        table = _freshest(path, path.stat().st_mtime_ns) if path.is_file() else _installed()
        return replace(table, outside=outside, subdaily=subdaily)

    @staticmethod
    def read(path: FilePath, outside: str = "hold", subdaily: bool = True) -> "EarthOrientation":
        """An IERS finals2000A or C04 file, or CelesTrak's EOP-All as text or CSV."""
        return replace(_parse(read_text(path), str(path)), outside=outside, subdaily=subdaily)

    @staticmethod
    @takes(rows=("day", "rad", "rad", "s", "s", "rad", "rad", "s"))
    def from_rows(rows: ArrayLike, outside: str = "hold", subdaily: bool = False) -> "EarthOrientation":
        """Rows of UTC MJD, xp, yp, UT1 - UTC, LOD (not used), dX, dY and TAI - UTC, in rad and s."""
        table = np.asarray(rows, dtype=float)
        if table.ndim != 2 or table.shape[1] != 8 or len(table) < 2 or not np.isfinite(table).all():
            raise InputError(
                "Earth orientation needs two or more rows of eight finite numbers: "
                "MJD, xp, yp, UT1 - UTC, LOD, dX, dY, TAI - UTC."
            )
        if np.abs(table[:, [1, 2, 5, 6]]).max() > 1e-4:
            raise InputError("the pole's coordinates and offsets must be in radians, not arcseconds.")
        built = _build("the given rows", table[:, [0, 1, 2, 3, 5, 6]], table[:, 7], table[:, 0].max())
        return replace(built, outside=outside, subdaily=subdaily)

    @staticmethod
    @takes(
        epoch=Epoch.parse,
        xp="rad",
        yp="rad",
        ut1_minus_utc="s",
        lod="s",
        dx="rad",
        dy="rad",
        tai_minus_utc="s",
    )
    def from_values(
        epoch: Epoch,
        *,
        xp: float = 0.0,
        yp: float = 0.0,
        ut1_minus_utc: float = 0.0,
        lod: float = 0.0,
        dx: float = 0.0,
        dy: float = 0.0,
        tai_minus_utc: float | None = None,
    ) -> "EarthOrientation":
        """The values at one `epoch`, kept for a year either side; UT1 runs slow by `lod` seconds a day."""
        day = float(_utc_days(epoch))
        leap = float(_leap_offsets(np.array(day))) if tai_minus_utc is None else tai_minus_utc
        steps = np.arange(-365.0, 366.0, 5.0)
        return EarthOrientation.from_rows(
            [[day + step, xp, yp, ut1_minus_utc - lod * step, lod, dx, dy, leap] for step in steps]
        )

    @property
    def coverage(self) -> str:
        """The dates covered, in words."""
        first, measured, last = date_text([self.days[0], self.last_measured, self.days[-1]])
        return f"measured from {first} to {measured}" + (f", predicted to {last}" if last != measured else "")

    @takes(epochs=Epoch.parse)
    def at(self, epochs: Epoch) -> Orientation:
        """The parameters at `epochs`."""
        day = _utc_days(epochs.ravel())
        self._check(day)
        day = np.clip(day, self.days[0] - _MARGIN, self.days[-1] + _MARGIN)
        count = min(4, len(self.days))
        first = np.clip(np.searchsorted(self.days, day, side="right") - 2, 0, len(self.days) - count)
        rows = first + np.arange(count)[:, None]
        values = np.einsum("kn,knf->nf", lagrange_weights(day, self.days[rows]), self.values[rows])
        if self.subdaily:
            values[:, :3] += subdaily_orientation(doodson_arguments(epochs.ravel(), values[:, 2]))
        return Orientation(*values.T.reshape(5, *epochs.shape))

    def _check(self, day: np.ndarray) -> None:
        # The texts do not depend on the epochs, so that a run shows each once.
        early, late = np.any(day < self.days[0] - _MARGIN), np.any(day > self.days[-1] + _MARGIN)
        if early or late:
            cause = (
                f"an epoch lies {'after' if late else 'before'} the Earth orientation of {self.name} "
                f"({self.coverage})."
            )
            remedy = _UPDATE if late else "Give an Earth-orientation file that starts earlier."
            if self.outside == "refuse":
                raise InputError(f"{cause} {remedy}")
            cost = "can misplace the Earth's surface by 1 m for each day outside"
            warnings.warn(
                Note(f"{cause} The nearest values are held, which {cost}. {remedy}", "earth-orientation"),
                JaxorbWarning,
                1,
            )
        elif np.any(day > self.last_measured + 1):
            # IERS Bulletin A puts the error of predicted UT1 at 0.25 ms times days^0.75.
            warnings.warn(
                Note(
                    f"Earth orientation after {date_text(self.last_measured)} is predicted, not measured. "
                    "That misplaces the Earth's surface by about 0.6 m after 10 days, 1.5 m after a month "
                    f"and 10 m after a year. {_UPDATE}",
                    "earth-orientation",
                ),
                JaxorbWarning,
                1,
            )


def _utc_days(epochs: Epoch) -> np.ndarray:
    day, seconds = epochs.mjd("UTC")
    return day + seconds / day_length(day, "UTC")


def _leap_offsets(days: np.ndarray) -> np.ndarray:
    offset, drift = tai_minus_utc(np.floor(days))
    return offset + drift * (days % 1) * DAY


def _build(source: str, rows: np.ndarray, leap: np.ndarray, last_measured: float) -> EarthOrientation:
    # UT1 - TAI has no leaps, so it can be interpolated.
    values = rows[:, 1:] - np.outer(leap, [0, 0, 1, 0, 0])
    days, first, which = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if (differs := (values != values[first][which]).any(axis=1)).any():
        raise InputError(
            f"{date_text(rows[differs.argmax(), 0])} appears twice, with different values.", source
        )
    values, steps = values[first], np.diff(days)
    if len(days) < 2:
        raise InputError("found fewer than two days of Earth orientation.", source)
    if (gaps := steps > _LONGEST_GAP).any():
        raise InputError(f"days are missing after {date_text(days[gaps.argmax()])}.", source)
    if (jumps := np.abs(np.diff(values[:, 2])) > 0.5).any():
        raise InputError(
            f"UT1 jumps after {date_text(days[jumps.argmax()])}. Either a value is wrong, or there is a "
            "leap second that jaxorb does not know: upgrade astropy-iers-data.",
            source,
        )
    days.flags.writeable = values.flags.writeable = False
    return EarthOrientation(Path(source).name, days, values, float(last_measured))


def _parse(text: str, source: str) -> EarthOrientation:
    rows, last_measured = eop_files.read_rows(text, source)
    return _build(source, rows, _leap_offsets(rows[:, 0]), last_measured)


def _joined(earlier: EarthOrientation, later: EarthOrientation) -> EarthOrientation:
    before = earlier.days < later.days[0]
    days, values = np.r_[earlier.days[before], later.days], np.vstack([earlier.values[before], later.values])
    return replace(later, days=days, values=values)


@lru_cache(maxsize=1)
def _installed() -> EarthOrientation:
    # The rapid series starts in 1973; the first rows of C04 reach back to 1962.
    with open(astropy_iers_data.IERS_B_FILE, encoding="latin-1") as stream:
        early = _parse("".join(islice(stream, 4050)), astropy_iers_data.IERS_B_FILE)
    text = Path(astropy_iers_data.IERS_A_FILE).read_text(encoding="latin-1")
    return _joined(early, _parse(text, astropy_iers_data.IERS_A_FILE))


@lru_cache(maxsize=1)
def _freshest(path: Path, modified: int) -> EarthOrientation:
    """`modified` only keys the cache."""
    installed = _installed()
    try:
        fetched = _parse(read_text(path), str(path))
    except InputError as error:
        warnings.warn(
            Note(f"{error} The installed table is used instead. {_UPDATE}", "earth-orientation"),
            JaxorbWarning,
            3,
        )
        return installed
    if fetched.last_measured < installed.last_measured:
        return installed
    return _joined(installed, fetched) if fetched.days[0] <= installed.days[-1] + _LONGEST_GAP else fetched
