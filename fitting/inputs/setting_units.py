"""Settings given as Python's dates, durations and quantities, in the units that a case file has."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitting.formats.kinds import UNITS
from jaxorb._tools.units import GM, STATE, Unit, has_unit, in_unit, is_date
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

_EPOCHS = ("epoch", "start", "stop", "object", "station")  # TOML may read a name as a date
_UNITS: dict[str, Unit] = {
    **dict.fromkeys(("span", "step", "sample_step", "duration", "spin_period", "transponder_delay"), "s"),
    **dict.fromkeys(
        ("a", "radius", "tolerance", "center_of_mass", "position", "sigma", "correlated_sigma"), "m"
    ),
    **dict.fromkeys(("velocity", "delta_v"), "m/s"),
    **dict.fromkeys(("e", "reject", "degree", "ocean_degree", "max_iterations", "seed"), ""),
    **dict.fromkeys(("drag_area", "srp_area"), "m^2"),
    "delta_mass": "kg",
    "state": STATE,
    "carrier": "Hz",
    "gm": GM,
}
#: Tables whose keys are the names of parameters or of measurement types.
_BY_NAME = ("values", "prior", "consider", "sigma", "correlated_sigma")


def plain_setting(key: str, value: Any) -> Any:
    """`value` with its dates as texts and its quantities as numbers, also inside tables and lists."""
    if isinstance(value, Mapping):
        return {name: plain_setting(f"{key}.{name}", item) for name, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        return [plain_setting(key, item) for item in value]
    if is_date(value) and not isinstance(value, list | tuple):
        return _date(key, value)
    if not has_unit(value):
        return value
    if key.rpartition(".")[2] in _EPOCHS:
        raise InputError(f"the setting {key} is a date, not {value}.")
    return np.asarray(in_unit(value, _unit(key.lower()), f"the setting {key}")).tolist()


def _date(key: str, date: Any) -> Any:
    if isinstance(date, Epoch) or (type(date) in (datetime.date, datetime.datetime) and not _offset(date)):
        return date  # as TOML gives it
    if (epoch := Epoch.parse(date)).shape:
        raise InputError(f"the setting {key} takes one date, not {len(epoch)}.")
    return f"{epoch.iso(digits=9)} {epoch.scale}"


def _offset(date: Any) -> Any:
    return isinstance(date, datetime.datetime) and date.utcoffset()


def _unit(key: str) -> Unit:
    """None, which is SI, for whatever is not known here."""
    from jaxorb.forces.catalogue import declaration_of

    parts = key.split(".")
    name = parts[1] if parts[0] in _BY_NAME and len(parts) > 1 else parts[-1]
    if parts[0] == "correlation_time":
        return "s"
    if name.endswith("_deg"):
        return "deg"
    if unit := UNITS.get(name.removesuffix("_bias")):
        return unit
    declared = declaration_of(name)
    return _UNITS.get(name, declared.unit if declared else None)
