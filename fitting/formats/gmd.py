"""GMAT's measurement data files (.gmd): a time in TAI, a type and its number, the path, then the values.

The layout is that of "Tracking Data Types for Orbit Determination" in GMAT's user guide. Paths in braces and
angles follow its GmatObType and AngleAdapterDeg.
"""

import re
from collections import defaultdict

import numpy as np

from fitting.formats.conventions import code
from fitting.formats.records import Ephemeris, Track
from fitting.formats.series import add_ephemeris, add_track, spherical_angles
from fitting.formats.source import Record, Source
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r'^"?\d{5}[.,]\d+[\s,;|"]+[A-Z]\w+[\s,;|"]+9\d{3}[\s,;|"]', re.I | re.M)
_DAY_ZERO = 2430000.0  # the Julian date from which GMAT counts
#: The two types of each pair of angles.
_PAIRS = (
    ("AZIMUTH", "ELEVATION"),
    ("RIGHTASCENSION", "DECLINATION"),
    ("XEAST", "YNORTH"),
    ("XSOUTH", "YEAST"),
)
#: Type -> how many numbers follow the path.
_WIDTHS = {"RANGE": 1, "RANGERATE": 3, "GPS_POSVEC": 3} | {name: 1 for pair in _PAIRS for name in pair}

Groups = dict[tuple[str, tuple[str, ...]], list[Record]]


def read_gmd(source: Source) -> None:
    groups = _groups(source)
    tracked = {path[1] for _, path in groups if len(path) == 3}
    receivers = {path for kind, path in groups if kind == "GPS_POSVEC"}
    for (kind, path), records in groups.items():
        pair = next((pair for pair in _PAIRS if kind in pair), None)
        if kind == "GPS_POSVEC":
            # The path names only a receiver. Unless the file leaves no doubt of its object, that is the name.
            sure = len(tracked) < 2 and len(receivers) < 2
            _add_positions(source, source.object_name(*tracked) if sure else " ".join(path), records)
        elif kind not in _WIDTHS or len(path) != 3:
            reason = "that type is not modelled" if kind not in _WIDTHS else "only paths of two legs are read"
            source.warn(
                f"{len(records)} {kind} records from line {records[0][0]} on are left out: {reason}.",
                "left-out",
            )
        elif pair is None:
            _add_ranging(source, kind, path, records)
        elif kind == pair[0] or (pair[0], path) not in groups:
            _add_angles(source, pair[0], path, *(groups.get((name, path), []) for name in pair))


def _groups(source: Source) -> Groups:
    """The time and the numbers of each record, by its type and its path from transmitter to receiver."""
    groups: Groups = defaultdict(list)
    for number, words in source.records():
        kind = words[1].upper() if len(words) > 4 else ""
        if not re.fullmatch(r"[A-Z]\w*", kind):
            raise source.error("expected a time, a type, its number, the participants and a value.", number)
        if braced := re.fullmatch(r"\{([^{}]*)\}(.*)", " ".join(words[3:])):
            path, values = braced[1].split(), braced[2].split()
        elif kind == "GPS_POSVEC":
            path, values = words[3:4], words[4:]
        else:
            path, values = [words[3], words[4], words[3]], words[5:]
        if len(values) != _WIDTHS.get(kind, len(values)):
            raise source.error(f"{words[1]} takes {_WIDTHS[kind]} numbers after its participants.", number)
        groups[kind, tuple(map(code, path)) if kind in _WIDTHS else ()].append((number, [words[0], *values]))
    for records in groups.values():
        source.check_last_value([words[-1] for _, words in records[-20:]], records[-1][0])
    return groups


def _read(source: Source, records: list[Record], width: int) -> tuple[Epoch, np.ndarray]:
    lines = [line for line, _ in records]
    epochs = source.julian_dates([words[0] for _, words in records], lines, "TAI", _DAY_ZERO)
    return epochs, source.rows([words[1:] for _, words in records], lines, width)


def _add_positions(source: Source, name: str, records: list[Record]) -> None:
    epochs, positions = _read(source, records, 3)
    fixed = np.asarray(positions.any(axis=1))
    source.count_without_fix([line for (line, _), kept in zip(records, fixed, strict=True) if not kept])
    if fixed.any():
        add_ephemeris(source, Ephemeris(name, epochs[fixed], 1e3 * positions[fixed], "ITRF"))


def _add_ranging(source: Source, kind: str, path: tuple[str, ...], records: list[Record]) -> None:
    """GMAT gives the whole path in km, and tags its mean rate with the end of the count."""
    epochs, values = _read(source, records, _WIDTHS[kind])
    if kind == "RANGERATE":
        if (wrong := (values[:, 1] < 0) | (values[:, 1] > 86400)).any():
            raise source.error("the count interval must be from 0 to 86400 s.", records[wrong.argmax()][0])
        epochs = epochs - values[:, 1] / 2
    track = Track(
        path[1],
        path[2],
        "range" if kind == "RANGE" else "range_rate",
        epochs,
        1e3 * values[:, -1:] / 2,
        two_way=True,
        transmitter=None if path[0] == path[2] else path[0],
    )
    add_track(source, track)


def _add_angles(
    source: Source, kind: str, path: tuple[str, ...], first: list[Record], second: list[Record]
) -> None:
    partners = {words[0]: words[1] for _, words in second}
    pairs = [(line, [*words, partners[words[0]]]) for line, words in first if words[0] in partners]
    if single := len(first) + len(second) - 2 * len(pairs):
        source.warn(
            f"{abs(single)} angles from {path[2]} are left out, as they do not come in pairs.", "left-out"
        )
    if not pairs:
        return
    epochs, degrees = _read(source, pairs, 2)
    a, b = np.radians(degrees.T)
    angles = np.column_stack([a % (2 * np.pi), b])
    if kind in ("XEAST", "XSOUTH"):
        along_x, along_y, up = np.cos(b) * np.sin(a), np.sin(b), np.cos(b) * np.cos(a)
        angles = spherical_angles(*((along_y, along_x) if kind == "XEAST" else (-along_x, along_y)), up)
    measured = "radec" if kind == "RIGHTASCENSION" else "azel"
    add_track(source, Track(path[1], path[2], measured, epochs, angles, frame="EME2000"))
