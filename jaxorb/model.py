"""A central body and the forces that act near it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxorb._tools.tracing import namespace, with_entries
from jaxorb._tools.units import Unit, has_unit, in_unit
from jaxorb._tools.vectors import as_float
from jaxorb.body import Body
from jaxorb.environment.dated import AbstractDated, instant_of
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.total import ForceSum
from jaxorb.parameters import Entry, declarations

Path = tuple[str, ...]


class Place(NamedTuple):
    """An array in a model or, with an `entry`, one number in it."""

    path: Path
    entry: Entry | None = None


class Model(AbstractDated):
    """Named `forces` about a `body`. Their time counts from `epoch`; `model.drag` is the force "drag".

    `max_segments` sizes the solver's storage where the orbit or span is traced, and so unknown.
    `lowest_periapsis` gives, by force, the distance from the centre below which that force is lacking or
    too coarse.
    """

    body: Body
    forces: dict[str, AbstractForce]
    instant: Array | None
    max_segments: int | None = eqx.field(static=True)
    lowest_periapsis: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def __init__(
        self,
        body: Body | str = "Earth",
        forces: Mapping[str, AbstractForce] | None = None,
        epoch: Any = None,
        max_segments: int | None = None,
        lowest_periapsis: Mapping[str, float] | None = None,
    ):
        for name, force in (forces or {}).items():
            if not isinstance(force, AbstractForce):
                raise InputError(f'the force "{name}" is a {type(force).__name__}, not an AbstractForce.')
        self.body = Body.named(body) if isinstance(body, str) else body
        self.forces = jax.tree.map(_as_leaf, dict(forces or {}))
        self.instant, self.max_segments = instant_of(epoch), max_segments
        self.lowest_periapsis = tuple((lowest_periapsis or {}).items())

    def __getattr__(self, name: str) -> Any:
        forces = vars(self).get("forces", {})
        if name not in forces:
            raise AttributeError(unknown_name("force", name, forces))
        return forces[name]

    def with_forces(self, **forces: AbstractForce | None) -> "Model":
        """The model with these forces added or replaced; None removes one."""
        for name in forces.keys() - self.forces.keys():
            if forces[name] is None:
                raise InputError(unknown_name("force", name, self.forces))
        kept = {name: force for name, force in {**self.forces, **forces}.items() if force is not None}
        limits = {name: lowest for name, lowest in self.lowest_periapsis if name not in forces}
        return Model(self.body, kept, self.instant, self.max_segments, limits)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        """The sum of the forces, without the point mass. So a model serves wherever a force does."""
        return ForceSum(tuple(self.forces.values()), as_float(0.0)).acceleration(t, position, velocity)

    def potential(self, t: Array, position: Array) -> Array:
        """The sum of the forces' disturbing functions."""
        return ForceSum(tuple(self.forces.values()), as_float(0.0)).potential(t, position)

    def parameter(self, name: str) -> Array:
        """The value of "cd", of a coefficient such as "c22", or a path such as "drag.atmosphere.density"."""
        place = self.places(name)[0]
        value = self.follow(place.path)
        if place.entry is None:
            return value
        return as_float(namespace(value).asarray(value)[place.entry.index] * place.entry.factor)

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> "Model":
        """The model with new values of parameters.

        A plain name such as `cd` or `gm` changes that field wherever the body or a force has it. A path
        such as "drag.area" changes one place.
        """
        leaves: dict[Path, Array] = {}
        for name, value in {**(values or {}), **more}.items():
            value = self.in_own_unit(name, value)
            for path, entry in self.places(name):
                old, new = leaves.get(path, self.follow(path)), as_float(value)
                if new.shape != (shape := () if entry else old.shape):
                    raise InputError(f"{name} takes values of shape {shape}, not {new.shape}.")
                if entry:
                    new = with_entries(old, entry.index, namespace(new).asarray(new) / entry.factor)
                leaves[path] = as_float(new)
        return eqx.tree_at(lambda model: [model.follow(path) for path in leaves], self, list(leaves.values()))

    def in_own_unit(self, name: str, value: Any) -> Any:
        """`value` as plain numbers for the parameter `name`."""
        return in_unit(value, _unit_at(self, self.places(name)[0].path), name) if has_unit(value) else value

    def parameter_names(self) -> list[str]:
        """The plain names of the fields that `parameter` and `replace` accept."""
        return sorted({path[-1] for path in self.fields() if not path[-1].isdigit()})

    def fields(self, called: str | None = None) -> list[Path]:
        """The path of each array in the body and the forces, also inside their dicts, lists and tuples."""
        owners: dict[str, Any] = {"body": self.body, **self.forces}
        return [
            path
            for owner, module in owners.items()
            for held in [vars(module)]
            for name in type(module).__dataclass_fields__
            if called in (None, name) or isinstance(held.get(name), (tuple, list, dict))
            for path in _arrays_in(held.get(name), (owner, name))
            if called in (None, path[-1])
        ]

    def places(self, name: str) -> list[Place]:
        """Everywhere that `name` stands for. Raises `InputError` if that is nowhere."""
        if "." in name:
            with suppress(AttributeError, LookupError, ValueError):
                if eqx.is_array(self.follow(path := tuple(name.split(".")))):
                    return [Place(path)]
        places = [Place(path) for path in self.fields(name)] or self._entries(name)
        if not places:
            raise InputError(unknown_name("parameter", name, self.parameter_names()))
        return places

    def follow(self, path: Path) -> Any:
        return follow(self.body if path[0] == "body" else self.forces[path[0]], path[1:])

    def _entries(self, name: str) -> list[Place]:
        places = []
        for key, force in self.forces.items():
            if entry := force.named_entry(name):
                shape = getattr(force, entry.field).shape
                if any(index >= size for index, size in zip(entry.index, shape, strict=True)):
                    raise InputError(f'{name} lies beyond the {entry.field} of "{key}". Raise its degree.')
                places.append(Place((key, entry.field), entry))
        return places


def follow(value: Any, path: Path) -> Any:
    """What lies at the end of a path of fields, keys and indices."""
    for name in path:
        if isinstance(value, Mapping):
            value = {str(key): item for key, item in value.items()}[name]
        else:
            value = value[int(name)] if name.isdigit() else getattr(value, name)
    return value


def _as_leaf(leaf: Any) -> Any:
    return (
        as_float(leaf)
        if isinstance(leaf, float) or (not isinstance(leaf, Array) and has_unit(leaf))
        else leaf
    )


def _unit_at(model: Model, path: Path) -> Unit:
    declared = declarations(model.follow(path[:-1])).get(path[-1])
    return declared.unit if declared else None


def _arrays_in(value: Any, path: Path) -> list[Path]:
    if isinstance(value, tuple | list):
        value = dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if isinstance(value, Mapping):
        return [found for key, item in value.items() for found in _arrays_in(item, (*path, str(key)))]
    return [path] if eqx.is_inexact_array(value) else []
