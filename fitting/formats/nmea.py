"""A receiver's log in NMEA 0183: fixes from GGA or GNS sentences, and their dates from RMC or ZDA."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.body_fixed import from_geographic
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import COMMENT, Source
from jaxorb.environment.dates import day_number
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError

SIGNATURE = re.compile(r'\$[A-Z]{2}(GGA|GNS|RMC|ZDA|GLL|GSA|GSV)"?[,;\t]')
# A logger may put its own text around a sentence. A maker's own sentences begin with P.
_SENTENCE = re.compile(r"\$(?!P)([^$*]*)(?:\*([0-9A-Fa-f]{2}))?")
_HEADLESS = re.compile(r"[^$!]*\*[0-9A-F]{2}")
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", re.ASCII)
_ANGLES = re.compile(r"\d\d[0-5]\d\.\d*,[NS],\d\d\d[0-5]\d\.\d*,[EW]", re.ASCII)
#: The fewest fields of the sentences that are read.
_FIELDS = {"GGA": 12, "GNS": 10, "RMC": 9, "ZDA": 4, "DTM": 1}
# GGA's qualities and GNS's modes that are no measurement: none, dead reckoning and typed in.
_NO_FIX, _SIMULATED = {"GGA": "067", "GNS": "NEM"}, {"GGA": "8", "GNS": "S"}
_LATE = 3600.0  # s by which a sentence may come late. A longer step back in the time of day passes midnight.


class _Timed(NamedTuple):
    """A sentence with either a date or a place."""

    line: int
    kind: str
    seconds: float  # of the UTC day
    day: float | None = None  # modified Julian
    place: tuple[float, float, float] | None = None
    simulated: bool = False


def read_nmea(source: Source) -> None:
    timed, unfixed = list[_Timed](), list[int]()
    for line, message in _messages(source):
        with source.at(line):
            if message.msgID == "DTM":
                if message.datum != "W84":
                    source.warn(f'the datum "{message.datum[:20]}" is taken as WGS84.')
            elif message.msgID in ("RMC", "ZDA"):
                timed += _date(message, line)
            elif fix := _fix(source, message, line):
                timed.append(fix)
            else:
                unfixed.append(line)
    source.count_without_fix(unfixed)
    fixes = [index for index, sentence in enumerate(timed) if sentence.place]
    if not fixes:
        source.warn("no GGA or GNS sentence has a fix, and the others give no height.")
        return
    days = _days(source, timed)
    # A receiver may give each fix in both kinds of sentence.
    in_gga = {(days[k], timed[k].seconds) for k in fixes if timed[k].kind == "GGA"}
    fixes = [k for k in fixes if timed[k].kind == "GGA" or (days[k], timed[k].seconds) not in in_gga]
    lines, _, seconds, _, places, simulated = zip(*(timed[k] for k in fixes), strict=True)
    times = np.column_stack([days[fixes], seconds])
    epochs = source.converted(lambda part: Epoch.from_mjd(part[:, 0], part[:, 1], "UTC"), times, lines)
    positions = from_geographic(source, "Earth", np.array(places), lines)
    add_ephemeris(
        source, Ephemeris(source.object_name(), epochs, positions, "ITRF", simulated=any(simulated))
    )


def _messages(source: Source) -> list[tuple[int, Any]]:
    """The sentences of the kinds that are read. A serial line garbles some, which are counted."""
    from pynmeagps import NMEAReader, NMEATypeError, calc_checksum

    messages, damaged = [], []
    for line, text in source.lines():
        if COMMENT.match(text):
            continue
        if _HEADLESS.fullmatch(text):
            damaged.append(line)
        for sentence in _SENTENCE.finditer(text):
            # The checksum shows whether this undoes what a spreadsheet did.
            content = re.sub(r"[;\t]", ",", re.sub(r'[ "]', "", sentence[1]))
            kind, checksum = content.partition(",")[0][2:], (sentence[2] or "").upper()
            if checksum not in map(calc_checksum, (content,) if kind in _FIELDS else (content, sentence[1])):
                damaged.append(line)
            elif kind in _FIELDS:
                if content.count(",") < _FIELDS[kind]:
                    raise source.error(f"this {kind} has fewer than {_FIELDS[kind]} fields.", line)
                try:
                    messages.append((line, NMEAReader.parse(f"${content}*{checksum}".encode())))
                except NMEATypeError as error:
                    raise source.error(f"this {kind} has a field that is no number. {error}", line) from None
    if damaged:
        first = f"the first on line {damaged[0]}"
        source.warn(
            f"{len(damaged)} sentences with a wrong or missing checksum are skipped, {first}.", "left-out"
        )
    return messages


def _seconds(message: Any) -> float:
    """From the text, since the library's times lack the leap second."""
    if not (match := _TIME.fullmatch(message.payload[0])):
        raise InputError(f'expected a time as hhmmss.ss, found "{message.payload[0][:20]}".')
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])


def _date(message: Any, line: int) -> list[_Timed]:
    """Nothing from a receiver that has yet to set its clock."""
    if message.msgID == "ZDA":
        if not all(message.payload[:4]) or not message.day:
            return []
        date = message.year, message.month, message.day
    elif message.status != "A":
        return []
    elif not message.date:
        raise InputError(f'expected a date as ddmmyy, found "{message.payload[8][:20]}".')
    else:
        date = message.date.timetuple()[:3]
    try:
        day = day_number(*date)
    except (ValueError, OverflowError):
        raise InputError("the day, month and year make no date.") from None
    return [_Timed(line, message.msgID, _seconds(message), day=day)]


def _fix(source: Source, message: Any, line: int) -> _Timed | None:
    kind, fields = message.msgID, message.payload
    # With three satellites a receiver assumes the height.
    if not fields[5].strip(_NO_FIX[kind]) or message.numSV in (1, 2, 3) or "" in (*fields[:5], fields[8]):
        return None
    if not _ANGLES.fullmatch(",".join(fields[1:5])):
        raise InputError("expected a latitude and a longitude as ddmm.mm,N,dddmm.mm,E.")
    if kind == "GGA" and {message.altUnit, message.sepUnit} - {"M", ""}:
        raise InputError("the altitude and the geoid's height must be in metres, M.")
    geoid = fields[10 if kind == "GGA" else 9]
    if not geoid:
        source.warn("altitudes without the geoid's height are taken as above WGS84, which may err by 100 m.")
    height = source.number(fields[8], line) + source.number(geoid or "0", line)
    place = np.radians(message.lat), np.radians(message.lon), height
    return _Timed(line, kind, _seconds(message), place=place, simulated=_SIMULATED[kind] in fields[5])


def _days(source: Source, timed: Sequence[_Timed]) -> np.ndarray:
    """Each sentence's day, from the dated one before or after it, whichever is nearer in time."""
    seconds = np.array([sentence.seconds for sentence in timed])
    midnights = np.cumsum(-((np.diff(seconds, prepend=seconds[0]) + _LATE) // DAY))
    dated = np.flatnonzero([sentence.day is not None for sentence in timed])
    if not len(dated):
        if not source.hints.date:
            raise source.error(
                "no RMC or ZDA sentence gives the date. Give that of the first fix: --set date=2024-03-15."
            )
        return Epoch.parse(source.hints.date, "UTC").mjd()[0] + midnights
    elapsed, after = DAY * midnights + seconds, np.searchsorted(dated, np.arange(len(timed)))
    before, after = dated[np.maximum(after - 1, 0)], dated[np.minimum(after, len(dated) - 1)]
    nearest = np.where(abs(elapsed[before] - elapsed) < abs(elapsed[after] - elapsed), before, after)
    return np.array([timed[k].day for k in nearest]) + midnights - midnights[nearest]
