"""Named columns of a publisher's CSV file, also after a spreadsheet has saved it again."""

import csv
import re
from collections.abc import Iterator, Sequence

from jaxorb.errors import InputError

_DELIMITERS = ",;\t|"


def header_line(text: str, *names: str) -> int | None:
    """The index of the first line near the top that has all of `names` as titles."""
    wanted = set(map(_key, names))
    for index, line in enumerate(text[:8000].split("\n")):
        if wanted <= set(map(_key, line.split(max(_DELIMITERS, key=line.count)))):
            return index
    return None


def named_rows(
    lines: list[str], header: int, source: str, names: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells `names` and `optional` of each row under `lines[header]`."""
    delimiter = max(_DELIMITERS, key=lines[header].count)
    reader = csv.reader(lines[header:], delimiter=delimiter, skipinitialspace=True)
    try:
        header_row = next(reader)
        titles = list(map(_key, header_row))
        if missing := [name for name in names if _key(name) not in titles]:
            raise InputError(f"the header lacks {', '.join(missing)}.", source, header + 1)
        places = [titles.index(key) if key in titles else None for key in map(_key, (*names, *optional))]
        first = True
        for row in reader:
            line, text = header + reader.line_num, "".join(row).strip()
            units, first = first and not re.search(r"\d", text), False
            if units or not text.strip("`") or text[0] == "#" or row == header_row:
                continue
            if len(row) < len(titles) or "".join(row[len(titles) :]).strip():
                cause = f"the row has {len(row)} fields, but the header has {len(titles)}."
                raise InputError(cause, source, line)
            cells = ["" if place is None else row[place].strip() for place in places]
            yield line, cells if delimiter == "," else [cell.replace(",", ".") for cell in cells]
    except csv.Error as error:
        raise InputError(f"the file is not valid CSV ({error}).", source) from None


def _key(title: str) -> str:
    """A title without its case, punctuation and bracketed unit."""
    return re.sub(r"[(\[].*|[\W_]", "", title).upper()
