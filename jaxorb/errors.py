"""The errors and the warning that jaxorb raises on purpose."""

import difflib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from os import PathLike
from typing import Any

_NOTES: ContextVar[list[str]] = ContextVar("notes")


class JaxorbError(Exception):
    """Base of every deliberate error. Its text is meant for the user."""


class InputError(JaxorbError, ValueError):
    """Bad input or usage; the command line exits with status 2. `file` and `line` say where, if known."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None):
        place = ", ".join(([str(file)] if file else []) + ([f"line {line}"] if line else []))
        super().__init__(f"{place}: {cause}" if place else cause)
        self.file, self.line = str(file) if file else None, int(line) if line else None


class NoAnswerError(JaxorbError, RuntimeError):
    """The input was fine but gave no trustworthy answer; the command line exits with status 1."""


class PropagationError(NoAnswerError):
    """A propagation stopped before the end of its span. `status` is the `Status` that says why."""

    def __init__(self, message: str = "", status: int | None = None):
        super().__init__(message)
        self.status = status


class JaxorbWarning(UserWarning):
    """Something was assumed. The command line lists these in its result."""


class Note(str):
    """A warning's text with its `code`, which stays when the wording changes. docs/scripts.md lists them."""

    code: str

    def __new__(cls, text: str, code: str = "other") -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note


def warning_entries(notes: Iterable[str]) -> dict[str, list[str]]:
    """For JSON: each text once, and their codes in the same order."""
    distinct = dict.fromkeys(notes)
    return {
        "warnings": list(map(str, distinct)),
        "warning_codes": [getattr(note, "code", "other") for note in distinct],
    }


def warn(message: str, code: str | None = None) -> None:
    """Report an assumption as a `JaxorbWarning`. A `Note` has its code already."""
    warnings.warn(Note(message, code) if code else message, JaxorbWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """jaxorb's own warnings as a list of texts. Others are passed on. It may be nested."""
    notes: list[str] = []
    with ExitStack() as stack:
        if _NOTES.get(None) is None:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", JaxorbWarning)
            warnings.showwarning = functools.partial(_note_or_show, warnings.showwarning)
        stack.callback(_NOTES.reset, _NOTES.set(notes))
        yield notes


def _note_or_show(show: Callable[..., None], message: Any, category: Any, *place: Any, **more: Any) -> None:
    notes = _NOTES.get(None)
    if notes is not None and issubclass(category, JaxorbWarning):
        notes.append(message.args[0])
    else:
        show(message, category, *place, **more)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """A sentence that refuses `name` and suggests the nearest of `known`."""
    names = sorted(set(known))
    by_lower_case = {known_name.lower(): known_name for known_name in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    advice = f' Did you mean "{by_lower_case[nearest[0]]}"?' if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f'unknown {kind} "{name}".{advice} Known: {listed or "none"}.'
