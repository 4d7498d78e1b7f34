"""Declaring a parameter once, beside its physics."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, dataclass_transform

import equinox as eqx
import numpy as np

from jaxorb._tools.module import Module
from jaxorb._tools.vectors import as_float

Entries = Sequence[str] | Callable[[Any], Sequence[str]]


class Declaration(NamedTuple):
    """What `parameter` was told. The defaults describe a field that is not declared."""

    unit: str = ""
    scale: float | None = None
    relative: bool = False
    entries: Entries = ()
    separate: bool = False
    family: str | None = None

    def scale_of(self, value: np.ndarray) -> float:
        size = float(np.abs(value).max())
        if self.scale is None:
            return 10 * size or 1.0
        return self.scale * (size or 1.0) if self.relative else self.scale

    def labels(self, owner: Any, value: np.ndarray) -> Sequence[str]:
        """One for each entry of an array, flattened. Entries that have no name are numbered."""
        named = self.entries(owner) if callable(self.entries) else self.entries
        return [*named, *map(str, range(len(named), value.size))][: value.size]


@dataclasses.dataclass(frozen=True)
class Entry:
    """A number with a name of its own inside an array field: `factor` times the field at `index`."""

    field: str
    index: tuple[int, ...]
    factor: float = 1.0


def parameter(
    unit: str = "",
    scale: float | None = None,
    *,
    relative: bool = False,
    entries: Entries = (),
    separate: bool = False,
    family: str | None = None,
    default: Any = dataclasses.MISSING,
) -> Any:
    """A field of a force or a measurement that a fit can estimate, consider or give a prior.

    `scale` is how far off its first value could plausibly be, in `unit` or, if `relative`, as a share of
    that value. `entries` names those of an array, or is a function of the force that does; an empty name
    marks an entry that has no effect. Fields of one name in several forces are one quantity, as `gm` is,
    unless they are `separate`. `family` is a second name for all of those together.
    """
    declaration = Declaration(unit, scale, relative, entries, separate or family is not None, family)
    return eqx.field(converter=numbers_in(unit), metadata={"parameter": declaration}, default=default)


def numbers_in(unit: str) -> Callable[[Any], Any]:
    """The converter of a field that holds numbers of `unit`."""
    return functools.partial(as_float, unit=unit)


@dataclass_transform(field_specifiers=(dataclasses.field, eqx.field, parameter))
class AbstractParametrised(Module):
    """Tells type checkers that `parameter` makes a field, as `equinox.field` does."""


def declarations(module: Any) -> dict[str, Declaration]:
    """The declared fields of a class or an instance."""
    fields = dataclasses.fields(module) if dataclasses.is_dataclass(module) else ()
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}
