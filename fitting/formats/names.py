"""Telling whether two files speak of the same object."""

import functools
import re
from collections.abc import Callable, Iterable

from fitting import satellites
from fitting.formats.records import Contents

#: Those of COSPAR's pieces and of catalogue numbers, which skip I and O.
LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"


def cospar_id(name: str) -> str | None:
    """The form "1976-039A" of "76039A", "1976-039-A", the ILRS's "7603901" or a known satellite's name."""
    if satellite := satellites.lookup(name):
        return satellite.cospar
    text = name.strip().upper()
    if match := re.fullmatch(r"(?:19|20)?(\d\d)[- ]?(\d{3})[- ]?([A-Z]{1,3})", text):
        year, launch, piece = match.groups()
    elif (match := re.fullmatch(r"(\d\d)(\d{3})(\d\d)", text)) and 1 <= int(match[3]) <= len(LETTERS):
        year, launch, piece = match[1], match[2], LETTERS[int(match[3]) - 1]
    else:
        return None
    return f"{19 if int(year) >= 57 else 20}{year}-{launch}{piece}"


def same_object(a: str, b: str) -> bool:
    """Whether two names, SP3 codes, catalogue numbers or COSPAR or ILRS identifiers are known to agree."""
    return _key(a) == _key(b)


def objects_called(name: str, files: Iterable[Contents]) -> list[str]:
    """The objects of `files` that `name` denotes, under any name that their file gives them."""
    return object_finder(files)(name)


def object_finder(files: Iterable[Contents]) -> Callable[[str], list[str]]:
    """`objects_called` for many names, with the files indexed once."""
    index: dict[str, dict[str, None]] = {}
    files = list(files)
    for contents in files:
        for candidate in contents.objects:
            for other in (candidate, *contents.aliases.get(candidate, ())):
                index.setdefault(_key(other), {})[candidate] = None
    # Within a survey's file, P10aBcd and P10abcd are two objects, and so are A01 and A001.
    surveys = [set(contents.objects) for contents in files if contents.format in ("mpc", "ades")]

    def called(name: str) -> list[str]:
        found = index.get(_key(name), ())
        return [own for own in found if own == name or not any({own, name} <= both for both in surveys)]

    return called


@functools.lru_cache(maxsize=2**17)
def _key(name: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    # Numbers stay apart, so that "1-11" is not "11-1".
    return cospar_id(name) or "".join(f"<{w.lstrip('0')}>" if w.isdigit() else w for w in words) or name
