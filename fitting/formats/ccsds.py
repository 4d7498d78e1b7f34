"""What the CCSDS navigation messages share: KVN and XML, both read as one stream of entries."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitting.formats.ccsds_frames import OTHER_CLOCKS, from_other_clock, stated_axes
from fitting.formats.conventions import clock, unit_size
from fitting.formats.limits import MAX_SEGMENTS, check
from fitting.formats.names import unescaped
from fitting.formats.source import Source
from fitting.formats.xml_elements import xml_tags
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import unknown_name

SIGNATURE = re.compile(r"^CCSDS_[A-Z]{3}_VERS\s*=|<(\w+:)?(ndm|oem|opm|omm|tdm)[\s>]", re.I | re.M)
AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE_KEYS = tuple(f"C{AXES[i]}_{AXES[j]}" for i in range(6) for j in range(i + 1))
#: Keyword -> name in `properties`.
PROPERTIES = {"MASS": "mass", "SOLAR_RAD_AREA": "srp_area", "SOLAR_RAD_COEFF": "cr"}
PROPERTIES |= {"DRAG_AREA": "area", "DRAG_COEFF": "cd"}

_MISSPELT = {"SYSTEM_TIME": "TIME_SYSTEM", "TIME_SCALE": "TIME_SYSTEM", "TIMESYSTEM": "TIME_SYSTEM"}
_MISSPELT |= {"USABLE_START_TIME": "USEABLE_START_TIME", "USABLE_STOP_TIME": "USEABLE_STOP_TIME"}
_MISSPELT |= {"CENTRE_NAME": "CENTER_NAME"}
_XML_BLOCKS = {"METADATA": "META", "DATA": "DATA", "COVARIANCEMATRIX": "COVARIANCE"}
_MARKS = {f"{block}_{end}" for block in _XML_BLOCKS.values() for end in ("START", "STOP")}
_XML_MESSAGES = ("OEM", "OPM", "OMM", "TDM", "AEM", "APM", "ACM", "CDM", "OCM", "RDM")
_HEADER_COMMENTS = 200  # that are passed on to each segment
_HEADER_KEYS = ("CREATION_DATE", "ORIGINATOR", "MESSAGE_ID", "CLASSIFICATION")


class Entry(NamedTuple):
    """A keyword and its value. A line of bare data has the key ""."""

    key: str
    value: str
    line: int
    unit: str = ""


class Block:
    """Entries by keyword, with typed access."""

    def __init__(self, source: Source, entries: Iterable[Entry], line: int | None = None):
        self.source, self.line = source, line
        self.entries: dict[str, Entry] = {}
        for entry in entries:
            if not entry.key:
                raise source.error(f'expected KEYWORD = value, found "{entry.value[:40]}".', entry.line)
            if entry.value and entry.key != "COMMENT":
                first = self.entries.setdefault(entry.key, entry)
                if first.value != entry.value:
                    raise source.error(f"{entry.key} is given twice, with different values.", entry.line)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __getitem__(self, key: str) -> Entry:
        if key not in self.entries:
            cause = f"{key} is missing. Add it, or check that the file is not cut short."
            raise self.source.error(cause, self.line)
        return self.entries[key]

    def text(self, key: str, default: str = "") -> str:
        return self.entries[key].value if key in self else default

    def line_of(self, key: str) -> int | None:
        return self.entries[key].line if key in self else self.line

    def choice(self, key: str, choices: Sequence[str], default: str = "") -> str:
        value = self.text(key, default).upper()
        if key in self and value not in choices:
            raise self.source.error(unknown_name(key, value, choices), self.line_of(key))
        return value

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        return self.source.number(self[key].value, self[key].line)

    def quantity(self, key: str, kind: str, standard_unit: str) -> float:
        """A value in SI, from the unit written beside it or else the standard's."""
        with self.source.at(self[key].line):
            return self.number(key) * unit_size(kind, self[key].unit or standard_unit)

    def epochs(self, texts: Sequence[str], lines: Sequence[int]) -> Epoch:
        """`texts` in this block's TIME_SYSTEM."""
        name = self.text("TIME_SYSTEM").upper()
        if name in ("MET", "MRT", "SCLK", "GMST"):
            cause = f"times in {name} cannot be dated from the file alone. Export them in UTC."
            raise self.source.error(cause, self.line_of("TIME_SYSTEM"))
        scale, behind = clock(self.source, OTHER_CLOCKS.get(name, name), self.line_of("TIME_SYSTEM"))
        epochs = self.source.converted(lambda rows: Epoch.parse(rows, scale), texts, lines) + behind
        if name == "TCB":
            self.source.warn("TCB is turned into TDB; lengths are not rescaled, by 1.6 parts in 1e8.")
        return from_other_clock(name, epochs) if name in OTHER_CLOCKS else epochs

    def axes(self, epochs: Epoch, label: str | None = None) -> tuple[str, np.ndarray]:
        """`stated_axes` of this block's REF_FRAME, or of another frame of the same REF_FRAME_EPOCH."""
        fixed = self.epoch(self["REF_FRAME_EPOCH"]) if "REF_FRAME_EPOCH" in self else None
        return stated_axes(
            self.source, label or self.text("REF_FRAME"), self.line_of("REF_FRAME"), epochs, fixed
        )

    def properties(self) -> dict[str, float]:
        """The spacecraft parameters. A zero area or coefficient stands for no such force."""
        units = {"MASS": ("mass", "kg"), "DRAG_AREA": ("area", "m**2"), "SOLAR_RAD_AREA": ("area", "m**2")}
        found = {}
        for key in (key for key in PROPERTIES if key in self):
            value = self.quantity(key, *units[key]) if key in units else self.number(key)
            if key in units and (value < 0 or (key, value) == ("MASS", 0)):
                self.source.warn(f"{key} = {value:g} is taken as unknown.")
                continue
            if value < 0:
                self.source.warn(f"{key} is negative, which reverses the force; it is used as given.")
            found[PROPERTIES[key]] = value
        return found

    def epoch(self, entry: Entry) -> Epoch:
        return self.epochs([entry.value], [entry.line])[0]

    def check_whole(self, keys: Sequence[str], what: str) -> None:
        """Warn if only some of `keys` are here, which the standard has together or not at all."""
        if any(key in self for key in keys) and (missing := [key for key in keys if key not in self]):
            self.source.warn(
                f"{missing[0]} is missing from the {what}; the file may be cut short.", "cut-short"
            )

    def object(self) -> str:
        name, identifier = self.text("OBJECT_NAME", "UNKNOWN"), self.text("OBJECT_ID", "UNKNOWN")
        name = identifier if name.upper() == "UNKNOWN" else name
        self.source.alias(name, identifier)
        return name

    def check_keys(self, known: Iterable[str]) -> None:
        """Warn of keywords outside the standard, since a misspelt one would lose its meaning."""
        known = {*known, *_HEADER_KEYS}
        for key, entry in self.entries.items():
            if key not in known and not key.startswith(("USER_DEFINED", "CCSDS_")) and self.source.may_warn:
                advice = unknown_name("keyword", key, known).partition(" Known:")[0]
                self.source.warn(f"line {entry.line} is ignored: {advice}", "left-out")


def messages(source: Source) -> list[tuple[str, list[Entry]]]:
    """The kind ("oem", ...) and the entries of each message in the file."""
    found: list[tuple[str, list[Entry]]] = []
    for entry in _xml_entries(source) if source.text.lstrip()[0] == "<" else _kvn_entries(source):
        if entry.key.startswith("CCSDS_") and entry.key.endswith("_VERS"):
            found.append((entry.key[6:-5].lower(), []))
        elif found:
            found[-1][1].append(entry)
    return found


def segments(source: Source, entries: list[Entry]) -> Iterator[tuple[Block, list[Entry], list[str]]]:
    """The metadata, data and comments (the header's too) of each segment."""
    starts = [index for index, entry in enumerate(entries) if entry.key == "META_START"]
    if not starts:
        raise source.error("there is no META_START; the file may be cut short.")
    check(source, len(starts), MAX_SEGMENTS, "segments")
    header = [entry for entry in entries[: starts[0]] if entry.key == "COMMENT"][:_HEADER_COMMENTS]
    for start, stop in zip(starts, [*starts[1:], len(entries)], strict=True):
        own, line = entries[start + 1 : stop], entries[start].line
        end = next((index for index, entry in enumerate(own) if entry.key == "META_STOP"), None)
        if end is None:
            raise source.error("this META_START has no META_STOP; the file may be cut short.", line)
        comments = [entry.value for entry in header + own if entry.key == "COMMENT"]
        data = [entry for entry in own[end + 1 :] if entry.key != "COMMENT"]
        yield Block(source, own[:end], line), data, comments


def check_end(source: Source, entries: list[Entry], numbers: Iterable[str]) -> None:
    """Warn of an end that suggests a cut: an OPM or OMM in KVN has no end mark."""
    last = entries[-1]
    if last.line != source.unfinished_line or source.text.rstrip()[-1] in ">]":
        return
    if last.key == "COMMENT" or not last.value or last.key in numbers:
        source.warn(
            f'no line end follows "{last.key} {last.value[:40]}"; the file may be cut short. '
            "If it is whole, add one.",
            "cut-short",
        )


def grouped(entries: list[Entry], first_key: str) -> list[list[Entry]]:
    """`entries`, split before each `first_key`."""
    groups: list[list[Entry]] = []
    for entry in entries:
        if entry.key == first_key or not groups:
            groups.append([])
        groups[-1].append(entry)
    return groups


def blocks(source: Source, entries: list[Entry], first_key: str) -> list[Block]:
    return [Block(source, group, group[0].line) for group in grouped(entries, first_key)]


def commented_values(comments: Iterable[str]) -> dict[str, str]:
    """The comments of the form KEY = value."""
    pairs = (comment.partition("=") for comment in comments)
    return {key.strip().upper(): value.strip() for key, equals, value in pairs if equals}


def is_simulated(comments: Iterable[str]) -> bool:
    return any(comment.upper().startswith("SIMULATED") for comment in comments)


def state_vector(block: Block) -> np.ndarray:
    position = [block.quantity(axis, "length", "km") for axis in AXES[:3]]
    return np.array(position + [block.quantity(axis, "speed", "km/s") for axis in AXES[3:]])


def symmetric(lower_triangle: Sequence[float] | np.ndarray) -> np.ndarray:
    matrix = np.zeros((6, 6))
    matrix[np.tril_indices(6)] = lower_triangle
    return matrix + np.tril(matrix, -1).T


def _kvn_entries(source: Source) -> Iterator[Entry]:
    for number, line in source.lines():
        if line[:7].upper() == "COMMENT":
            yield Entry("COMMENT", line[7:].strip(), number)
            continue
        written, equals, value = line.partition("=")
        if not equals:
            yield Entry(line.upper(), "", number) if line.upper() in _MARKS else Entry("", line, number)
            continue
        key, unit = "_".join(written.upper().split()), ""
        if key in _MISSPELT:
            source.warn(f'"{written.strip()}" is read as {_MISSPELT[key]}.')
        if value.endswith("]") and "[" in value:
            value, _, unit = value[:-1].rpartition("[")
        yield Entry(_MISSPELT.get(key, key), unescaped(value.strip()), number, unit.strip())


def _xml_entries(source: Source) -> Iterator[Entry]:
    for tag in xml_tags(source):
        if tag.name in _XML_BLOCKS:
            yield Entry(f"{_XML_BLOCKS[tag.name]}_{'START' if tag.opens else 'STOP'}", "", tag.line)
        elif tag.opens and tag.name in _XML_MESSAGES:
            yield Entry(f"CCSDS_{tag.name}_VERS", "", tag.line)
        elif not tag.opens and tag.text:
            yield Entry(tag.name, tag.text, tag.line, tag.attributes.get("units", ""))
