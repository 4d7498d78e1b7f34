"""A file being read: its text, the user's hints, and errors and warnings that say where."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fitting.formats.hints import Hints
from fitting.formats.records import Contents
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, Note
from jaxorb.files.text import is_cut_short, parse_number

T = TypeVar("T")
#: The number of a line, and its words.
Record = tuple[int, list[str]]

_LARGEST_NUMBER = 1e30
_MAX_WARNINGS = 50
COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")  # and not a spreadsheet's error
_REMARK = re.compile(rf"{COMMENT.pattern}|%|```")


def split_words(line: str) -> list[str]:
    """Split at blanks, or at whatever a spreadsheet put there. Decimal commas stay."""
    line = re.sub(r',?"+,?|[;|]', " ", line)
    separating = re.search(r"(?<!\d),|,(?!\d)|,\S*[.,]|\.\S*,", line)
    return (line.replace(",", " ") if separating else line).split()


class Source:
    """Readers take one of these and fill its `contents`. Lines count from 1."""

    def __init__(self, path: str, text: str, hints: Hints):
        self.path, self.text, self.hints = path, text, hints
        self.name = Path(path).name
        self.contents = Contents(path, "")

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not blank, stripped."""
        stripped = map(str.strip, self.text.split("\n"))
        return ((number, line) for number, line in enumerate(stripped, 1) if line)

    def records(self) -> Iterator[Record]:
        """The words of each line that has any, and is no comment."""
        split = ((number, split_words(line)) for number, line in self.lines())
        return ((number, words) for number, words in split if words and not _REMARK.match(words[0]))

    @cached_property
    def unfinished_line(self) -> int | None:
        """The number of the last line, if no line end follows it."""
        return self.text.count("\n") + 1 if self.text[self.text.rfind("\n") + 1 :].strip() else None

    def error(self, cause: str, line: int | None = None) -> InputError:
        if line and line == self.unfinished_line:
            cause += " The file ends inside this line, so it may be cut short."
        return InputError(cause, self.path, line)

    @property
    def may_warn(self) -> bool:
        return len(self.contents.warnings) <= _MAX_WARNINGS

    def warn(self, message: str, code: str = "file") -> None:
        warnings = self.contents.warnings
        if len(warnings) >= _MAX_WARNINGS:
            message, code = "further warnings are not shown.", "file"
        message = f"{self.name}: {message}"
        if message not in warnings:
            warnings.append(Note(message, code))

    def object_name(self, stated: str = "") -> str:
        """What the file calls its one object; or else the hint, or the name of the file."""
        self.contents.unnamed = not (stated or self.hints.object)
        return stated or self.hints.object or self.name.split(".")[0]

    def count_without_fix(self, lines: Sequence[int]) -> None:
        """Report that these lines hold no position, and are left out."""
        if lines:
            self.contents.facts["rows without a fix"] = len(lines)
            self.warn(
                f"{len(lines)} rows without a fix are skipped, the first on line {lines[0]}.", "left-out"
            )

    def alias(self, name: str, *others: str) -> None:
        known = self.contents.aliases.setdefault(name, [])
        known += [other for other in others if other not in (name, "", "UNKNOWN", *known)]

    @contextmanager
    def at(self, line: int | None) -> Iterator[None]:
        """Give this file and `line` to errors that name no file."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(self.path):
                raise
            raise self.error(str(error), line) from None

    def converted(self, convert: Callable[[Any], T], rows: Any, lines: Sequence[int]) -> T:
        """`convert(rows)`; if that fails, the error names the line of the first row at fault."""
        try:
            return convert(rows)
        except InputError:
            if len(rows) > 1:
                half = len(rows) // 2
                self.converted(convert, rows[:half], lines[:half])
                self.converted(convert, rows[half:], lines[half:])
            with self.at(lines[0] if len(rows) == 1 else None):
                raise

    def number(self, token: str, line: int | None) -> float:
        try:
            value = parse_number(token)
        except InputError as error:
            raise self.error(str(error), line) from None
        if abs(value) > _LARGEST_NUMBER:
            raise self.error(f"the number {value:g} is too large to be meant. Correct or remove it.", line)
        return value

    def numbers(self, tokens: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """One number for each of `lines`."""
        return self.rows([(token,) for token in tokens], lines, 1)[:, 0]

    def rows(self, rows: Sequence[Sequence[str]], lines: Sequence[int], width: int) -> np.ndarray:
        """The first `width` numbers of each row, as an (n, width) array."""
        tokens = [token for row in rows for token in row[:width]]
        with suppress(ValueError):
            values = np.array(list(map(float, tokens))).reshape(len(rows), width)
            if (np.abs(values) <= _LARGEST_NUMBER).all() and "_" not in "".join(tokens):
                return values
        values = np.empty((len(rows), width))
        for index, (row, line) in enumerate(zip(rows, lines, strict=True)):
            if len(row) < width:
                raise self.error(f"expected {width} numbers, found {len(row)}.", line)
            values[index] = [self.number(token, line) for token in row[:width]]
        return values

    def split_numbers(self, tokens: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """(n, 2): whole parts and fractions, since one double resolves only 40 us of a Julian date."""
        rows = np.column_stack(np.divmod(self.numbers(tokens, lines), 1))
        for index, token in enumerate(tokens):
            if match := re.fullmatch(r"(\d+)[.,](\d+)", token):
                rows[index] = float(match[1]), float(f"0.{match[2]}")
        return rows

    def julian_dates(
        self, tokens: Sequence[str], lines: Sequence[int], scale: str, zero: float = 0.0
    ) -> Epoch:
        """The epochs of days that count from the Julian date `zero`."""
        rows = self.split_numbers(tokens, lines)
        return self.converted(
            lambda part: Epoch.from_julian(part[:, 0] + zero, part[:, 1], scale), rows, lines
        )

    def record_rows(self, records: Sequence[Record], width: int) -> np.ndarray:
        """`rows` of the words of `records`."""
        return self.rows([words for _, words in records], [line for line, _ in records], width)

    def check_last_value(self, column: Sequence[str], line: int) -> None:
        """Warn if the file stops in the last of `column`, and that is shorter than those before it."""
        if line == self.unfinished_line and is_cut_short(column):
            self.warn(
                f'the last value, "{column[-1]}", is shorter than the rest; the file may be cut short.',
                "cut-short",
            )

    def drops_unfinished(self, line: int) -> bool:
        """Whether the file stops inside `line`, which is then reported as left out."""
        if line == self.unfinished_line:
            self.warn(f"line {line} is unfinished, and is left out.", "cut-short")
        return line == self.unfinished_line
