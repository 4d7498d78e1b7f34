"""Light time in the barycentric frame, between a station and an orbit about any centre."""

import math
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.measurements.base import TIME_BIAS, HasStates, Rows
from fitting.measurements.link import Legs, Link, frozen
from fitting.measurements.nearby import Nearby
from fitting.measurements.tracking import StationRows
from jaxorb._tools.vectors import cross, dot, norm, unit
from jaxorb.environment import ephemeris
from jaxorb.environment.time_scales import DAY, J2000, counting_scale, tdb_minus_tt

_NODES = np.arange(-3, 4) / 3  # days from a time tag. The polynomial through them is good to a millimetre.
_SCHWARZSCHILD = 2 * ephemeris.GM["Sun"] / CMPS**2
_ITERATIONS = 4  # each gains a factor of c / v


class Course(eqx.Module):
    """A vector as a polynomial in the days from each row's time tag."""

    coefficients: Rows  # (n, power, component)

    @classmethod
    def through(cls, values: np.ndarray) -> Self:
        """From its `values` (n, node, component)."""
        middle = values[:, len(_NODES) // 2, None]
        coefficients = np.linalg.inv(np.vander(_NODES, increasing=True)) @ (values - middle)
        return cls(np.concatenate([middle, coefficients[:, 1:]], axis=1))

    def __call__(self, seconds: Array) -> Array:
        """(component, leg, n) at `seconds` (leg, n)."""
        total = jnp.zeros(())
        for term in jnp.moveaxis(self.coefficients, 0, -1)[::-1]:
            total = total * (seconds / DAY) + term[:, None]
        return total

    def rate(self, seconds: Array) -> Array:
        return jax.jvp(self, (seconds,), (jnp.ones_like(seconds),))[1]


class FarLink(Link):
    """Lengths hold the Sun's Shapiro delay, and two-way ones are as the station's clock times them.

    The other vectors of the `Legs` are those that the Earth sees, with aberration (Moyer 2000, section 8).
    """

    earth: Course = eqx.field(kw_only=True)  # barycentric
    center: Course = eqx.field(kw_only=True)
    clock: Course = eqx.field(kw_only=True)  # TDB - TT at the geocentre, less its value at the tag
    sun: Rows = eqx.field(kw_only=True)  # (n, 3), barycentric
    gm: Rows = eqx.field(kw_only=True)  # of the centre
    shapiro_length: Rows = eqx.field(kw_only=True)  # 2 GM / c^2 of the Sun, or zero
    #: At least the longest from the orbit to the station, in seconds.
    light_time: float = eqx.field(kw_only=True, static=True)

    def solve(self, trajectory: HasStates, times: Rows, offsets: Array) -> Legs:
        """The trajectory is differentiated at one time, near that at which the signal meets it."""
        bias, site = offsets[None, :, TIME_BIAS], self.sites(offsets)

        def rough(_: Any, flight: Array) -> Array:
            bounce = bias + self.tag_sign * flight
            position = frozen(trajectory).state(jax.lax.stop_gradient(times + bounce[0])).T[:3, None]
            return jax.lax.stop_gradient(norm(position + self.center(bounce) - self.earth(bias)) / CMPS)

        first = jax.lax.fori_loop(0, 2, rough, jnp.zeros_like(bias))
        read = jax.lax.stop_gradient(times + (bias + self.tag_sign * first)[0])
        orbit = Nearby(read - times, trajectory.state(read), self.gm)
        legs, rates = jax.jvp(
            lambda late: self._legs(orbit, site, late, first), (bias,), (jnp.ones_like(bias),)
        )
        return legs._replace(rate=rates.length / rates.delay[0])

    def _legs(self, orbit: Nearby, site: Array, bias: Array, first: Array) -> Legs:
        """The times of `orbit` count from the tags."""
        sense, sun = jnp.array([[1.0], [-1.0]]), self.sun.T[:, None]
        # A station's TDB differs from the geocentre's by up to 2 microseconds.
        tagged = self.turn(site, bias)
        tagged = jnp.where(self.tag_sign > 0, tagged[:, -1:], tagged[:, :1])
        start = bias + dot(self.earth.rate(bias), tagged) / CMPS**2

        def times_of(flight: Array) -> tuple[Array, Array]:
            bounce = start + self.tag_sign * jnp.where(self.tag_sign > 0, flight[1:], flight[:1])
            return bounce, bounce + sense * flight

        def improved(_: Any, flight: Array) -> Array:
            bounce, delay = times_of(flight)
            body = orbit.state(bounce[0]).T[:3, None] + self.center(bounce)
            station = self.earth(delay) + self.turn(site, delay)
            length, radii = norm(body - station), norm(body - sun) + norm(station - sun)
            # IERS Conventions (2010), eq. 11.17.
            return (
                length + self.shapiro_length * jnp.log((radii + length) / jnp.maximum(radii - length, 1.0))
            ) / CMPS

        flight = jax.lax.fori_loop(0, _ITERATIONS, improved, jnp.concatenate([first, first]))
        bounce, delay = times_of(flight)
        state, station, earth_velocity = (
            orbit.state(bounce[0]).T[:, None],
            self.turn(site, delay),
            self.earth.rate(delay),
        )
        satellite = state[:3] + self.center(bounce) - self.earth(delay)
        clock = self.clock(delay)[0] + dot(earth_velocity, station) / CMPS**2
        # The Lorentz transformation of a direction, to second order and up to its length.
        direction, beta = unit(satellite - station), sense * earth_velocity / CMPS
        return Legs(
            CMPS * (flight - self.two_way * sense * clock),
            unit(direction + beta * (1 + dot(beta, direction) / 2)),
            station,
            cross(jnp.asarray(self.spin).T[:, None], station),
            satellite,
            state[3:] + self.center.rate(bounce) - earth_velocity,
            delay,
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
            earth=Course.through(earth),
            center=Course.through(center),
            clock=Course.through(clock - clock[:, middle, None]),
            sun=sun[:, middle],
            gm=np.full(count, ephemeris.GM[self.center]),
            shapiro_length=np.full(count, self.corrections.shapiro * _SCHWARZSCHILD),
            light_time=longest,
        )
