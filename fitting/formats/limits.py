"""Limits on a file of orbits, observations or stations, which bound the memory and time to read it."""

import re

from fitting.formats.source import Source
from jaxorb.files.text import split_lines

MAX_CHARACTERS = 2**27
MAX_LINES = 2_000_000
MAX_ITEMS = 10_000_000  # cells of a table, XML tags or JSON values
MAX_SEGMENTS = 50_000  # passes, segments, or objects of a table
MAX_XML_DEPTH = 32


def check_size(source: Source) -> None:
    text = source.text
    check(source, len(text), MAX_CHARACTERS, "characters")
    check(source, text.count("\n"), MAX_LINES, "lines")
    if re.match(r"\s*(<|(\[\s*)?\{)", text):  # XML and JSON may come as one line
        check(source, sum(map(text.count, "<,[")), MAX_ITEMS, "tags and values")
    else:
        split_lines(text, source.path)  # refuses a line that is too long


def check(source: Source, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise source.error(f"beyond the limit of {limit} {what}. Split or thin the file.")
