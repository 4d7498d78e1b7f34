"""A fit's doubt as comments, which go into every file of its orbit and are read back from it."""

import re
import textwrap

_LABEL = "DOUBT: "
_COMMENT = re.compile(rf"^(?:COMMENT|#|/\*) {_LABEL}(.*\S)", re.M)
_HEAD = 65536  # characters


def doubt_comments(doubt: str, width: int = 230) -> list[str]:
    """None if there is no doubt. Each has the label, and fits a line of so many characters."""
    return textwrap.wrap(
        doubt, width, initial_indent=_LABEL, subsequent_indent=_LABEL, break_on_hyphens=False
    )


def doubt_in(text: str) -> str:
    """That which a file's comments state."""
    return " ".join(_COMMENT.findall(text, 0, _HEAD))


def doubt_warning(doubt: str) -> str:
    return f"this orbit is in doubt, as its fit's model does not describe the data: {doubt}."
