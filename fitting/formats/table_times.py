"""The epochs of a table's rows, however they are spelt."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from fitting.formats.conventions import clock, is_clock
from fitting.formats.table import Table, Vocabulary
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, unknown_name

TIME_COLUMNS: Vocabulary = {
    "epoch": (None, "time t datetime date_time timestamp"),
    "date": (None, "day"),
    "mjd": ("number", "epoch_mjd time_mjd"),
    "jd": ("number", "epoch_jd time_jd julian_date"),
    "time_scale": (None, "time_system scale"),
}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ISO = re.compile(r"\d{4}-(\d\d-\d\d|\d{3})[T ]\d\d:\d\d:\d\d(\.\d+)?", re.ASCII)
_PARTS = re.compile(
    r"(?P<date>.+?)(?:(?:T|,?\s+|[_:/-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|[+-]\d\d(?::?\d\d)?)?)?(?:\s*(?P<scale>[A-Z]{2,4}))?",
    re.ASCII,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", re.ASCII)


def table_epochs(table: Table) -> Epoch:
    source = table.source
    names: list[str] = [name for name in ("epoch", "date", "mjd", "jd") if name in table.headings]
    if not names:
        table.require("epoch")
    titled = next((table.headings[name].scale for name in names if table.headings[name].scale), "")
    labels, texts = table.texts("time_scale", titled), table.texts(names[0])
    if names[:2] == ["epoch", "date"] and re.match(r"\d\d?:", texts[0]):
        texts = [f"{date} {time}" for date, time in zip(table.texts("date"), texts, strict=True)]
    elif re.fullmatch(r"\d+([.,]\d*)?", texts[0]) or names[0] in ("mjd", "jd"):
        return _day_numbers(table, names, labels)
    order = _date_order(table, texts)
    for index, text in enumerate(texts):
        if not _ISO.fullmatch(text):
            with source.at(table.lines[index]):
                texts[index], labels[index] = _standard(text, labels[index], order)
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


def _day_numbers(table: Table, names: list[str], labels: list[str]) -> Epoch:
    name = next((name for name in names if name in ("mjd", "jd")), names[0])
    texts = [text.replace(",", ".") for text in table.texts(name)]
    days = table.source.numbers(texts, table.lines)
    if name not in ("mjd", "jd"):
        stated, name = table.headings[name].unit, "jd" if days.min() > 2.3e6 else "mjd"
        # Spreadsheets count days from 1900, and stay under 50 000 until 2036.
        if stated or not (days.min() > 50000 and days.max() < 80000 if name == "mjd" else days.max() < 2.5e6):
            cause = f'"{texts[0]}" is not a date. Write ISO dates, or title the column mjd or jd.'
            raise table.source.error(cause, table.lines[0])
        table.source.warn(f"the epochs are taken as {name.upper()}; title the column {name} to confirm it.")
    # One double resolves only 40 microseconds of a Julian date, so the fraction is read apart.
    whole, parts = np.floor(days), days % 1
    for index, text in enumerate(texts):
        if match := re.fullmatch(r"(\d+)(\.\d+)", text):
            whole[index], parts[index] = float(match[1]), float(match[2])
    rows = np.column_stack([whole + (2400000.5 if name == "mjd" else 0), parts])
    return _by_scale(
        table, labels, rows, lambda rows, scale: Epoch.from_julian(rows[:, 0], rows[:, 1], scale)
    )


def _date_order(table: Table, texts: list[str]) -> str | None:
    """dmy or mdy: as set, or as the dates themselves prove."""
    if order := table.source.hints.date_order:
        if order.lower() not in ("dmy", "mdy", "ymd"):
            raise table.source.error(unknown_name("date_order", order, ("dmy", "mdy")))
        return order.lower()
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    if any(int(date[1]) > 12 for date in dates):
        return "dmy"
    return "mdy" if any(int(date[3]) > 12 for date in dates) else None


def _standard(text: str, label: str, order: str | None) -> tuple[str, str]:
    """`text` in ISO form, and the label of its time scale."""
    compact = re.sub(r"^(\d{4})(\d\d)(\d\d)[T ]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3T\4:\5:\6", text.upper())
    parts = _PARTS.fullmatch(" ".join(compact.split())) if len(text) < 80 else None
    if not parts or not (date := _iso_date(parts["date"], order)):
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


def _iso_date(text: str, order: str | None) -> str | None:
    if match := re.fullmatch(r"(\d{4})[-/.: ](\d{3})", text):
        return f"{match[1]}-{match[2]}"
    words = re.findall(r"\d+|[A-Z]+", text)
    if len(words) != 3:
        return None
    if month := next((word for word in words if word[:3].lower() in _MONTHS), None):
        day, year = sorted((word for word in words if word is not month), key=len)
        words = [year, str(_MONTHS.index(month[:3].lower()) + 1), day]
    elif _YEAR_LAST.fullmatch(text):
        if order not in ("dmy", "mdy") and int(words[0]) != int(words[1]):
            raise InputError(
                f'"{text}" may be day-month or month-day. Say which: --set date_order=dmy, or mdy.'
            )
        words = words[::-1] if order == "dmy" else [words[2], words[0], words[1]]
    if len(words[0]) != 4 or not all(word.isdigit() for word in words):
        return None
    return f"{words[0]}-{int(words[1]):02d}-{int(words[2]):02d}"
