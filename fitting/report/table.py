"""A table as text in cells."""

from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Without a `header`, each row is a name and its value."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
