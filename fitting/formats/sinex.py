"""Stations in SINEX 2: coordinates, eccentricities, post-seismic terms and the ILRS's data handling."""

import re
from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from fitting.formats.conventions import unit_size
from fitting.formats.records import Eccentricity, StationSolution
from fitting.formats.source import Record, Source
from fitting.formats.station_effects import Handling, PostSeismicTerm
from jaxorb.environment.dates import modified_julian_day
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^%?=SNX", re.I | re.M)  # the ILRS has published files without the %
_BLOCKS = ("SITE/ID", "SITE/ECCENTRICITY", "SOLUTION/EPOCHS", "SOLUTION/ESTIMATE", "FILE/REFERENCE")
_HANDLING_BLOCKS = ("MODEL/RANGE_BIAS", "MODEL/TIME_BIAS", "SOLUTION/DATA_HANDLING")
# The linear coordinates of these frames are whole only with the ITRF's post-seismic deformation models.
_POST_SEISMIC_FRAME = re.compile(r"(SLRF|ITRF) ?20(14|20)|\bPSD\b", re.I)
#: The laser stations of ITRF2014-psd-slr.snx, and the year and day of the first earthquake in each model.
_EARTHQUAKES = {"7110": (1999, 289), "7358": (1996, 292), "7403": (2001, 174), "7405": (2010, 58)}
_EARTHQUAKES |= dict.fromkeys(("7237", "7249", "7308", "7328", "7821", "7838"), (2011, 70))
_LINEAR_IN_2020 = ("7249", "7328")
_POST_SEISMIC = re.compile("([AT])(EXP|LOG)_([ENUH])")
_DAY, _YEAR = 86400.0, 365.25 * 86400.0
#: By the code of a data-handling record: its action, the sizes of its units, and what to tell the user.
_LENGTHS, _TIMES = {"MM": 1e-3, "CM": 1e-2, "M": 1.0}, {"NS": 1e-9, "US": 1e-6, "MS": 1e-3, "S": 1.0}
_HANDLING: dict[str, tuple[Any, dict[str, float], str]] = {
    "R": ("range", _LENGTHS, ""),
    "E": ("range", _LENGTHS, ""),  # a bias to estimate, as a fit does by default
    "T": ("time", _TIMES, ""),
    "U": ("time", _TIMES, "needs its time_bias estimated"),
    "P": ("pressure", {"MB": 100.0, "HPA": 100.0}, ""),
    "H": ("humidity", {"%": 0.01}, ""),
    "X": ("delete", {}, ""),
    "N": ("warn", {}, "is unreliable"),
    "Q": ("warn", {}, "is in quarantine"),
    "V": ("warn", {}, "has coordinates that are not validated"),
    "C": ("warn", {}, "needs its own centre-of-mass offset, which is not applied"),
    "S": ("warn", {}, "has a bias of its Stanford counter, which is not applied"),
}
_DATE = r"\d{2,4}:\d{3}:\d{5}"
_INTERVAL = re.compile(rf"(\S+)\s+(\S+)\s+(\S+)\s+\S\s+({_DATE})\s+({_DATE})\s*(.*)", re.ASCII)
# From the code on: M __E-VALUE___ STD_DEV _E-RATE__, where a comment may stand in place of the rate.
_OLD_COLUMNS = re.compile(r"\S ( *\S* *)(?<=^.{14}) .{7} (.{9})")
# Offsets of kilometres fill their columns and touch; each has at most four decimals.
_OFFSET = r"\s*([+-]?\d*\.(?:\d+(?=\s|$)|\d{1,4}))"
_OFFSETS = re.compile(f"(XYZ|UNE){_OFFSET * 3}", re.ASCII)

Lines = list[tuple[int, str]]
Solution = tuple[str, str, str]  # site, point and solution number


def read_sinex(source: Source) -> None:
    blocks = _blocks(source)
    names = {line.split()[0].upper(): line[20:42].strip() for _, line in blocks["SITE/ID"]}
    earthquakes, spans = _earthquakes(" ".join(line for _, line in blocks["FILE/REFERENCE"])), {}
    for number, line in blocks["SOLUTION/EPOCHS"]:
        solution, start, stop, _ = _interval(source, number, line)
        spans[solution] = start, stop
    for solution, values in _estimates(source, blocks["SOLUTION/ESTIMATE"]).items():
        position, velocity = (_vector(source, solution, values, prefix) for prefix in ("STA", "VEL"))
        if position is None:
            continue
        number, words = values["STAX"]
        sigmas = [source.number(own[9], at) for key, (at, own) in values.items() if key[0] == "S" and own[9:]]
        station = StationSolution(
            solution[0],
            position,
            velocity,
            _date(source, words[5], number),
            *spans.get(solution, (None, None)),
            sigma=max(sigmas, default=None),
            name=names.get(solution[0], ""),
            earthquake=earthquakes.get(solution[0]),
        )
        source.contents.stations.append(station)
    for number, line in blocks["SITE/ECCENTRICITY"]:
        solution, start, stop, rest = _interval(source, number, line)
        if not (match := _OFFSETS.match(rest)):
            raise source.error("expected XYZ or UNE and three offsets in metres.", number)
        offset = np.array([source.number(text, number) for text in match.groups()[1:]])
        occupation = next(
            (word for word in rest[match.end() :].split() if re.fullmatch("[0-9]{8}", word)), None
        )
        eccentricity = Eccentricity(
            solution[0], offset, "xyz" if match[1] == "XYZ" else "une", start, stop, occupation
        )
        source.contents.eccentricities.append(eccentricity)
    source.contents.station_effects += _post_seismic_terms(source, blocks["SOLUTION/ESTIMATE"])
    source.contents.station_effects += [
        _handling(source, *line) for name in _HANDLING_BLOCKS for line in blocks[name]
    ]


def _earthquakes(reference: str) -> dict[str, Epoch | None]:
    """By station, the first whose terms this frame's coordinates lack."""
    if not _POST_SEISMIC_FRAME.search(reference):
        return {}
    linear = _LINEAR_IN_2020 if re.search("RF ?2020", reference, re.I) else ()
    return {site: _epoch(*date, 0) for site, date in _EARTHQUAKES.items() if site not in linear}


def _post_seismic_terms(source: Source, lines: Lines) -> list[PostSeismicTerm]:
    """Each amplitude is followed by its relaxation time, which is in years whatever unit the file states."""
    split = ((number, line.upper().split()) for number, line in lines)
    records = iter(
        [(number, words) for number, words in split if words[1:] and _POST_SEISMIC.fullmatch(words[1])]
    )
    terms = []
    for number, words in records:
        later, following = next(records, (number, []))
        if min(len(words), len(following)) < 9 or [words[1][0], *following[1:6]] != [
            "A",
            f"T{words[1][1:]}",
            *words[2:6],
        ]:
            raise source.error(
                "expected a post-seismic amplitude, and its relaxation time on the next line.", number
            )
        earthquake, years = _date(source, words[5], number), source.number(following[8], later)
        if earthquake is None or years <= 0:
            raise source.error(
                "a post-seismic term needs its earthquake's date and a positive relaxation time.", later
            )
        with source.at(number):
            amplitude = unit_size("length", words[6].lower()) * source.number(words[8], number)
        axis, shape = min("ENUH".index(words[1][-1]), 2), words[1][1:4].lower()
        terms.append(PostSeismicTerm(words[2], axis, shape, earthquake, amplitude, years * _YEAR))  # type: ignore[arg-type]
    return terms


def _handling(source: Source, number: int, line: str) -> Handling:
    """After the dates come a code; any value, sigma and daily rate; their unit; and a comment.

    The old layout has the unit in place of the wavelength's band.
    """
    (site, satellite, band), start, stop, rest = _interval(source, number, line)
    code, *words = rest.split() or [""]
    if code not in _HANDLING:
        raise source.error(f'the data-handling code "{code[:20]}" is none of {", ".join(_HANDLING)}.', number)
    action, units, note = _HANDLING[code]
    count = next((k for k, word in enumerate(words) if not re.match(r"[+-]?[.,]?\d", word)), len(words))
    numbers, unit = words[:count], "".join(words[count : count + 1])
    if not re.search(r"[\d-]", band or "0"):
        numbers, unit, band = _old_numbers(rest, numbers), band, ""
        if (system := line.split()[3].upper()) not in "AL-":
            action, note = "warn", f'has a record for its system "{system}" alone, which is not applied'
    value, _, rate = [*(source.number(word, number) for word in numbers), 0.0, 0.0, 0.0][:3]
    size = units.get(unit)
    if units and (size is None if numbers else code not in "EU"):
        raise source.error(f"expected a value, and one of the units {', '.join(units).lower()}.", number)
    if rate and (start is None or stop is None):
        raise source.error("a rate counts from the middle of its interval, which must have two ends.", number)
    return Handling(
        site,
        action,
        start,
        stop,
        value * (size or 0.0),
        rate * (size or 0.0) / _DAY,
        f"L{satellite.removeprefix('L')}" if satellite.strip("-") else None,
        int(source.number(band, number)) // 100 if band.strip("-") else None,
        note,
    )


def _old_numbers(rest: str, numbers: list[str]) -> list[str]:
    """Value, sigma and rate. A comment may begin with a number, so the columns decide if they are kept."""
    columns = _OLD_COLUMNS.match(rest.ljust(32))
    if not numbers or (columns and not columns[1].strip()):
        return []
    rate = columns[2].strip() if columns else "".join(numbers[2:3])
    return [numbers[0], "0", rate if re.fullmatch(r"[+-]?\d*[.,]\d+", rate) else "0"]


def _blocks(source: Source) -> dict[str, Lines]:
    blocks: dict[str, Lines] = {name: [] for name in _BLOCKS + _HANDLING_BLOCKS}
    current = ""
    for number, line in source.lines():
        if line[:7].upper() == "%ENDSNX":
            break
        if mark := re.fullmatch(r"([+-])([A-Z_]+/[A-Z_/]+)\b.*", line, re.I):
            current = mark[2].upper() if mark[1] == "+" else ""
        elif current in blocks and line[0] != "*":
            blocks[current].append((number, line))
    else:
        if current in blocks:
            raise source.error(f"the file stops inside {current}; it is cut short.")
        source.warn("the end mark %ENDSNX is missing; the file may be cut short.", "cut-short")
    return blocks


def _estimates(source: Source, lines: Lines) -> dict[Solution, dict[str, Record]]:
    estimates: dict[Solution, dict[str, Record]] = defaultdict(dict)
    for number, line in lines:
        words = line.upper().split()
        if len(words) > 1 and re.fullmatch("(STA|VEL)[XYZ]", words[1]):
            if len(words) < 9:
                raise source.error(f"this {words[1]} has only {len(words)} of its 10 fields.", number)
            estimates[words[2], words[3], words[4].lstrip("0")][words[1]] = number, words
        elif words[1:2] in (["RBIAS"], ["TBIAS"]):
            source.warn(f"{words[1]} is not applied. Such biases reach centimetres; estimate range_bias.")
    return estimates


def _vector(source: Source, solution: Solution, values: dict[str, Record], prefix: str) -> np.ndarray | None:
    found = [values[prefix + axis] for axis in "XYZ" if prefix + axis in values]
    if 0 < len(found) < 3:
        raise source.error(f"station {solution[0]} lacks one of {prefix}X, Y and Z.", found[0][0])
    vector = []
    for number, words in found:
        with source.at(number):
            size = unit_size("length" if prefix == "STA" else "speed", words[6].lower())
        vector.append(size * source.number(words[8], number))
    return np.array(vector) if vector else None


def _interval(source: Source, number: int, line: str) -> tuple[Solution, Epoch | None, Epoch | None, str]:
    if not (match := _INTERVAL.match(line.upper())):
        raise source.error(
            "expected a site, point, solution, technique and two dates (YY:DDD:SSSSS).", number
        )
    start, stop = (_date(source, text, number) for text in (match[4], match[5]))
    return (match[1], match[2], match[3].lstrip("0")), start, stop, match[6]


def _date(source: Source, text: str, number: int) -> Epoch | None:
    """None stands for 00:000:00000, an open end."""
    if not re.fullmatch(_DATE, text, re.ASCII) or int(text.split(":")[1]) > 366:
        raise source.error(f'"{text[:20]}" is not a date of the form YY:DDD:SSSSS.', number)
    with source.at(number):
        return _epoch(*map(int, text.split(":")))


@lru_cache(maxsize=1024)
def _epoch(year: int, day: int, second: int) -> Epoch | None:
    if year == day == second == 0:
        return None
    year += 0 if year > 99 else 2000 if year <= 50 else 1900
    return Epoch.from_mjd(_new_year(year) + day - 1, second, "UTC")


@lru_cache(maxsize=256)
def _new_year(year: int) -> float:
    return float(modified_julian_day(year, 1, 1))
