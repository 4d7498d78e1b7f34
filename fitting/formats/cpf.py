"""Predictions in the ILRS Consolidated Prediction Format, versions 1 and 2."""

import re

import numpy as np

from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import Record, Source
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^H1\s+CPF\s", re.I | re.M)
_FRAMES = {"0": "ITRF", "1": "TOD", "2": "EME2000"}
_INSTANTANEOUS = "0"  # the direction flag of a vector with no light time in it


def read_cpf(source: Source) -> None:
    records: dict[str, list[Record]] = {}
    for number, line in source.lines():
        kind, *words = line.upper().split()
        if kind == "H1" and records:
            _add(source, records)
            records = {}
        if (kind != "H1" and not records) or line[0] == "#":
            continue
        if kind != "99" and source.drops_unfinished(number):
            break
        if not re.fullmatch(r"H\d|\d\d|00.*", kind):
            raise source.error(f'"{line[:20]}" is not a CPF record.', number)
        if kind in ("10", "20") and words[:1] != [_INSTANTANEOUS]:
            source.warn(
                "vectors for one leg of the light path (lunar and transponder targets) are left out.",
                "left-out",
            )
        else:
            records.setdefault(kind, []).append((number, line.split()[1:]))
    _add(source, records)


def _add(source: Source, records: dict[str, list[Record]]) -> None:
    if "99" not in records:
        source.warn("the end mark 99 is missing; the file may be cut short.", "cut-short")
    if "10" not in records:
        return
    (line, first), (second_line, second) = records["H1"][0], records.get("H2", [(0, [])])[0]
    name_field = 8 if first[1:2] in (["1"], ["01"]) else 9
    if len(first) <= name_field or len(second) < 21 or second[18] not in _FRAMES:
        raise source.error("header H1 or H2 is missing or incomplete.", second_line or line)
    if second[20] == "1":
        offset = next(
            (f"{words[0]} m" for _, words in records.get("H5", []) if words), "the satellite's radius"
        )
        source.warn(f"these positions are of the reflectors, about {offset} from the centre of mass.")
    name = first[name_field].lower()
    source.alias(name, second[0].zfill(7), second[2].lstrip("0"))
    lines = [number for number, _ in records["10"]]
    rows = source.record_rows(records["10"], 7)
    if rows[:, 3].any():
        source.warn("some positions flag a leap second. Their times are taken as UTC, and may be 1 s off.")
    epochs = source.converted(lambda part: Epoch.from_mjd(part[:, 1], part[:, 2], "UTC"), rows, lines)
    ephemeris = Ephemeris(
        name,
        epochs,
        rows[:, 4:],
        _FRAMES[second[18]],
        velocities=_velocities(source, records.get("20", []), len(rows)),
        predicted=np.ones(len(rows), dtype=bool),
    )
    add_ephemeris(source, ephemeris)


def _velocities(source: Source, records: list[Record], count: int) -> np.ndarray | None:
    velocities = source.record_rows(records, 4)[:, 1:]
    if len(velocities) == count and velocities.any(axis=1).all():
        return velocities
    if records:
        source.warn("some positions have no velocity, so none is used.", "left-out")
    return None
