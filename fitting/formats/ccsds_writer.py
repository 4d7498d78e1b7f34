"""The lines that the CCSDS messages share, in KVN."""

from collections.abc import Iterable
from datetime import UTC, datetime

from fitting.formats.ccsds import PROPERTIES
from fitting.formats.names import cospar_id, escaped

#: From SANA's registry of celestial body reference frames, where ours is no name of CCSDS 502.0.
_FRAME_LABELS = {"ITRF": "ITRF2020", "MOD": "MOD_EARTH"}


def header_lines(kind: str, comments: Iterable[str]) -> list[str]:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    version = f"CCSDS_{kind}_VERS = 2.0"
    return [version, *comment_lines(comments), f"CREATION_DATE = {now}", "ORIGINATOR = JAXORB"]


def comment_lines(comments: Iterable[str]) -> list[str]:
    lines = [plain(line) for comment in comments for line in comment.splitlines()]
    return [f"COMMENT {line[start : start + 240]}" for line in lines for start in range(0, len(line), 240)]


def object_lines(name: str, center: str, frame: str, scale: str) -> list[str]:
    return [
        f"OBJECT_NAME = {escaped(name) or 'UNKNOWN'}",
        f"OBJECT_ID = {cospar_id(name) or 'UNKNOWN'}",
        f"CENTER_NAME = {plain(center).upper()}",
        f"REF_FRAME = {frame_label(frame, center)}",
        f"TIME_SYSTEM = {scale}",
    ]


def property_lines(properties: dict[str, float]) -> list[str]:
    return [f"{key} = {properties[name]:.15g}" for key, name in PROPERTIES.items() if name in properties]


def frame_label(frame: str, center: str = "Earth") -> str:
    if frame == "GCRF" and center != "Earth":
        return "ICRF"
    return _FRAME_LABELS.get(frame, frame)


def plain(text: str) -> str:
    """`text` as one line of the printable ASCII that the standards allow."""
    return escaped(text.replace("[", "(").replace("]", ")"))
