"""What every measurement offers to a fit."""

import abc
from dataclasses import dataclass
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb.environment.epoch import Epoch

#: Columns of `offsets`: the bias of each component, the time bias, the station's displacement in ITRF.
BIAS, TIME_BIAS, DISPLACEMENT = slice(0, 2), 2, slice(3, 6)
OFFSET_COUNT = 6

Rows = Array | np.ndarray


class HasStates(Protocol):
    """A trajectory, as far as a measurement needs one."""

    def state(self, t: Array) -> Array:
        """GCRF states (n, 6) at n times, in seconds from the epoch."""


class AbstractMeasurement(eqx.Module):
    """n observations of one kind, each with k components.

    Every array leaf has the row axis first, so that rows can be sliced, joined and padded (by repeating
    a row: rows of zeros are not valid). Leaves are numpy arrays on the host.

    `offsets` is (n, 6). Biases are added to the prediction, the time bias to the time tag, and the
    displacement to the station's position.
    """

    times: eqx.AbstractVar[Rows]  # (n,) seconds from the epoch
    observed: eqx.AbstractVar[Rows]  # (n, k)

    @abc.abstractmethod
    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        """The computed observations, (n, k)."""

    def residuals(self, trajectory: HasStates, offsets: Array) -> Array:
        """Observed minus computed, (n, k)."""
        return jnp.asarray(self.observed) - self.predict(trajectory, offsets)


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
    laser: bool = False

    def __len__(self) -> int:
        return len(self.sigmas)

    def take(self, rows: np.ndarray | slice) -> "Block":
        """The block of `rows`: indices, a mask or a slice."""
        index = np.arange(len(self))[rows]
        return Block(
            self.kind,
            jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.measurement),
            self.sigmas[index],
            self.stations[index],
            self.passes[index],
            self.epochs[index],
            self.sigma_stated,
            self.laser,
        )
