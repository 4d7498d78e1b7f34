"""CCSDS Orbit Ephemeris Messages (CCSDS 2023, section 5)."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fitting.formats import ccsds, ccsds_writer
from fitting.formats.ccsds import AXES, Block, Entry
from fitting.formats.ccsds_frames import is_frame, warn_of_old_itrf
from fitting.formats.conventions import center_name, rotated
from fitting.formats.covariance import from_local, keyword_covariance, local_frame, rotated_covariance
from fitting.formats.records import Ephemeris, finite, labelled, usable_parts, with_rows
from fitting.formats.series import add_ephemeris, speed_ratio
from fitting.formats.source import Source
from jaxorb.environment import frames
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError
from jaxorb.files.text import parse_number

_KEYS = ("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH", "TIME_SYSTEM")
_SPAN_KEYS = ("START_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME", "STOP_TIME")


def read_oem(source: Source, entries: list[Entry]) -> None:
    for meta, data, comments in ccsds.segments(source, entries):
        meta.check_keys([*_KEYS, *_SPAN_KEYS, "INTERPOLATION", "INTERPOLATION_DEGREE"])
        data = [entry for entry in data if entry.key not in ("DATA_START", "DATA_STOP")]
        split = next((i for i, entry in enumerate(data) if entry.key == "COVARIANCE_START"), len(data))
        if split == 0:
            raise source.error("this segment has no states; the file may be cut short.", meta.line)
        epochs, states = (_xml_states if data[0].key == "EPOCH" else _kvn_states)(meta, data[:split])
        _check(meta, epochs, states)
        frame, rotation = meta.axes(epochs)
        warn_of_old_itrf(source, meta.text("REF_FRAME"), epochs[0], states[:, :3])
        whole = Ephemeris(
            meta.object(),
            epochs,
            rotated(rotation, states[:, :3]),
            frame,
            velocities=rotated(rotation, states[:, 3:]),
            center=center_name(meta["CENTER_NAME"].value),
            interpolation_degree=int(meta.number("INTERPOLATION_DEGREE", 0)) or None,
            usable=_usable(meta, epochs),
            properties=_properties(comments),
            simulated=ccsds.is_simulated(comments),
        )
        if not usable_parts([whole]):
            source.warn(f"no state of the segment at line {meta.line} lies in its usable span.")
        covariances = _covariances(meta, data[split:], whole)
        for rows in _between_burns(source, epochs, states):
            part = with_rows(whole, rows)
            if covariances and rows[-1] == len(epochs) - 1:
                when, matrices = zip(*covariances, strict=True)
                part = replace(
                    part, covariance_epochs=Epoch.concatenate(when), covariances=np.array(matrices)
                )
            add_ephemeris(source, part)


def write_oem(ephemerides: Sequence[Ephemeris], comments: Iterable[str] = ()) -> str:
    """An OEM in KVN, with one segment for each ephemeris."""
    lines = ccsds_writer.header_lines("OEM", labelled(ephemerides, comments))
    for ephemeris in ephemerides:
        lines += _segment_lines(ephemeris, ephemerides[0].epochs.scale)
    return "\n".join(lines) + "\n"


def _kvn_states(meta: Block, data: list[Entry]) -> tuple[Epoch, np.ndarray]:
    source, rows, lines = meta.source, [entry.value.split() for entry in data], [entry.line for entry in data]
    for entry, row in zip(data, rows, strict=True):
        if len(row) > 1 and ":" in row[1]:  # a space in place of the T
            row[:2] = ["T".join(row[:2])]
        if entry.key or len(row) not in (7, 10):
            raise source.error("expected an epoch and 6 or 9 numbers.", entry.line)
    if len(rows[-1]) == 7:
        source.check_last_value([row[6] for row in rows], lines[-1])
    return meta.epochs([row[0] for row in rows], lines), 1e3 * source.rows([r[1:] for r in rows], lines, 6)


def _xml_states(meta: Block, data: list[Entry]) -> tuple[Epoch, np.ndarray]:
    source, blocks = meta.source, ccsds.blocks(meta.source, data, "EPOCH")
    lines = [block["EPOCH"].line for block in blocks]
    if {entry.unit for entry in data} <= {"", "km", "km/s", "km/s**2"}:
        states = 1e3 * source.rows([[block[axis].value for axis in AXES] for block in blocks], lines, 6)
    else:
        states = np.array([ccsds.state_vector(block) for block in blocks])
    return meta.epochs([block["EPOCH"].value for block in blocks], lines), states


def _check(meta: Block, epochs: Epoch, states: np.ndarray) -> None:
    if "STOP_TIME" in meta and (early := np.min(meta.epoch(meta["STOP_TIME"]) - epochs)) > 1:
        meta.source.warn(
            f"the states end {early:.0f} s before STOP_TIME; the file may be cut short.", "cut-short"
        )
    ratio = speed_ratio(epochs, states[:, :3], states[:, 3:])
    if ratio is not None and not 0.1 < ratio < 10:
        meta.source.warn(
            f"the positions change {ratio:.3g} times as fast as the velocities say; check units."
        )


def _between_burns(source: Source, epochs: Epoch, states: np.ndarray) -> list[np.ndarray]:
    """Rows, split where one epoch has two velocities."""
    jumps = np.linalg.norm(np.diff(states[:, 3:], axis=0), axis=1)
    burns = np.flatnonzero((epochs[1:] - epochs[:-1] == 0) & (jumps > 1e-3)) + 1
    if len(burns):
        source.warn(
            f"the velocity jumps at {epochs[burns[0]]}, which is taken as the start of a new segment."
        )
    return np.split(np.arange(len(epochs)), burns)


def _usable(meta: Block, epochs: Epoch) -> tuple[Epoch, Epoch] | None:
    start, stop = (meta.epoch(meta[key]) if key in meta else None for key in _SPAN_KEYS[1:3])
    seconds = epochs - epochs[0]
    return (start or epochs[seconds.argmin()], stop or epochs[seconds.argmax()]) if start or stop else None


def _properties(comments: list[str]) -> dict[str, float]:
    """Mass, areas and coefficients, which NASA gives in comments; zero stands for unknown."""
    stated, properties = ccsds.commented_values(comments), {}
    for key, name in ccsds.PROPERTIES.items():
        with suppress(InputError):
            if (value := parse_number(stated.get(key, ""))) > 0:
                properties[name] = value
    return properties


def _covariances(meta: Block, data: list[Entry], ephemeris: Ephemeris) -> list[tuple[Epoch, np.ndarray]]:
    source, found = meta.source, []
    if data and data[-1].key != "COVARIANCE_STOP":
        raise source.error("COVARIANCE_STOP is missing; the file may be cut short.", data[-1].line)
    for group in ccsds.grouped([entry for entry in data if not entry.key.startswith("COVARIANCE_")], "EPOCH"):
        block = Block(source, [entry for entry in group if entry.key], group[0].line)
        epoch = meta.epoch(block["EPOCH"])
        tokens = [token for entry in group if not entry.key for token in entry.value.split()]
        if tokens and len(tokens) != 21:
            raise source.error(f"a covariance has 21 numbers, but this has {len(tokens)}.", block.line)
        if tokens:
            matrix = 1e6 * ccsds.symmetric(source.rows([tokens], [group[0].line], 21)[0])
        else:
            matrix = keyword_covariance(block)
        label = block.text("COV_REF_FRAME")
        if (axes := _covariance_axes(meta, label, epoch, ephemeris)) is None:
            source.warn(
                f"covariances in {label} are left out: they cannot be put in the frame of the states.",
                "left-out",
            )
        else:
            found.append((epoch, rotated_covariance(axes, matrix)))
    return found


def _covariance_axes(meta: Block, label: str, epoch: Epoch, ephemeris: Ephemeris) -> np.ndarray | None:
    """The rotation to the frame of the `ephemeris`, if that is all that the change of frame takes."""
    if not label or is_frame(label):
        frame, rotation = meta.axes(epoch, label)
        if frame == ephemeris.frame:
            return rotation
        turning = "ITRF" in (frame, ephemeris.frame)
        return None if turning else frames.rotation(epoch, frame, ephemeris.frame) @ rotation
    local, rows = local_frame(label), np.flatnonzero(np.abs(ephemeris.epochs - epoch) < 1e-3)
    if not (local and len(rows)) or ephemeris.frame == "ITRF" or ephemeris.velocities is None:
        return None
    axes = from_local(local[0], ephemeris.positions[rows[0]], ephemeris.velocities[rows[0]])
    return None if axes is None else axes @ local[1]


def _segment_lines(ephemeris: Ephemeris, scale: str) -> list[str]:
    if ephemeris.velocities is None:
        raise InputError(f"an OEM needs velocities, and {ephemeris.object} has none.")
    order = np.argsort(ephemeris.epochs - ephemeris.epochs[0], kind="stable")
    dates = ephemeris.epochs[order].iso(scale, 9)
    states = finite(np.hstack([ephemeris.positions, ephemeris.velocities]))[order] / 1e3
    lines = [
        "",
        "META_START",
        *ccsds_writer.object_lines(ephemeris.object, ephemeris.center, ephemeris.frame, scale),
    ]
    lines.append(f"START_TIME = {dates[0]}")
    if ephemeris.usable:
        lines += [f"{k} = {e.iso(scale, 9)}" for k, e in zip(_SPAN_KEYS[1:3], ephemeris.usable, strict=True)]
    lines.append(f"STOP_TIME = {dates[-1]}")
    if ephemeris.interpolation_degree:
        lines += ["INTERPOLATION = LAGRANGE", f"INTERPOLATION_DEGREE = {ephemeris.interpolation_degree}"]
    lines += [
        "META_STOP",
        "",
        *(f"COMMENT {line}" for line in ccsds_writer.property_lines(ephemeris.properties)),
    ]
    row = "{} {:.9f} {:.9f} {:.9f} {:.12f} {:.12f} {:.12f}"
    lines += [row.format(date, *state) for date, state in zip(dates, states.tolist(), strict=True)]
    if ephemeris.covariances is not None and len(ephemeris.covariances):
        epochs = (ephemeris.covariance_epochs or ephemeris.epochs).ravel()
        lines += ["", "COVARIANCE_START"]
        for index in np.argsort(epochs - epochs[0], kind="stable"):
            matrix = finite(ephemeris.covariances[index]) / 1e6
            lines.append(f"EPOCH = {epochs[index].iso(scale, 9)}")
            lines += [" ".join(f"{value:.15e}" for value in matrix[i, : i + 1]) for i in range(6)]
        lines.append("COVARIANCE_STOP")
    return lines
