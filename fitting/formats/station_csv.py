"""Stations as a table, with geodetic (WGS84) or Earth-fixed Cartesian coordinates."""

from collections.abc import Iterable, Sequence

import erfa
import numpy as np

from fitting.formats.conventions import known_frame
from fitting.formats.position_csv import POSITION_COLUMNS
from fitting.formats.records import StationSolution
from fitting.formats.source import Source
from fitting.formats.table import Table
from fitting.formats.table_header import Vocabulary
from fitting.formats.table_writer import csv_table

_BIASES = {"range": "length", "azimuth": "angle", "elevation": "angle"}
COLUMNS: Vocabulary = {
    "station": (None, "name site id code sensor observatory station_id station_name"),
    "latitude": ("angle", "lat geodetic_latitude"),
    "longitude": ("angle", "lon long east_longitude"),
    "height": ("length", "alt altitude h ellipsoidal_height elevation"),
    **POSITION_COLUMNS,
    "sigma": ("length", "sigma_position position_sigma"),
    **{f"{name}_bias": (kind, f"apriori_{name}_bias") for name, kind in _BIASES.items()},
    "length_unit": (None, ""),
    "angle_unit": (None, ""),
}
_SURFACE = (6.34e6, 6.40e6)  # m from the geocentre


def read_station_csv(source: Source) -> None:
    table = Table(source, COLUMNS)
    table.require("station")
    if any(frame and known_frame(frame) != "ITRF" for frame in table.frames()):
        raise source.error("station coordinates must be Earth-fixed.", table.header_line)
    positions, sigmas = _positions(table), table.numbers("sigma", True)
    biases = {name: table.numbers(f"{name}_bias", True) for name in _BIASES}
    seen: dict[str, np.ndarray] = {}
    for row, (name, line) in enumerate(zip(table.texts("station"), table.lines, strict=True)):
        if not name:
            raise source.error("this station has no name.", line)
        if not _SURFACE[0] < np.linalg.norm(positions[row]) < _SURFACE[1]:
            raise source.error(f"station {name} is not on the Earth's surface. Check the units.", line)
        if name.casefold() in seen:
            if (seen[name.casefold()] != positions[row]).any():
                raise source.error(f"station {name} is listed twice, at different places.", line)
            continue
        seen[name.casefold()] = positions[row]
        own = {kind: float(values[row]) for kind, values in biases.items() if not np.isnan(values[row])}
        sigma = None if np.isnan(sigmas[row]) else float(sigmas[row])
        source.contents.stations.append(StationSolution(name, positions[row], sigma=sigma, biases=own))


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
    unit = table.unit("latitude") or table.unit("longitude")
    latitude, longitude = table.angles("latitude", unit, "NS"), table.angles("longitude", unit, "EW")
    if (empty := np.isnan(latitude + longitude)).any():
        cause = f"station {table.texts('station')[empty.argmax()]} has no coordinates. Add them."
        raise table.source.error(cause, table.lines[empty.argmax()])
    if (wrong := (abs(latitude) > np.pi / 2) | (abs(longitude) > 2 * np.pi)).any():
        cause = "the latitude or longitude is out of range. Check their unit and order."
        raise table.source.error(cause, table.lines[wrong.argmax()])
    return np.asarray(erfa.gd2gc(erfa.WGS84, longitude, latitude, table.numbers("height")))
