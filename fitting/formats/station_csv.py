"""Stations as a table, with geodetic (WGS84) or Earth-fixed Cartesian coordinates; or lunar reflectors."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from fitting.formats import reflectors
from fitting.formats.body_fixed import from_geographic
from fitting.formats.conventions import known_frame, unit_name
from fitting.formats.position_csv import GEOGRAPHIC_COLUMNS, POSITION_COLUMNS, geographic_angles
from fitting.formats.records import StationSolution
from fitting.formats.source import Source
from fitting.formats.table import Table
from fitting.formats.table_header import Vocabulary, find_header
from fitting.formats.table_times import TIME_COLUMNS, table_epochs
from fitting.formats.table_writer import csv_table

_BIASES = {"range": "length", "azimuth": "angle", "elevation": "angle"}
COLUMNS: Vocabulary = {
    "station": (None, "name site id code sensor observatory reflector station_id station_name"),
    **GEOGRAPHIC_COLUMNS,
    "height": ("length", f"{GEOGRAPHIC_COLUMNS['height'][1]} elevation"),
    **POSITION_COLUMNS,
    "sigma": ("length", "sigma_position position_sigma"),
    **{f"{name}_bias": (kind, f"apriori_{name}_bias") for name, kind in _BIASES.items()},
    "length_unit": (None, ""),
    "angle_unit": (None, ""),
}
_VELOCITY: Vocabulary = {f"v{axis}": ("speed", f"{axis}_dot vel_{axis} velocity_{axis}") for axis in "xyz"}
_SURFACE = (6.34e6, 6.40e6)  # m from the geocentre


def has_plate_motion(source: Source) -> bool:
    """Velocities by the year tell stations with an epoch from the states of satellites."""
    header = find_header(source, {**_VELOCITY, **TIME_COLUMNS})
    units = {heading.name: unit_name(heading.unit) for heading in header[2]} if header else {}
    return all(units.get(name, "").endswith("/y") for name in _VELOCITY) and len(units) > len(_VELOCITY)


def read_station_csv(source: Source) -> None:
    moving = has_plate_motion(source)
    table = Table(source, {**COLUMNS, **_VELOCITY, **TIME_COLUMNS} if moving else COLUMNS)
    table.require("station")
    positions, sigmas = _positions(table), table.numbers("sigma", True)
    if all(
        reflectors.SURFACE[0] < radius < reflectors.SURFACE[1] for radius in np.linalg.norm(positions, axis=1)
    ):
        return reflectors.add_reflectors(table, positions)
    if any(frame and known_frame(frame) != "ITRF" for frame in table.frames()):
        raise source.error("station coordinates must be Earth-fixed.", table.header_line)
    biases = {name: table.numbers(f"{name}_bias", True) for name in _BIASES}
    details: list[dict[str, Any]] = [
        {
            "sigma": None if np.isnan(sigma) else float(sigma),
            "biases": {
                kind: float(column[row]) for kind, column in biases.items() if not np.isnan(column[row])
            },
        }
        for row, sigma in enumerate(sigmas)
    ]
    if moving:
        velocities = np.column_stack([table.numbers(name) for name in _VELOCITY])
        for own, velocity, epoch in zip(details, velocities, table_epochs(table), strict=True):
            own |= {"velocity": velocity, "epoch": epoch, "of_instrument": True}
    add_stations(source, table.names("station"), table.lines, positions, details)


def add_stations(
    source: Source,
    names: Sequence[str],
    lines: Sequence[int],
    positions: np.ndarray,
    details: Sequence[dict[str, Any]] = (),
) -> None:
    """Add each station once. `details` has its other fields."""
    seen: dict[str, np.ndarray] = {}
    for name, line, position, more in zip_longest(names, lines, positions, details):
        if not name:
            raise source.error("this station has no name.", line)
        if not _SURFACE[0] < np.linalg.norm(position) < _SURFACE[1]:
            raise source.error(f"station {name} is not on the Earth's surface. Check the units.", line)
        if name.casefold() not in seen:
            source.contents.stations.append(StationSolution(name, position, **(more or {})))
        if (seen.setdefault(name.casefold(), position) != position).any():
            raise source.error(f"station {name} is listed twice, at different places.", line)


def write_station_csv(stations: Sequence[StationSolution], comments: Iterable[str] = ()) -> str:
    """Names, positions and a-priori biases. Velocities and intervals are not kept."""
    biased = [name for name in _BIASES if any(name in station.biases for station in stations)]
    header = ["station", "x_m", "y_m", "z_m"]
    header += [f"{name}_bias_{'m' if name == 'range' else 'rad'}" for name in biased]
    rows = ([s.station, *s.position.tolist(), *(s.biases.get(name) for name in biased)] for s in stations)
    return csv_table(header, rows, comments)


def _positions(table: Table) -> np.ndarray:
    if all(axis in table for axis in "xyz"):
        unit = next(filter(None, map(table.unit, "xyz")), "")
        return np.column_stack([table.numbers(axis, unit=unit) for axis in "xyz"])
    table.require("latitude", "longitude", "height")
    latitude, longitude = geographic_angles(table)
    if (empty := np.isnan(latitude + longitude)).any():
        cause = f"station {table.texts('station')[empty.argmax()]} has no coordinates. Add them."
        raise table.source.error(cause, table.lines[empty.argmax()])
    rows = np.column_stack([latitude, longitude, table.numbers("height")])
    return from_geographic(table.source, "Earth", rows, table.lines)
