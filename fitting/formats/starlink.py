"""Starlink's ephemerides, in Space-Track's "modified ITC" format: states, each with a covariance.

The layout is that of Space-Track's handbook for operators, as the `itc` module of Brahe (D. Eddy) reports it.
"""

import re

import numpy as np

from fitting.formats.conventions import known_frame, rtn_axes
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import Record, Source
from jaxorb.environment.epoch import Epoch

_RADIAL_AXES = ("UVW", "RTN", "RSW", "RIC")
SIGNATURE = re.compile(
    rf"^\W*ephemeris_start:|^({'|'.join(_RADIAL_AXES)}|EME2000|J2000|ITRF)\W*\n\d{{13}}\b", re.I | re.M
)
_EPOCH = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:[.,]\d*)?)", re.ASCII)
_FILE_NAME = re.compile(r"(MEME|EME2000|J2000|TEME|ITRF)_0*(\d+)_([^_]+)_", re.I)
_STATE, _COVARIANCE = 7, 21  # words


def read_starlink(source: Source) -> None:
    header, records = list[Record](), list[Record]()
    for number, words in source.records():
        if _EPOCH.fullmatch(words[0]):
            records.append((number, words))
        elif records:
            records[-1][1].extend(words)
        else:
            header.append((number, words))
    if not (records and header):
        raise source.error("expected a header and then states; the file may be cut short.")
    width = _STATE + _COVARIANCE * (len(records[0][1]) > _STATE)
    if wrong := [line for line, words in records if len(words) != width]:
        cause = "expected an epoch, 6 numbers of a state and 21 of its covariance; is the file cut short?"
        raise source.error(cause, wrong[0])
    lines, stamps = [line for line, _ in records], [words[0] for _, words in records]
    source.check_last_value([words[-1] for _, words in records], source.text.rstrip().count("\n") + 1)
    texts = [_EPOCH.sub(r"\1-\2T\3:\4:\5", stamp) for stamp in stamps]
    epochs = source.converted(lambda part: Epoch.parse(part, "UTC"), texts, lines)
    values = source.rows([words[1:] for _, words in records], lines, width - 1)
    _check_span(source, header, epochs)
    states, named = 1e3 * values[:, :6], _FILE_NAME.match(source.name)
    label, catalogued, stated = named.groups() if named else ("MEME", "", "")
    # Only the file's name gives the frame. MEME is the mean equator and equinox of J2000.
    frame, covariances = known_frame(label) or "EME2000", None
    if width > _STATE:
        covariances = _covariances(source, header[-1], frame, states, values[:, 6:], lines)
    name = source.object_name(stated)
    source.alias(name, catalogued)
    ephemeris = Ephemeris(
        name,
        epochs,
        states[:, :3],
        frame,
        velocities=states[:, 3:],
        covariances=covariances,
        covariance_epochs=None if covariances is None else epochs,
    )
    add_ephemeris(source, ephemeris)


def _check_span(source: Source, header: list[Record], epochs: Epoch) -> None:
    text = " ".join(word for _, words in header for word in words)
    if stop := re.search(r"ephemeris_stop: ?(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)", text, re.I):
        early = np.min(Epoch.parse(stop[1], "UTC") - epochs)
        if early > 1:
            source.warn(
                f"the states end {early:.0f} s before ephemeris_stop; the file may be cut short.", "cut-short"
            )


def _covariances(
    source: Source, axes_line: Record, frame: str, states: np.ndarray, triangles: np.ndarray, lines: list[int]
) -> np.ndarray | None:
    """In the `frame` of the states. The last line of the header names the axes of the lower `triangles`."""
    label, (rows, columns) = " ".join(axes_line[1]), np.tril_indices(6)
    axes = "RTN" if label.upper() in _RADIAL_AXES else known_frame(label)
    if axes is None:
        cause = f'expected the axes of the covariance, such as UVW or EME2000, not "{label[:40]}".'
        raise source.error(cause, axes_line[0])
    # The orbit's axes need an inertial velocity.
    if axes != frame and (axes != "RTN" or frame == "ITRF"):
        source.warn(f"covariances in {label} are left out: the states are in {frame}.", "left-out")
        return None
    matrices, turn = np.zeros((2, len(states), 6, 6))
    matrices[:, rows, columns] = matrices[:, columns, rows] = 1e6 * triangles
    if axes == frame:
        return matrices
    if (radial := ~(np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) > 0)).any():
        raise source.error(
            "this state moves along its radius, so it has no UVW axes.", lines[radial.argmax()]
        )
    turn[:, :3, :3] = turn[:, 3:, 3:] = rtn_axes(states)
    return turn.mT @ matrices @ turn
