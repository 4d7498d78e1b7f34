"""The reader of gravity-field files: ICGEM formats 1 and 2, and NGA's plain columns."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxorb.environment.dates import day_number
from jaxorb.errors import InputError, JaxorbWarning, Note
from jaxorb.files.text import is_cut_short, parse_number, split_lines

#: A time-variable term. `value` is C + iS; dates are MJD, and the period is in years.
VARIATION = np.dtype(
    [("kind", "U4"), ("n", int), ("m", int), ("value", complex)]
    + [(name, float) for name in ("reference", "start", "stop", "period")]
)
USUAL_DEGREE, HIGHEST_DEGREE = 360, 2190
_END_OF_HEAD = re.compile(r"^[ \t]*end_of_head", re.MULTILINE | re.IGNORECASE)
_PLAIN_C20 = re.compile(r"^ *2 +0 +-(0?\.484\d+[de]-0?3|4\.84\d+[de]-0?4)\s", re.MULTILINE | re.IGNORECASE)
_KINDS = {"gfc": "gfc", "gfct": "gfct", "trnd": "trnd", "dot": "trnd", "acos": "acos", "asin": "asin"}
#: The values of the keywords that have a choice, each after its default.
_CHOICES = {
    "product_type": ("gravity_field",),
    "tide_system": ("unknown", "tide_free", "zero_tide", "mean_tide"),
    "norm": ("fully_normalized", "unnormalized"),
    "format": ("icgem1.0", "icgem2.0"),
}
_NUMBER = re.compile(r"[+-]?\.?\d")

_Header = dict[str, tuple[str, int]]  # keyword: value and line number


class Contents(NamedTuple):
    name: str
    gm: float
    radius: float
    tide_system: str
    static: np.ndarray  # C + iS, normalised; zero where a coefficient varies
    variations: np.ndarray


def tide_system_name(text: str) -> str:
    return re.sub(r"[-\s]+", "_", str(text).strip().lower())


def read(text: str, source: str, degree: int | None = None) -> Contents:
    """The field in `text`, to `degree` at most."""
    if degree is not None and not 0 <= degree <= HIGHEST_DEGREE:
        raise InputError(f"the degree must be from 0 to {HIGHEST_DEGREE}, not {degree}.")
    lines = split_lines(text, source)
    if end := _END_OF_HEAD.search(text):
        start = text.count("\n", 0, end.start()) + 1
        header = _header(lines[: start - 1])
    elif _PLAIN_C20.search(text, 0, 2000):
        _warn(
            source, "has no header, so it is taken as tide-free, with the GM and radius of EGM96 and EGM2008."
        )
        start, lines = 0, [f"gfc {line}" if line.strip() else "" for line in lines]
        stated = {"gravity_constant": "3.986004415e14", "radius": "6378136.3", "tide_system": "tide_free"}
        header = {key: (value, 0) for key, value in stated.items()}
    else:
        raise InputError('not a gravity field in ICGEM format: there is no "end_of_head" line.', source)

    def choice(key: str) -> str:
        allowed = _CHOICES[key]
        value, line = header.get(key, (allowed[0], 0))
        if tide_system_name(value) not in allowed:
            raise InputError(f'{key} is "{value}", but must be one of {", ".join(allowed)}.', source, line)
        return tide_system_name(value)

    choice("product_type")
    tide_system = choice("tide_system")
    normalised = choice("norm") == "fully_normalized"
    intervals = choice("format") == "icgem2.0"
    gm, radius = (_positive(header, key, source) for key in ("gravity_constant", "radius"))
    # The mean density of any body lies far inside these bounds; with km for m in one number it does not.
    if not 1e-9 < gm / radius / radius / radius < 1e-4:
        raise InputError(f"GM {gm:g} and radius {radius:g} fit no body. Give them in m^3/s^2 and m.", source)
    limit = USUAL_DEGREE if degree is None else int(degree)
    terms, highest = _terms(lines, start, limit, intervals, normalised, source)
    if "max_degree" in header and highest != (claimed := _positive(header, "max_degree", source)):
        _warn(source, f"has max_degree {claimed:g}, but its coefficients end at degree {highest}.")
    if degree is None and highest > limit:
        _warn(source, f"reaches degree {highest}, and is read to {limit}.")

    size = min(highest, limit) + 1
    static, present = np.zeros((size, size), complex), np.zeros((size, size), bool)
    fixed = terms[terms["kind"] == "gfc"]
    static[fixed["n"], fixed["m"]] = fixed["value"]
    present[terms["n"], terms["m"]] = True
    if not present[0, 0]:
        static[0, 0] = 1.0
    if missing := int(np.tril(~present)[2:].sum()):
        _warn(
            source,
            f"lacks {missing} coefficients below degree {size}; they are taken as zero. Is it cut short?",
        )
    name = header.get("modelname", (Path(source).name, 0))[0]
    return Contents(name, gm, radius, tide_system, static, terms[terms["kind"] != "gfc"])


def _warn(source: str, text: str) -> None:
    warnings.warn(Note(f"{source} {text}", "gravity-field"), JaxorbWarning, stacklevel=4)


def _header(lines: list[str]) -> _Header:
    """Words may follow a value, and free text may begin with a keyword."""
    header: _Header = {}
    for number, line in enumerate(lines, 1):
        key, *words = line.split() or [""]
        key = "gravity_constant" if key.lower().endswith("gravity_constant") else key.lower()
        if key.startswith("begin_of_head"):
            header.clear()  # what came before is free text
        elif key in _CHOICES and words:
            rest = tide_system_name(" ".join(words)).replace("normalised", "normalized")
            if value := next((value for value in _CHOICES[key] if rest.startswith(value)), None):
                header[key] = value, number
            elif len(words) == 1 or (key != "format" and key not in header):
                header[key] = words[0], number
        elif words and (key not in header or _NUMBER.match(words[0])):
            header[key] = words[0], number
    return header


def _positive(header: _Header, key: str, source: str) -> float:
    if key not in header:
        raise InputError(f"the header has no {key} line.", source)
    text, line = header[key]
    if (value := parse_number(text, source, line)) <= 0:
        raise InputError(f"{key} must be positive, not {text}.", source, line)
    return value


def _terms(
    lines: list[str], start: int, limit: int, intervals: bool, normalised: bool, source: str
) -> tuple[np.ndarray, int]:
    """Every row up to degree `limit`, and the highest degree in the file."""
    terms: dict[tuple[str, int, int, float, float], tuple[object, ...]] = {}
    references: dict[tuple[int, int], float] = {}
    widths: dict[str, int] = {}
    highest = 0
    for number, line in enumerate(lines[start:], start + 1):
        words = line.split()
        if not words or words[0][0] in "#%":
            continue
        kind = _KINDS.get(words[0].lower())
        if kind is None:
            raise InputError(f'the key "{words[0][:20]}" is none of {", ".join(_KINDS)}.', source, number)
        # A comment may follow the last parameter.
        words = words[: next((i for i in range(5, len(words)) if not _NUMBER.match(words[i])), None)]
        periodic = kind in ("acos", "asin")
        dates = 0 if kind == "gfc" else 2 if intervals else int(kind == "gfct")
        # Only the last row can have been cut in the middle of a number.
        needed = max(5 + dates + periodic, widths.setdefault(kind, len(words)) * (number == len(lines)))
        if len(words) < needed:
            raise InputError(
                f"the row has {len(words)} fields, not {needed}. Is it cut short?", source, number
            )
        n, m = (int(word) if word.isdecimal() and len(word) < 6 else -1 for word in words[1:3])
        if not 0 <= m <= n:
            raise InputError(f'"{words[1]} {words[2]}" is not a degree and an order.', source, number)
        highest = max(highest, n)
        if n > limit:
            continue
        value = complex(parse_number(words[3], source, number), parse_number(words[4], source, number))
        if not normalised:
            log_ratio = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
            value *= math.exp(min(log_ratio / 2, 700)) / math.sqrt((2 if m else 1) * (2 * n + 1))
        if not max(abs(value.real), abs(value.imag)) <= 1.001:
            raise InputError("a normalised coefficient cannot exceed 1.", source, number)
        period = parse_number(words.pop(), source, number) if periodic else 1.0
        if period < 1e-6:
            raise InputError(f"the period must be positive, not {period:g} years.", source, number)
        days = [_day(word, source, number) for word in words[len(words) - dates :]]
        if days:
            references[n, m] = days[0]
        elif kind != "gfc" and (n, m) not in references:
            raise InputError(f"a {kind} row must follow the gfct row that gives its epoch.", source, number)
        first, last = days if dates == 2 else (-math.inf, math.inf)
        if not first < last:
            raise InputError("the interval of validity ends before it starts.", source, number)
        term = (kind, n, m, value, references.get((n, m), 0.0), first, last, period)
        if terms.setdefault((kind, n, m, first, period), term) != term:
            raise InputError(f"degree {n}, order {m} appears twice, with different values.", source, number)
    ends = [words[4] for words in map(str.split, lines[start:][-20:]) if len(words) == 5]
    if len(lines[-1].split()) == 5 and is_cut_short(ends):
        raise InputError("the last number is shorter than the rest. Is it cut short?", source, len(lines))
    if highest < 2:
        raise InputError("there are no coefficients of degree 2 or more.", source)
    return np.array(list(terms.values()), VARIATION), highest


def _day(text: str, source: str, line: int) -> float:
    """The MJD of yyyymmdd or yyyymmdd.hhmm."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4}))?", text, re.ASCII):
        hours, minutes = divmod(int((match[4] or "").ljust(4, "0")), 100)
        with suppress(ValueError):
            return day_number(*map(int, match.groups()[:3])) + hours / 24 + minutes / 1440
    raise InputError(f'"{text[:20]}" is not a date given as yyyymmdd or yyyymmdd.hhmm.', source, line)
