"""SP3 orbits, versions a to d. Clocks and accuracy codes are not read."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from fitting.formats.ccsds_frames import warn_of_old_itrf
from fitting.formats.conventions import clock, frame_name, known_frame
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris, speed_ratio
from fitting.formats.source import Source
from jaxorb.environment.dates import modified_julian_day
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^[ \t]*#[a-d ][PV ]\s*\d{4}\s+\d.*\s+##", re.I | re.M)
_OTHER_SPEED_UNITS = {"cm/s": 0.01, "m/s": 1.0, "km/s": 1e3}
_BAD_VALUE = 999999.0

Lines = Iterator[tuple[int, str]]


@dataclass
class _Header:
    epoch_count: int
    frame: str
    frame_label: str
    time_system: str | None
    satellites: list[str]


@dataclass
class _Records:
    """The P or V records of one satellite."""

    epochs: list[int] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)


def read_sp3(source: Source) -> None:
    header, body = _header(source)
    dates, date_lines, records = _body(source, body)
    scale, behind = clock(source, header.time_system)
    epochs = source.converted(
        lambda rows: _epochs(rows, scale), source.rows(dates, date_lines, 6), date_lines
    )
    if len(epochs) != header.epoch_count:
        cut = "; the file may be cut short" if len(epochs) < header.epoch_count else ""
        source.warn(f"the header announces {header.epoch_count} epochs, but there are {len(epochs)}{cut}.")
    names = [name for kind, name in records if kind == "P"]
    if absent := [name for name in header.satellites if name not in names]:
        source.warn(f"listed in the header, but without positions: {', '.join(absent)}.")
    if unlisted := [name for name in names if name not in header.satellites]:
        source.warn(f"not listed in the header, but read: {', '.join(unlisted)}.")
    epochs = epochs + behind
    missing = {
        name: _add_satellite(source, name, header.frame, epochs, records["P", name], records.get(("V", name)))
        for name in names
    }
    if parts := source.contents.ephemerides:
        positions = np.concatenate([part.positions for part in parts])
        warn_of_old_itrf(source, header.frame_label, epochs[0], positions)
    if gaps := [f"{name} ({count})" for name, count in missing.items() if count]:
        source.warn(f"positions that are absent or marked as missing: {', '.join(gaps)}.")


def _header(source: Source) -> tuple[_Header, Lines]:
    lines = source.lines()
    number, first = next((n, line.upper()) for n, line in lines if re.match(r"#[a-dA-D ][PVpv ]\s*\d", line))
    words = first[3:].split()
    count = int(source.rows([words], [number], 7)[0, 6])
    systems, listed = [], ""
    for number, line in lines:
        if line[0] == "*":
            lines = chain([(number, line)], lines)
            break
        if line[:2].lower() == "%c":
            systems += [word for word in line.upper().split()[1:4] if len(word) == 3][:1]
        elif match := re.match(r"\+\s+(?:\d+ (?=\s*[A-Z]|  ))?" if not listed else r"\+\s", line.upper()):
            listed += " " + line[match.end() :].upper()
    ids = re.findall(r"[A-Z] ?\d\d?|\d\d?", listed)
    satellites = [name for name in map(_satellite, ids) if name and name[1:] != "00"]
    system: str | None = systems[0] if systems else "CCC"
    if first[1] in "AB " and system == "CCC":
        system = "GPS"
    elif system == "CCC":
        system = source.hints.time_scale or "GPS"
        source.warn(f"the header names no time system; {system} is assumed (--set time_scale=...).")
    elif system == "GLO":
        system = "UTC"
        source.warn("GLO time is taken as UTC, without Moscow's three hours, as in RINEX.")
    label = next(filter(known_frame, [first[46:51].strip(), *words[7:]]), first[46:51].strip())
    return _Header(count, _frame(source, label), label, system, satellites), lines


def _frame(source: Source, label: str) -> str:
    if known_frame(label) or label in ("ECI", "INERT"):
        return frame_name(source, label, 1)
    if source.hints.frame:
        source.warn(f'the frame label "{label}" is not known; it is taken as {source.hints.frame}, as set.')
        return frame_name(source, None, 1)
    source.warn(f'the frame label "{label}" is not known; ITRF is assumed (--set frame=...).')
    return "ITRF"


def _satellite(code: str) -> str | None:
    match = re.fullmatch(r"([A-Z]?)\s*(\d\d?)", code.strip().upper(), re.ASCII)
    return f"{match[1] or 'G'}{int(match[2]):02d}" if match else None


def _body(source: Source, lines: Lines) -> tuple[list[list[str]], list[int], dict[tuple[str, str], _Records]]:
    dates: list[list[str]] = []
    date_lines: list[int] = []
    records: dict[tuple[str, str], _Records] = defaultdict(_Records)
    by_start: dict[str, _Records] = {}
    for number, line in lines:
        if line[:3].upper() == "EOF":
            if any(rest[0] in "*Pp" for _, rest in lines):
                raise source.error("more data follow EOF. Give joined SP3 files one by one.", number)
            break
        if len(line) < 47 and source.drops_unfinished(number):
            continue
        if line[0] == "*":
            dates.append(line[1:].split())
            date_lines.append(number)
        elif line[0] in "PVpv":
            if line[:4] not in by_start:
                if not (name := _satellite(line[1:4])):
                    raise source.error(f'"{line[1:4]}" is not a satellite code such as G01.', number)
                by_start[line[:4]] = records[line[0].upper(), name]
            own = by_start[line[:4]]
            own.epochs.append(len(dates) - 1)
            own.lines.append(number)
            own.texts.append(line)
        elif line[:2].upper() not in ("EP", "EV", "/*"):
            raise source.error(f'"{line[:20]}" is not an SP3 record.', number)
    else:
        source.warn("the end mark EOF is missing; the file may be cut short.", "cut-short")
    return dates, date_lines, records


def _epochs(fields: np.ndarray, scale: str) -> Epoch:
    year, month, day, hour, minute, second = fields.T
    # Some writers round up to second 60, minute 60 or hour 24, and do not carry.
    if ((fields[:, 3:] >= 0) & (fields[:, 3:] < [25, 61, 61])).all():
        return Epoch.from_mjd(
            modified_julian_day(year, month, day), 3600 * hour + 60 * minute + second, scale
        )
    return Epoch.from_calendar(year, month, day, hour, minute, second, scale)


def _vectors(source: Source, records: _Records) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of each record, and whether they are data rather than a mark for none."""
    rows = [text[4:].split(None, 3)[:3] for text in records.texts]
    for index, row in enumerate(rows):
        if len(row) < 3 or max(map(len, row)) > 14:  # values that touch
            text = records.texts[index]
            rows[index] = (
                row if "".join(row).count(".") == len(row) else [text[4:18], text[18:32], text[32:46]]
            )
    values = source.rows(rows, records.lines, 3)
    return values, values.any(axis=1) & (np.floor(np.abs(values)) != _BAD_VALUE).all(axis=1)


def _add_satellite(
    source: Source, name: str, frame: str, epochs: Epoch, records: _Records, rates: _Records | None
) -> int:
    """Add one segment for each stretch between manoeuvres, and count the epochs without a position."""
    kilometres, present = _vectors(source, records)
    indices, positions = np.array(records.epochs)[present], 1e3 * kilometres[present]
    if not len(indices):
        return len(epochs)
    own = epochs[indices]
    velocities = _velocities(source, name, rates, indices, own, positions) if rates else None
    predicted = np.array([text[79:80] in ("P", "p") for text in records.texts])[present]
    burns = np.array([text[78:79] in ("M", "m") for text in records.texts])
    stretch = np.cumsum(burns)[present]
    if burns.any():
        times = ", ".join(map(str, epochs[np.array(records.epochs)[burns][:5]]))
        source.warn(f"{name} manoeuvres just before {times}; an orbit across that needs a burn there.")
    for rows in np.split(np.arange(len(indices)), np.flatnonzero(np.diff(stretch)) + 1):
        ephemeris = Ephemeris(
            name,
            own[rows],
            positions[rows],
            frame,
            velocities=None if velocities is None else velocities[rows],
            predicted=predicted[rows] if predicted.any() else None,
        )
        add_ephemeris(source, ephemeris)
    return len(epochs) - len(np.unique(indices))


def _velocities(
    source: Source, name: str, rates: _Records, indices: np.ndarray, epochs: Epoch, positions: np.ndarray
) -> np.ndarray | None:
    values, present = _vectors(source, rates)
    stated = np.array(rates.epochs)[present]
    if not np.isin(indices, stated).all():
        source.warn(f"some positions of {name} have no velocity, so its velocities are not used.", "left-out")
        return None
    values = values[present][np.searchsorted(stated, indices)]
    ratio = speed_ratio(epochs, positions, values)
    if ratio is None or 0.05 < ratio < 0.2:
        return 0.1 * values
    for unit, size in _OTHER_SPEED_UNITS.items():
        if 0.5 < ratio / size < 2:
            source.warn(f"the positions show that velocities are in {unit}, not SP3's dm/s; read as {unit}.")
            return size * values
    source.warn(f"the velocities of {name} contradict its positions, and are not used.", "left-out")
    return None
