"""Reading a stored result. `Result.to_dict` writes one."""

import json
from typing import Any

import numpy as np

from jaxorb.errors import InputError
from jaxorb.files.text import FilePath, read_text

FORMAT_VERSION = 1


def read_result(path: FilePath) -> dict[str, Any]:
    """The contents of the `result.json` of a fit that converged."""
    try:
        stored = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"not valid JSON: {getattr(error, 'msg', 'nested too deeply')}.",
            path,
            getattr(error, "lineno", None),
        ) from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"this jaxorb reads results of format {FORMAT_VERSION}, not {version}. Upgrade it.", path
        )
    if stored.get("status") != "converged":
        raise InputError(f"this fit gave no orbit: its status is {stored.get('status')}.", path)
    try:
        size = len(stored["covariance"]["names"])
        values = [float(entry["value"]) for entry in stored["parameters"].values()]
        numbers = (
            np.reshape(stored["state"], 6),
            np.reshape(stored["covariance"]["matrix"], size * size),
            values,
        )
        whole = np.isfinite(np.concatenate(numbers)).all() and isinstance(stored["epoch"], str)
    except (KeyError, TypeError, ValueError, AttributeError):
        whole = False
    if not whole:
        raise InputError(
            "the epoch, state, parameters or covariance of this result is missing or damaged.", path
        )
    return stored
