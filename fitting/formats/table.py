"""Tables as people save them: any delimiter, titles and comments above the header, units in it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fitting.formats.conventions import UNITS, is_clock, known_frame, unit_name, unit_size
from fitting.formats.limits import MAX_ITEMS, check
from fitting.formats.source import Source
from jaxorb.errors import unknown_name

#: Column -> the kind of quantity in it (None for text), and its other names.
Vocabulary = Mapping[str, tuple[str | None, str]]

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SETTING = re.compile(r"[#%\s\"]*([A-Za-z][A-Za-z_ ]{0,30})[=:](.*)")
_UNIT_NAMES = {name for units in UNITS.values() for name in units}
_BLANK = {"", "-", "na", "n/a"}


@dataclass
class Heading:
    """What a column's title says."""

    name: str
    title: str
    index: int = 0
    unit: str = ""
    scale: str = ""
    frame: str = ""


def find_header(source: Source, vocabulary: Vocabulary) -> tuple[int, str, list[Heading]] | None:
    """The line, delimiter and known columns of the first row that names two columns of `vocabulary`."""
    names = {alias: name for name, (_, others) in vocabulary.items() for alias in (name, *others.split())}
    names = {alias.replace("_", ""): name for alias, name in names.items()}
    best: tuple[int, str, list[Heading]] | None = None
    for number, line in islice(enumerate(source.text[: 2**16].split("\n"), 1), _HEADER_WITHIN):
        is_comment = line.lstrip().startswith(("#", "%"))
        if best and not is_comment and re.search(r"\d[.,:-]\d|\d{3}", line):
            break
        for delimiter in (d for d in _DELIMITERS if d in line):
            titles = _titles(line, delimiter)
            found = [h for i, title in enumerate(titles[:200]) if (h := _heading(title, i, names))]
            prose = delimiter == " " and 3 * len(found) < 2 * len(titles)
            if (
                len(found) >= 2
                and not prose
                and (not best or len(found) >= len(best[2]) + (best[0] == number))
            ):
                best = number, delimiter, found
    return best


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
        self.titles = _titles(text_lines[self.header_line - 1], self.delimiter)
        self.comments = [line.strip('#%,; \t"') for line in text_lines[: self.header_line - 1]]
        self.settings = self._settings(text_lines[: self.header_line - 1])
        self.lines, self.rows = self._rows(text_lines)
        self.decimal_comma = self._has_decimal_commas()
        self._warn_of_unknown_columns()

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
        return [cell[1:] if cell[:1] == "'" and cell[1:2] in _FORMULA_STARTS else cell for cell in cells]

    def names(self, name: str, default: str = "") -> list[str]:
        """As `texts`, but names that differ only in case or spacing all take their first spelling."""
        first: dict[str, str] = {}
        return [first.setdefault(" ".join(t.casefold().split()), t) for t in self.texts(name, default)]

    def number_texts(self, name: str) -> list[str]:
        """The cells with a decimal point and no grouping of digits; "" where there is no value."""
        cells = ["" if cell.lower() in _BLANK else cell for cell in self.texts(name)]
        if unit := self.unit(name):
            cells = [cell.removesuffix(unit).rstrip() or cell for cell in cells]
        mark = "," if self.decimal_comma else "."
        if not re.search(r"[, '\u202f’]", "".join(cells)):
            return cells
        grouping = rf"[{'.' if self.decimal_comma else ','} '\u202f’]"
        grouped = re.compile(rf"[+-]?\d{{1,3}}({grouping}\d{{3}})+([{mark}]\d*)?")
        cells = [re.sub(grouping, "", cell) if grouped.fullmatch(cell) else cell for cell in cells]
        return [cell.replace(mark, ".") for cell in cells]

    def numbers(self, name: str, optional: bool = False, unit: str = "") -> np.ndarray:
        """A column in SI; NaN for the empty cells of an `optional` one. `unit` serves if none is stated."""
        cells, values = self.number_texts(name), np.full(len(self.rows), np.nan)
        rows = [index for index, cell in enumerate(cells) if cell or not optional]
        if rows:
            lines = [self.lines[index] for index in rows]
            values[rows] = self.source.numbers([cells[i] for i in rows], lines) * self._unit_size(name, unit)
            if name in self.headings and self.headings[name].index == len(self.titles) - 1:
                self.source.check_last_number([cells[index] for index in rows], lines[-1])
        return values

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
        return self.names("frame", titled.pop() if titled else "")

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
        names = {
            a.replace("_", ""): n for n, (_, more) in self.vocabulary.items() for a in (n, *more.split())
        }
        settings = {}
        for line in lines:
            match = _SETTING.match(line)
            if match and (heading := _heading(match[1], 0, names)) and heading.name not in ("epoch", "date"):
                settings[heading.name] = heading, match[2].strip(',; \t"')
        return settings

    def _rows(self, text_lines: list[str]) -> tuple[list[int], list[list[str]]]:
        rows: list[list[str]] = []
        lines, width = [], len(self.titles)
        check(self.source, width * (len(text_lines) - self.header_line - 1), MAX_ITEMS, "cells")
        for number, line in _joined_lines(text_lines, self.header_line, self.delimiter):
            row = _cells(line, self.delimiter)
            if (
                not any(row)
                or line.lstrip()[0] == "#"
                or row[:width] == self.titles
                or not line.strip("-=|+:` ")
            ):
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
        if re.search(r"\d\d", "".join(cells)) or not any(unit_name(cell) in _UNIT_NAMES for cell in cells):
            return False
        for heading in self.headings.values():
            cell = cells[heading.index] if heading.index < len(cells) else ""
            if is_clock(cell):
                heading.scale = cell
            elif cell.lower() not in _BLANK and self.vocabulary[heading.name][0]:
                heading.unit = cell
        return True

    def _has_decimal_commas(self) -> bool:
        columns = [h.index for h in self.headings.values() if self.vocabulary[h.name][0]]
        cells = [row[index] for row in self.rows for index in columns]
        commas = [cell for cell in cells if "," in cell]
        if not commas:
            return False
        if any(not re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in commas):
            return True
        if any("." in cell or cell.count(",") > 1 for cell in cells):
            return False
        if self.delimiter != ";":
            cause = f'the comma in "{commas[0]}" may mark decimals or thousands. Write decimal points.'
            raise self.source.error(
                cause, next(n for n, r in zip(self.lines, self.rows, strict=True) if commas[0] in r)
            )
        return True

    def _warn_of_unknown_columns(self) -> None:
        known = {heading.index for heading in self.headings.values()}
        for title in (
            title
            for index, title in enumerate(self.titles)
            if title and index not in known and self.source.may_warn
        ):
            advice = unknown_name("column", title, self.vocabulary).partition(" Known:")[0]
            self.source.warn(f"ignored the {advice}")


def csv_table(header: Sequence[str], rows: Iterable[Sequence[object]], comments: Iterable[str] = ()) -> str:
    """CSV text in which no cell is a spreadsheet formula. Floats keep every digit; None is an empty cell."""
    stream = io.StringIO()
    for line in (line for comment in comments for line in comment.splitlines()):
        stream.write("# " + re.sub(r"([,;\t][\s\"]*)(?=[=+@-])", r"\1'", line) + "\n")
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_safe, header))
    writer.writerows(map(_safe, row) for row in rows)
    return stream.getvalue()


def _safe(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.splitlines())
    formula = cell.lstrip().startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell.lstrip()}" if formula else cell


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


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=\d)\s+(?=\d\d?:\d\d)", "T", line).replace("\t", " ").strip()
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _titles(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ")
    titles = _cells(re.sub(r"(?<=\S) +(?=[(\[])", "", line) if delimiter == " " else line, delimiter)
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _heading(title: str, index: int, names: Mapping[str, str]) -> Heading | None:
    """Read a title such as "vx_km_s", "X ITRF (km)" or "Epoch [UTC]"."""
    if len(title) > 60:
        return None
    heading, words = Heading("", title, index), []
    for word in re.findall(r"[^\s_()\[\],/]+", title.lower().replace("°", " deg")):
        if is_clock(word):
            heading.scale = word
        elif frame := known_frame(word):
            heading.frame = frame
        else:
            words.append(word)
    if not words and heading.scale:
        words = ["epoch"]
    for count in range(len(words), 0, -1):
        name, unit = names.get(re.sub(r"[-.]", "", "".join(words[:count]))), " ".join(words[count:])
        # An unknown unit in brackets is refused later; any other unknown ending makes another column.
        if name and (not unit or unit_name(unit) in _UNIT_NAMES or re.search(r"[(\[]", title)):
            heading.name, heading.unit = name, unit
            return heading
    return None
