"""The direction from the station at reception to the satellite at emission, in radians."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.tracking import AbstractStationMeasurement, StationRows
from jaxorb.errors import InputError


class AbstractAngles(AbstractStationMeasurement):
    """A longitude-like angle in [0, 2 pi) and a latitude-like one."""

    unit: ClassVar[str] = "rad"

    @staticmethod
    def check(rows: StationRows) -> None:
        if (beyond := abs(rows.values[:, 1]) > jnp.pi / 2 + 0.1).any():
            station = rows.names[beyond.argmax()]
            raise InputError(f"an angle from station {station} lies beyond the pole. Tracks hold radians.")

    def residuals(self, trajectory: HasStates, offsets: Offsets) -> Values:
        return arcs_between(self.observed, self.predict(trajectory, offsets))


def arcs_between(observed: Rows, computed: Values) -> Values:
    """The first is wrapped and scaled by the cosine of the second angle, so both are arcs on the sky."""
    first, second = (observed - computed).T
    wrapped = first - 2 * jnp.pi * jnp.round(first / (2 * jnp.pi))
    return jnp.stack([wrapped * jnp.cos(observed[:, 1]), second], axis=1)


def angles(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x * x + y * y))


def biased(first: Array, second: Array, biases: Array) -> Array:
    return jnp.stack([(first + biases[:, 0]) % (2 * jnp.pi), second + biases[:, 1]], axis=1)
