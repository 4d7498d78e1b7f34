"""Vector tables of JPL's Horizons, as text or CSV, with or without labels."""

import json
import re
from dataclasses import replace

import erfa
import numpy as np

from fitting.formats.ccsds import Block, Entry
from fitting.formats.conventions import (
    barycenter_note,
    center_name,
    frame_name,
    rotated,
    standard_axes,
    unit_size,
)
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import COMMENT, Record, Source, split_words
from fitting.formats.table_times import standard_epoch
from jaxorb.environment import ephemeris as de440
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

SIGNATURE = re.compile(r"^\W*\$\$SOE\b|\\n\$\$SOE\\n", re.I | re.M)
_KEYWORD = re.compile(
    r"\W*(target body name|center body name|center-site name|output units|output type|reference frame"
    r"|coordinate systm) *:([^{]*)",
    re.I,
)
_TITLES = re.compile(r"\W*JD(TDB|CT|TT|UT)\b", re.I)
_SCALES = {"TDB": "TDB", "CT": "TDB", "TT": "TT", "UT": "UTC"}
_UNITS = {"KM-S": ("km", 1.0), "KM-D": ("km", 86400.0), "AU-D": ("au", 86400.0)}
_CALENDAR = re.compile(r"(A\.D\.|B\.C\.)\W*(\d+-[A-Z]{3}-\d\d)\s+(\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?)", re.I)
_LABEL = re.compile(r"\[[^\]]*\]?|\b[A-Z]\w* *=|=|\b(TDB|CT|TT|UT[C1]?)\b~?", re.I)
_JD_RESOLUTION = 1e-4  # s
_OUTPUT_TYPE = re.compile(r"(?:GEOMETRIC|(LT|LT\+S) CORRECTED) CARTESIAN STATES")
_ORIGIN = "Solar system barycenter"


def read_horizons(source: Source) -> None:
    if source.text.lstrip().startswith("{"):
        source.text = _from_json(source)
    header: list[tuple[int, str]] = []
    body: list[tuple[int, str]] | None = None
    for number, line in source.lines():
        mark = line.strip('",; \t').upper()
        if mark.startswith("$$SOE") and body is None:
            body = []
        elif mark.startswith("$$EOE") and body is not None:
            _add_table(source, header, body)
            header, body = [], None
        elif mark and not COMMENT.match(mark):
            (header if body is None else body).append((number, line))
    if body is not None:
        raise source.error("$$EOE is missing; the file may be cut short.")


def _from_json(source: Source) -> str:
    """The table inside an answer of the Horizons API."""
    try:
        return str(json.loads(source.text)["result"])
    except (ValueError, KeyError, RecursionError):
        raise source.error('this JSON is broken, or has no "result". Fetch it again.') from None


def _add_table(source: Source, header: list[tuple[int, str]], body: list[tuple[int, str]]) -> None:
    found = ((number, _KEYWORD.match(line)) for number, line in header)
    keys = Block(source, (Entry(m[1].upper(), m[2].strip('",; \t'), n) for n, m in found if m))
    if not (output := _OUTPUT_TYPE.fullmatch(" ".join(keys.text("OUTPUT TYPE").upper().split()))):
        cause = "only Horizons' vector tables are read. Ask for those."
        raise source.error(cause, keys.line_of("OUTPUT TYPE"))
    if keys.text("CENTER-SITE NAME", "BODY CENTER").upper() not in ("BODY CENTER", "GEOCENTRIC"):
        cause = "these vectors start at a site. Ask for a body's centre, such as 500@399."
        raise source.error(cause, keys.line_of("CENTER-SITE NAME"))
    starts = [(index, match) for index, (_, line) in enumerate(header) if (match := _TITLES.match(line))]
    if not starts or not body:
        raise source.error("expected column titles from JDTDB on, and then states between $$SOE and $$EOE.")
    titles = re.findall(r"[\w-]+", " ".join(line for _, line in header[starts[-1][0] :]).upper())
    if "X" not in titles:
        raise source.error("this table has no positions. Ask for table 1, 2 or 3.", header[starts[-1][0]][0])
    dates, records = _records(source, body)
    # Only in the CSV form is TDB - UT a column; the text has it in brackets.
    first, width = 1 + ("DELTA-T" in titles and len(records) == len(body)), 6 if "VX" in titles else 3
    if odd := [line for line, words in records if len(words) != len(records[0][1])]:
        raise source.error("this state has not as many values as the first.", odd[0])
    length, seconds = _UNITS[keys.choice("OUTPUT UNITS", list(_UNITS)) or keys["OUTPUT UNITS"].value]
    states = source.record_rows([(n, words[first:]) for n, words in records], width) * unit_size(
        "length", length
    )
    ephemeris = Ephemeris(
        _target(source, keys.text("TARGET BODY NAME")),
        _epochs(source, dates, records, _SCALES[starts[-1][1][1].upper()]),
        states[:, :3],
        _frame(keys),
        velocities=states[:, 3:] / seconds if width == 6 else None,
        center=center_name(keys["CENTER BODY NAME"].value),
    )
    for key in ("TARGET BODY NAME", "CENTER BODY NAME"):
        # An asteroid's number stands before its name, so this is a NAIF code.
        if (code := re.search(r"\((\d99)\)$", keys.text(key))) and (note := barycenter_note(int(code[1]))):
            source.warn(note)
    if output[1]:
        with source.at(keys.line_of("OUTPUT TYPE")):
            ephemeris = _geometric(source, ephemeris, aberrated=output[1] == "LT+S")
    add_ephemeris(source, ephemeris)


def _geometric(source: Source, seen: Ephemeris, aberrated: bool) -> Ephemeris:
    """Geometric states at the times when the light left the target.

    Horizons gives target(t - tau) - centre(t) about the barycentre, for the velocity too, with tau = |r| / c.
    """
    if not de440.known_name(seen.center):
        raise InputError(
            f"the light time cannot be taken out, since DE440 lacks the motion of {seen.center}. "
            "Ask for geometric states."
        )
    frame, rotation = standard_axes(source, seen.frame, seen.epochs)
    positions, velocities = rotated(rotation, seen.positions), seen.velocities
    distances = np.linalg.norm(positions, axis=1)
    emitted = seen.epochs.shifted(-distances / erfa.CMPS, "TDB")
    now, then = (de440.state(seen.center, _ORIGIN, epochs) for epochs in (seen.epochs, emitted))
    if aberrated:
        # The opposite velocity undoes the aberration. At an infinite distance the Sun adds nothing.
        beta = now[:, 3:] / erfa.CMPS
        natural = erfa.ab(erfa.pn(positions)[1], -beta, np.inf, np.sqrt(1 - (beta**2).sum(axis=1)))
        positions, velocities = distances[:, None] * natural, None
        if seen.velocities is not None:
            source.warn(
                "velocities with stellar aberration are left out. Ask for geometric states.", "left-out"
            )
    moved = now - then
    return replace(
        seen,
        epochs=emitted,
        frame=frame,
        positions=positions + moved[:, :3],
        velocities=None if velocities is None else rotated(rotation, velocities) + moved[:, 3:],
    )


def _records(source: Source, body: list[tuple[int, str]]) -> tuple[list[re.Match], list[Record]]:
    """The calendar date of each state, and its Julian date and values."""
    dates, records = [], list[Record]()
    for number, line in body:
        if date := _CALENDAR.search(line):
            dates.append(date)
            records.append((number, []))
        elif not records:
            raise source.error("expected a Julian date, and then one like A.D. 2024-Mar-15 12:00:00.", number)
        records[-1][1].extend(split_words(_LABEL.sub(" ", _CALENDAR.sub(" ", line))))
    return dates, records


def _epochs(source: Source, dates: list[re.Match], records: list[Record], scale: str) -> Epoch:
    """The Julian dates are rounded to 86 us, so the calendar dates serve wherever they agree with them."""
    lines = [line for line, _ in records]
    epochs = source.julian_dates(["".join(words[:1]) for _, words in records], lines, scale)
    # Earlier dates are in the Julian calendar.
    rows = [k for k, date in enumerate(dates) if date[1].upper() == "A.D." and date[2][:4] > "1582"]
    written = source.converted(
        lambda texts: Epoch.parse([standard_epoch(text, scale, None)[0] for text in texts], scale),
        [f"{dates[row][2]} {dates[row][3]}" for row in rows],
        [lines[row] for row in rows],
    )
    gaps = np.zeros(len(epochs))
    gaps[rows] = written - epochs[rows]
    if (wrong := np.abs(gaps) > 60).any():
        raise source.error("the Julian date and the calendar date disagree.", lines[wrong.argmax()])
    return epochs + np.where(np.abs(gaps) < _JD_RESOLUTION, gaps, 0.0)


def _target(source: Source, label: str) -> str:
    """The name in "Juno (spacecraft) (-61)". What stands in brackets names the object too."""
    name = source.object_name(label.partition("(")[0].strip() or label.strip("()"))
    source.alias(name, *(text for text in re.findall(r"\(([^()]+)\)", label) if text.lower() != "spacecraft"))
    return name


def _frame(keys: Block) -> str:
    """Before 2021 the plane had a line of its own."""
    label, plane = keys.text("REFERENCE FRAME"), keys.text("COORDINATE SYSTM")
    if label.upper() == "ICRF/J2000.0":
        label = "ICRF"
    if re.match("ecliptic and mean equinox of ref", plane, re.I) and label.upper() == "ICRF":
        label = "ECLIPJ2000"
    elif plane and not re.match("earth mean equator and equinox of ref", plane, re.I):
        label = f"{label} {plane}".strip()
    return frame_name(keys.source, label, keys.line_of("REFERENCE FRAME"))
