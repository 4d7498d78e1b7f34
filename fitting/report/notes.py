"""Warnings as people read them. The JSON keeps each one apart."""

import re
from collections.abc import Iterable

_FILE = re.compile(r"([^:\s]+|[^:]+\.\w+)(?=: )|")  # matches nothing where no file's name comes first


def merged(warnings: Iterable[str]) -> list[str]:
    """With one line for each "FILE: text" whose text repeats across files."""
    files: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        name = next(_FILE.finditer(warning))[0]
        files.setdefault(warning.removeprefix(name), []).append(name)
    return [_listed(names) + text for text, names in files.items()]


def _listed(names: list[str]) -> str:
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} other files"
