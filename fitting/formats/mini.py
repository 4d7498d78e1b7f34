"""Lunar normal points in the fixed columns of the MINI format, as APOLLO publishes them.

The columns are those of the worked example at https://tmurphy.physics.ucsd.edu/apollo/norm_pts.html.
"""

import re
from collections import defaultdict

import numpy as np
from erfa import CMPS

from fitting.formats import reflectors
from fitting.formats.records import Track, Weather
from fitting.formats.series import add_track
from fitting.formats.source import COMMENT, Source
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^5[ \d](19|20)\d\d[ 01]\d[ 0-3]\d[ \d]{13}2\d{13}\d", re.M | re.ASCII)
# The first and last column of each field, and its unit in SI. Fields touch, and blanks stand for zeros.
_FIELDS = {
    "year": (3, 6, 1),
    "month": (7, 8, 1),
    "day": (9, 10, 1),
    "hour": (11, 12, 1),
    "minute": (13, 14, 1),
    "second": (15, 23, 1e-7),
    "time of flight": (24, 37, 1e-13),
    "reflector": (38, 38, 1),
    "station": (39, 43, 1),
    "sigma": (47, 52, 1e-13),
    "pressure": (57, 62, 1.0),
    "temperature": (63, 66, 0.1),
    "humidity": (67, 68, 0.01),
    "wavelength": (69, 73, 1e-10),
}
_WIDTH = max(last for _, last, _ in _FIELDS.values())
_FLIGHT = (2.3, 2.8)  # s, to the Moon and back


def read_mini(source: Source) -> None:
    groups: dict[tuple[float, ...], list[tuple[int, list[float]]]] = defaultdict(list)
    for number, line in source.lines():
        if COMMENT.match(line) or (len(line) < _WIDTH and source.drops_unfinished(number)):
            continue
        point = _point(source, line, number)
        groups[point["station"], point["reflector"], point["wavelength"]].append((number, [*point.values()]))
    for (station, reflector, wavelength), points in groups.items():
        lines, rows = [number for number, _ in points], np.array([row for _, row in points])
        epochs = source.converted(lambda part: Epoch.from_calendar(*part[:, :6].T, "UTC"), rows, lines)  # type: ignore[call-arg,arg-type]
        column = dict(zip(_FIELDS, rows.T, strict=True))
        if not wavelength:
            source.warn(f"some points from {station:05.0f} state no wavelength; 532 nm is assumed.")
        track = Track(
            list(reflectors.KNOWN)[int(reflector)],
            f"{station:05.0f}",
            "range",
            epochs,
            CMPS / 2 * column["time of flight"][:, None],
            two_way=True,
            time_tag="transmit",
            sigmas=CMPS / 2 * column["sigma"][:, None],
            wavelength=wavelength or 532e-9,
            weather=Weather(column["pressure"], column["temperature"] + 273.15, column["humidity"]),
        )
        add_track(source, reflectors.of_the_moon(track))


def _point(source: Source, line: str, number: int) -> dict[str, float]:
    if len(line) < _WIDTH:
        raise source.error(f"a normal point has {_WIDTH} columns or more, and this has {len(line)}.", number)
    point = {}
    for name, (first, last, unit) in _FIELDS.items():
        text = line[first - 1 : last]
        if not re.fullmatch(rf" *({'-?' * (name == 'temperature')}[0-9]+)?", text):
            raise source.error(f'columns {first} to {last} hold the {name}, not "{text}".', number)
        point[name] = int(text.strip() or 0) * unit
    if point["reflector"] >= len(reflectors.KNOWN):
        raise source.error(f"the reflector's code is 0 to 4, not {point['reflector']}.", number)
    if not _FLIGHT[0] < point["time of flight"] < _FLIGHT[1]:
        raise source.error(f"a time of flight of {point['time of flight']:.3g} s is not the Moon's.", number)
    return point
