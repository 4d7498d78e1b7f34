"""STK ephemeris files (.e): keywords, then a table of points and perhaps one of covariances.

The layout is that of STK's help pages "Ephemeris File Format (*.e)" and "Formatted Dates". The units, which
hold for covariances too, are those of StkEphemerisFile.DistanceUnit in AGI's STK Components.
"""

import re
from dataclasses import replace

import numpy as np

from fitting.formats import ccsds
from fitting.formats.body_fixed import from_body_axes, from_geographic
from fitting.formats.ccsds import Block, Entry
from fitting.formats.conventions import center_name, clock, frame_name, rotated, standard_axes, unit_size
from fitting.formats.covariance import local_frame
from fitting.formats.limits import MAX_SEGMENTS, check
from fitting.formats.names import unescaped
from fitting.formats.records import Ephemeris, with_rows
from fitting.formats.series import add_ephemeris
from fitting.formats.source import Record, Source
from fitting.formats.table_times import standard_epoch
from jaxorb.environment import frames
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^stk\.v\.\d", re.I | re.M)
_KEYWORDS = """
    ScenarioEpoch CentralBody CoordinateSystem CoordinateSystemEpoch DistanceUnit TimeFormat TimeScale
    NumberOfEphemerisPoints NumberOfCovariancePoints InterpolationMethod InterpolationOrder
    InterpolationSamplesM1 CovarianceFormat CovarianceCoordinateSystem CovarianceInterpolationMethod
    CovarianceCoordinateSystemEpoch MessageLevel BlockingFactor SmoothData ComputeVelocity
    TrendingControlStep WrittenBy
"""
_KEYS = set(_KEYWORDS.upper().split())
_TABLE = re.compile(r"(EPHEMERIS|COVARIANCE)\w*TIMEPOS\w*|STATEERRORTRANSITION\w*")
_POINTS = re.compile(r"EPHEMERIS(?P<form>|ECI|ECF|LLA|LLR)TIMEPOS(?P<more>|VEL|VELACC)")
_OF_EPOCH = {"TRUEOFEPOCH": "TOD", "MEANOFEPOCH": "MOD", "TEMEOFEPOCH": "TEME"}
_ELAPSED = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": 86400.0}
#: The scale of each format of Julian dates, and the date from which it counts.
_JULIAN = {"JDATE": ("UTC", 0.0), "MODJDATE": ("UTC", 2400000.5), "JED": ("TT", 0.0), "JDTDB": ("TDB", 0.0)}
#: The scale of each format of calendar dates, and how many words a date takes.
_CALENDAR = {f"{scale}G": (scale, 4) for scale in ("UTC", "TAI", "TDT", "TDB", "GPS")} | {
    "ISO-YMD": ("UTC", 1)
}
_OWN_UNITS = {"feet": 0.3048, "kilofeet": 304.8, "nauticalmiles": 1852.0, "statutemiles": 1609.344}
_SAME_TIME = 1e-6  # s


def read_stk(source: Source) -> None:
    header, tables, comments = _parts(source)
    header.check_keys(_KEYS)
    titles = [title for title in tables if title.startswith("EPHEMERIS")]
    if len(titles) != 1 or not tables[titles[0]]:
        raise source.error(
            "expected one table of points, such as EphemerisTimePosVel; is the file cut short?"
        )
    if not (layout := _POINTS.fullmatch(titles[0])):
        raise source.error(f"{titles[0]} is not read. Export Cartesian, LLA or LLR points.")
    records = _counted(header, "NUMBEROFEPHEMERISPOINTS", tables.pop(titles[0]))
    epochs, values = _rows(header, records, 3 + len(layout["more"]))
    center, unit = center_name(header.text("CENTRALBODY", "Earth")), _unit(header)
    states, label = values[:, :6] * unit, header.text("COORDINATESYSTEM", "Fixed")
    if layout["form"] in ("LLA", "LLR"):
        states = values[:, :6] * np.tile([np.pi / 180, np.pi / 180, unit], 2)[: states.shape[1]]
        states = from_geographic(source, center, states, [n for n, _ in records], layout["form"] == "LLR")
    if layout["form"] == "ECI" and "COORDINATESYSTEM" not in header:
        label = "J2000"
    elif layout["form"] not in ("", "ECI"):
        label = "Fixed"
    if label.upper() == "FIXED":
        frame, states = from_body_axes(source, center, epochs, states)
    else:
        frame, rotation = _axes(header, label, center, epochs)
        states = np.hstack([rotated(rotation, part) for part in np.hsplit(states, states.shape[1] // 3)])
    whole = Ephemeris(
        source.object_name(unescaped(ccsds.commented_values(comments).get("OBJECT", ""))),
        epochs,
        states[:, :3],
        frame,
        velocities=states[:, 3:] if layout["more"] else None,
        center=center,
        simulated=ccsds.is_simulated(comments),
    )
    segments = _segments(header, epochs, tables.pop("SEGMENTBOUNDARYTIMES", []))
    parts = [with_rows(whole, rows) for rows in segments]
    if covariances := tables.pop("COVARIANCETIMEPOSVEL", None):
        parts = _with_covariances(header, parts, label, covariances)
    for title in (title for title in tables if not title.startswith("TRENDINGCONTROL")):
        source.warn(f"the table {title} is left out; the points do not depend on it.", "left-out")
    for part in parts:
        add_ephemeris(source, part)


def _parts(source: Source) -> tuple[Block, dict[str, list[Record]], list[str]]:
    """The keywords, the rows of each table or block, and the comments."""
    entries, comments, tables = [], [], dict[str, list[Record]]()
    rows, ended = None, False
    for number, line in source.lines():
        if line[0] == "#":
            comments.append(line.lstrip("# "))
            continue
        line = re.sub(r"\s#\s.*", "", line)
        key, *words = line.upper().split()
        if ended:
            raise source.error("there is more after END Ephemeris. Give each ephemeris a file.", number)
        if key == "END":
            rows, ended = None, words == ["EPHEMERIS"]
        elif key.startswith("STK.V.") or [key, *words] == ["BEGIN", "EPHEMERIS"]:
            continue
        elif key == "BEGIN" or _TABLE.fullmatch(key):
            if key == "BEGIN" and words in (["ATTITUDE"], ["VECTORDATA"]):
                raise source.error(f"this STK file holds {words[0].lower()}, not an ephemeris.", number)
            rows = tables.setdefault("".join(words) if key == "BEGIN" else key, [])
        elif rows is None or key in _KEYS:
            entries.append(Entry(key, " ".join(line.split()[1:]).strip('"'), number))
        elif not source.drops_unfinished(number):
            rows.append((number, [key, *words]))
    if not ended:
        source.warn("END Ephemeris is missing; the file may be cut short.", "cut-short")
    return Block(source, entries), tables, comments


def _counted(header: Block, key: str, records: list[Record]) -> list[Record]:
    if (announced := header.number(key, len(records))) != len(records):
        header.source.warn(f"{key} is {announced:g}, but there are {len(records)}; all are read.")
    return records


def _unit(header: Block) -> float:
    name = header.text("DISTANCEUNIT", "m").lower()
    with header.source.at(header.line_of("DISTANCEUNIT")):
        return _OWN_UNITS.get(name) or unit_size("length", name)


def _date(header: Block, key: str) -> Epoch:
    entry = header[key]
    with header.source.at(entry.line):
        text, label = standard_epoch(entry.value, "", None)
        scale, behind = clock(header.source, label or "UTC")
        return Epoch.parse(text, scale) + behind


def _time_format(header: Block) -> tuple[str, int]:
    """Its name, and the number of words in a time."""
    name = header.choice("TIMEFORMAT", [*_ELAPSED, *_JULIAN, *_CALENDAR], "EPSEC")
    return name, _CALENDAR[name][1] if name in _CALENDAR else 1


def _rows(header: Block, records: list[Record], width: int) -> tuple[Epoch, np.ndarray]:
    """The times, and the `width` numbers after each."""
    source, (name, count), lines = header.source, _time_format(header), [line for line, _ in records]
    for line, words in records:
        if len(words) != count + width:
            raise source.error(f"expected a time ({name}) and {width} numbers.", line)
    values = source.rows([words[count:] for _, words in records], lines, width)
    texts = [" ".join(words[:count]) for _, words in records]
    if name in _CALENDAR:
        scale, _ = clock(source, _CALENDAR[name][0])

        def parsed(dates: list[str]) -> Epoch:
            return Epoch.parse([standard_epoch(date, scale, None)[0] for date in dates], scale)

        return source.converted(parsed, texts, lines), values
    if name in _JULIAN:
        return source.julian_dates(texts, lines, *_JULIAN[name]), values
    start, scale = _date(header, "SCENARIOEPOCH"), header.choice("TIMESCALE", ("TAI", "TDB"), "TAI")
    seconds = source.numbers(texts, lines) * _ELAPSED[name]
    return source.converted(lambda part: start.shifted(part, scale), seconds, lines), values


def _axes(
    header: Block, label: str, center: str, epochs: Epoch, key: str = "COORDINATESYSTEM"
) -> tuple[str, np.ndarray]:
    """As `standard_axes`, for the coordinate system of STK that `key` names."""
    source, name, line = header.source, label.upper(), header.line_of(key)
    stated = {"INERTIAL": "GCRF", "FIXED": "ITRF", **_OF_EPOCH}.get(name) or frame_name(source, label, line)
    if center != "Earth" and (name == "INERTIAL" or stated not in ("GCRF", "EME2000", "ECLIPJ2000")):
        raise source.error(f"the {label} axes of the {center} are not read. Export in ICRF.", line)
    if name not in _OF_EPOCH:
        return standard_axes(source, stated, epochs)
    epoch = _date(header, f"{key}EPOCH" if f"{key}EPOCH" in header else "COORDINATESYSTEMEPOCH")
    return (
        ("GCRF", frames.rotation(epoch, stated, "GCRF"))
        if stated == "TEME"
        else standard_axes(source, stated, epoch)
    )


def _segments(header: Block, epochs: Epoch, boundaries: list[Record]) -> list[np.ndarray]:
    """The rows of each segment. Of two points at a boundary, the first ends the earlier one."""
    rows, seconds = np.arange(len(epochs)), epochs - epochs[0]
    if not boundaries:
        return [rows]
    check(header.source, len(boundaries), MAX_SEGMENTS, "segments")
    rows = rows[np.argsort(seconds, kind="stable")]
    times = _rows(header, boundaries, 0)[0] - epochs[0]
    first, after = (np.searchsorted(seconds[rows], times + side) for side in (-_SAME_TIME, _SAME_TIME))
    # A single point at a boundary starts a segment, unless it is the last of all.
    cuts = np.unique(np.where(after - first > 1, first + 1, np.where(after == len(rows), after, first)))
    return [part for part in np.split(rows, cuts) if len(part)]


def _with_covariances(
    header: Block, parts: list[Ephemeris], label: str, lines: list[Record]
) -> list[Ephemeris]:
    """Each goes with the last segment that starts by its time."""
    ephemeris = parts[0]
    source, label = header.source, header.text("COVARIANCECOORDINATESYSTEM", label)
    words, size = [(number, word) for number, line in lines for word in line], _time_format(header)[1] + 21
    records = [(words[k][0], [word for _, word in words[k : k + size]]) for k in range(0, len(words), size)]
    epochs, values = _rows(header, _counted(header, "NUMBEROFCOVARIANCEPOINTS", records), 21)
    if local_frame(label) or (label.upper() == "FIXED" and ephemeris.frame != "ITRF"):
        frame, rotation = "", np.eye(3)
    else:
        frame, rotation = _axes(header, label, ephemeris.center, epochs, "COVARIANCECOORDINATESYSTEM")
    if frame != ephemeris.frame and {"", "ITRF"} & {frame, ephemeris.frame}:
        source.warn(
            f"covariances in {label} are left out: they are not in the frame of the states.", "left-out"
        )
        return parts
    order = header.choice("COVARIANCEFORMAT", ("LOWERTRIANGULAR", "LT", "UPPERTRIANGULAR", "UT"), "LT")
    rows, columns = np.tril_indices(6) if order[0] == "L" else np.triu_indices(6)
    matrices, turn = np.zeros((2, len(values), 6, 6))
    matrices[:, rows, columns] = matrices[:, columns, rows] = values * _unit(header) ** 2
    turn[:, :3, :3] = turn[:, 3:, 3:] = frames.rotation(epochs, frame, ephemeris.frame) @ rotation
    matrices, starts = turn @ matrices @ turn.mT, [part.epochs[0] - epochs[0] for part in parts[1:]]
    owners = np.searchsorted(starts, epochs - epochs[0], side="right")
    return [
        replace(part, covariance_epochs=epochs[own], covariances=matrices[own])
        if (own := owners == k).any()
        else part
        for k, part in enumerate(parts)
    ]
