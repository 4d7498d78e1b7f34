"""A central body and the forces that act near it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jaxorb.body import Body
from jaxorb.dated import AbstractDated, instant_of
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.base import AbstractForce
from jaxorb.vectors import as_float


class Model(AbstractDated):
    """Named `forces` about a `body`. Their time counts from `epoch`; `model.drag` is the force "drag".

    `max_segments` sizes the solver's storage where the orbit or span is traced, and so unknown.
    """

    body: Body
    forces: dict[str, AbstractForce]
    instant: Array | None
    max_segments: int | None = eqx.field(static=True)

    def __init__(
        self,
        body: Body | str = "Earth",
        forces: Mapping[str, AbstractForce] | None = None,
        epoch: Epoch | str | Array | None = None,
        max_segments: int | None = None,
    ):
        for name, force in (forces or {}).items():
            if not isinstance(force, AbstractForce):
                raise InputError(f'the force "{name}" is a {type(force).__name__}, not an AbstractForce.')
        self.body = Body.named(body) if isinstance(body, str) else body
        self.forces = jax.tree.map(lambda x: as_float(x) if isinstance(x, float) else x, dict(forces or {}))
        self.instant, self.max_segments = instant_of(epoch), max_segments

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
        return Model(self.body, kept, self.instant, self.max_segments)

    def parameter(self, name: str) -> Array:
        """The value of "cd", or of a path such as "drag.atmosphere.density"."""
        return self._follow(self._paths(name)[0])

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> "Model":
        """The model with new values of parameters.

        A plain name such as `cd` or `gm` changes that field wherever the body or a force has it. A path
        such as "drag.area" changes one place.
        """
        paths, leaves = [], []
        for name, value in {**(values or {}), **more}.items():
            for path in self._paths(name):
                leaf, shape = as_float(value), self._follow(path).shape
                if leaf.shape != shape:
                    raise InputError(f"{name} takes values of shape {shape}, not {leaf.shape}.")
                paths.append(path)
                leaves.append(leaf)
        return eqx.tree_at(lambda model: [model._follow(path) for path in paths], self, leaves)

    def parameter_names(self) -> list[str]:
        """The plain names that `parameter` and `replace` accept."""
        return sorted({path[1] for path in self._fields()})

    def _fields(self, name: str | None = None) -> list[tuple[str, ...]]:
        owners: dict[str, Any] = {"body": self.body, **self.forces}
        return [
            (owner, field.name)
            for owner, module in owners.items()
            for field in dataclasses.fields(module)
            if name in (None, field.name) and eqx.is_inexact_array(getattr(module, field.name))
        ]

    def _paths(self, name: str) -> list[tuple[str, ...]]:
        if "." not in name:
            paths = self._fields(name)
        else:
            path = tuple(name.split("."))
            try:
                paths = [path] if eqx.is_array(self._follow(path)) else []
            except (AttributeError, KeyError):
                paths = []
        if not paths:
            raise InputError(unknown_name("parameter", name, self.parameter_names()))
        return paths

    def _follow(self, path: tuple[str, ...]) -> Any:
        value: Any = self.body if path[0] == "body" else self.forces[path[0]]
        for name in path[1:]:
            value = getattr(value, name)
        return value
