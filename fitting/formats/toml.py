"""TOML as people type it, with advice where it is not valid."""

import re
import tomllib
from typing import Any

from jaxorb.errors import InputError
from jaxorb.files.text import FilePath

MAX_CHARACTERS = 2**20
_DEEP_KEY = re.compile(r"""(\.[ \t]*(\w[\w-]{0,40}|"[^"\n]{0,40}"|'[^'\n]{0,40}')[ \t]*){40}""")
#: What the line at fault looks like, and what to do about it.
_ADVICE = {
    r"[“”‘’]": "Use straight quotes.",
    r"\\": "Write paths with / in place of \\.",
    r"=\s*[+-]?\d+,\d+\s*(#|$)": "Write a decimal point, or put a list in [brackets].",
    r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d)|\d*\.?\d+[dD][+-]\d)": "Write numbers like 0.5, 2.0 or 1e-3.",
    r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b": "Write true or false.",
    r"^\s*[\w.]+\s*:": "Write key = value.",
    r"=\s*\[?\s*[^\s\"'\[{]*[A-Za-z]": "Put text in quotes.",
}


def parse_toml(text: str, path: FilePath) -> dict[str, Any]:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"beyond the limit of {MAX_CHARACTERS} characters for a case file.", path)
    if _DEEP_KEY.search(text):  # on which tomllib spends quadratic time and memory
        raise InputError("beyond the limit of 40 levels in a TOML key.", path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: it is nested too deeply.", path) from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1][:500]
        advice = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, line)), "")
        if "overwrite" in cause or "twice" in cause:
            cause, advice = "this key is given twice", "Remove one."
        raise InputError(f"not valid TOML: {cause}. {advice}".strip(), path, number) from None
