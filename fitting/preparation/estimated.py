"""Which parameters a fit estimates, and what is known of them beforehand."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from fitting.data import Data
from fitting.estimation.parameters import ForceParameter, OffsetParameter, Parameter, Prior
from fitting.estimation.problem import data_span
from fitting.measurements.base import DISPLACEMENT, TIME_BIAS, Block
from fitting.preparation.observations import Scene
from fitting.settings import Settings
from jaxorb.body import EARTH_GM
from jaxorb.earth import DRAG_CEILING, apsides
from jaxorb.environment.ephemeris import RADIUS
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces import ecom, satellite_figure
from jaxorb.model import Model

_LOCAL = ("radial", "along", "cross")
_WAVES = tuple(f"{axis}_{wave}" for axis in ("along", "cross", "radial") for wave in ("cos", "sin"))
#: For each force parameter: its unit, how far off it could be, and the names of its entries.
_FORCES: dict[str, tuple[str, float, Sequence[str]]] = {
    "cd": ("", 10.0, ()),
    "cr": ("", 10.0, ()),
    "j2": ("", 1e-5, ()),
    "gm": ("m^3/s^2", 1e9, ()),
    "along": ("m/s^2", 1e-6, ()),
    "once_per_rev": ("m/s^2", 1e-7, _WAVES),
    "polynomial": ("m/s^2", 1e-5, [f"{axis}_{power}" for power in range(20) for axis in _LOCAL]),
    "ecom": ("m/s^2", 1e-7, ecom.NAMES),
    "relativity": ("", 1.0, ()),
    "k2": ("", 0.3, ()),
    "tidal_lag": ("s", 1e3, ()),
    "satellite_k2": ("", 0.3, ()),
    "figure": ("", 1e-3, satellite_figure.NAMES),
    "satellite_lag": ("s", 1e5, ()),
}
#: For each bias: the kind of measurement, its unit, how large it could be, and its components.
_BIASES: dict[str, tuple[str, str, float, Sequence[str]]] = {
    "range_bias": ("range", "m", 2e4, ("",)),
    "range_rate_bias": ("range_rate", "m/s", 10.0, ("",)),
    "frequency_bias": ("frequency", "Hz", 1e5, ("",)),
    "azel_bias": ("azel", "rad", 3e-3, (".azimuth", ".elevation")),
    "radec_bias": ("radec", "rad", 1e-4, (".right_ascension", ".declination")),
}
_OTHERS = ("pass_bias", "time_bias", "station_position", "burns", "burn_times")
# In m. It also takes up what the station model lacks: ocean loading, and the detector's own centre of mass.
_LASER_BIAS = 0.02
_THRUST_ERROR = 0.1  # of a planned burn
# Of perigee, in m. Galileo's two eccentric orbits come down to 17,000 km.
_NAVIGATION_HEIGHTS = 1.6e7, 4.5e7


def usual_estimate(data: Data, scene: Scene, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
    """What an expert would estimate besides the state, each with the sigma of a loose prior."""
    settings, chosen = data.settings, {}
    kinds = {block.kind for block in blocks}
    if settings.forces == "auto" and scene.center == "Earth":
        height = apsides(state, EARTH_GM)[0] - RADIUS["Earth"]
        sigma = 10.0 if settings.mass is None or settings.area is None else 1.0
        first, last = data_span(list(blocks))
        if height < DRAG_CEILING and "drag" not in settings.without:
            chosen["cd"] = sigma
        if "radiation" not in settings.without:
            navigation = _NAVIGATION_HEIGHTS[0] < height < _NAVIGATION_HEIGHTS[1] and settings.mass is None
            precise = kinds == {"position"} and last - first > 4e4
            chosen |= {"ecom": _FORCES["ecom"][1]} if navigation and precise else {"cr": sigma / 2}
    elif settings.forces == "auto" and settings.body is None and "radiation" not in settings.without:
        chosen["cr"] = 5.0 if settings.mass is None or settings.area is None else 0.5
    if "frequency" in kinds:
        chosen["frequency_bias"] = _BIASES["frequency_bias"][2]
    for block in blocks:
        if block.laser and block.kind == "range" and not data.simulated:
            chosen["range_bias"] = _LASER_BIAS
    chosen |= {name: _BIASES[name][2] for name in uncalibrated(data, blocks)}
    for number, burn in enumerate(settings.burns, start=1):
        planned = float(np.linalg.norm(burn.delta_v))
        chosen[f"burns.{number}"] = _THRUST_ERROR * planned if planned else 100.0
    return chosen


def uncalibrated(data: Data, blocks: Sequence[Block]) -> dict[str, Block]:
    """The biases of radio stations, whose size only the data can show, each with the block that it acts on.

    Lasers are calibrated on ground targets and telescopes on the stars. Simulated stations are exact.
    """
    radio = (block for block in blocks if block.kind in ("range", "range_rate", "azel") and not block.laser)
    return {} if data.simulated else {f"{block.kind}_bias": block for block in radio}


def parameters_of(settings: Settings, model: Model, blocks: Sequence[Block]) -> tuple[Parameter, ...]:
    """The estimated parameters and then the considered ones. A name may be a family or one member."""
    found: dict[str, Parameter] = {}
    for name in (*(settings.estimate or ()), *settings.consider):
        family = _family(name.partition(".")[0].lower(), model, blocks)
        members = [parameter for parameter in family if _answers_to(parameter, name)]
        if not members:
            raise InputError(unknown_name("parameter", name, (parameter.name for parameter in family)))
        found |= {parameter.name: parameter for parameter in members}
    return tuple(found.values())


def priors_of(sigmas: dict[str, float], parameters: Sequence[Parameter], state: np.ndarray) -> list[Prior]:
    """Priors about the starting values. "position" and "velocity" are those of `state`."""
    by_column: dict[int, float] = {}
    for name in sorted(sigmas, key=len):  # a member overrides its family
        columns = {"position": [0, 1, 2], "velocity": [3, 4, 5]}.get(name) or [
            column for column, parameter in enumerate(parameters, start=6) if _answers_to(parameter, name)
        ]
        if not columns:
            known = ["position", "velocity", *(parameter.name for parameter in parameters)]
            raise InputError(
                f"a prior is only for what is estimated: {unknown_name('parameter', name, known)}"
            )
        by_column |= dict.fromkeys(columns, sigmas[name])
    start = np.array([*state, *(parameter.start for parameter in parameters)])
    columns = list(by_column)
    return [Prior.independent(columns, start[columns], list(by_column.values()))] if columns else []


def _answers_to(parameter: Parameter, name: str) -> bool:
    return f"{parameter.name}.".lower().startswith(f"{name}.".lower())


def _family(name: str, model: Model, blocks: Sequence[Block]) -> list[Parameter]:
    if name not in (*_FORCES, *_BIASES, *_OTHERS):
        own = _own_fields(model)
        if name not in own:
            raise InputError(unknown_name("parameter", name, (*_FORCES, *_BIASES, *_OTHERS, *own)))
        values = np.asarray(model.parameter(own[name]))
        numbers = list(map(str, range(values.size))) if values.ndim else []
        return _of_force(name, own[name], "", 10 * float(np.abs(values).max()) or 1.0, numbers, model)
    if name in _FORCES:
        if name not in model.parameter_names():
            present = ", ".join(model.forces) or "none"
            raise InputError(
                f"{name} cannot be estimated: no force of this model has it (forces: {present})."
            )
        return _of_force(name, name, *_FORCES[name], model)
    if name in ("burns", "burn_times"):
        field, unit, typical, entries = (
            ("delta_v", "m/s", 100.0, _LOCAL) if name == "burns" else ("ignition", "s", 100.0, ())
        )
        members = [
            parameter
            for key, force in model.forces.items()
            if key.startswith("burn")
            for labels in [entries if getattr(force, "axes", None) == "local" or not entries else "xyz"]
            for parameter in _of_force(f"{name}.{key[4:]}", f"{key}.{field}", unit, typical, labels, model)
        ]
    else:
        members = _of_stations(name, blocks)
    if not members:
        raise InputError(f"{name} cannot be estimated: this fit has no burn or measurement that it acts on.")
    return members


def _own_fields(model: Model) -> dict[str, str]:
    """The path of each array field in the forces whose classes the user wrote, by its name in lower case."""
    return {
        name.lower(): f"{key}.{name}"
        for key, force in model.forces.items()
        if not type(force).__module__.startswith("jaxorb.")
        for name, value in vars(force).items()
        if eqx.is_inexact_array(value)
    }


def _of_force(
    name: str, target: str, unit: str, typical: float, entries: Sequence[str], model: Model
) -> list[Parameter]:
    values = np.asarray(model.parameter(target))
    typical = 1e-5 * float(values) if name == "gm" else typical
    labels = [f"{name}.{entry}" for entry in entries] or [name]
    members = zip(labels, np.ndindex(values.shape), strict=False)
    return [
        ForceParameter(label, unit, float(values[index]), typical, target, index) for label, index in members
    ]


def _of_stations(name: str, blocks: Sequence[Block]) -> list[Parameter]:
    tracked = [block for block in blocks if block.kind != "position"]
    stations = sorted({str(station) for block in tracked for station in block.stations})
    if name == "time_bias":
        return [OffsetParameter(f"{name}.{site}", "s", 0.0, 1.0, TIME_BIAS, None, site) for site in stations]
    if name == "station_position":
        return [
            OffsetParameter(f"{name}.{site}.{axis}", "m", 0.0, 1e3, column, None, site)
            for site in stations
            for column, axis in enumerate("xyz", start=DISPLACEMENT.start)
        ]
    members: list[Parameter] = []
    for block in tracked:
        kind, unit, typical, components = _BIASES[f"{block.kind}_bias"]
        groups: list[tuple[str, str, int | None]] = []
        for site in map(str, np.unique(block.stations)):
            if name == "pass_bias":
                passes = enumerate(np.unique(block.passes[block.stations == site]), start=1)
                groups += [(f"{name}.{kind}.{site}.{count}", site, int(number)) for count, number in passes]
            elif name == f"{kind}_bias":
                groups.append((f"{name}.{site}", site, None))
        members += [
            OffsetParameter(
                label + component, unit, 0.0, 1.0 if block.laser else typical, column, kind, site, number
            )
            for label, site, number in groups
            for column, component in enumerate(components)
        ]
    return members
