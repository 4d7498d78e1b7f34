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
    """`objects_called` for many names, with the files indexed once.

    Where one file has two names that are alike, such as "Sat 1" and "SAT_01", they are two objects.
    """
    files = list(files)
    stricter: dict[str, Callable[[str], str]] = {}
    for contents in files:
        # Within a survey's file, even P10aBcd and P10abcd are two objects.
        spelling = str if contents.format in ("mpc", "ades") else _spelling
        first: dict[str, str] = {}
        for name in contents.objects:
            if first.setdefault(_key(name), spelling(name)) != spelling(name):
                stricter[_key(name)] = str if stricter.get(_key(name)) is str else spelling

    def key(name: str) -> tuple[str, str]:
        return _key(name), stricter.get(_key(name), _key)(name)

    index: dict[tuple[str, str], dict[str, None]] = {}
    for contents in files:
        for candidate in contents.objects:
            for other in (candidate, *contents.aliases.get(candidate, ())):
                index.setdefault(key(other), {})[candidate] = None
    return lambda name: list(index.get(key(name), ()))


def _spelling(name: str) -> str:
    """The same for what differs only in letter case, in blanks between words, or as a number's zeros."""
    text = " ".join(name.casefold().split())
    return cospar_id(name) or (text.lstrip("0") if text.isdigit() else text)


def escaped(name: str) -> str:
    r"""As one line of printable ASCII, with \u and its code for any other character, and for brackets."""
    return re.sub(r"[^ -Z^-~]", _escape, " ".join(name.split()))


def unescaped(name: str) -> str:
    return re.sub(r"\\u[0-9a-f]{4}|\\U000[0-9a-f]{5}", _character, name)


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"


def _character(match: re.Match[str]) -> str:
    character = chr(int(match[0][2:], 16))
    return character if character.isprintable() else match[0]


@functools.lru_cache(maxsize=2**17)
def _key(name: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    # Numbers stay apart, so that "1-11" is not "11-1".
    return cospar_id(name) or "".join(f"<{w.lstrip('0')}>" if w.isdigit() else w for w in words) or name
