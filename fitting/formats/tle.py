"""Two-line element sets, with or without a name line (Vallado et al. 2006)."""

import re

from fitting.formats.names import LETTERS, cospar_id
from fitting.formats.records import MeanElements
from fitting.formats.source import Source
from jaxorb.environment.dates import modified_julian_day
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^[ \t]*1\s+\w{1,5}[UCS ].*\d{3}\.\d{4}.*(\s+2\s+\w{1,5}\s|\s*\Z)", re.I | re.M)
_POWER = r"[ +-][ \d]{5}[ +-]\d"
_ANGLE = r"[ \d]{2}\d\.\d{4}"
_LAYOUTS = {
    "1": rf"1 [ \w][ \d]{{3}}\d[A-Z ] .{{8}} \d\d[ \d]{{2}}\d\.\d{{8}} [ +0-]\.\d{{8}} {_POWER} {_POWER}.*",
    "2": rf"2 [ \w][ \d]{{3}}\d {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}.*",
}


def read_tle(source: Source) -> None:
    name, lines = "", source.lines()
    for number, line in lines:
        if not re.match(r"[12]\s+\w{1,5}[UCS ].{10}|[12] \w\d{4}", line, re.I):
            name = "" if line[0] == "#" else line.removeprefix("0 ").strip()
            continue
        first = _checked(source, "1", number, line)
        if (following := next(lines, None)) is None:
            raise source.error("this element set has no second line; the file may be cut short.", number)
        second = _checked(source, "2", *following)
        if first[2:7] != second[2:7]:
            raise source.error("the two lines of this element set are of different satellites.", number)
        if first[62:63] == "4":
            raise source.error("these elements are for SGP4-XP, which is not supported.", number)
        year, day = int(first[18:20]), source.number(first[20:32], number)
        if not 1 <= day < 367:
            raise source.error(f"the epoch's day of the year is {day:g}.", number)
        new_year = modified_julian_day(year + (1900 if year >= 57 else 2000), 1, 1)
        epoch = Epoch.from_mjd(new_year + day // 1 - 1, float(first[23:32]) * 86400, "UTC")
        catalogue_number = _catalogue_number(first[2:7])
        source.alias(
            catalogue_number, name, cospar_id(first[9:17]) or "", *re.findall(r"^[A-Z].*", first[2:7])
        )
        source.contents.mean_elements.append(MeanElements(catalogue_number, epoch, first, second, name))
        name = ""
    if name.strip("`"):
        source.warn(f'no elements follow "{name[:30]}"; the file may be cut short.', "cut-short")


def checksum(line: str) -> str:
    return str((sum(int(c) for c in line[:68] if c.isdigit()) + line[:68].count("-")) % 10)


def _catalogue_number(field: str) -> str:
    """From 100000 on, a letter stands for the first two digits (Alpha-5): A0001 is 100001."""
    if field[0] in LETTERS:
        return f"{10 + LETTERS.index(field[0])}{field[1:]}"
    return field.lstrip(" 0") or "0"


def _checked(source: Source, which: str, number: int, line: str) -> str:
    line = line.upper()[:69]
    if not re.fullmatch(_LAYOUTS[which], line, re.ASCII) or not line.isascii():
        cause = (
            f"expected line {which} of a TLE, with every field in its columns. "
            "Is it cut short? Copy it again, spaces and all."
        )
        raise source.error(cause, number)
    if line[68:] != checksum(line):
        source.warn(
            f"line {number} fails its checksum; it may have been edited, damaged or cut short.", "cut-short"
        )
    return line
