"""Tables as people save them: any delimiter, titles and comments above the header, units in it."""

import re
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from fitting.formats.conventions import UNITS, code, is_clock, known_frame, unit_name, unit_size
from fitting.formats.limits import MAX_ITEMS, check
from fitting.formats.source import COMMENT, Source
from fitting.formats.table_header import (
    UNIT_NAMES,
    Heading,
    Vocabulary,
    find_header,
    read_heading,
    spellings,
    split_cells,
    split_titles,
)
from fitting.formats.table_writer import FORMULA_STARTS
from jaxorb.errors import InputError, unknown_name

_SETTING = re.compile(r"[#%\s\"]*([A-Za-z][A-Za-z_ ]{0,30})[=:](.*)")
_WRITTEN_ANGLE = re.compile(
    r"(?P<sign>[+-]?)(\d{1,3}(?:[.,]\d+)?)(?:[:hd° ] ?(?P<minutes>[0-5]?\d(?:[.,]\d+)?)"
    r"(?:[:m'′ ] ?([0-5]?\d(?:[.,]\d*)?))?)?[°ms'′\"″]? ?(?P<side>[NSEW])?",
    re.ASCII,
)
_BLANK = {"", "-", "na", "n/a"}
_NOT_A_NUMBER = {"nan", "-nan", "+nan", "null", "none", "#n/a", "--"}


class Table:
    """The columns of a file by their standard names. A comment `# name = value` stands for a whole column."""

    def __init__(self, source: Source, vocabulary: Vocabulary):
        header = find_header(source, vocabulary)
        if header is None:
            raise source.error("no header row names the columns.")
        self.source, self.vocabulary = source, vocabulary
        self.header_line, self.delimiter, headings = header
        self.headings = {heading.name: heading for heading in headings}
        for heading in headings:
            if (other := self.headings[heading.name]) is not heading:
                cause = (
                    f'the columns "{heading.title}" and "{other.title}" are both {heading.name}. Remove one.'
                )
                raise source.error(cause, self.header_line)
        text_lines = source.text.split("\n")
        self.titles = split_titles(text_lines[self.header_line - 1], self.delimiter)
        self.comments = [line.strip('#%,; \t"') for line in text_lines[: self.header_line - 1]]
        self.settings = self._settings(text_lines[: self.header_line - 1])
        self.lines, self.rows = self._rows(text_lines)
        self.decimal_mark, self.group_mark = self._number_marks()
        self._warn_of_unknown_columns()
        if max(heading.index for heading in headings) == len(self.titles) - 1:
            source.check_last_value([row[-1] for row in self.rows[-20:]], self.lines[-1])

    def __contains__(self, name: str) -> bool:
        return name in self.headings or name in self.settings

    @property
    def simulated(self) -> bool:
        return any(comment.lower().startswith("simulated") for comment in self.comments)

    def objects(self) -> list[str]:
        """The object of each row: from its cell, a comment, the hint or else the name of the file."""
        self.source.contents.unnamed = not (self.source.hints.object or any(self.texts("object")))
        return self.names("object", self.source.hints.object or self.source.name.split(".")[0])

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self:
                found = ", ".join(self.titles)[:200]
                raise self.source.error(f'there is no column "{name}" among: {found}.', self.header_line)

    def texts(self, name: str, default: str = "") -> list[str]:
        if name not in self.headings:
            return [self.settings[name][1] if name in self.settings else default] * len(self.rows)
        index = self.headings[name].index
        cells = [row[index] or default for row in self.rows]
        return [cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_STARTS else cell for cell in cells]

    def names(self, name: str, default: str = "") -> list[str]:
        """As `texts`, but names that differ only in case or spacing all take their first spelling."""
        first: dict[str, str] = {}
        texts = self.texts(name, default)
        spelt = {
            t: first.setdefault(" ".join(code(t).casefold().split()), code(t)) for t in dict.fromkeys(texts)
        }
        return [spelt[text] for text in texts]

    def clear_nans(self, *names: str) -> None:
        """Empty the cells of these columns that hold a program's word for no value."""
        for index in (self.headings[name].index for name in names if name in self.headings):
            for row in self.rows:
                if row[index].lower() in _NOT_A_NUMBER:
                    row[index] = ""

    def keep(self, wanted: np.ndarray) -> None:
        """Drop the rows that this mask does not pick."""
        self.rows, self.lines = list(compress(self.rows, wanted)), list(compress(self.lines, wanted))

    def number_texts(self, name: str) -> list[str]:
        """The cells with a decimal point and no grouping of digits; "" where there is no value."""
        cells = ["" if cell.lower() in _BLANK else cell for cell in self.texts(name)]
        if unit := self.unit(name):
            cells = [cell.removesuffix(unit).rstrip() or cell for cell in cells]
        mark, grouping = self.decimal_mark, f"[{self.group_mark} '\u202f’]"
        if not re.search(f",|{grouping}", "".join(cells)):
            return cells
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?")
        cells = [re.sub(grouping, "", cell) if grouped.fullmatch(cell) else cell for cell in cells]
        return [cell.replace(mark, ".") for cell in cells]

    def numbers(self, name: str, optional: bool = False, unit: str = "") -> np.ndarray:
        """A column in SI; NaN for the empty cells of an `optional` one. `unit` serves if none is stated."""
        cells, values = self.number_texts(name), np.full(len(self.rows), np.nan)
        rows = [index for index, cell in enumerate(cells) if cell or not optional]
        if rows:
            lines = [self.lines[index] for index in rows]
            values[rows] = self.source.numbers([cells[i] for i in rows], lines) * self._unit_size(name, unit)
        celsius = self.vocabulary[name][0] == "temperature" and unit_name(self.unit(name)) == "c"
        return values + 273.15 if celsius else values

    def angles(self, name: str, unit: str, sides: str = "", in_hours: bool = False) -> np.ndarray:
        """As optional `numbers`, but also 12:34:56.7, and with one of `sides`, such as "NS", for a sign."""
        texts, values = self.texts(name), np.full(len(self.rows), np.nan)
        matches = [_WRITTEN_ANGLE.fullmatch(text) for text in texts]
        if not any(match and (match["minutes"] or match["side"]) for match in matches):
            return self.numbers(name, True, unit)
        for row, match in enumerate(matches):
            if match and (not match["side"] or (match["side"] in sides and not match["sign"])):
                parts = [float(part.replace(",", ".")) for part in match.group(2, 3, 4) if part]
                if len(parts) > 1 or sides:
                    negative = match["sign"] == "-" or match["side"] in ("S", "W")
                    values[row] = (-1 if negative else 1) * sum(part / 60**k for k, part in enumerate(parts))
            if texts[row] and np.isnan(values[row]):
                example = f"12:34:56.7 {sides[:1]}".strip()
                raise self.source.error(f"expected {name} in the form {example}.", self.lines[row])
        return np.radians(values * (15 if in_hours else 1))

    def flags(self, name: str, default: bool = False) -> list[bool]:
        meanings = dict.fromkeys(("yes", "true", "y", "1"), True) | {"": default}
        meanings |= dict.fromkeys(("no", "false", "n", "0"), False)
        return [meanings[text] for text in self.choices(name, meanings)]

    def choices(self, name: str, known: Iterable[str], default: str = "") -> list[str]:
        texts, known = [text.lower() for text in self.texts(name, default)], set(known)
        for text, line in zip(texts, self.lines, strict=True):
            if text not in known:
                raise self.source.error(unknown_name(name, text, known - {""}), line)
        return texts

    def frames(self) -> list[str]:
        """The frame label of each row: from its cell, a comment or the titles of the columns."""
        titled = {heading.frame for heading in self.headings.values() if heading.frame}
        if len(titled) > 1:
            raise self.source.error(
                f"the columns mix the frames {' and '.join(sorted(titled))}.", self.header_line
            )
        labels = self.names("frame", *titled)
        for label in dict.fromkeys(labels):
            if titled and known_frame(label) not in (None, *titled):
                cause = f"the header says {titled.pop()}, but frame is {label}. Remove one."
                raise self.source.error(cause, self.header_line)
        return labels

    def unit(self, name: str) -> str:
        """The unit that the file states for a column, or ""."""
        if name in self.headings:
            return self.headings[name].unit or self.texts(f"{self.vocabulary[name][0]}_unit")[0]
        return self.settings[name][0].unit if name in self.settings else ""

    def _unit_size(self, name: str, default: str) -> float:
        kind, hints = self.vocabulary[name][0], self.source.hints
        if kind is None or kind == "number":
            return 1.0
        length = self.texts("length_unit")[0] or hints.length_unit
        hinted = {"length": length, "speed": length and f"{unit_name(length)}/s", "angle": hints.angle_unit}
        unit = self.unit(name) or default or hinted.get(kind)
        if not unit:
            example = {"length": "km", "speed": "km_s"}.get(kind, next(iter(UNITS[kind])))
            setting = "angle_unit=deg" if kind == "angle" else "length_unit=km"
            advice = f", or use --set {setting}" if kind in hinted else ""
            cause = (
                f'the unit of "{name}" is not stated. Put it in the header, as in {name}_{example}{advice}.'
            )
            raise self.source.error(cause, self.header_line)
        with self.source.at(self.header_line):
            return unit_size(kind, unit)

    def _settings(self, lines: list[str]) -> dict[str, tuple[Heading, str]]:
        names, settings = spellings(self.vocabulary), {}
        for line in lines:
            match = _SETTING.match(line)
            if (
                match
                and (heading := read_heading(match[1], 0, names))
                and heading.name not in ("epoch", "date")
            ):
                settings[heading.name] = heading, match[2].strip(',; \t"')
        return settings

    def _rows(self, text_lines: list[str]) -> tuple[list[int], list[list[str]]]:
        rows: list[list[str]] = []
        lines, width = [], len(self.titles)
        check(self.source, width * (len(text_lines) - self.header_line - 1), MAX_ITEMS, "cells")
        for number, line in _joined_lines(text_lines, self.header_line, self.delimiter):
            row = split_cells(line, self.delimiter)
            if not any(row) or COMMENT.match(line) or row[:width] == self.titles or not line.strip("-=|+:` "):
                continue
            if not rows and self._read_units(row):
                continue
            if len(row) < width and (self.delimiter == " " or number == self.source.unfinished_line):
                raise self.source.error(f"{len(row)} cells under {width} column titles.", number)
            if any(row[width:]):
                cause = (
                    f"{len(row)} cells under {width} column titles. Quote any cell that holds the delimiter."
                )
                raise self.source.error(cause, number)
            lines.append(number)
            rows.append(row[:width] + [""] * (width - len(row)))
        if not rows:
            raise self.source.error("there are no rows under the header.", self.header_line)
        return lines, rows

    def _read_units(self, row: list[str]) -> bool:
        """Take a row of units under the header, if this is one."""
        cells = [cell.strip("()[] ") for cell in row]
        if re.search(r"\d\d", "".join(cells)) or not any(unit_name(cell) in UNIT_NAMES for cell in cells):
            return False
        for heading in self.headings.values():
            cell = cells[heading.index] if heading.index < len(cells) else ""
            if is_clock(cell):
                heading.scale = cell
            elif cell.lower() not in _BLANK and self.vocabulary[heading.name][0]:
                sizes = UNITS.get(self.vocabulary[heading.name][0] or "", {})
                titled, stated = (sizes.get(unit_name(unit)) for unit in (heading.unit, cell))
                if titled and stated and titled != stated:
                    cause = f'"{heading.title}" has the unit {cell} under it. Remove one of the two.'
                    raise self.source.error(cause, self.header_line)
                heading.unit = heading.unit if titled else cell
        return True

    def _number_marks(self) -> tuple[str, str]:
        """The marks of decimals and of thousands, as the numbers prove them. A point is always read too."""
        columns = [h.index for h in self.headings.values() if self.vocabulary[h.name][0]]
        cells = [row[index] for row in self.rows for index in columns]
        commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
        if not commas:
            return ".", ""
        if all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in commas):
            if points or any(cell.count(",") > 1 for cell in commas):
                return ".", ","
            if self.delimiter != ";":
                raise self._two_readings("comma", commas[0])
        if any("," in cell or cell.count(".") > 1 for cell in points):
            return ",", "."
        if points and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", cell) for cell in points):
            raise self._two_readings("point", points[0])
        return ",", ""

    def _two_readings(self, mark: str, cell: str) -> InputError:
        line = next(line for line, row in zip(self.lines, self.rows, strict=True) if cell in row)
        cause = f'the {mark} in "{cell}" may mark decimals or thousands. Write only decimal points.'
        return self.source.error(cause, line)

    def _warn_of_unknown_columns(self) -> None:
        known = {heading.index for heading in self.headings.values()}
        for index, title in enumerate(self.titles):
            if title and index not in known and self.source.may_warn:
                advice = unknown_name("column", title, self.vocabulary).partition(" Known:")[0]
                self.source.warn(f"ignored the {advice}", "left-out")


def _joined_lines(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """The numbered lines after the first `start`, joined where a quoted cell runs over a few."""
    opening = re.compile(rf'(^|{re.escape(delimiter)}) *"([^"]|"")*$')
    while start < len(lines):
        line, count = lines[start], 1
        if line.count('"') % 2 and not line.startswith("#") and opening.search(line):
            following = enumerate(lines[start + 1 : start + 20], 2)
            count = next((count for count, more in following if more.count('"') % 2), 1)
            line = " ".join(lines[start : start + count])
        yield start + 1, line
        start += count
