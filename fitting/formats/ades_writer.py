"""Writing optical and radar astrometry as ADES PSV."""

from collections.abc import Iterator, Sequence

import numpy as np
from erfa import DAS2R

from fitting.formats.ades import CENTERS
from fitting.formats.designations import PERMANENT
from fitting.formats.records import Track, finite, labelled
from fitting.formats.star_catalogues import catalogue_name
from jaxorb.errors import InputError

_CODES = {name: code for code, name in CENTERS.items()}
Columns = dict[str, Sequence[object]]


def write_ades(tracks: Sequence[Track]) -> str:
    """A header row precedes each run of tracks with the same fields."""
    lines, header = ["# version=2022"], ""
    if comments := labelled(tracks, []):
        lines += ["# comment", *(f"! line {comment}" for comment in comments)]
    for track in tracks:
        if set(track.object + track.station) & set("|\r\n") or track.object.lstrip()[:1] in "#!":
            raise InputError(f'ADES cannot hold the names "{track.object}" and "{track.station}".')
        count, numbered = len(track.values), PERMANENT.fullmatch(track.object)
        columns: Columns = {
            "permID" if numbered else "provID": [track.object] * count,
            "obsTime": [f"{text}Z" for text in track.epochs.iso("UTC")],
            **dict(_optical(track) if track.kind == "astrometry" else _radar(track)),
        }
        if header != (header := "|".join(columns)):
            lines.append(header)
        lines += ("|".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return "\n".join(lines) + "\n"


def _optical(track: Track) -> Iterator[tuple[str, list]]:
    count, exposures = len(track.values), track.exposures
    yield "stn", [track.station] * count
    yield from zip(("ra", "dec"), np.degrees(finite(track.values)).round(10).T.tolist(), strict=True)
    if track.sigmas is not None:
        yield from zip(("rmsRA", "rmsDec"), map(_stated, track.sigmas.T / DAS2R), strict=True)
    if exposures is None:
        return
    yield "rmsCorr", _stated(exposures.correlations)
    yield "rmsTime", _stated(exposures.time_sigmas)
    yield "mode", exposures.modes.tolist()
    yield "astCat", list(map(catalogue_name, exposures.catalogues))
    if exposures.observers is not None:
        x, y, z = exposures.observers.T / 1e3
        fixed = exposures.frame == "ITRF"
        yield "sys", ["ITRF" if fixed else "ICRF_KM"] * count
        yield "ctr", [_CODES[exposures.center]] * count
        place = (np.degrees(np.arctan2(y, x)) % 360, np.hypot(x, y), z) if fixed else (x, y, z)
        yield from zip(("pos1", "pos2", "pos3"), np.round(place, 8).tolist(), strict=True)


def _radar(track: Track) -> Iterator[tuple[str, list]]:
    count = len(track.values)
    if track.kind not in ("delay", "doppler"):
        raise InputError(f"ADES holds no {track.kind} measurements.")
    yield "trx", [track.transmitter or track.station] * count
    yield "rcv", [track.station] * count
    yield track.kind, finite(track.values)[:, 0].tolist()
    if track.sigmas is not None:
        yield (
            f"rms{track.kind.title()}",
            _stated(track.sigmas[:, 0] * (1e6 if track.kind == "delay" else 1.0)),
        )
    yield "frq", _stated(np.full(count, (track.carrier or 0.0) / 1e6))


def _stated(values: np.ndarray) -> list[str]:
    return [f"{value:.12g}" if value else "" for value in values]
