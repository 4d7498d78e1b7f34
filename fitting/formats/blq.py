"""Ocean loading in the BLQ format of the Onsala Space Observatory."""

import re

import numpy as np

from fitting.formats.source import Record, Source, split_words
from fitting.formats.station_effects import LOADING_WAVES, OceanLoading

_ROW = r"([+-]?\d*[.,]\d+\W+){10}[+-]?\d*[.,]\d+\W*\n"
SIGNATURE = re.compile(rf"^\W*\$\$.*(ocean loading|lon/lat|column order)|^\$\$.*\n({_ROW}){{3}}", re.I | re.M)
_PLACE = re.compile(r"lon/lat:(.*)", re.I)
_LABEL = re.compile(r"[a-z-]+:", re.I)  # of the letter in which the table comes
_LARGEST = 0.3  # m, thrice the largest on Earth


def read_blq(source: Source) -> None:
    about_center, name, place, rows = False, "", None, list[Record]()
    for number, line in source.lines():
        words = split_words(line)
        if not words or (not name and _LABEL.match(words[0])):
            continue
        if words[0].startswith(("$$", "#")):
            about_center = about_center or bool(re.search(r"CMC\W+YES", line, re.I))
            _check_header(source, " ".join(words).upper(), number)
            if found := _PLACE.search(line):
                longitude, latitude = np.radians(source.rows([split_words(found[1])], [number], 2)[0])
                place = float(latitude), float(longitude)
        elif not name:
            if len(words) == len(LOADING_WAVES):
                raise source.error("expected a station's name before its six rows.", number)
            name = " ".join(words)
        elif len(words) != len(LOADING_WAVES):
            raise source.error(f"expected row {len(rows) + 1} of {name}'s six, with 11 numbers.", number)
        else:
            rows.append((number, words))
        if len(rows) == 6:
            source.check_last_value(words, number)
            source.contents.station_effects.append(
                OceanLoading(name, _waves(source, rows), place, about_center)
            )
            name, place, rows = "", None, []
    if name:
        raise source.error(f"{name} has only {len(rows)} of its six rows; the file is cut short.")


def _check_header(source: Source, line: str, number: int) -> None:
    if "COLUMN ORDER" in line and line.partition(":")[2].split() != list(LOADING_WAVES):
        raise source.error(f"the columns must be {' '.join(LOADING_WAVES)}.", number)
    if re.search(r"NM/S|\b(GRAV|TILT) LON/LAT", line):
        raise source.error("this file holds gravity or tilt. Ask for displacements.", number)


def _waves(source: Source, rows: list[Record]) -> np.ndarray:
    amplitudes, lags = source.record_rows(rows, len(LOADING_WAVES)).reshape(2, 3, -1)
    if (wrong := ((amplitudes < 0) | (amplitudes > _LARGEST)).any(axis=1)).any():
        raise source.error(f"an amplitude must be from 0 to {_LARGEST} m.", rows[wrong.argmax()][0])
    up, west, south = amplitudes * np.exp(-1j * np.radians(lags))
    return np.array([-west, -south, up])
