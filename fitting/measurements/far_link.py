"""Light time in the barycentric frame, between a station and an orbit about any centre."""

import math
from dataclasses import dataclass
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.measurements.base import TIME_BIAS, HasStates, Rows
from fitting.measurements.delays import shapiro_length
from fitting.measurements.light_time import (
    SENSE,
    Carried,
    Kinematics,
    Legs,
    Orbiting,
    frozen,
    round_trip,
)
from fitting.measurements.link import Link
from fitting.measurements.tracking import StationRows
from jaxorb._tools.vectors import dot, norm, unit
from jaxorb.environment import ephemeris
from jaxorb.environment.time_scales import DAY, J2000, counting_scale, tdb_minus_tt

_NODES = np.arange(-3, 4) / 3  # days from a time tag. The polynomial through them is good to a millimetre.


class Polynomial(eqx.Module):
    """A participant of the ephemeris, or a clock, as a polynomial in the days from each row's time tag."""

    coefficients: Rows  # (n, power, component)

    @classmethod
    def through(cls, values: np.ndarray) -> Self:
        """From its `values` (n, node, component)."""
        middle = values[:, len(_NODES) // 2, None]
        coefficients = np.linalg.inv(np.vander(_NODES, increasing=True)) @ (values - middle)
        return cls(np.concatenate([middle, coefficients[:, 1:]], axis=1))

    def at(self, seconds: Array) -> Kinematics:
        value = rate = bend = jnp.zeros(())
        for term in jnp.moveaxis(self.coefficients, 0, -1)[::-1]:
            days = seconds / DAY
            value, rate, bend = value * days + term[:, None], rate * days + value, bend * days + 2 * rate
        return Kinematics(value, rate / DAY, bend / DAY**2)


class FarLink(Link):
    """Lengths hold the Sun's Shapiro delay, and two-way ones are as the station's clock times them.

    The other vectors of the `Legs` are those that the Earth sees, with aberration (Moyer 2000, section 8).
    """

    earth: Polynomial = eqx.field(kw_only=True)  # barycentric
    center: Polynomial = eqx.field(kw_only=True)
    clock: Polynomial = eqx.field(kw_only=True)  # TDB - TT at the geocentre, less its value at the tag
    sun: Polynomial = eqx.field(kw_only=True)
    gm: Rows = eqx.field(kw_only=True)  # of the centre
    sun_gm: Rows = eqx.field(kw_only=True)  # or zero, for no Shapiro delay
    #: At least the longest from the orbit to the station, in seconds.
    light_time: float = eqx.field(kw_only=True, static=True)

    def solve(self, trajectory: HasStates, times: Rows, offsets: Array) -> Legs:
        sites, bias, still = self.sites(offsets), offsets[None, :, TIME_BIAS], frozen(self)
        body, station = Carried(Orbiting(trajectory, times, self.gm), self.center), Carried(sites, self.earth)
        # A station's TDB differs from the geocentre's by up to 2 microseconds.
        ahead = frozen(dot(self.earth.at(bias).velocity, sites.at(bias).position)) / CMPS**2
        start = bias + jnp.where(self.tag_sign > 0, ahead[-1:], ahead[:1])
        legs = round_trip(body, station, start, self.tag_sign, still._shapiro)
        earth, site, clock = (own.at(legs.delay) for own in (self.earth, sites, self.clock))
        by_body, by_station = self._rates(legs)
        # TDB - TT at the station, and its rate.
        offset = clock.position[0] + dot(earth.velocity, site.position) / CMPS**2
        drift = (
            clock.velocity[0]
            + (dot(earth.velocity, site.velocity) + dot(earth.acceleration, site.position)) / CMPS**2
        )
        growth = (by_body + by_station) / (1 - SENSE * by_station)
        # The Lorentz transformation of a direction, to second order and up to its length.
        beta = SENSE * earth.velocity / CMPS
        return Legs(
            legs.length - CMPS * self.two_way * SENSE * offset,
            unit(legs.direction + beta * (1 + dot(beta, legs.direction) / 2)),
            site.position,
            site.velocity,
            legs.satellite - earth.position,
            legs.satellite_velocity - earth.velocity,
            legs.delay,
            CMPS * (growth - self.two_way * (SENSE + growth) * drift) / (1 + growth[0]),
        )

    def _shapiro(self, first: Array, second: Array, seconds: Array) -> Array:
        """The Sun's delay in s, between barycentric positions."""
        sun = self.sun.at(seconds).position
        return (
            shapiro_length(self.sun_gm, norm(first - sun) + norm(second - sun), norm(first - second)) / CMPS
        )

    def _rates(self, legs: Legs) -> tuple[Array, Array]:
        """Of the legs' light times, by the body's time and by the station's."""
        still, own = frozen((self, legs))
        middle = own.delay - SENSE * own.length / CMPS / 2
        delay = jax.linearize(lambda *ends: still._shapiro(*ends, middle), own.satellite, own.station)[1]
        return (
            dot(legs.direction, legs.satellite_velocity) / CMPS
            + delay(own.satellite_velocity, 0 * own.station),
            delay(0 * own.satellite, own.station_velocity)
            - dot(legs.direction, legs.station_velocity) / CMPS,
        )


@dataclass
class FarRows(StationRows):
    """The rows of an orbit about `center`."""

    center: str = "Sun"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.times = np.asarray(self.epochs.seconds_since(self.epoch, counting_scale(self.center)))

    def link(self) -> FarLink:
        near, count = super().link(), len(self.times)
        day, part = (column[:, None] for column in self.epochs.julian("TDB"))
        earth, center, sun = (
            ephemeris.at_julian_tdb(name, "Solar system barycenter", day, part + _NODES)
            for name in ("Earth", self.center, "Sun")
        )
        clock, middle = tdb_minus_tt((day - J2000 + part + _NODES) * DAY)[..., None], len(_NODES) // 2
        # About the Sun only the orbit can tell the distance. A power of two keeps the programs few.
        flight = np.linalg.norm(earth - center, axis=-1).max() / CMPS
        longest = DAY if self.center == "Sun" else 2.0 ** math.ceil(math.log2(1.1 * flight + 1))
        return FarLink(
            **vars(near),
            earth=Polynomial.through(earth),
            center=Polynomial.through(center),
            clock=Polynomial.through(clock - clock[:, middle, None]),
            sun=Polynomial.through(sun),
            gm=np.full(count, ephemeris.GM[self.center]),
            sun_gm=np.full(count, self.corrections.shapiro * ephemeris.GM["Sun"]),
            light_time=longest,
        )
