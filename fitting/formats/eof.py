"""ESA's Earth Explorer orbit files (.EOF), as for the Sentinels.

The elements and frames are those of ESA's schema EO_OPER_AUX_ORBRES and of its Earth Observation CFI.
"""

import re
from collections import defaultdict

import numpy as np

from fitting.formats.ccsds import Block, Entry
from fitting.formats.conventions import frame_name
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import Source
from fitting.formats.xml_elements import xml_tags
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"<(\w+:)?Earth_(Explorer|Observation)_File[\s>]", re.I)
_HEADER = ("MISSION", "FILE_TYPE", "REF_FRAME")
_FRAMES = {"GEO_MEAN_2000": "EME2000", "MEAN_DATE": "MOD", "TRUE_DATE": "TOD"}
_KINDS = {axis: ("length", "m") for axis in "XYZ"} | {f"V{axis}": ("speed", "m/s") for axis in "XYZ"}


def read_eof(source: Source) -> None:
    header, vectors = _blocks(source)
    if not vectors:
        raise source.error("this Earth Explorer file holds no orbit state vectors (OSV).")
    states = np.array([[vector.quantity(key, *kind) for key, kind in _KINDS.items()] for vector in vectors])
    epochs = _epochs(source, vectors, "UTC")
    in_tai = _epochs(source, vectors, "TAI") if all("TAI" in vector for vector in vectors) else epochs
    if (apart := np.abs(in_tai - epochs).max()) > 1e-3:
        source.warn(f"its UTC and TAI disagree by up to {apart:.3g} s; the UTC is used.")
    if re.search("PREORB|ORBPRE", header.text("FILE_TYPE"), re.I):
        source.warn(f"{header.text('FILE_TYPE').upper()} is a predicted orbit, not a measured one.")
    _report_quality(source, vectors, epochs)
    label = header.text("REF_FRAME")
    frame = frame_name(source, _FRAMES.get(label.upper(), label), header.line_of("REF_FRAME"))
    name = source.object_name(header.text("MISSION"))
    add_ephemeris(source, Ephemeris(name, epochs, states[:, :3], frame, velocities=states[:, 3:]))


def _blocks(source: Source) -> tuple[Block, list[Block]]:
    """What the header says, and each state vector."""
    header, vectors, leaves = list[Entry](), [], list[Entry]()
    for tag in xml_tags(source):
        if tag.name == "OSV" and tag.opens:
            leaves = []
        elif tag.name == "OSV":
            vectors.append(Block(source, leaves, tag.line))
        elif tag.name == "LIST_OF_OSVS" and not tag.opens:
            count = tag.attributes.get("count", str(len(vectors)))
            if source.number(count, tag.line) != len(vectors):
                source.warn(f"{count} state vectors are announced, but there are {len(vectors)}.")
        elif tag.text:
            entry = Entry(tag.name, tag.text, tag.line, tag.attributes.get("unit", ""))
            (header if tag.name in _HEADER else leaves).append(entry)
    return Block(source, header), vectors


def _epochs(source: Source, vectors: list[Block], scale: str) -> Epoch:
    texts = [vector[scale].value.upper().removeprefix(f"{scale}=") for vector in vectors]
    return source.converted(lambda part: Epoch.parse(part, scale), texts, [v[scale].line for v in vectors])


def _report_quality(source: Source, vectors: list[Block], epochs: Epoch) -> None:
    """Older missions fill the field with zeros."""
    flagged = defaultdict(list)
    for row, vector in enumerate(vectors):
        if (quality := vector.text("QUALITY").upper()).strip("0") not in ("", "NOMINAL"):
            flagged[quality].append(row)
    for quality, rows in flagged.items():
        if source.may_warn:
            source.warn(
                f"{len(rows)} states from {epochs[rows[0]]} to {epochs[rows[-1]]} are flagged "
                f"{quality[:40]}. They are used; set start or stop to leave them out."
            )
