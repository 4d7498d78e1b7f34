"""Station measurements as a table: a row for each epoch and station, a column for each quantity."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fitting.formats.conventions import frame_name, unit_name
from fitting.formats.kinds import KINDS
from fitting.formats.records import APPLIED_FLAGS, Track, Weather, finite, labelled
from fitting.formats.series import add_track, complete
from fitting.formats.source import Source
from fitting.formats.table import Table
from fitting.formats.table_header import Vocabulary
from fitting.formats.table_times import TIME_COLUMNS, table_epochs
from fitting.formats.table_writer import csv_table
from jaxorb.errors import InputError

QUANTITIES: Vocabulary = {
    name: (kind.dimension, others) for kind in KINDS.values() for name, others in kind.names.items()
}
COLUMNS: Vocabulary = {
    **TIME_COLUMNS,
    **QUANTITIES,
    **{
        f"sigma_{name}": (kind, " ".join(f"sigma_{n} {n}_sigma" for n in (name, *others.split())))
        for name, (kind, others) in QUANTITIES.items()
    },
    "sigma_angle": ("angle", "angle_sigma"),
    "station": (None, "site sensor observatory station_id station_name"),
    "object": (None, "satellite sat object_name object_id spacecraft target"),
    "two_way": (None, ""),
    "transmitter": (None, "uplink_station"),
    "time_tag": (None, ""),
    "frame": (None, "ref_frame reference_frame"),
    "wavelength": ("length", ""),
    "carrier": ("frequency", "transmit_freq"),
    "turnaround": ("number", ""),
    "pressure": ("pressure", ""),
    "temperature": ("temperature", ""),
    "humidity": ("humidity", "relative_humidity"),
    **{flag: (None, "") for flag in APPLIED_FLAGS},
    "length_unit": (None, ""),
    "angle_unit": (None, ""),
}
_WEATHER = ("pressure", "temperature", "humidity")
_WRITTEN_UNITS = {"length": "_m", "speed": "_m_s", "frequency": "_hz", "angle": "_deg", "pressure": "_pa"}
_WRITTEN_UNITS |= {"temperature": "_k", "humidity": "_fraction"}


def read_measurement_csv(source: Source) -> None:
    table = Table(source, COLUMNS)
    epochs, settings = table_epochs(table), _row_settings(table)
    weather = np.column_stack([table.numbers(name, True) for name in _WEATHER])
    keys, used = list(zip(*settings.values(), strict=True)), np.zeros(len(epochs), dtype=bool)
    for kind, columns in KINDS.items():
        names = list(columns.names)
        if not any(name in table.headings for name in names):
            continue
        values, sigmas = _values(table, names)
        present, groups = ~np.isnan(values[:, 0]), defaultdict(list)
        used |= present
        for row in np.flatnonzero(present):
            groups[keys[row]].append(row)
        for key, rows in groups.items():
            air = complete(source, "weather", weather[rows])
            track = Track(
                kind=kind,
                epochs=epochs[rows],
                values=values[rows],
                sigmas=complete(source, "sigma", sigmas[rows]),
                weather=None if air is None else Weather(*air.T),
                simulated=table.simulated,
                **_track_settings(table, kind, dict(zip(settings, key, strict=True)), table.lines[rows[0]]),
            )
            add_track(source, track)
    if not used.all():
        source.warn(
            f"{(~used).sum()} rows hold no measurement, the first on line {table.lines[used.argmin()]}.",
            "left-out",
        )


def write_measurement_csv(tracks: Sequence[Track], comments: Iterable[str] = ()) -> str:
    """One row for each observation, in UTC, SI units and degrees."""
    rows = [row for track in tracks for row in _written_rows(track)]
    rows.sort(key=lambda row: row["epoch"])
    first = ["epoch", "station", "object"]
    present = {name for row in rows for name in row}
    names = first + [name for name in COLUMNS if name in present and name not in first]
    header = ["epoch_utc", *(name + _WRITTEN_UNITS.get(COLUMNS[name][0] or "", "") for name in names[1:])]
    return csv_table(header, ([row.get(name) for name in names] for row in rows), labelled(tracks, comments))


def _row_settings(table: Table) -> dict[str, list[Any]]:
    """The columns whose values the rows of one track share."""
    hints = table.source.hints
    stations = table.names("station", hints.station or "")
    if "" in stations:
        cause = "the station is not named. Add a station column, or use --set station=NAME."
        raise table.source.error(cause, table.lines[stations.index("")])
    stated = zip(table.texts("two_way"), table.flags("two_way"), strict=True)
    columns: dict[str, list[Any]] = {
        "station": stations,
        "object": table.objects(),
        "two_way": [flag if text else None for text, flag in stated],
        "transmitter": [name or None for name in table.names("transmitter")],
        "time_tag": table.choices("time_tag", ("receive", "transmit", "bounce"), "receive"),
        "frame": table.frames(),
        **{flag: table.flags(flag) for flag in APPLIED_FLAGS},
    }
    for name in ("wavelength", "carrier", "turnaround"):
        columns[name] = [None if np.isnan(value) else value for value in _positive(table, name).tolist()]
    return columns


def _track_settings(table: Table, kind: str, settings: dict[str, Any], line: int) -> dict[str, Any]:
    label = settings.pop("frame")
    if kind == "radec":
        settings["frame"] = frame_name(table.source, label, line if label else None)
    if (
        kind in ("azel", "radec")
        or (settings["transmitter"] or "").casefold() == settings["station"].casefold()
    ):
        settings["transmitter"] = None
    if settings["transmitter"]:
        if settings["two_way"] is False:
            raise table.source.error("a link with a transmitter has two legs, so two_way cannot be no.", line)
        settings["two_way"] = True
    if settings["two_way"] is None and kind not in ("azel", "radec"):
        settings["two_way"] = kind != "frequency"
        way = "two-way (half the round trip)" if settings["two_way"] else "one-way"
        table.source.warn(f"{kind} is taken as {way}; a column two_way (yes or no) would say.")
    return {name: value for name, value in settings.items() if value is not None}


def _values(table: Table, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The values and their sigmas, with NaN in empty rows."""
    table.require(*names)
    unit = next((unit for unit in map(table.unit, names) if unit_name(unit) not in ("", "h")), "")
    values = np.column_stack([_column(table, name, unit) for name in names])
    if (halved := np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1)).any():
        raise table.source.error(f"{' and '.join(names)} must come together.", table.lines[halved.argmax()])
    sigma_names = [f"sigma_{n}" if f"sigma_{n}" in table or len(names) == 1 else "sigma_angle" for n in names]
    return values, np.column_stack([_positive(table, name) for name in sigma_names])


def _column(table: Table, name: str, unit: str) -> np.ndarray:
    if QUANTITIES[name][0] != "angle":
        return table.numbers(name, True, unit)
    return table.angles(name, unit, in_hours=name == "ra" and unit_name(table.unit(name)) != "deg")


def _positive(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, True)
    if (values <= 0).any():
        raise table.source.error(f"{name} must be above zero.", table.lines[np.argmax(values <= 0)])
    return values


def _written_rows(track: Track) -> list[dict[str, Any]]:
    if track.kind not in KINDS:
        raise InputError(f"a table has no column for {track.kind} measurements.")
    names = KINDS[track.kind].names
    scale = 180 / np.pi if KINDS[track.kind].dimension == "angle" else 1.0
    columns = dict(zip(names, (scale * finite(track.values)).T, strict=True))
    if track.sigmas is not None and track.sigmas.all():
        columns |= {
            f"sigma_{name}": scale * column for name, column in zip(names, track.sigmas.T, strict=True)
        }
    if track.weather:
        columns |= vars(track.weather)
    common: dict[str, Any] = {"station": track.station, "object": track.object, "time_tag": track.time_tag}
    common |= {"two_way": "yes" if track.two_way else "no"} | {
        f: "yes" for f in APPLIED_FLAGS if getattr(track, f)
    }
    common |= {name: float(value) for name in ("wavelength", "carrier") if (value := getattr(track, name))}
    common |= {"turnaround": float(track.turnaround)} if track.turnaround != 1 else {}
    common |= {"transmitter": track.transmitter} if track.transmitter else {}
    common |= {"frame": track.frame} if track.kind == "radec" else {}
    return [
        {"epoch": date, **common, **{name: float(column[row]) for name, column in columns.items()}}
        for row, date in enumerate(track.epochs.iso("UTC", 9))
    ]
