"""Angles in the Interactive Orbit Determination format of amateur satellite observers (Lewis 1998)."""

import re
from collections import defaultdict

import erfa
import numpy as np

from fitting.formats.conventions import rotated
from fitting.formats.names import cospar_id
from fitting.formats.records import Track
from fitting.formats.series import add_track, complete, spherical_angles
from fitting.formats.source import COMMENT, Source
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import rotation

# Digits that an observer does not know are left blank, so the fields are told apart by their forms.
_START = (
    r"(?:(?P<number>\d{1,5}|[A-Z]\d{4}) )?(?:(?P<launch>\d\d ?\d{3}[A-Z]{0,3}) ?)?"
    r"(?P<station>\d{4}) (?:[A-Z] )?(?P<date>(?:19|20)\d{6})"
)
_OBSERVATION = re.compile(
    _START + r"(?P<time>\d{4,9}) (?:(?P<time_error>\d\d) )?(?P<format>[1-7])(?P<equinox>[0-6]?) "
    r"(?P<first>\d{2,7}) ?(?P<sign>[+-])(?P<second>\d{2,6})(?: (?P<error>\d\d))?(?: ?[A-Z+-].*| \d+)?",
    re.ASCII,
)
# A report of the weather, or of brightness alone.
_NO_POSITION = re.compile(_START + r"\d{0,9}(?: \d\d)?(?: [A-Z+-].*)?", re.ASCII)
SIGNATURE = re.compile(r"^\W*\w{1,5}\s+\d\d\s\d{3}[A-Z]{0,3}\s*\d{4}\s+([A-Z]\s+)?(19|20)\d{10}", re.I | re.M)
#: Format -> the kind, the digits of its two angles, and the unit of their uncertainty in degrees.
_FORMATS = {
    "1": ("radec", "HHMMSSs", "DDMMSS", 1 / 3600),
    "2": ("radec", "HHMMmmm", "DDMMmm", 1 / 60),
    "3": ("radec", "HHMMmmm", "DDdddd", 1.0),
    "4": ("azel", "DDDMMSS", "DDMMSS", 1 / 3600),
    "5": ("azel", "DDDMMmm", "DDMMmm", 1 / 60),
    "6": ("azel", "DDDdddd", "DDdddd", 1.0),
    "7": ("radec", "HHMMSSs", "DDdddd", 1.0),
}
_DEGREES = {"H": 15.0, "D": 1.0}
_BESSELIAN = {"1": 1855.0, "2": 1875.0, "3": 1900.0, "4": 1950.0}
_UNIDENTIFIED = "99999"
_SAME_PASS = 300.0  # s between two points that show the rate of the angles


def read_iod(source: Source) -> None:
    groups, skipped = defaultdict(list), []
    for number, line in source.lines():
        text = " ".join(line.strip('",;').upper().split())
        if match := _OBSERVATION.fullmatch(text):
            if match["error"] or not source.drops_unfinished(number):
                groups[_object(source, match), match["station"], _FORMATS[match["format"]][0]].append(
                    (number, match)
                )
        elif text[:1].isdigit() and not _NO_POSITION.fullmatch(text):
            raise source.error(
                "expected an observation in the IOD format, with every field in its columns.", number
            )
        elif text and not COMMENT.match(text):
            skipped.append(number)
    if skipped:
        source.warn(
            f"{len(skipped)} lines hold no position and are skipped, the first being line {skipped[0]}.",
            "left-out",
        )
    unnamed = {name for name, _, _ in groups} == {"UNKNOWN"}
    for (name, station, kind), rows in groups.items():
        lines, matches = zip(*rows, strict=True)
        texts = [
            re.sub(
                r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3T\4:\5:\6.", f"{m['date']}{m['time']:0<9}", count=1
            )
            for m in matches
        ]
        epochs = source.converted(lambda part: Epoch.parse(part, "UTC"), texts, lines)
        angles = np.radians([_angles(source, match, line) for line, match in rows])
        if kind == "radec":
            equinoxes = np.array([match["equinox"] for match in matches])
            for equinox in set(equinoxes) - {"5"}:
                own = equinoxes == equinox
                angles[own] = _in_j2000(angles[own], epochs[own], equinox)
        sigmas = complete(source, "uncertainty", _sigmas(matches, epochs, angles))
        add_track(
            source,
            Track(
                source.object_name() if unnamed else name,
                station,
                kind,
                epochs,
                angles,
                sigmas=sigmas,
                frame="EME2000",
            ),
        )


def _object(source: Source, match: re.Match) -> str:
    """Objects that are in no catalogue share one number, and differ in their designations."""
    number, launch = (match["number"] or "").lstrip("0"), (match["launch"] or "").replace(" ", "")
    launch = cospar_id(launch) or launch
    name = (launch if number == _UNIDENTIFIED else "") or number or launch or "UNKNOWN"
    if launch:
        source.alias(name, launch)
    return name


def _angles(source: Source, match: re.Match, line: int) -> tuple[float, float]:
    """In degrees."""
    values = []
    for digits, layout in zip(match.group("first", "second"), _FORMATS[match["format"]][1:3], strict=True):
        digits, total = digits.ljust(len(layout), "0"), 0.0
        for place, field in enumerate(re.finditer(r"([A-Z])\1+([a-z]*)", layout)):
            value = int(digits[field.start() : field.end()]) / 10 ** len(field[2])
            if place and value > 60:
                raise source.error(f"{digits} is no angle of the form {layout}.", line)
            total += value / 60**place
        values.append(total * _DEGREES[layout[0]])
    if values[0] > 360 or values[1] > 90:
        raise source.error("an angle is out of range. Check the code of the angle format.", line)
    return values[0] % 360, -values[1] if match["sign"] == "-" else values[1]


def _in_j2000(angles: np.ndarray, epochs: Epoch, equinox: str) -> np.ndarray:
    directions = erfa.s2c(*angles.T)
    if equinox in _BESSELIAN:
        # Those star atlases are on the FK4 system, which ERFA takes from B1950 only.
        then, b1950 = (erfa.pmat76(*erfa.epb2jd(year)) for year in (_BESSELIAN[equinox], 1950.0))
        in_1950 = erfa.c2s(rotated(b1950 @ then.T, directions))
        return np.column_stack(erfa.fk45z(*in_1950, erfa.epb(*epochs.julian("TT"))))
    dates = Epoch.from_julian(erfa.DJ00, 50 * erfa.DJY, "TT") if equinox == "6" else epochs
    return spherical_angles(*rotated(rotation(dates, "MOD", "EME2000"), directions).T)


def _sigmas(matches: tuple[re.Match, ...], epochs: Epoch, angles: np.ndarray) -> np.ndarray:
    """On the sky: the stated uncertainty, with the motion during that of the time. NaN if none is stated."""
    position = np.radians([_uncertainty(m["error"]) * _FORMATS[m["format"]][3] or np.nan for m in matches])
    seconds, rates = epochs - epochs[0], np.zeros_like(angles)
    order = np.argsort(seconds)
    steps, moves = np.diff(seconds[order]), np.diff(angles[order], axis=0)
    moves[:, 0] = erfa.anpm(moves[:, 0]) * np.cos(angles[order[1:], 1])
    close = (steps > 0) & (steps < _SAME_PASS)
    rates[order[1:][close]] = rates[order[:-1][close]] = moves[close] / steps[close, None]
    timing = np.array([_uncertainty(match["time_error"]) for match in matches])
    return np.hypot(position[:, None], rates * timing[:, None])


def _uncertainty(code: str | None) -> float:
    """The digits MX stand for M 10^(X - 8)."""
    return int(code[0]) * 10.0 ** (int(code[1]) - 8) if code else 0.0
