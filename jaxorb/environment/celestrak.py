"""CelesTrak's space-weather files, as fixed-width text and as CSV."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxorb.environment.dates import date_order, date_text, day_number, iso_date
from jaxorb.errors import InputError
from jaxorb.files.columns import header_line, named_rows
from jaxorb.files.text import parse_number, split_lines

OBSERVED, DAILY, MONTHLY = range(3)
_SECTIONS = {"OBSERVED": OBSERVED, "DAILY_PREDICTED": DAILY, "MONTHLY_PREDICTED": MONTHLY}
_SIGNATURE = re.compile(r"^ *(DATATYPE\s+CssiSpaceWeather|BEGIN\s+OBSERVED)", re.IGNORECASE | re.MULTILINE)
_DATA_TYPES = {"OBS": OBSERVED, "INT": OBSERVED, "PRD": DAILY, "PRM": MONTHLY}
_COLUMNS = ["F10.7_OBS", "F10.7_OBS_CENTER81", "AP_AVG", *(f"AP{k}" for k in range(1, 9))]

# The line number, the part, the date as year, month and day, and the fields of _COLUMNS.
_Record = tuple[int, int, list[str], list[str]]


def is_space_weather(text: str) -> bool:
    """Whether `text` starts like one of the formats."""
    return bool(_SIGNATURE.search(text, 0, 8000)) or header_line(text, _COLUMNS[0]) is not None


def read_rows(text: str, source: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The MJD, part and values of each row, in order of date.

    The values are observed F10.7, its centred 81-day mean, daily Ap and eight 3-hourly ap. Only the
    Ap of a monthly prediction may be missing, as NaN.
    """
    lines, header = split_lines(text, source), header_line(text, _COLUMNS[0])
    records = _text_records(lines, source) if header is None else _csv_records(lines, header, source)
    by_day: dict[int, tuple[int, list[float]]] = {}
    for line, part, date, fields in records:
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
        last = date_text(days[broken.argmax()])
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


def _csv_records(lines: list[str], header: int, source: str) -> Iterator[_Record]:
    rows = list(named_rows(lines, header, source, ["DATE", "F10.7_DATA_TYPE", *_COLUMNS]))
    order = date_order(cells[0] for _, cells in rows)
    for line, (date, kind, *fields) in rows:
        if kind.upper() not in _DATA_TYPES:
            raise InputError(f'the data type "{kind}" is none of {", ".join(_DATA_TYPES)}.', source, line)
        # A spreadsheet writes the dates in its own way.
        with suppress(InputError):
            date = iso_date(date, order) or date
        yield line, _DATA_TYPES[kind.upper()], date.split("-"), fields


def _day(date: list[str], source: str, line: int) -> int:
    try:
        year, month, day = (int(field) for field in date)
        if year >= 1900:
            return day_number(year, month, day)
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
