"""Writing CCSDS Tracking Data Messages (CCSDS 2020)."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from fitting.formats import ccsds_writer
from fitting.formats.names import escaped
from fitting.formats.records import APPLIED_FLAGS, Track, finite, labelled
from jaxorb.errors import InputError


def write_tdm(tracks: Sequence[Track], comments: Iterable[str] = ()) -> str:
    """A TDM in KVN, with a segment for each track. Two-way ranges are half the round trip."""
    tracks = [track for track in tracks if len(track.values)]
    if not tracks:
        raise InputError("there are no observations to write.")
    lines = ccsds_writer.header_lines("TDM", labelled(tracks, comments))
    for track in tracks:
        if track.time_tag == "bounce":
            raise InputError("a TDM cannot hold time tags at the satellite. Write a CSV file.")
        # A segment has one sigma.
        changes = False if track.sigmas is None else np.diff(track.sigmas, axis=0).any(axis=1)
        for rows in np.split(np.arange(len(track.values)), np.flatnonzero(changes) + 1):
            lines += ["", "META_START", *_notes(track, rows[0]), *_metadata(track), "META_STOP"]
            # The standard allows a blank line here, but ccsds-ndm-py refuses one.
            lines += ["DATA_START", *_data(track, rows), "DATA_STOP"]
    return "\n".join(lines) + "\n"


def _notes(track: Track, row: int) -> list[str]:
    """What a track knows and the standard has no keyword for travels in comments."""
    notes = [f"{flag.upper()} = YES" for flag in APPLIED_FLAGS if getattr(track, flag)]
    if track.two_way and track.kind in ("range", "range_rate"):
        notes.append("RANGE_PATH = HALF")
    if track.sigmas is not None:
        notes.append(f"SIGMA_{track.kind.upper()}_SI = {' '.join(map(repr, track.sigmas[row].tolist()))}")
    if track.wavelength:
        notes.append(f"WAVELENGTH_M = {float(track.wavelength)!r}")
    return ccsds_writer.comment_lines(notes)


def _metadata(track: Track) -> list[str]:
    lines = [
        f"TIME_SYSTEM = {track.epochs.scale}",
        f"PARTICIPANT_1 = {escaped(track.station) or 'UNKNOWN'}",
        f"PARTICIPANT_2 = {escaped(track.object) or 'UNKNOWN'}",
        *([f"PARTICIPANT_3 = {escaped(track.transmitter)}"] if track.transmitter else []),
        "MODE = SEQUENTIAL",
        f"PATH = {_path(track)}",
    ]
    if track.turnaround != 1:
        ratio = Fraction(track.turnaround).limit_denominator(10**8)
        lines += [
            f"TURNAROUND_NUMERATOR = {ratio.numerator}",
            f"TURNAROUND_DENOMINATOR = {ratio.denominator}",
        ]
    lines.append(f"TIMETAG_REF = {track.time_tag.upper()}")
    if track.kind == "range":
        lines.append("RANGE_UNITS = km")
    if track.kind in ("azel", "radec"):
        lines.append(f"ANGLE_TYPE = {track.kind.upper()}")
    if track.kind == "radec":
        # The TDM's schema has no GCRF, whose axes are the ICRF's.
        label = "ICRF" if track.frame == "GCRF" else ccsds_writer.frame_label(track.frame)
        lines.append(f"REFERENCE_FRAME = {label}")
    return lines


def _path(track: Track) -> str:
    return "3,2,1" if track.transmitter else "1,2,1" if track.two_way else "2,1"


def _data(track: Track, rows: np.ndarray) -> list[str]:
    values, dates = finite(track.values), track.epochs[rows].iso(digits=9)
    if track.kind in ("azel", "radec"):
        columns = {"ANGLE_1": np.degrees(values[:, 0]) % 360, "ANGLE_2": np.degrees(values[:, 1])}
    elif track.kind == "frequency":
        columns = {"RECEIVE_FREQ_1": values[:, 0]}
    else:
        columns = {"RANGE" if track.kind == "range" else "DOPPLER_INSTANTANEOUS": values[:, 0] / 1e3}
    if weather := track.weather:
        columns |= {"PRESSURE": weather.pressure / 100, "TEMPERATURE": weather.temperature}
        columns["RHUMIDITY"] = 100 * weather.humidity
    lines, sender = [], _path(track)[0]
    if log := track.carrier_log:
        for date, frequency, rate in zip(
            log.epochs.iso(track.epochs.scale, 9), log.frequencies, log.rates, strict=True
        ):
            lines.append(f"TRANSMIT_FREQ_{sender} = {date} {frequency:.15e}")
            lines.append(f"TRANSMIT_FREQ_RATE_{sender} = {date} {rate:.15e}")
    elif track.kind == "frequency" and track.carrier:
        lines.append(f"TRANSMIT_FREQ_{sender} = {dates[0]} {track.carrier:.15e}")
    for date, row in zip(dates, rows, strict=True):
        known = ((key, column[row]) for key, column in columns.items() if not np.isnan(column[row]))
        lines += [f"{key} = {date} {value:.15e}" for key, value in known]
    return lines
