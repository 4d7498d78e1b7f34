"""The errors and the warning that jaxorb raises on purpose."""

import difflib
from collections.abc import Iterable
from os import PathLike


class JaxorbError(Exception):
    """Base of every deliberate error. Its text is meant for the user."""


class InputError(JaxorbError, ValueError):
    """Bad input or usage; the command line exits with status 2."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None):
        place = ", ".join(([str(file)] if file else []) + ([f"line {line}"] if line else []))
        super().__init__(f"{place}: {cause}" if place else cause)


class NoAnswerError(JaxorbError, RuntimeError):
    """The input was fine but gave no trustworthy answer; the command line exits with status 1."""


class PropagationError(NoAnswerError):
    """A propagation stopped before the end of its span."""


class JaxorbWarning(UserWarning):
    """Something was assumed. The command line lists these in its result."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """A sentence that refuses `name` and suggests the nearest of `known`."""
    names = sorted(set(known))
    by_lower_case = {known_name.lower(): known_name for known_name in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    advice = f' Did you mean "{by_lower_case[nearest[0]]}"?' if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f'unknown {kind} "{name}".{advice} Known: {listed or "none"}.'
