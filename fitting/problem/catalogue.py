"""From the names in `estimate` and `consider` to parameters, by what forces and measurements declare."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fitting.measurements.base import BIAS, DISPLACEMENT, TIME_BIAS, Block, component_names
from fitting.measurements.registry import all_kinds
from fitting.problem.observations import Observations
from fitting.problem.unknowns import (
    Choice,
    ForceParameter,
    MeasurementParameter,
    NetworkParameter,
    OffsetParameter,
    Scope,
)
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.catalogue import declaration_of, declared_parameters
from jaxorb.model import Model, Path
from jaxorb.parameters import Declaration, declarations

Blocks = Sequence[Block | Observations]
_STILL, _SPIN = (0.0, 0.0, 0.0), 7.292115e-5  # rad/s
#: The unit and scale of what moves all stations together, and the shift and turn of each member. The
#: geocentre is the centre of mass in the ITRF; the others add to the table of Earth orientation.
_OF_NETWORK = {
    "geocenter": (
        "m",
        1.0,
        {axis: (tuple(-row), _STILL) for axis, row in zip("xyz", np.eye(3), strict=True)},
    ),
    "polar_motion": ("rad", 1e-7, {"x": (_STILL, (0.0, -1.0, 0.0)), "y": (_STILL, (-1.0, 0.0, 0.0))}),
    "ut1": ("s", 1e-3, {"": (_STILL, (0.0, 0.0, _SPIN))}),
}
_OF_STATIONS = ("pass_bias", "time_bias", "station_position", *_OF_NETWORK)
# Words so common that a user's undeclared field of that name is no part of our quantity.
_COMMON_WORDS = ("mass", "area", "coefficients")
_MOST_ENTRIES = 1000


def choices_of(names: Iterable[str], model: Model, blocks: Blocks = ()) -> list[Choice]:
    """A name is that of a field, a family or one member, or is a path such as "moon.body_gm"."""
    found: dict[str, Choice] = {}
    for name in names:
        head = name.partition(".")[0].lower()
        family = [
            *_of_stations(head, blocks),
            *_of_measurements(head, blocks),
            *_of_forces(head, name, model),
        ]
        members = [choice for choice in family if choice.parameter.answers_to(name)] or _at_path(name, model)
        if not members:
            raise InputError(_refusal(name, head, family, model, blocks))
        if len(members) > _MOST_ENTRIES and isinstance(members[0].parameter, ForceParameter):
            raise InputError(
                f"{name} has {len(members)} entries, over the limit of {_MOST_ENTRIES}. Name some."
            )
        found |= {choice.parameter.name: choice for choice in members}
    return list(found.values())


def acts_on(name: str, blocks: Blocks) -> bool:
    """False for the name of a bias that has nothing to act on among these observations."""
    head = name.partition(".")[0]
    return head not in _bias_names() or bool(_of_stations(head, blocks))


def _bias_names() -> list[str]:
    return [*_OF_STATIONS, *(f"{kind}_bias" for kind, model in all_kinds().items() if model.bias_scale)]


def _refusal(name: str, head: str, family: list[Choice], model: Model, blocks: Blocks) -> str:
    families = [declared.family for declared in declared_parameters().values() if declared.family]
    if family:
        return unknown_name("parameter", name, (choice.parameter.name for choice in family))
    if head in (*families, *_bias_names()):
        return f"{head} cannot be estimated: this fit has no burn or measurement that it acts on."
    fields = [path[1] for path in model.fields() if _declared(model, path) or _is_users(model, path)]
    if declaration_of(name):
        present, known = ", ".join(model.forces) or "none", ", ".join(sorted(set(fields)))
        return (
            f"{name} cannot be estimated: no force of this model has it (forces: {present}). It has {known}."
        )
    fields += [field for block in blocks for field in declarations(block.measurement)]
    usable = [bias for bias in _bias_names() if acts_on(bias, blocks)]
    others = [key for key, declared in declared_parameters().items() if not declared.family]
    return unknown_name("parameter", name, map(str.lower, (*fields, *usable, *families, *others)))


def _members(
    name: str, declared: Declaration, owner: Any, value: Any
) -> list[tuple[str, tuple[int, ...], float, float]]:
    """The name, index, value and scale of each entry."""
    value = np.asarray(value)
    labels = (
        [label and f"{name}.{label}" for label in declared.labels(owner, value)] if value.ndim else [name]
    )
    entries = zip(labels, np.ndindex(value.shape), strict=True)
    scale = declared.scale_of(value) if value.size else 0.0
    return [(label, index, float(value[index]), scale) for label, index in entries if label]


def _in_model(name: str, block: str, target: str, model: Model) -> list[Choice]:
    path = model.places(target)[0].path
    declared = (
        _declared(model, path) or (declaration_of(path[-1]) if target == path[-1] else None) or Declaration()
    )
    return [
        Choice(ForceParameter(label, block, declared.unit, Scope.OBJECT, target, index), value, scale)
        for label, index, value, scale in _members(
            name, declared, model.follow(path[:1]), model.parameter(target)
        )
    ]


def _declared(model: Model, path: Path) -> Declaration | None:
    return declarations(model.follow(path[:-1])).get(path[-1])


def _is_users(model: Model, path: Path) -> bool:
    return not type(model.follow(path[:1])).__module__.startswith("jaxorb.")


def _of_forces(head: str, name: str, model: Model) -> list[Choice]:
    fields = model.fields()
    if family := [path for path in fields if getattr(_declared(model, path), "family", None) == head]:
        labelled = ((f"{head}.{path[0].removeprefix('burn') or path[0]}", ".".join(path)) for path in family)
        return [choice for label, target in labelled for choice in _in_model(label, head, target, model)]
    paths = [path for path in fields if path[1].lower() == head]
    ours = declaration_of(head)
    undeclared = [path for path in paths if _is_users(model, path) and not _declared(model, path)]
    if undeclared and (ours is None or ours.separate or head in _COMMON_WORDS):
        paths = undeclared
    elif _agree(paths, model) and not any(
        len(path) > 2 or getattr(_declared(model, path), "separate", False) for path in paths
    ):
        return _in_model(head, head, paths[0][1], model)
    owners = {path[0].lower() for path in paths}
    by_owner = len(owners) > 1 or name.lower().split(".")[1:2] == list(owners)
    labelled = ((".".join([head, *path[:by_owner], *path[2:]]), ".".join(path)) for path in paths)
    return [choice for label, target in labelled for choice in _in_model(label, head, target, model)]


def _agree(paths: list[Path], model: Model) -> bool:
    """Fields of one name are not one quantity if they differ, as the areas for drag and radiation may."""
    sizes = [np.asarray(model.follow(path)) for path in paths if path[-1] == "area"]
    return bool(paths) and all(np.array_equal(size, sizes[0]) for size in sizes)


def _at_path(name: str, model: Model) -> list[Choice]:
    """Of a named entry such as "c22", or of a path and perhaps one entry after it."""
    spelt = {".".join(path).lower(): ".".join(path) for path in model.fields()}
    if "." not in name and any(force.named_entry(name) for force in model.forces.values()):
        return _in_model(name, name, name, model)
    for path in (name, name.rpartition(".")[0]):
        with suppress(InputError):
            if "." in path:
                members = _in_model(path, path, spelt.get(path.lower(), path), model)
                return [choice for choice in members if choice.parameter.answers_to(name)]
    return []


def _of_measurements(head: str, blocks: Blocks) -> list[Choice]:
    owners = [
        (b, field, own)
        for b in blocks
        for field, own in declarations(b.measurement).items()
        if field.lower() == head
    ]
    return [
        Choice(
            MeasurementParameter(label, head, declared.unit, Scope.INSTRUMENT, block.kind, field, index),
            *rest,
        )
        for block, field, declared in owners
        for label, index, *rest in _members(
            f"{head}.{block.kind}" if len(owners) > 1 else head,
            declared,
            block.measurement,
            getattr(block.measurement, field),
        )
    ]


def _of_network(head: str, blocks: Blocks) -> list[Choice]:
    links = [link for block in blocks if (link := getattr(block.measurement, "link", None))]
    if not links or any(link.transmitter for link in links):  # whose displacement no offset holds
        return []
    unit, scale, members = _OF_NETWORK[head]
    return [
        Choice(
            NetworkParameter(f"{head}.{member}".rstrip("."), head, unit, Scope.NETWORK, *moves), 0.0, scale
        )
        for member, moves in members.items()
    ]


def _of_stations(head: str, blocks: Blocks) -> list[Choice]:
    biased = [block for block in blocks if block.measurement.bias_scale]
    stations = sorted({str(station) for block in biased for station in np.unique(block.stations)})

    def offset(
        labels: Sequence[Any], unit: str, scale: float, *place: Any, scope: Scope = Scope.STATION
    ) -> Choice:
        name = ".".join(filter(None, map(str, (head, *labels))))
        return Choice(OffsetParameter(name, head, unit, scope, *place), 0.0, scale)

    if head in _OF_NETWORK:
        return _of_network(head, blocks)
    if head == "time_bias":
        return [offset([site], "s", 1.0, TIME_BIAS, site) for site in stations]
    if head == "station_position":
        axes = list(enumerate("xyz", start=DISPLACEMENT.start))
        return [
            offset([site, axis], "m", 1e3, column, site) for site in stations if site for column, axis in axes
        ]
    members = []
    for block in (block for block in biased if head in ("pass_bias", f"{block.kind}_bias")):
        model, names = block.measurement, component_names(block.measurement)[BIAS]
        scale = 1.0 if block.laser else model.bias_scale or 1.0
        components = names if len(names) > 1 else ("",)
        for site in map(str, np.unique(block.stations)):
            passes = enumerate(np.unique(block.passes[block.stations == site]).tolist(), start=1)
            groups = (
                [([block.kind, site, n], number) for n, number in passes]
                if head == "pass_bias"
                else [([site], None)]
            )
            scope = Scope.PASS if head == "pass_bias" else Scope.STATION
            members += [
                offset([*labels, component], model.unit, scale, column, site, block.kind, number, scope=scope)
                for labels, number in groups
                for column, component in enumerate(components)
            ]
    return members
