"""The settings and the model of a stored result."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.doubt import doubt_warning
from fitting.formats.result_json import ProcessNoiseEntry, ResultRecord, read_result
from fitting.inputs.data import Data, read
from fitting.inputs.settings import Settings, is_parameter
from fitting.measurements.registry import all_kinds
from fitting.problem.processes import ACCELERATIONS, DENSITY, Processes
from jaxorb.errors import InputError, warn
from jaxorb.files.text import FilePath
from jaxorb.model import Model

_MODEL_FILES = ("gravity", "earth-orientation", "space-weather", "ocean-tides", "pck")


def stored_settings(record: ResultRecord, path: FilePath) -> Settings:
    """Without those that belong to a user's class which is not defined here."""
    table, kinds = dict(record.settings), all_kinds()
    if record.own_forces or record.own_model:
        table = {
            key: value for key, value in table.items() if key in Settings.model_fields or is_parameter(key)
        }
    if isinstance(table.get("sigma"), dict):
        table["sigma"] = {kind: sigma for kind, sigma in table["sigma"].items() if kind in kinds}
    return Settings().updated(table | {"inputs": [], "compare": [], "orbit": None, "types": None}, path)


def with_stored_model(data: Data, record: ResultRecord, path: FilePath) -> Data:
    """`data` with the model files and the settings of the stored fit, wherever its own are silent."""
    if record.doubt:
        warn(f"{Path(path).name}: {doubt_warning(record.doubt)}", "doubt")
    files = [entry.path for entry in record.inputs if entry.format in _MODEL_FILES]
    settings = stored_settings(record, path).updated(data.settings.given() | {"inputs": None})
    again = read(data.settings.inputs, files, [c for c in data.files if c.in_memory], **settings.given())
    return replace(again, own_forces=data.own_forces, own_model=data.own_model, before_choices=data.stated)


def doubt_of(data: Data) -> str:
    """That of the fit which the orbit of the `data` comes from, through its result or another file."""
    stored = [read_result(path).doubt] if (path := data.path_of("result")) else []
    return "; ".join(filter(None, dict.fromkeys([*stored, *(c.doubt for c in data.files if c.objects)])))


def stored_values(record: ResultRecord, model: Model) -> dict[str, Any]:
    """The fitted values of those force parameters that the model has."""

    def has(name: str) -> bool:
        try:
            return bool(model.places(name))
        except InputError:
            return False

    return {name: value for name, value in record.force_values.items() if has(name)}


class StoredProcesses(NamedTuple):
    processes: Processes
    coefficients: np.ndarray  #: (process, knot), as the model holds them
    variances: np.ndarray  #: (process, 2)
    markov: np.ndarray  #: (2, process): the Gauss-Markov part at the first and last fitted knots

    def estimated(self, cd: float | None) -> np.ndarray:
        """The coefficients of the fitted knots, as the vector with this Cd holds them."""
        fitted, scale = self.processes.fitted, self.processes.drag_scale
        coefficients = self.coefficients[:, fitted.start : fitted.stop].copy()
        if scale and cd is not None:
            coefficients[0] *= cd / scale
        return coefficients


def stored_processes(noise: ProcessNoiseEntry, period: float, path: FilePath) -> StoredProcesses:
    """In a result that does not say which knots were fitted, all count."""
    names = ((DENSITY,) if DENSITY in noise.processes else ()) + ACCELERATIONS
    knots = len(next(iter(noise.processes.values())).coefficients)
    fitted = range(*noise.fitted_knots or [knots])
    if noise.processes.keys() != set(names) or len(fitted) < 4 or fitted.start < 0 or fitted.stop > knots:
        raise InputError('"process_noise" is missing or damaged.', path)
    entries = [noise.processes[name] for name in names]
    variances = np.array([[entry.quick_sigma, entry.slow_sigma] for entry in entries]) ** 2
    return StoredProcesses(
        Processes(
            names,
            noise.first_knot,
            noise.spacing,
            knots,
            fitted,
            period,
            noise.correlation_time,
            noise.drag_scale,
        ),
        np.array([entry.coefficients for entry in entries]),
        np.maximum(variances, 1e-12 * variances.max(axis=1, keepdims=True) + 1e-60),
        np.array([entry.slow_ends for entry in entries]).T,
    )
