"""What lengthens a signal's path. Defining a correction registers it, for every kind that has a path."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.measurements.base import Rows
from fitting.measurements.light_time import Legs
from fitting.measurements.link import Link
from jaxorb._tools.discovery import concrete_classes
from jaxorb._tools.vectors import dot, norm
from jaxorb.environment.ephemeris import GM


class AbstractCorrection(eqx.Module):
    """A delay on each leg of a range, range rate, frequency or echo. Every array has the row axis first."""

    name: ClassVar[str]  #: in the setting `uncorrected`

    @classmethod
    @abc.abstractmethod
    def from_rows(cls, rows: Any) -> Self | None:
        """For the `StationRows` of one kind of measurement, or None where it does not apply."""

    @abc.abstractmethod
    def length(self, link: Link, legs: Legs) -> Array:
        """(2, n), in m."""

    def rate(self, link: Link, legs: Legs) -> Any:
        """Of that, in m/s."""
        relative = legs.satellite_velocity - legs.station_velocity
        closing = dot(legs.direction, relative)
        rates = jax.tree.map(jnp.zeros_like, legs)._replace(
            length=closing,
            direction=(relative - closing * legs.direction) / legs.length,
            station=legs.station_velocity,
            satellite=legs.satellite_velocity,
            delay=jnp.ones_like(legs.delay),
        )
        return jax.jvp(lambda legs: self.length(link, legs), (legs,), (rates,))[1]


class Shapiro(AbstractCorrection):
    """That of the body at the origin. The Sun's is part of the light time."""

    name: ClassVar[str] = "shapiro"

    gm: Rows

    @classmethod
    def from_rows(cls, rows: Any) -> Self:
        return cls(np.full(len(rows.times), rows.corrections.shapiro * GM["Earth"]))

    def length(self, link: Any, legs: Legs) -> Array:
        return shapiro_length(self.gm, norm(legs.station) + norm(legs.satellite), legs.length)

    def rate(self, link: Link, legs: Legs) -> float:
        """It stays under 0.01 mm/s."""
        return 0.0


def shapiro_length(gm: Any, radii: Array, length: Array) -> Array:
    """IERS Conventions (2010), eq. 11.17, for the sum of the ends' `radii`; finite through the centre too."""
    return 2 * gm / CMPS**2 * jnp.log((radii + length) / jnp.maximum(radii - length, 1.0))


class Delays(eqx.Module):
    """The sum of some corrections."""

    parts: dict[str, AbstractCorrection]

    def length(self, link: Link, legs: Legs) -> Any:
        return sum(part.length(link, legs) for part in self.parts.values())

    def rate(self, link: Link, legs: Legs) -> Any:
        return sum(part.rate(link, legs) for part in self.parts.values())


def correction_classes() -> dict[str, type[AbstractCorrection]]:
    return {own.name: own for own in concrete_classes(AbstractCorrection, "fitting.measurements")}
