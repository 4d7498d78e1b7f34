"""Readers of Earth-orientation files: IERS finals2000A, IERS C04 (14 and 20) and CelesTrak's EOP-All."""

import re
from collections.abc import Sequence

import numpy as np
from erfa import DAS2R

from jaxorb.errors import InputError
from jaxorb.files.columns import header_line, named_rows
from jaxorb.files.text import parse_number, split_lines

_FINALS = re.compile(r"^[ \d]{6} \d{5}\.\d\d [IP] ", re.MULTILINE)
_COLUMNS = re.compile(
    r"^ *\d{4} +\d\d? +\d\d? +(\d\d? +)?\d{5}(\.\d+)? +-?\d?\.\d+ +-?\d?\.\d+ ", re.MULTILINE
)
_CSV_NAMES = ("MJD", "X", "Y", "UT1-UTC", "DX", "DY")
# Bulletin A: MJD, x, y, UT1 - UTC, dX, dY.
_FINALS_FIELDS = ((7, 15), (18, 27), (37, 46), (58, 68), (97, 106), (116, 125))
_UNITS = np.array([1.0, DAS2R, DAS2R, 1.0, DAS2R, DAS2R])
# No real value comes near these: MJD, arcseconds and seconds.
_LARGEST = np.array([1e5, 2.0, 2.0, 10.0, 1.0, 1.0])
_EARLIEST = 15020  # the MJD of 1900

_Parsed = tuple[np.ndarray, np.ndarray, Sequence[int]]  # values, whether predicted, line numbers


def is_earth_orientation(text: str) -> bool:
    """Whether `text` starts like one of the formats."""
    fixed = _FINALS.search(text, 0, 8000) or _COLUMNS.search(text, 0, 8000)
    return bool(fixed) or header_line(text, "MJD", "UT1-UTC") is not None


def read_rows(text: str, source: str) -> tuple[np.ndarray, float]:
    """Rows of UTC MJD, xp, yp, UT1 - UTC, dX, dY (rad and s), and the last MJD that was measured."""
    if not is_earth_orientation(text):
        raise InputError(
            "not Earth orientation. Give IERS finals2000A or C04, or CelesTrak's EOP-All.", source
        )
    lines, header = split_lines(text, source), header_line(text, "MJD", "UT1-UTC")
    if _FINALS.search(text, 0, 8000):
        rows, predicted, numbers = _finals(lines, source)
    elif header is None or _COLUMNS.search(text, 0, 8000):
        rows, predicted, numbers = _columns(lines, source)
    else:
        rows, predicted, numbers = _csv(lines, header, source)
    if len(rows) < 2:
        raise InputError("found fewer than two days of Earth orientation.", source)
    wrong = ~(np.abs(rows) < _LARGEST).all(axis=1) | (rows[:, 0] < _EARLIEST)
    if wrong.any():
        cause = "a value is out of range: the day is an MJD, the pole in arcseconds and UT1 - UTC in seconds."
        raise InputError(cause, source, numbers[int(wrong.argmax())])
    if np.median(np.abs(rows[:, 4])) > 5e-3:
        cause = "the pole offsets are those of the 1980 nutation. Give the IAU 2000 file (finals2000A)."
        raise InputError(cause, source)
    measured = rows[~predicted, 0]
    return rows * _UNITS, float(measured.max() if len(measured) else rows[:, 0].min())


def _finals(lines: list[str], source: str) -> _Parsed:
    # The rows at the end hold dates alone.
    numbers = [k for k, line in enumerate(lines, 1) if line[15:].strip() and line[0] != "#"]
    block = "".join([lines[k - 1][:125].ljust(125) for k in numbers]).encode("ascii", "replace")
    characters = np.frombuffer(block, np.uint8).reshape(-1, 125)
    columns = []
    for first, last in _FINALS_FIELDS:
        field = characters[:, first:last].copy()
        if first > 90:  # predictions of dX and dY stop before the others
            field[(field == ord(" ")).all(axis=1), -1] = ord("0")
        if (short := field[:, -1] == ord(" ")).any():
            cause = f"columns {first + 1} to {last} lack their number. Is the row cut short or shifted?"
            raise InputError(cause, source, numbers[int(short.argmax())])
        texts = field.view(f"S{last - first}").ravel()
        try:
            columns.append(texts.astype(float))
        except ValueError:
            pairs = zip(texts, numbers, strict=True)
            columns.append(np.array([parse_number(text.decode(), source, k) for text, k in pairs]))
    return np.column_stack(columns) * [1, 1, 1, 1, 1e-3, 1e-3], characters[:, 57] == ord("P"), numbers


def _columns(lines: list[str], source: str) -> _Parsed:
    # By the number of fields in a row: C04 20, C04 14, CelesTrak.
    layouts = {21: (4, 5, 6, 7, 8, 9), 16: (3, 4, 5, 6, 8, 9), 13: (3, 4, 5, 6, 10, 11)}
    rows, predicted, numbers = [], [], []
    width, predicting = 0, False
    for number, line in enumerate(lines, 1):
        words = line.split()
        predicting |= words[:2] == ["BEGIN", "PREDICTED"]
        if not words or not words[0].isdecimal():
            continue
        width = width or len(words)
        if len(words) != width or width not in layouts:
            cause = f"the row has {len(words)} fields; C04 has 21 or 16, and EOP-All 13. Is it cut short?"
            raise InputError(cause, source, number)
        rows.append(_numbers([words[k] for k in layouts[width]], source, number))
        predicted.append(predicting)
        numbers.append(number)
    return np.array(rows), np.array(predicted), numbers


def _csv(lines: list[str], header: int, source: str) -> _Parsed:
    rows = dict(named_rows(lines, header, source, _CSV_NAMES, ["DATA_TYPE"]))
    values = [_numbers(cells[:-1], source, number) for number, cells in rows.items()]
    return np.array(values), np.array([cells[-1].upper() == "P" for cells in rows.values()]), list(rows)


def _numbers(fields: list[str], source: str, line: int) -> list[float]:
    try:
        return [float(field) for field in fields]
    except ValueError:
        return [parse_number(field, source, line) for field in fields]
