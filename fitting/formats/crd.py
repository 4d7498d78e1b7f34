"""Laser ranges in the ILRS Consolidated Laser Ranging Data format, versions 1 and 2."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from erfa import CMPS

from fitting.formats.records import Track, WeatherLog
from fitting.formats.reflectors import is_on_the_moon, of_the_moon
from fitting.formats.repeats import without_repeats
from fitting.formats.series import add_track
from fitting.formats.source import Record, Source
from fitting.formats.weather import weather_at
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^H1\s+CRD\s", re.I | re.M)
_RECORD = re.compile(r"[HC]\d|\d\d", re.ASCII)
_TIME_TAGS = {"0": "receive", "1": "bounce", "2": "transmit"}
_UTC_CODES = ("3", "4", "7", "03", "04", "07")  # UTC from USNO, GPS and the BIPM
_NOISE = "1"  # the filter flag of a full-rate record
_FIELDS = {"H2": 3, "H3": 3, "H4": 21, "C0": 4, "10": 6, "11": 6, "20": 5}  # the least that we need


@dataclass
class _Session:
    """One pass. The station, the target and the wavelengths carry over until they are given anew."""

    headers: dict[str, Record] = field(default_factory=dict)
    wavelengths: dict[str, float] = field(default_factory=dict)
    ranges: dict[tuple[str, str, str], list[Record]] = field(default_factory=lambda: defaultdict(list))
    weather: list[Record] = field(default_factory=list)


def read_crd(source: Source) -> None:
    session, begun = _Session(), False
    for number, line in source.lines():
        words = line.split()
        kind = line[:2].upper()
        begun = begun or kind == "H1"
        if not begun or line[0] == "#":
            continue
        if kind not in ("H8", "H9", "00") and source.drops_unfinished(number):
            break
        if not _RECORD.fullmatch(kind) or (kind in _FIELDS and len(words[0]) != 2):
            raise source.error(f'"{line[:20]}" is not a CRD record.', number)
        if kind in ("H2", "H3") and len(words) > 1:
            words = _with_whole_name(words)
        if len(words) < _FIELDS.get(kind, 0):
            raise source.error(f"record {kind} has only {len(words)} fields.", number)
        if kind in ("H8", "H9") or (kind in ("H1", "H2", "H3", "H4") and session.ranges):
            session = _close(source, session, marked=kind == "H8")
        if kind == "H2" and words[2] != session.headers.get("H2", (0, words))[1][2]:
            session.wavelengths = {}  # another station's
        if kind in ("H2", "H3", "H4"):
            session.headers[kind] = number, words
        elif kind == "C0" and words[2].lower() != "na":
            session.wavelengths[words[3].lower()] = 1e-9 * source.number(words[2], number)
        elif kind == "10" and words[5] == _NOISE:
            source.warn("returns that the station flagged as noise are left out.", "left-out")
        elif kind in ("10", "11"):
            session.ranges[words[3].lower(), words[4], kind].append((number, words[1:3]))
        elif kind == "20" and not any("na" in word.lower() for word in words[1:5]):
            session.weather.append((number, words[1:5]))
    _close(source, session, marked=not session.ranges and "H4" not in session.headers)
    source.contents.tracks = without_repeats(source.contents.tracks, source.warn, keep_full_rate=True)


def _with_whole_name(words: list[str]) -> list[str]:
    """The fixed columns of version 1 let a name be blank, or hold a space."""
    identifier = next((i for i, word in enumerate(words) if re.fullmatch(r"\d{4,8}", word) and i > 1), 2)
    if words[0].upper() == "H2" and re.fullmatch(r"\d{4}", words[1]) and len(words) == 5:
        identifier = 1
    return [words[0], " ".join(words[1:identifier]), *words[identifier:]] if identifier < 4 else words


def _close(source: Source, session: _Session, marked: bool) -> _Session:
    if not marked and (session.ranges or "H4" in session.headers):
        source.warn("a pass has no end mark H8; the file may be cut short.", "cut-short")
    for (configuration, event, record_type), records in session.ranges.items():
        for kind in ("H2", "H3", "H4"):
            if kind not in session.headers:
                raise source.error(f"no header {kind} comes before this range.", records[0][0])
        _add_pass(source, session, configuration, event, record_type == "10", records)
    return _Session({k: v for k, v in session.headers.items() if k != "H4"}, session.wavelengths)


def _add_pass(
    source: Source, session: _Session, configuration: str, event: str, full_rate: bool, records: list[Record]
) -> None:
    (_, site), (_, target), (line, header) = (session.headers[kind] for kind in ("H2", "H3", "H4"))
    station = site[2]
    start = [source.number(word, line) for word in header[2:8]]
    release, troposphere, center_of_mass, _, calibrated, relay_calibrated, range_type = (
        -1 if word.lower() == "na" else source.number(word, line) for word in header[14:21]
    )
    if range_type != 2 or event not in _TIME_TAGS:
        source.warn(f"passes from {station} that are not two-way ranges are left out.", "left-out")
        return
    if site[5:6] not in ([], *([code] for code in _UTC_CODES)):
        source.warn(f"station {station} names a time scale of its own, which is taken as UTC.")
    if calibrated == 0:
        source.warn(
            f"station {station} does not mark its system delay as applied; it is assumed to be. "
            "If it is not, the ranges are metres off."
        )
    if target[6:7] in (["3"], ["4"]) and relay_calibrated != 1:
        source.warn("the transponder's delay is still in the ranges, and acts as a range bias.")
    if header[21:22] in (["1"], ["2"]):
        source.warn(f"station {station} flags the quality of some passes as doubtful; they are kept.")
    with source.at(line):
        day, first_second = Epoch.from_calendar(*start, "UTC").mjd()  # type: ignore[call-arg,arg-type]
    seconds, flight = source.record_rows(records, 2).T
    if (bad := (seconds < 0) | (seconds > 2 * 86400) | (flight <= 0) | (flight > 1e4)).any():
        raise source.error("the time of day or the time of flight is impossible.", records[bad.argmax()][0])
    # The seconds of day start again at midnight. A pass may last most of a day, but hardly begins early.
    next_day = seconds < first_second - 7200
    day_before = (seconds > first_second + 86400 - 600) & (seconds < 86401)
    epochs = Epoch.from_mjd(day + next_day - day_before, seconds, "UTC")
    times = seconds + 86400.0 * next_day - 86400.0 * day_before
    weather = source.record_rows(session.weather, 4)
    weather[:, 0] += 86400 * np.round((times.mean() - weather[:, 0]) / 86400)
    when = epochs[0] + (weather[:, 0] - times[0])
    logs = [
        WeatherLog(station, "pressure", when, 100 * weather[:, 1]),
        WeatherLog(station, "temperature", when, weather[:, 2]),
        WeatherLog(station, "humidity", when, weather[:, 3] / 100),
    ]
    numbered = len(site) > 4 and all(re.fullmatch("[0-9]{1,2}", word) for word in site[3:5])
    if configuration not in session.wavelengths:
        source.warn(f"no record C0 gives the wavelength of some passes from {station}; 532 nm is assumed.")
    name = target[1].lower()
    track = Track(
        name,
        station,
        "range",
        epochs,
        (CMPS / 2 * flight)[:, None],
        two_way=True,
        time_tag=_TIME_TAGS[event],  # type: ignore[arg-type]
        wavelength=session.wavelengths.get(configuration, 532e-9),
        weather=weather_at(logs, epochs, source.warn),
        troposphere_applied=troposphere == 1,
        center_of_mass_applied=center_of_mass == 1,
        occupation=station + site[3].zfill(2) + site[4].zfill(2) if numbered else None,
        release=max(int(release), 0),
        full_rate=full_rate,
    )
    if is_on_the_moon(name, target[6:]):
        track = of_the_moon(track)
    else:
        source.alias(name, target[2].zfill(7), *(word.lstrip("0") for word in target[4:5] if word.isdigit()))
    add_track(source, track)
