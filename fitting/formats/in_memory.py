"""Python objects in place of files: tables with a CSV's columns, and records."""

import hashlib
import pickle
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.formats.conventions import is_clock
from fitting.formats.detect import read_string
from fitting.formats.hints import Hints
from fitting.formats.records import Contents, Ephemeris, StateRecord, StationSolution, Track
from fitting.formats.table_writer import csv_table
from jaxorb._tools.units import has_unit, is_date
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

_RECORD_FIELDS = {
    Ephemeris: "ephemerides",
    Track: "tracks",
    StationSolution: "stations",
    StateRecord: "states",
}
_TABLES = ("position-csv", "measurement-csv", "station-csv", "reflector-csv", "omm")


def is_table(given: Any) -> bool:
    """A dict of columns, or a DataFrame."""
    return isinstance(given, Mapping) or hasattr(given, "columns")


def is_readable(given: Any) -> bool:
    return is_table(given) or isinstance(given, (Contents, *_RECORD_FIELDS)) or hasattr(given, "contents")


def read_object(given: Any, name: str, hints: Hints) -> Contents:
    """Messages call it `name`. In a table, line 1 is the header, so row k is on line k + 2."""
    if is_table(given):
        return _read_table(_csv_text(given, name), name, hints)
    if isinstance(given, Contents):
        return given if given.text is None else _read_table(given.text, given.path, hints)
    fields = given.contents() if hasattr(given, "contents") else {_RECORD_FIELDS[type(given)]: [given]}
    for record in (record for kind in _RECORD_FIELDS.values() for record in fields.get(kind, ())):
        if carrying := [field for field, value in vars(record).items() if has_unit(value)]:
            raise InputError(f"{carrying[0]} carries a unit. Records hold plain numbers in SI units.", name)
    return Contents(
        name, "python", hashlib.sha256(pickle.dumps(fields)).hexdigest(), **fields, in_memory=True
    )


def _read_table(text: str, name: str, hints: Hints) -> Contents:
    contents = read_string(text, name, hints)
    if contents.format not in _TABLES:
        raise InputError("these columns are not those of positions, station measurements or stations.", name)
    return replace(contents, in_memory=True, text=text)


def _csv_text(table: Any, name: str) -> str:
    if getattr(getattr(table, "index", None), "name", None) and table.index.name not in table.columns:
        table = table.reset_index()
    titles = list(table if isinstance(table, Mapping) else table.columns)
    columns = [_cells(table[title], str(title), name) for title in titles]
    lengths = {str(title): len(column) for title, column in zip(titles, columns, strict=True) if column.ndim}
    if len(set(lengths.values())) != 1 or not any(lengths.values()):
        raise InputError(
            f"the columns must be lists of one length, and have rows. Their lengths: {lengths}.", name
        )
    rows = zip(*(column.tolist() for column in np.broadcast_arrays(*columns)), strict=True)
    return csv_table(list(map(str, titles)), rows)


def _cells(column: Any, title: str, name: str) -> np.ndarray:
    if (hasattr(column, "jd1") and is_date(column)) or getattr(getattr(column, "dtype", None), "tz", None):
        column = Epoch.parse(column)
    if isinstance(column, Epoch):
        scale = next(filter(is_clock, re.findall("[a-z]+", title.lower())), "UTC").upper()
        return np.char.add(column.iso(scale, 9), f" {scale}")
    if has_unit(column):
        raise InputError(
            f"{title} carries a unit. Give plain numbers, with the unit in the column's name.", name
        )
    try:
        cells = np.asarray(column)
    except ValueError:
        cells = np.zeros((0, 0))
    if cells.ndim > 1 or cells.dtype.kind in "mc":
        raise InputError(f"{title} must hold one number, text or date for each row.", name)
    if cells.dtype.kind == "M":
        return np.datetime_as_string(cells.astype("datetime64[ns]"))
    if cells.dtype.kind == "f":
        return np.where(np.isnan(cells), None, cells.astype(float).astype(object))  # type: ignore[call-overload]
    return cells.astype(str) if cells.dtype.kind == "S" else cells
