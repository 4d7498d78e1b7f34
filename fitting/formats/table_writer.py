"""Writing tables that are safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain

#: A text that starts with one of these gets an apostrophe before it.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def csv_table(header: Sequence[str], rows: Iterable[Sequence[object]], comments: Iterable[str] = ()) -> str:
    """CSV text in which no cell is a spreadsheet formula. Floats keep every digit; None is an empty cell."""
    stream = io.StringIO()
    for line in (line for comment in comments for line in comment.splitlines()):
        stream.write("# " + re.sub(r"([,;\t][\s\"]*)(?=[=+@-])", r"\1'", line) + "\n")
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in chain([header], rows):
        like_comment = str(row[0]).lstrip().startswith("#")
        (quoted if like_comment else plain).writerow(map(_safe, row))
    return stream.getvalue()


def _safe(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.splitlines())
    formula = cell.lstrip().startswith(FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell.lstrip()}" if formula else cell
