"""CelesTrak's space-weather files, as fixed-width text and as CSV."""

import csv
import datetime
import math
from collections.abc import Iterator

import numpy as np

from jaxorb.errors import InputError
from jaxorb.files.text import parse_number

OBSERVED, DAILY, MONTHLY = range(3)
_SECTIONS = {"OBSERVED": OBSERVED, "DAILY_PREDICTED": DAILY, "MONTHLY_PREDICTED": MONTHLY}
_DATA_TYPES = {"OBS": OBSERVED, "INT": OBSERVED, "PRD": DAILY, "PRM": MONTHLY}
_COLUMNS = ["F10.7_OBS", "F10.7_OBS_CENTER81", "AP_AVG", *(f"AP{k}" for k in range(1, 9))]
_MJD_ZERO = datetime.date(1858, 11, 17).toordinal()

# The line number, the part, the date as year, month and day, and the fields of _COLUMNS.
_Record = tuple[int, int, list[str], list[str]]


def read_rows(text: str, source: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The MJD, part and values of each row, in order of date.

    The values are observed F10.7, its centred 81-day mean, daily Ap and eight 3-hourly ap. Only the
    Ap of a monthly prediction may be missing, as NaN.
    """
    lines = text.split("\n")
    records = _csv_records if "F10.7_OBS" in text[:4000].upper() else _text_records
    by_day: dict[int, tuple[int, list[float]]] = {}
    for line, part, date, fields in records(lines, source):
        day, values = _day(date, source, line), _values(fields, part, source, line)
        earlier = by_day.setdefault(day, (part, values))
        if earlier[0] == part and earlier[1] != values:
            raise InputError(f"{'-'.join(date)} appears twice, with different values.", source, line)
        if part < earlier[0]:
            by_day[day] = (part, values)
    if len(by_day) < 2:
        cause = "found fewer than two days of space weather. Give CelesTrak's SW-All.txt or SW-All.csv."
        raise InputError(cause, source)
    days = np.array(sorted(by_day))
    parts = np.array([by_day[day][0] for day in days])
    broken = (np.diff(days) > np.where(parts[1:] == MONTHLY, 62, 1)) | (np.diff(parts) < 0)
    if broken.any():
        last = datetime.date.fromordinal(int(days[broken.argmax()]) + _MJD_ZERO)
        raise InputError(f"days are missing or mislabelled after {last}. Fetch the file again.", source)
    return days, parts, np.array([by_day[day][1] for day in days])


def _text_records(lines: list[str], source: str) -> Iterator[_Record]:
    part = None
    for line, content in enumerate(lines, 1):
        words = content.upper().split()
        if not words or words[0].startswith("#"):
            continue
        if words[0] in ("BEGIN", "END"):
            part = _SECTIONS.get(words[-1]) if words[0] == "BEGIN" else None
        elif part is not None:
            # Predictions leave the flux qualifier blank, and monthly ones every geomagnetic field too.
            if len(words) not in ((12, 32, 33) if part == MONTHLY else (32, 33)):
                raise InputError(f"the row has {len(words)} fields, not 33. Is it cut short?", source, line)
            ap = [words[22], *words[14:22]] if len(words) > 12 else [""] * 9
            yield line, part, words[:3], [words[-3], words[-2], *ap]
    if part is not None:
        raise InputError("the file stops before its END line, so it is cut short. Fetch it again.", source)


def _csv_records(lines: list[str], source: str) -> Iterator[_Record]:
    start = next(k for k, content in enumerate(lines) if "F10.7_OBS" in content.upper())
    delimiter = max(",;\t", key=lines[start].count)
    try:
        header, *rows = csv.reader(lines[start:], delimiter=delimiter)
    except csv.Error as error:
        raise InputError(f"the file is not valid CSV ({error}).", source) from None
    names = [name.strip().upper() for name in header]
    wanted = ["DATE", "F10.7_DATA_TYPE", *_COLUMNS]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"the header lacks {', '.join(missing)}.", source, start + 1)
    places = [names.index(name) for name in wanted]
    for line, row in enumerate(rows, start + 2):
        if not "".join(row).strip():
            continue
        if len(row) < len(names) or "".join(row[len(names) :]).strip():
            raise InputError(f"the row has {len(row)} fields, but the header has {len(names)}.", source, line)
        date, kind, *fields = (row[place].strip() for place in places)
        if kind.upper() not in _DATA_TYPES:
            raise InputError(f'the data type "{kind}" is none of {", ".join(_DATA_TYPES)}.', source, line)
        yield line, _DATA_TYPES[kind.upper()], date.split("-"), [field.replace(",", ".") for field in fields]


def _day(date: list[str], source: str, line: int) -> int:
    try:
        year, month, day = (int(field) for field in date)
        if year >= 1900:
            return datetime.date(year, month, day).toordinal() - _MJD_ZERO
    except (ValueError, OverflowError):
        pass
    raise InputError(f'"{"-".join(date)}" is not a date given as year, month and day.', source, line)


def _values(fields: list[str], part: int, source: str, line: int) -> list[float]:
    values = []
    for name, field in zip(_COLUMNS, fields, strict=True):
        is_ap = name.startswith("AP")
        if not field and is_ap and part == MONTHLY:
            values.append(math.nan)
            continue
        value = parse_number(field, source, line)
        lowest, highest = (0, 400) if is_ap else (30, 3000) if name == "F10.7_OBS" else (30, 400)
        if not lowest <= value <= highest:
            raise InputError(f"{name} is {field}, outside {lowest} to {highest}.", source, line)
        values.append(value)
    return values
