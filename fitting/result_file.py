"""Reading a stored result. `Result.to_dict` writes one."""

import json
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxorb.errors import InputError
from jaxorb.files.text import FilePath, read_text

FORMAT_VERSION = 1


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class _Parameter(_Part):
    value: float


class _Covariance(_Part):
    names: list[str] = Field(min_length=6)
    matrix: list[list[float]]


class _Input(_Part):
    path: str
    format: str


class _Process(_Part):
    coefficients: list[float] = Field(min_length=1)


class _ProcessNoise(_Part):
    first_knot: float
    spacing: float = Field(gt=0)
    processes: dict[str, _Process] = Field(min_length=1)


class _Stored(_Part):
    """The entries that are read back."""

    epoch: str
    state: list[float] = Field(min_length=6, max_length=6)
    parameters: dict[str, _Parameter]
    covariance: _Covariance
    settings: dict[str, Any] = {}
    inputs: list[_Input] = []
    forces: list[str] = []
    force_values: dict[str, float | list[float] | list[list[float]]] = {}
    process_noise: _ProcessNoise | None = None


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
        size = len(_Stored.model_validate(stored).covariance.names)
    except ValidationError as error:
        raise InputError(f'"{error.errors()[0]["loc"][0]}" is missing or damaged.', path) from None
    if [len(row) for row in stored["covariance"]["matrix"]] != [size] * size:
        raise InputError("the covariance is not a square with one row for each of its names.", path)
    return stored
