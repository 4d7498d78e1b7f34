"""What the readers of minor-planet astrometry share: from their rows to tracks."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.designations import PERMANENT
from fitting.formats.limits import MAX_SEGMENTS, check
from fitting.formats.records import Exposures, Track
from fitting.formats.source import Source
from fitting.formats.table_times import order_of_dates, standard_epoch
from jaxorb.environment.dates import day_number, split_text
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import from_geodetic
from jaxorb.environment.time_scales import FIRST_UTC_DAY
from jaxorb.errors import InputError, JaxorbWarning

_MOST_TRACKS = 10 * MAX_SEGMENTS  # a survey's objects are each seen from tens of observatories
_FASTEST = 1e-3  # of light: no echo is shifted by more


class Observer(NamedTuple):
    """Where a spacecraft or a roving observer was, in m."""

    frame: str  # GCRF or ITRF
    center: str
    position: tuple[float, ...]


class Row(NamedTuple):
    """One measurement, in the units of `Track` and `Exposures`."""

    line: int
    names: tuple[str, ...]  # the best first
    station: str
    day: float  # the modified Julian day, in UTC
    seconds: float
    kind: str
    values: tuple[float, ...]
    sigmas: tuple[float, ...] = (0.0, 0.0)
    correlation: float = 0.0
    time_sigma: float = 0.0
    rounding: tuple[float, float, float] = (0.0, 0.0, 0.0)
    mode: str = ""
    catalogue: str = ""
    program: str = ""
    observer: Observer | None = None
    transmitter: str | None = None
    carrier: float | None = None


class Rows:
    """Collects a file's rows, and the lines that it leaves out with their reasons."""

    def __init__(self, source: Source):
        self.source = source
        self.rows: list[Row] = []
        self.skipped: dict[str, list[int]] = defaultdict(list)

    def skip(self, line: int, reason: str) -> None:
        self.skipped[reason].append(line)

    def add(self, row: Row) -> None:
        if row.kind == "astrometry":
            if not (0 <= row.values[0] <= 2 * math.pi and abs(row.values[1]) <= math.pi / 2):
                raise InputError("the right ascension or the declination is out of range.")
            if not abs(row.correlation) < 1:
                raise InputError(f"a correlation lies between -1 and 1, and {row.correlation:g} does not.")
        elif row.kind == "delay" and row.values[0] <= 0:
            raise InputError("a radar delay must be positive.")
        elif row.kind == "doppler" and not abs(row.values[0]) < _FASTEST * (row.carrier or 0.0):
            raise InputError("a Doppler shift needs the transmitter's frequency in MHz, and is far below it.")
        if min(*row.sigmas, row.time_sigma) < 0:
            raise InputError("an uncertainty is negative.")
        self.rows.append(row)

    def add_echo(self, row: Row, of_centre: bool) -> None:
        if row.kind == "delay" and not of_centre:
            self.skip(row.line, "radar delays to the surface, and not to the centre of mass,")
        else:
            transmitter = None if row.transmitter == row.station else row.transmitter
            self.add(row._replace(transmitter=transmitter))

    def finish(self, simulated: bool = False) -> None:
        """Add a track for each object, observatory and kind to the contents."""
        source, names = self.source, self._names()
        groups: dict[tuple[Any, ...], dict[tuple[Any, ...], Row]] = defaultdict(dict)
        for row in sorted(self.rows, key=lambda row: (row.day, row.seconds)):
            place = row.observer and row.observer[:2]
            group = groups[names[row.names], row.station, row.kind, row.transmitter, row.carrier, place]
            if group.setdefault((row.day, row.seconds, row.values, row.observer), row) is not row:
                self.skip(row.line, "repeats of earlier observations")
        check(source, len(groups), _MOST_TRACKS, "pairs of an object and an observatory")
        for reason, lines in self.skipped.items():
            source.warn(f"{reason} are left out: {len(lines)}, the first on line {min(lines)}.", "left-out")
        rows = [row for group in groups.values() for row in group.values()]
        with warnings.catch_warnings(action="ignore", category=JaxorbWarning):
            epochs = Epoch.from_mjd([row.day for row in rows], [row.seconds for row in rows], "UTC")
        if any(row.day < FIRST_UTC_DAY for row in rows):
            source.contents.facts["before 1960"] = "times are taken as UT"
        end = 0
        for (name, *_), group in groups.items():
            start, end = end, end + len(group)
            source.contents.tracks.append(_track(name, rows[start:end], epochs[start:end], simulated))

    def _names(self) -> dict[tuple[str, ...], str]:
        """The object of each row's names. A row that lacks a number takes it from others that give both."""
        given = dict.fromkeys(row.names for row in self.rows)
        numbers: dict[str, set[str]] = defaultdict(set)
        for names in given:
            if len(names) > 1 and PERMANENT.fullmatch(names[0]):
                for other in names[1:]:
                    numbers[other].add(names[0])
        known = {other: min(own) for other, own in numbers.items() if len(own) == 1}
        for other, number in known.items():
            self.source.alias(number, other)
        return {
            names: known.get(names[0], names[0]) if names else self.source.object_name() for names in given
        }


def is_remark(line: str, digits: int) -> bool:
    """Whether a line is words, and no damaged record, which has at least so many `digits`."""
    return len(re.findall(r"\d", line)) < max(digits, len(re.findall(r"[^\W\d]", line)))


def date_order_of(source: Source) -> str | None:
    """Of the times that a spreadsheet has saved with the year last."""
    return order_of_dates(source, re.findall(r"\b\d\d?[-/.]\d\d?[-/.]\d{4}(?=.\d\d?:)", source.text))


def day_and_seconds(text: str, date_order: str | None = None) -> tuple[float, float]:
    """In UTC, of a time in UTC or with an offset from it."""
    (*date, hour, minute, second), _ = split_text(" ".join(standard_epoch(text, "UTC", date_order)), "UTC")
    try:
        day = day_number(*map(int, date))
    except ValueError:
        raise InputError(f'"{text}" is not a date.') from None
    if hour > 23 or minute > 59 or second >= 60 + (hour == 23 and minute == 59):
        raise InputError(f'"{text}" is not a time of day.')
    return day, 3600 * hour + 60 * minute + second


def on_the_ground(longitude_deg: float, latitude_deg: float, height: float) -> Observer:
    if abs(latitude_deg) > 90 or abs(longitude_deg) > 360 or abs(height) > 1e5:
        raise InputError("the observer's longitude, latitude (degrees) or height (m) is out of range.")
    position = from_geodetic(math.radians(latitude_deg), math.radians(longitude_deg), height)
    return Observer("ITRF", "Earth", tuple(position))


def _track(name: str, rows: Sequence[Row], epochs: Epoch, simulated: bool) -> Track:
    first, columns = rows[0], Row(*zip(*rows, strict=True))  # type: ignore[arg-type]
    values, exposures = np.array(columns.values), None
    sigmas = np.array(columns.sigmas)[:, : values.shape[1]]
    if first.kind == "astrometry":
        exposures = Exposures(
            np.array(columns.mode),
            np.array(columns.catalogue),
            np.array(columns.correlation),
            np.array(columns.time_sigma),
            np.array(columns.rounding),
            programs=np.array(columns.program),
        )
        if place := first.observer:
            positions = np.array([row.observer.position for row in rows if row.observer])
            exposures = replace(exposures, observers=positions, frame=place.frame, center=place.center)
    return Track(
        name,
        first.station,
        first.kind,
        epochs,
        values,
        two_way=exposures is None,
        sigmas=sigmas if sigmas.any() else None,
        carrier=first.carrier,
        simulated=simulated,
        transmitter=first.transmitter,
        exposures=exposures,
    )
