"""The unknowns of a fit, and where each lies in the vector: state, parameters, process-noise coefficients."""

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

STATE_NAMES = ("x", "y", "z", "vx", "vy", "vz")
#: The state's place in the vector.
STATE = slice(0, 6)
#: The name of the block of process-noise coefficients.
PROCESS_NOISE = "process_noise"


class Scope(enum.Enum):
    """What one value of a parameter belongs to."""

    OBJECT = enum.auto()
    INSTRUMENT = enum.auto()
    NETWORK = enum.auto()
    STATION = enum.auto()
    PASS = enum.auto()


@dataclass(frozen=True)
class Parameter:
    """One scalar besides the state. Its `block` is its name in `estimate`: "ecom" for "ecom.D0"."""

    name: str
    block: str
    unit: str
    scope: Scope

    def answers_to(self, name: str) -> bool:
        """Whether `name` is its own, or that of a group that it is in."""
        return name.lower() == self.block.lower() or f"{self.name}.".lower().startswith(f"{name}.".lower())


@dataclass(frozen=True)
class ForceParameter(Parameter):
    """Entry `index` of the array that `Model.parameter(target)` gives."""

    target: str
    index: tuple[int, ...] = ()


@dataclass(frozen=True)
class MeasurementParameter(Parameter):
    """Entry `index` of a declared `field` of one `kind` of measurement."""

    kind: str
    field: str
    index: tuple[int, ...] = ()


@dataclass(frozen=True)
class OffsetParameter(Parameter):
    """A `column` of the measurements' offsets, for one station, and perhaps of one kind or pass."""

    column: int
    station: str
    kind: str | None = None
    pass_number: int | None = None


@dataclass(frozen=True)
class NetworkParameter(Parameter):
    """Each unit of it moves every station by `shift`, and about the rotation vector `turn`, in the ITRF."""

    shift: tuple[float, ...]
    turn: tuple[float, ...]


class Choice(NamedTuple):
    """A parameter, its first value, and how far off that could plausibly be."""

    parameter: Parameter
    start: float
    scale: float


@dataclass(frozen=True)
class Unknowns:
    """`held` names the parameters, and perhaps the process noise, that are not estimated."""

    parameters: tuple[Parameter, ...] = ()
    coefficients: int = 0
    held: tuple[str, ...] = ()

    @property
    def scalars(self) -> int:
        """Where the process-noise coefficients begin."""
        return STATE.stop + len(self.parameters)

    @property
    def size(self) -> int:
        return self.scalars + self.coefficients

    @property
    def names(self) -> list[str]:
        """Of every entry of the vector."""
        noise = (f"{PROCESS_NOISE}.{number}" for number in range(self.coefficients))
        return [*STATE_NAMES, *(parameter.name for parameter in self.parameters), *noise]

    @property
    def units(self) -> list[str]:
        """Of the state and the parameters."""
        return ["m"] * 3 + ["m/s"] * 3 + [parameter.unit for parameter in self.parameters]

    @property
    def process_columns(self) -> np.ndarray:
        return np.arange(self.scalars, self.size)

    @property
    def estimates_processes(self) -> bool:
        return self.coefficients > 0 and PROCESS_NOISE not in self.held

    @cached_property
    def columns(self) -> dict[Parameter, int]:
        return {parameter: column for column, parameter in enumerate(self.parameters, start=STATE.stop)}

    @cached_property
    def estimated(self) -> dict[Parameter, int]:
        return {
            parameter: column for parameter, column in self.columns.items() if parameter.name not in self.held
        }

    @cached_property
    def forces(self) -> dict[ForceParameter, int]:
        return {found: column for found, column in self.columns.items() if isinstance(found, ForceParameter)}

    @cached_property
    def free_scalars(self) -> np.ndarray:
        """The columns of the state and of the estimated parameters."""
        return np.r_[STATE, list(self.estimated.values())].astype(int)

    @cached_property
    def free(self) -> np.ndarray:
        """The columns of all that is estimated."""
        return (
            np.r_[self.free_scalars, self.process_columns] if self.estimates_processes else self.free_scalars
        )

    @cached_property
    def blocks(self) -> dict[str, np.ndarray]:
        """The columns of each estimated block besides the state, in the shape of its value."""
        members: dict[str, list[Parameter]] = {}
        for parameter in self.estimated:
            members.setdefault(parameter.block, []).append(parameter)
        blocks = {
            block: np.array([self.columns[member] for member in own]).reshape(
                () if own[0].name == block else -1
            )
            for block, own in members.items()
        }
        return blocks | ({PROCESS_NOISE: self.process_columns} if self.estimates_processes else {})

    def columns_called(self, name: str) -> list[int]:
        """`name` is that of a parameter or a group of them, or is "position" or "velocity"."""
        named = [column for parameter, column in self.columns.items() if parameter.answers_to(name)]
        return {"position": [0, 1, 2], "velocity": [3, 4, 5]}.get(name, named)

    def places_in(self, more: "Unknowns") -> np.ndarray:
        """The columns that the state and these parameters have among `more`."""
        return np.r_[STATE, [more.columns[own] for own in self.parameters]].astype(int)

    def holding(self, *names: str) -> "Unknowns":
        return replace(self, held=tuple(sorted({*self.held, *names})))

    def freeing(self, *names: str) -> "Unknowns":
        return replace(self, held=tuple(name for name in self.held if name not in names))
