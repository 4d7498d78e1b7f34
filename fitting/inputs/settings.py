"""Every setting of a run. A case file holds these keys, and `--set` changes them."""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
)

from fitting.formats.hints import Hints
from fitting.formats.kinds import KINDS
from fitting.inputs.setting_units import plain_setting
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import SCALES
from jaxorb.errors import InputError, unknown_name
from jaxorb.files.text import FilePath

_KEYWORD_SETTINGS = (
    *("forces", "without", "formulation", "solver", "uncorrected"),
    *("process_noise", "optimizer", "loss", "axes", "types", "law", "scenario"),
)
#: Settings that a case file holds only where they are used, so that an earlier release can read the rest.
_IF_SET = ("shared", "correlated_sigma", "correlation_time")
#: ISO 8601's basic form, as in 20240316 or 20240316T1200Z.
COMPACT_DATE = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:T(\d\d)(\d\d)(\d\d(?:\.\d+)?)?)?(Z| +[A-Za-z]{2,3}|)"
)
YEAR = 365.25 * 86400
_SECONDS = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86400, "y": YEAR}


def seconds(value: Any) -> Any:
    """A duration such as "90min", "3d" or "-12h", in seconds. A bare number is seconds."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    number = text.rstrip("abcdefghijklmnopqrstuvwxyz")
    try:
        duration = float(number) * _SECONDS[text[len(number) :] or "s"]
    except (ValueError, KeyError):
        duration = math.nan
    if not math.isfinite(duration):
        raise InputError(
            f'"{value}" is not a duration. Write a number and one of s, min, h, d or y, as in 3d.'
        )
    return duration


def stated_time(text: str) -> Epoch:
    """An epoch of the settings, which is in UTC unless it ends in another time scale."""
    if compact := COMPACT_DATE.fullmatch(text.strip()):
        text = "{}-{}-{}T{}:{}:{}".format(*compact.groups("00")) + compact[7]
    return Epoch.parse(text, None if text.strip().upper().endswith(SCALES) else "UTC")


def _names(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return [name for name in map(str.strip, value.split(",")) if name and name.lower() != "none"]


def _text(value: Any) -> Any:
    """TOML reads 25544 as a number and 2024-02-19T00:00:00Z as a date."""
    return value.isoformat().replace("+00:00", "Z") if hasattr(value, "isoformat") else str(value)


def _known_kind(kind: str) -> str:
    if kind not in ("position", *KINDS):
        from fitting.measurements.registry import all_kinds  # which imports JAX

        if kind not in all_kinds():
            raise InputError(unknown_name("measurement type", kind, all_kinds()))
    return kind


Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Duration = Annotated[float, BeforeValidator(seconds)]
Names = Annotated[list[str], BeforeValidator(_names)]
Text = Annotated[str, BeforeValidator(_text)]
Vector = Annotated[list[float], Field(min_length=3, max_length=3)]
Kind = Annotated[str, AfterValidator(_known_kind)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @field_validator(*_KEYWORD_SETTINGS, mode="before", check_fields=False)
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        if isinstance(value, list):
            return [cls._in_any_case(item) for item in value]
        return value.strip().lower() if isinstance(value, str) else value


class APrioriOrbit(_Table):
    """A `state` in m and m/s, or osculating elements in m and degrees."""

    epoch: Text
    frame: str = "GCRF"
    state: Annotated[list[float], Field(min_length=6, max_length=6)] | None = None
    a: float | None = None
    e: float = 0.0
    i_deg: float = 0.0
    node_deg: float = 0.0
    argp_deg: float = 0.0
    mean_anomaly_deg: float = 0.0


class OwnBody(_Table):
    """A central body that jaxorb does not know. A negative `spin_period` turns it backward."""

    gm: Positive
    radius: Positive
    j2: float = 0.0
    spin_period: Duration | None = None
    pole_ra_deg: float = 0.0
    pole_dec_deg: float = Field(90.0, ge=-90, le=90)
    meridian_deg: float = 0.0


class BurnSetting(_Table):
    epoch: Text
    delta_v: Vector = [0.0, 0.0, 0.0]
    duration: Duration = 0.0
    axes: Literal["local", "velocity", "inertial"] = "local"
    delta_mass: Annotated[float, Field(le=0)] | None = None


class Simulation(_Table):
    span: Duration = 86400.0
    step: Duration = 60.0
    types: Annotated[list[Kind], BeforeValidator(_names)] = ["position"]
    seed: Annotated[int, Field(ge=0)] = 0
    noise: bool = True
    min_elevation_deg: float = 10.0
    two_way: bool = True
    observatories: Names = []


class Settings(_Table):
    """None leaves a choice to jaxorb. The manual's page on case files explains each key.

    Each parameter that a force declares is a key too. `values` holds where it starts or stays.
    """

    inputs: Names = []
    compare: Names = []
    object: Text | None = None
    center: Text | None = None
    body: OwnBody | None = None
    scenario: Text | None = None
    minor_planet: bool | None = None
    epoch: Text | None = None
    start: Text | None = None
    stop: Text | None = None
    sample_step: Annotated[Duration, Field(gt=0)] | None = None
    orbit: APrioriOrbit | None = None

    time_scale: str | None = None
    frame: str | None = None
    length_unit: str | None = None
    angle_unit: str | None = None
    date_order: str | None = None
    date: Text | None = None
    station: Text | None = None
    range_path: str | None = None

    forces: Literal["auto", "j2", "two-body"] = "auto"
    without: Names = []
    mass: Positive | None = None
    area: NotNegative | None = None
    drag_area: NotNegative | None = None
    srp_area: NotNegative | None = None
    degree: Annotated[int, Field(ge=0, le=360)] | None = None
    ocean_degree: Annotated[int, Field(ge=0, le=100)] | None = None
    earth_radiation: bool | None = None
    geodetic: bool | None = None
    storm_time: bool = False
    law: Literal["inverse-square", "comet"] | None = None
    precise_moon: bool | None = None
    values: dict[str, float | list[float]] = {}
    burns: list[BurnSetting] = []
    tolerance: Positive = 1e-3
    formulation: str | None = None
    solver: str = "collocation"

    types: Annotated[list[Kind], BeforeValidator(_names), Field(min_length=1)] | None = None
    sigma: dict[Kind, Positive] = {}
    correlated_sigma: dict[Kind, NotNegative | list[NotNegative]] = {}
    correlation_time: dict[Kind, Annotated[Duration, Field(gt=0)]] = {}
    center_of_mass: float | None = None
    transponder_delay: float = 0.0
    carrier: Positive | None = None
    uncorrected: Names = []

    estimate: Names | None = None
    shared: Names = []
    arc: Annotated[Duration, Field(gt=0)] | None = None
    prior: dict[str, Positive] = {}
    consider: dict[str, Positive] = {}
    process_noise: Literal["estimate", "consider", "off"] | None = None
    find_burns: bool = True
    optimizer: str = "lm"
    max_iterations: Annotated[int, Field(ge=1)] | None = None
    reject: Annotated[float, Field(ge=0)] = 5.0
    loss: Literal["squares", "huber", "cauchy"] = "squares"

    simulate: Simulation | None = None

    @field_validator("estimate", "shared")
    @classmethod
    def _families_in_lower_case(cls, names: list[str] | None) -> list[str] | None:
        """What follows a dot may be a station's name."""
        return names and [
            family.lower() + dot + member for family, dot, member in (name.partition(".") for name in names)
        ]

    @field_validator("values")
    @classmethod
    def _check_values(cls, values: dict[str, Any]) -> dict[str, Any]:
        for name, value in values.items():
            if (declared := _declaration(name)) is None:
                raise InputError(unknown_name("parameter", name, parameter_keys()))
            if isinstance(value, list) != bool(declared.entries):
                raise InputError(f"{name} takes {'a list of numbers' if declared.entries else 'one number'}.")
            if name == "gm" and value <= 0:
                raise InputError(f"gm must be positive, not {value}.")
        return values

    @property
    def is_joint(self) -> bool:
        return bool(self.shared or self.arc)

    @property
    def hints(self) -> Hints:
        return Hints(**{name: getattr(self, name) for name in Hints.__dataclass_fields__})

    def spans(self, epochs: Epoch) -> Any:
        """Whether each lies between `start` and `stop`."""
        inside = np.ones(len(epochs), bool)
        if self.start:
            inside &= epochs >= stated_time(self.start)
        if self.stop:
            inside &= epochs <= stated_time(self.stop)
        return inside

    def table(self) -> dict[str, Any]:
        """The settings as a case file holds them."""
        table = self.model_dump(exclude_none=True, exclude={key for key in _IF_SET if not getattr(self, key)})
        return {**table.pop("values"), **table}

    def given(self) -> dict[str, Any]:
        """Only those that were set, whether or not to their defaults."""
        return self.model_dump(exclude_none=True, exclude_unset=True)

    def updated(self, changes: Mapping[str, Any], source: FilePath | None = None) -> "Settings":
        """With `changes`, whose keys may be dotted, as in "prior.cd". None changes nothing."""
        table = self.given()
        for key, value in changes.items():
            if value is not None:
                _put(table, key.strip().lower(), plain_setting(key.strip(), value))
        try:
            return Settings.model_validate(table)
        except ValidationError as error:
            raise InputError(_complaint(error.errors()[0]), source) from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """From the texts KEY=VALUE of `--set`."""
    changes = {}
    for assignment in assignments:
        key, _, text = map(str.strip, assignment.partition("="))
        if not text:
            raise InputError(f'"{assignment}" gives no value. Write --set KEY=VALUE.')
        try:
            numbers = (
                "," in text
                and not text.startswith(("[", "{"))
                and (is_parameter(key.lower()) or key.lower().startswith("correlated_sigma"))
            )
            changes[key] = tomllib.loads(f"v = [{text}]" if numbers else f"v = {text}")["v"]
        except (tomllib.TOMLDecodeError, RecursionError):
            changes[key] = text
    return changes


def parameter_keys() -> list[str]:
    """The plain names of the force parameters that can be set."""
    from jaxorb.forces.catalogue import declared_parameters

    return [name.lower() for name in declared_parameters() if is_parameter(name.lower())]


def is_parameter(key: str) -> bool:
    return key.partition(".")[0] not in Settings.model_fields and _declaration(key) is not None


def _declaration(key: str) -> Any:
    """Only a key that is no other setting comes here, so that reading files need not wait for JAX."""
    from jaxorb.forces.catalogue import declaration_of

    declared = declaration_of(key)
    return None if declared and declared.family and "." not in key else declared


def _put(table: dict[str, Any], key: str, value: Any) -> None:
    head, _, rest = key.partition(".")
    if is_parameter(key):
        head, rest = "values", key
    elif key in ("sigma", "correlated_sigma", "correlation_time") and not isinstance(value, Mapping):
        rest = "position"
    if rest:
        value = {rest: value}
    if isinstance(value, Mapping) and isinstance(table.get(head, {}), dict):
        value = table.get(head, {}) | {str(name).lower(): item for name, item in value.items()}
    table[head] = value


def _complaint(error: Any) -> str:
    if isinstance(own := error.get("ctx", {}).get("error"), InputError) and (
        error["loc"] == ("values",) or error["loc"][0] in ("sigma", "types") or "types" in error["loc"]
    ):
        return str(own)
    place = [str(part) for part in error["loc"]]
    if error["type"] == "extra_forbidden":
        tables: dict[str, type[_Table]] = {
            "orbit": APrioriOrbit,
            "body": OwnBody,
            "burns": BurnSetting,
            "simulate": Simulation,
        }
        owner = tables.get(place[0])
        known = (
            owner.model_fields if owner and len(place) > 1 else [*Settings.model_fields, *parameter_keys()]
        )
        return unknown_name("setting", place[-1], known)
    name = place[1] if place[0] == "values" and len(place) > 1 else ".".join(place)
    if error["type"] == "missing":
        return f"the setting {name} is missing."
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    return f"the setting {name} cannot be {str(error['input'])[:80]!r}: {cause}."
