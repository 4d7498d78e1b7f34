"""The epochs of a table's rows, however they are spelt."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from fitting.formats.conventions import clock, is_clock, unit_name
from fitting.formats.source import Source
from fitting.formats.table import Table
from fitting.formats.table_header import Vocabulary
from jaxorb.environment.dates import date_order, iso_date
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import MJD_ZERO
from jaxorb.errors import InputError, unknown_name

_UNIX_NAMES = "unix unix_timestamp unix_epoch time_unix timestamp_unix epoch_unix posix posix_time"
TIME_COLUMNS: Vocabulary = {
    "epoch": (None, "time t datetime date_time timestamp"),
    "date": (None, "day"),
    "mjd": ("number", "epoch_mjd time_mjd"),
    "jd": ("number", "epoch_jd time_jd julian_date"),
    "time_scale": (None, "time_system scale"),
    "year": ("number", "yr yyyy"),
    "month": ("number", "mon"),
    "day_of_year": ("number", "doy"),
    "hour": ("number", "hr hh"),
    "minute": ("number", "min"),
    "second": ("number", "sec ss seconds"),
    "seconds_of_day": ("number", "sod sec_of_day second_of_day"),
    "week": ("number", "wn week_number week_no gpsweek"),
    "seconds_of_week": ("time", "tow sow time_of_week sec_of_week second_of_week week_seconds gpstow gpssow"),
    "ms_of_week": ("number", "tow_ms itow itow_ms time_of_week_ms"),
    "unix_time": ("time", _UNIX_NAMES),
    **{
        f"unix_time_{unit}": ("number", " ".join(f"{name}_{unit}" for name in _UNIX_NAMES.split()))
        for unit in ("ms", "us", "ns")
    },
}
#: The columns of Unix time, and their ticks in a second.
_UNIX = {"unix_time": 1, "unix_time_ms": 10**3, "unix_time_us": 10**6, "unix_time_ns": 10**9}
_DATES = ("epoch", "date", "mjd", "jd", "year")
#: A table needs one of these to have epochs.
DATE_COLUMNS = (*_DATES, "week", *_UNIX)
#: The columns that may hold the time of the week.
_OF_WEEK = ("seconds_of_week", "ms_of_week", "second", "epoch")
_UNIX_ZERO, _GPS_ZERO = 40587, 44244  # modified Julian days

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_ISO = re.compile(r"\d{4}-(\d\d-\d\d|\d{3})[T ]\d\d:\d\d:\d\d(\.\d+)?", re.ASCII)
_PARTS = re.compile(
    r"(?P<date>.+?)(?:(?:T|,?\s+|[_:/-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|[+-]\d\d(?::?\d\d)?)?)?(?:\s*(?P<scale>[A-Z]{2,4}))?",
    re.ASCII,
)


def table_epochs(table: Table) -> Epoch:
    """From one column, or from those of the day together with those of the time of day."""
    if not any(name in table.headings for name in DATE_COLUMNS):
        table.require("epoch")
    first = {name: table.texts(name)[0] for name in TIME_COLUMNS if name in table.headings}
    counted = first.keys() & _UNIX.keys() or ("week" in first and first.keys() & {*_OF_WEEK})
    complete = first.keys() & {"mjd", "jd", "hour", "seconds_of_day"} or ":" in "".join(first.values())
    if (counted and not complete) or first.keys().isdisjoint(_DATES):
        return _from_counts(table)
    clock_columns = [name for name in ("epoch",) if _TIME_OF_DAY.match(first.get(name, ""))]
    timed = [name for name in ("epoch", "date") if ":" in first.get(name, "") and name not in clock_columns]
    numbered = [name for name in ("mjd", "jd") if name in first]
    dated = [name for name in ("year", "date", "epoch") if name in first and name not in clock_columns]
    name = next(iter(timed + numbered + dated), "epoch")
    if not timed and not clock_columns:
        clock_columns = [n for n in ("seconds_of_day", "hour", "minute", "second") if n in first]
    labels = _scale_labels(table, [name] if timed else [name, *clock_columns])
    if name in numbered or (name != "year" and re.fullmatch(r"(?!\d{8}$)\d+([.,]\d*)?", first[name])):
        return _day_numbers(table, name, labels, clock_columns)
    texts = _calendar_dates(table) if name == "year" else table.texts(name)
    if timed or not clock_columns:
        if not timed and "epoch" in first and name != "epoch":
            cause = f'cannot read "{first["epoch"][:60]}" as a time of day. Write it like 12:00:00.'
            raise table.source.error(cause, table.lines[0])
        return _from_texts(table, texts, labels)
    if clock_columns == ["epoch"]:
        pairs = zip(texts, table.texts("epoch"), strict=True)
        return _from_texts(table, [f"{date} {time}" for date, time in pairs], labels)
    return _from_texts(table, texts, labels) + _seconds_of_day(table, clock_columns)


def unset_clock(table: Table) -> np.ndarray:
    """Which rows have a week, a Unix time or a Julian date of zero, as a receiver's have when it starts."""
    columns = [table.texts(name) for name in ("week", "mjd", "jd", *_UNIX) if name in table.headings]
    zero = [[bool(re.fullmatch(r"0+([.,]0*)?", text)) for text in texts] for texts in columns]
    return np.all(zero, axis=0) if zero else np.zeros(len(table.rows), dtype=bool)


def _from_counts(table: Table) -> Epoch:
    """From Unix time, whose days all have 86400 s, or from GPS week and seconds."""
    source = table.source
    if name := next((name for name in _UNIX if name in table.headings), None):
        if unit_name(table.unit(name)) not in ("", "s"):
            raise source.error(f"Unix time cannot be in {table.unit(name)}.", table.header_line)
        ticks, fractions = source.split_numbers(table.number_texts(name), table.lines).T
        if (late := np.abs(ticks) > 1e10 * _UNIX[name]).any():
            cause = "this Unix time is centuries away. Give its unit in the title, as in unix_time_ms."
            raise source.error(cause, table.lines[late.argmax()])
        days, rest = np.divmod(ticks, 86400 * _UNIX[name])
        rows = np.column_stack([_UNIX_ZERO + days, (rest + fractions) / _UNIX[name]])
        labels = [label or "UTC" for label in _scale_labels(table, [name])]
    else:
        name = next((name for name in _OF_WEEK if name in table.headings), _OF_WEEK[0])
        table.require(name)
        weeks = table.numbers("week")
        seconds = table.numbers(name, unit="s") / (1e3 if name == "ms_of_week" else 1)
        if (wrong := (weeks % 1 != 0) | (weeks < 0) | (seconds < 0) | (seconds > 604800)).any():
            raise source.error(
                "expected a whole GPS week, and 0 to 604800 s of it.", table.lines[wrong.argmax()]
            )
        if weeks.min() < 1024:
            source.warn(
                f"week {weeks.min():.0f} is taken as counted from 1980, which is before 1999-08-22. If the "
                "receiver's count rolls over, add 1024 or 2048 to it."
            )
        rows = np.column_stack([_GPS_ZERO + 7 * weeks + seconds // 86400, seconds % 86400])
        labels = [label or "GPS" for label in _scale_labels(table, [name, "week"])]
        if other := {label.upper() for label in labels} & {"GAL", "GST", "BDT", "BDS", "IRN"}:
            raise source.error(
                f"{min(other)} weeks are not read. Give GPS weeks, or dates.", table.header_line
            )
    return _by_scale(table, labels, rows, lambda rows, scale: Epoch.from_mjd(rows[:, 0], rows[:, 1], scale))


def _scale_labels(table: Table, names: list[str]) -> list[str]:
    """The time scale of each row, from its cell, a comment or the titles of the columns `names`."""
    titled = next(filter(None, (table.headings[name].scale for name in names)), "")
    labels = table.texts("time_scale", titled)
    for label in dict.fromkeys(labels):
        if titled and is_clock(label) and clock(table.source, label) != clock(table.source, titled):
            cause = f"the header says {titled.upper()}, but time_scale is {label}. Remove one."
            raise table.source.error(cause, table.header_line)
    return labels


def _calendar_dates(table: Table) -> list[str]:
    if "day_of_year" in table:
        return [f"{y}-{d:0>3}" for y, d in zip(table.texts("year"), table.texts("day_of_year"), strict=True)]
    table.require("month", "date")
    return ["-".join(parts) for parts in zip(*map(table.texts, ("year", "month", "date")), strict=True)]


def _seconds_of_day(table: Table, names: list[str]) -> np.ndarray:
    if names == ["epoch"]:
        times = [f"2000-01-01 {time}" for time in table.texts("epoch")]
        midnight = Epoch.parse("2000-01-01 UTC")
        return np.asarray(_from_texts(table, times, ["UTC"] * len(times)) - midnight)
    sizes = {"hour": 3600, "minute": 60}
    names = names[:1] if names[0] == "seconds_of_day" else names
    return np.sum([sizes.get(name, 1) * table.numbers(name) for name in names], axis=0)


def _from_texts(table: Table, texts: list[str], labels: list[str]) -> Epoch:
    order = order_of_dates(table.source, texts)
    for index, text in enumerate(texts):
        if not _ISO.fullmatch(text):
            with table.source.at(table.lines[index]):
                texts[index], labels[index] = standard_epoch(text, labels[index], order)
    return _by_scale(
        table, labels, np.array(texts, dtype=object), lambda rows, scale: Epoch.parse(list(rows), scale)
    )


def _by_scale(table: Table, labels: list[str], rows: np.ndarray, convert: Callable[..., Epoch]) -> Epoch:
    parts, indices = [], []
    for label in dict.fromkeys(labels):
        own = [index for index, other in enumerate(labels) if other == label]
        scale, behind = clock(table.source, label, table.lines[own[0]])
        lines = [table.lines[index] for index in own]
        parts.append(table.source.converted(partial(convert, scale=scale), rows[own], lines) + behind)
        indices += own
    return Epoch.concatenate(parts)[np.argsort(indices)]


def _day_numbers(table: Table, name: str, labels: list[str], clock_columns: list[str]) -> Epoch:
    texts = [text.replace(",", ".") for text in table.texts(name)]
    days = table.source.numbers(texts, table.lines)
    if name not in ("mjd", "jd"):
        stated, name = table.headings[name].unit, "jd" if days.min() > 2.3e6 else "mjd"
        # Spreadsheets count days from 1900, and stay under 50 000 until 2036.
        if stated or not (days.min() > 50000 and days.max() < 80000 if name == "mjd" else days.max() < 2.5e6):
            cause = f'"{texts[0]}" is not a date. Write ISO dates, or title the column mjd, jd or unix_time.'
            raise table.source.error(cause, table.lines[0])
        table.source.warn(f"the epochs are taken as {name.upper()}; title the column {name} to confirm it.")
    rows = table.source.split_numbers(texts, table.lines) + np.array([MJD_ZERO if name == "mjd" else 0, 0])
    epochs = _by_scale(
        table, labels, rows, lambda rows, scale: Epoch.from_julian(rows[:, 0], rows[:, 1], scale)
    )
    at_midnight = not (rows.sum(axis=1) % 1 - 0.5).any()
    return epochs + _seconds_of_day(table, clock_columns) if clock_columns and at_midnight else epochs


def order_of_dates(source: Source, texts: list[str]) -> str | None:
    """dmy or mdy: as set, or as the dates themselves prove."""
    if order := source.hints.date_order:
        if order.lower() not in ("dmy", "mdy", "ymd"):
            raise source.error(unknown_name("date_order", order, ("dmy", "mdy")))
        return order.lower()
    return date_order(texts)


def standard_epoch(text: str, label: str, order: str | None) -> tuple[str, str]:
    """`text` in ISO form, and the label of its time scale."""
    compact = re.sub(r"^(\d{4})(\d\d)(\d\d)[T ]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3T\4:\5:\6", text.upper())
    compact = re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", compact)
    parts = _PARTS.fullmatch(" ".join(compact.split())) if len(text) < 80 else None
    if not parts or not (date := iso_date(parts["date"], order)):
        raise InputError(f'cannot read "{text[:60]}" as an epoch. Write it like 2024-03-01T12:00:00.')
    written = parts["scale"] or ("UTC" if parts["zone"] and not label else "")
    if written and label and is_clock(written) and written[:3] != label.upper()[:3]:
        raise InputError(f'the epoch "{text}" is in {written}, but the file says {label.upper()}.')
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "PM")
    start = f"{date}T{hour:02d}:{minute:02d}"
    if (zone := (parts["zone"] or "Z").replace(":", "")) != "Z":
        offset = timedelta(hours=int(zone[:3]), minutes=int(zone[0] + (zone[3:] or "0")))
        try:
            start = (datetime.fromisoformat(start) - offset).isoformat(timespec="minutes")
        except (ValueError, OverflowError):
            raise InputError(f'"{text}" is not a calendar date and time.') from None
    return f"{start}:{(parts['second'] or '00').replace(',', '.')}", written or label
