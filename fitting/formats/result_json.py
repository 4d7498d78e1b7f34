"""The schema of `result.json`, through which it is both written and read."""

import base64
import json
from enum import StrEnum
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxorb.errors import InputError, warning_entries
from jaxorb.files.text import FilePath, read_text

FORMAT_VERSION = 1


class FitStatus(StrEnum):
    """How a fit ended. Each equals its text. Only a batch gives the last two."""

    CONVERGED = "converged"
    UNDER_DETERMINED = "under-determined"
    DIVERGED = "diverged"
    IMPACT = "impact"
    BAD_INPUT = "bad-input"
    FAILED = "failed"


class _Part(BaseModel):
    # Keys that a later version added are kept.
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True, extra="allow")


class ParameterEntry(_Part):
    value: float
    sigma: float = 0.0
    formal_sigma: float = 0.0
    unit: str = ""
    note: str = ""


class DerivedEntry(_Part):
    value: float
    sigma: float
    unit: str
    quoted: float
    quoted_sigma: float
    quoted_unit: str


class CovarianceEntry(_Part):
    names: list[str] = Field(min_length=6)
    matrix: list[list[float]]


class ErrorsEntry(_Part):
    white: float
    correlated: dict[str, float]
    correlation_time: float


class ResidualEntry(_Part):
    used: int
    rejected: int
    rms: float | None
    components: dict[str, dict[str, float]] = {}
    unit: str
    errors: ErrorsEntry | None = None
    stations: dict[str, "ResidualEntry"] = {}


class ComparisonEntry(_Part):
    count: int
    rms: float | None
    max: float | None
    sigma_rms: float | None
    within_3_sigma: float | None


class WithheldEntry(_Part):
    count: int
    rejected: int
    unit: str
    rms: float | None
    normalised_rms: float | None


class BurnEntry(_Part):
    epoch: str
    duration: float
    delta_v: list[float]
    sigma: list[float]
    found: bool
    epoch_sigma: float
    duration_sigma: float


class ElementsEntry(_Part):
    values: dict[str, float]
    sigmas: dict[str, float]
    covariance: CovarianceEntry


class TleEntry(_Part):
    lines: list[str] = Field(min_length=2, max_length=2)
    rms: float


class InputEntry(_Part):
    path: str
    format: str
    sha256: str = ""


class FittedData(_Part):
    """The span and the hashes of what was fitted. With process noise, also the estimate at its end."""

    first: float
    last: float
    files: list[str]
    last_state: list[float] | None = Field(default=None, min_length=6, max_length=6)
    last_covariance: list[list[float]] | None = None


class ProcessEntry(_Part):
    quick_sigma: float = 0.0  #: of the white noise
    slow_sigma: float = 0.0  #: of the Gauss-Markov noise
    coefficients: list[float] = Field(min_length=1)
    slow_ends: list[float] = Field([0.0, 0.0], min_length=2, max_length=2)  #: at the outer fitted knots


class FilterEntry(_Part):
    """The filter at the end of the data: the state, the parameters, and the last stage's process noise."""

    root: str  #: of their covariance, without any considered or hidden error; packed
    #: (process, 2): the sum of squares of the noise so far, and how many of its values the data fixed.
    squares: list[list[float]]
    freedom: list[list[float]]
    stages: int


class ProcessNoiseEntry(_Part):
    first_knot: float
    spacing: float = Field(gt=0)
    correlation_time: float = Field(86400.0, gt=0)
    processes: dict[str, ProcessEntry] = Field(min_length=1)
    fitted_knots: list[int] | None = Field(default=None, min_length=2, max_length=2)  #: first, and past last
    drag_scale: float | None = None
    filter: FilterEntry | None = None


class JointEntry(_Part):
    """Roots of the covariance of the state, these force `parameters` and any process noise, by stage."""

    parameters: list[str]
    root: str  #: packed


def packed(roots: np.ndarray) -> str:
    """The `roots` (stage, row, column) made lower triangles, as little-endian doubles in base 64."""
    size = roots.shape[1]
    wide = np.pad(roots, ((0, 0), (0, 0), (0, max(size - roots.shape[2], 0))))
    lower = np.transpose(np.linalg.qr(wide.swapaxes(1, 2), mode="r"), (0, 2, 1))
    return base64.b64encode(lower[:, *np.tril_indices(size)].astype("<f8").tobytes()).decode()


def unpacked(text: str, count: int, size: int) -> np.ndarray | None:
    """So many triangles of this `size`, or None if the text is damaged."""
    roots = np.zeros((count, size, size))
    try:
        numbers = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
        roots[:, *np.tril_indices(size)] = np.asarray_chkfinite(numbers).reshape(
            count, size * (size + 1) // 2
        )
    except ValueError:
        return None
    return roots


class ResultRecord(_Part):
    """docs/case-files.md explains each key. Only those that are set are written."""

    format_version: int = FORMAT_VERSION
    status: FitStatus = Field(strict=False)
    message: str = ""
    doubt: str = ""
    iterations: int = 0
    object: str | None = None
    scenario: str = ""
    epoch: str | None
    frame: str | None = "GCRF"
    center: str | None = None
    state: list[float] | None = Field(min_length=6, max_length=6)
    elements: dict[str, float] | None = None
    parameters: dict[str, ParameterEntry]
    derived: dict[str, DerivedEntry] = {}
    burns: list[BurnEntry] = []
    covariance: CovarianceEntry | None
    fitted_data: FittedData | None = None
    forces: list[str] = []
    force_values: dict[str, float | list[float] | list[list[float]] | list[list[list[float]]]] = {}
    process_noise: ProcessNoiseEntry | None = None
    residuals: dict[str, ResidualEntry] = {}
    comparison: dict[str, ComparisonEntry | dict[str, WithheldEntry]] = {}
    ecliptic_elements: ElementsEntry | None = None
    cometary_elements: ElementsEntry | None = None
    close_approaches: list[dict[str, str | float]] = []
    close_approach_span: list[str] = []
    impact: dict[str, Any] | None = None
    tle: TleEntry | None = None
    warnings: list[str] = []
    warning_codes: list[str] = []
    simulated: bool = False
    first_orbit: str = ""
    jaxorb_version: str = ""
    settings: dict[str, Any] = {}
    chosen: list[str] = []
    own_model: bool = False
    own_forces: list[str] = []
    inputs: list[InputEntry] = []
    joint: JointEntry | None = None

    @staticmethod
    def without_orbit(**entries: Any) -> "ResultRecord":
        """`entries`, and the keys that every result has."""
        empty: dict[str, Any] = dict.fromkeys(("epoch", "frame", "center", "state", "elements", "covariance"))
        empty |= {"doubt": "", "iterations": 0, "parameters": {}, "residuals": {}} | warning_entries([])
        return ResultRecord(format_version=FORMAT_VERSION, **empty | entries)

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True) | {"status": self.status.value}

    def orbit(self) -> tuple[str, list[float], CovarianceEntry]:
        """The epoch, the state and the covariance of a fit that converged."""
        assert self.epoch is not None and self.state is not None and self.covariance is not None
        return self.epoch, self.state, self.covariance


class ArcEntry(ResultRecord):
    name: str
    folder: str = Field(pattern=r"^arcs/[\w-]+$")
    used: bool


class JointCovariance(_Part):
    names: list[str]
    matrix: list[list[float]]


class JointRecord(_Part):
    """Of a joint solution. Each arc's own file adds what predicting from it needs."""

    format_version: int
    status: FitStatus = Field(strict=False)
    message: str
    doubt: str
    iterations: int
    shared: dict[str, ParameterEntry]
    derived: dict[str, ParameterEntry]
    covariance: JointCovariance
    links: dict[str, dict[str, int | float | str]] = {}
    link_doubt: str = ""
    state_covariance: JointCovariance | None = None
    warnings: list[str]
    warning_codes: list[str] = []
    simulated: bool
    jaxorb_version: str
    results: list[ArcEntry]


def read_record(path: FilePath) -> ResultRecord:
    """The `result.json` of one arc, whether or not its fit converged."""
    if isinstance(record := read_any_record(path), JointRecord):
        raise InputError(
            "this is a joint solution. Give the result.json of one arc, in its folder arcs.", path
        )
    return record


def read_any_record(path: FilePath) -> ResultRecord | JointRecord:
    try:
        stored = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        cause = f"not valid JSON: {getattr(error, 'msg', 'nested too deeply')}."
        raise InputError(cause, path, getattr(error, "lineno", None)) from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"this jaxorb reads results of format {FORMAT_VERSION}, not {version}. Upgrade it.", path
        )
    try:
        record = (JointRecord if "shared" in stored else ResultRecord).model_validate(stored)
    except ValidationError as error:
        raise InputError(f'"{error.errors()[0]["loc"][0]}" is missing or damaged.', path) from None
    if isinstance(record, ResultRecord) and record.status == FitStatus.CONVERGED:
        _check_orbit(record, path)
    return record


def read_result(path: FilePath) -> ResultRecord:
    """The `result.json` of a fit that converged."""
    record = read_record(path)
    if record.status != FitStatus.CONVERGED:
        raise InputError(f"this fit gave no orbit: its status is {record.status}.", path)
    return record


def _check_orbit(record: ResultRecord, path: FilePath) -> None:
    if missing := [key for key in ("epoch", "state", "covariance") if getattr(record, key) is None]:
        raise InputError(f'"{missing[0]}" is missing or damaged.', path)
    names, matrix = record.orbit()[2].names, record.orbit()[2].matrix
    if [len(row) for row in matrix] != [len(names)] * len(names):
        raise InputError("the covariance is not a square with one row for each of its names.", path)
    if unknown := set(names[6:]) - record.parameters.keys():
        raise InputError(f'the covariance is damaged: "{min(unknown)}" is not among the parameters.', path)
    if (
        record.process_noise
        and len({len(p.coefficients) for p in record.process_noise.processes.values()}) > 1
    ):
        raise InputError('"process_noise" is missing or damaged.', path)
