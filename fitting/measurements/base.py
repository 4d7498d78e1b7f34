"""What every measurement offers to a fit."""

import abc
import re
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxorb._tools.units import has_unit, is_date
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError
from jaxorb.parameters import AbstractParametrised, declarations

#: Columns of `offsets`: the bias of each component, the time bias, the station's displacement in ITRF.
BIAS, TIME_BIAS, DISPLACEMENT = slice(0, 2), 2, slice(3, 6)
OFFSET_COUNT = 6

#: An array with the row axis first. On the host it is a numpy array.
Rows = Array | np.ndarray
Offsets = Float[Array, "row 6"]
Values = Float[Array, "row component"]


class HasStates(Protocol):
    """A trajectory, as far as a measurement needs one."""

    def state(self, t: Float[Rows, " row"]) -> Float[Array, "row 6"]:
        """GCRF states at times in seconds from the epoch."""


class AbstractMeasurement(AbstractParametrised):
    """n observations of one kind, each with k components. Only `predict` is required.

    Every array has the row axis first, so that rows can be sliced and repeated, except the fields that
    `jaxorb.parameter` declares, which a fit can estimate. The columns of `offsets` are a bias for each of
    the first two components, which is added to the prediction, a bias of the time tag, and the station's
    displacement in the ITRF.
    """

    #: The name in settings, residuals and results. By default that of the class, in lower case.
    kind: ClassVar[str]
    unit: ClassVar[str] = ""
    #: The names of the residual's components. By default they are numbered.
    components: ClassVar[tuple[str, ...]] = ()
    #: Where the data state none.
    default_sigma: ClassVar[float] = 1.0
    #: How large a bias could plausibly be. None if no offset acts on this kind.
    bias_scale: ClassVar[float | None] = 1.0
    #: How many seconds from a row's time its prediction may read the trajectory.
    reach: ClassVar[float] = 30.0

    times: eqx.AbstractVar[Float[Rows, " row"]]  # seconds from the epoch
    observed: eqx.AbstractVar[Float[Rows, "row component"]]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not hasattr(cls, "kind") and not cls.__name__.startswith("Abstract"):
            cls.kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if has_unit(value) or (name == "times" and is_date(value)):
                raise InputError(
                    f"the {name} of a measurement must be plain numbers in SI units; times are seconds from "
                    "the epoch."
                )

    @abc.abstractmethod
    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        """The computed observations."""

    def residuals(self, trajectory: HasStates, offsets: Offsets) -> Values:
        """Observed minus computed."""
        return jnp.asarray(self.observed) - self.predict(trajectory, offsets)

    def as_reported(self, residuals: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undoes whatever `residuals` does to make correlated components independent."""
        return residuals, sigmas

    def uncorrelated(self) -> Self:
        """For sigmas that replace those of the data."""
        return self


def reach_of(measurement: AbstractMeasurement) -> float:
    """Its `reach`, with the light time to another planet."""
    return measurement.reach + getattr(getattr(measurement, "link", None), "light_time", 0.0)


def rows_of(measurement: AbstractMeasurement, index: np.ndarray) -> AbstractMeasurement:
    """The measurement with these rows, on the host."""
    whole = declarations(measurement)

    def taken(path: Any, leaf: Any) -> Any:
        return leaf if path[0].name in whole or not np.ndim(leaf) else np.asarray(leaf)[index]

    return jax.tree.map_with_path(taken, measurement)


def component_names(measurement: AbstractMeasurement) -> tuple[str, ...]:
    count = measurement.observed.shape[1]
    return measurement.components or ((measurement.kind,) if count == 1 else tuple(map(str, range(count))))


@dataclass(frozen=True)
class Block:
    """A measurement with what the host knows about its rows, which are in time order."""

    kind: str
    measurement: AbstractMeasurement
    sigmas: np.ndarray  # (n, k)
    stations: np.ndarray  # (n,) names; empty names for positions
    passes: np.ndarray  # (n,) the same number for the rows of one pass over one station
    epochs: Epoch  # (n,)
    sigma_stated: bool = False  # False: `sigmas` are defaults, at least in part
    laser: bool = False  # whether most rows are a laser's

    def __len__(self) -> int:
        return len(self.sigmas)

    def take(self, rows: np.ndarray | slice) -> "Block":
        """The block of `rows`: indices, a mask or a slice."""
        index = np.arange(len(self))[rows]
        return Block(
            self.kind,
            rows_of(self.measurement, index),
            self.sigmas[index],
            self.stations[index],
            self.passes[index],
            self.epochs[index],
            self.sigma_stated,
            self.laser,
        )
