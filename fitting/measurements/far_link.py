"""Light time in the barycentric frame, between a station and an orbit about any centre."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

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
_ITERATIONS = 5  # each gains a factor of c / v
_SENSE = np.array(
    [[1.0], [-1.0]]
)  # the station is met after the body on the downlink, and before on the uplink


class Course(eqx.Module):
    """A vector as a polynomial in the days from each row's time tag."""

    coefficients: Rows  # (n, power, component)

    @classmethod
    def through(cls, values: np.ndarray) -> Self:
        """From its `values` (n, node, component)."""
        middle = values[:, len(_NODES) // 2, None]
        coefficients = np.linalg.inv(np.vander(_NODES, increasing=True)) @ (values - middle)
        return cls(np.concatenate([middle, coefficients[:, 1:]], axis=1))

    def __call__(self, seconds: Array) -> tuple[Array, Array, Array]:
        """Its value and its two derivatives (component, leg, n) at `seconds` (leg, n)."""
        value = rate = bend = jnp.zeros(())
        for term in jnp.moveaxis(self.coefficients, 0, -1)[::-1]:
            days = seconds / DAY
            value, rate, bend = value * days + term[:, None], rate * days + value, bend * days + 2 * rate
        return value, rate / DAY, bend / DAY**2


class _Ends(NamedTuple):
    """Of both legs. Vectors are (3, leg, n), and times count from the tags."""

    flight: Array
    bounce: Array  # when the signal meets the body
    delay: Array  # when it meets the station
    body: Array  # barycentric
    body_velocity: Array
    body_pull: Array
    earth: Array
    earth_velocity: Array
    earth_pull: Array
    station: Array  # geocentric
    clock: Array  # TDB - TT at the geocentre
    clock_rate: Array

    @property
    def path(self) -> Array:
        return self.body - self.earth - self.station


class FarLink(Link):
    """Lengths hold the Sun's Shapiro delay, and two-way ones are as the station's clock times them.

    The other vectors of the `Legs` are those that the Earth sees, with aberration (Moyer 2000, section 8).
    """

    earth: Course = eqx.field(kw_only=True)  # barycentric
    center: Course = eqx.field(kw_only=True)
    clock: Course = eqx.field(kw_only=True)  # TDB - TT at the geocentre, less its value at the tag
    sun: Course = eqx.field(kw_only=True)
    gm: Rows = eqx.field(kw_only=True)  # of the centre
    shapiro_length: Rows = eqx.field(kw_only=True)  # 2 GM / c^2 of the Sun, or zero
    #: At least the longest from the orbit to the station, in seconds.
    light_time: float = eqx.field(kw_only=True, static=True)

    def solve(self, trajectory: HasStates, times: Rows, offsets: Array) -> Legs:
        """The trajectory is differentiated at one time, near that at which the signal meets it."""
        bias, fixed = jax.lax.stop_gradient(offsets[None, :, TIME_BIAS]), frozen(trajectory)
        earth = self.earth(bias)[0]

        def rough(_: Any, bounce: Array) -> Array:
            position = fixed.state(times + bounce[0]).T[:3, None] + self.center(bounce)[0]
            return bias + self.tag_sign * norm(position - earth) / CMPS

        read = jax.lax.stop_gradient(times + jax.lax.fori_loop(0, 2, rough, bias)[0])
        return self.legs(Nearby(read - times, trajectory.state(read), self.gm), offsets)

    def legs(self, orbit: Nearby, offsets: Array) -> Legs:
        """The times of `orbit` count from the tags.

        The iterations carry no derivative, which would be slow to compile. Their linearisation does.
        """
        bias, site = offsets[None, :, TIME_BIAS], self.sites(offsets)
        ends, shapiro = frozen(self)._solved(*frozen((orbit, site, bias)))
        # These are all zero, but their derivatives are not.
        moved, shifted, late = (
            value - frozen(value)
            for value in (orbit.state(ends.bounce[0]).T[:, None], self.turn(site, ends.delay), bias)
        )
        direction, by_body, by_station = self._rates(ends, shapiro)
        both = by_body + by_station
        longer = dot(direction, moved[:3] - shifted) / CMPS + both * late
        later = self.tag_sign * self._tagged(longer / (1 - self.tag_sign * by_body))
        change = (longer + both * later) / (1 - _SENSE * by_station)
        at_body, at_station = late + later, late + later + _SENSE * change
        return self._finished(
            ends._replace(
                flight=ends.flight + change,
                delay=ends.delay + at_station,
                body=ends.body + moved[:3] + at_body * ends.body_velocity,
                body_velocity=ends.body_velocity + moved[3:] + at_body * ends.body_pull,
                earth=ends.earth + at_station * ends.earth_velocity,
                earth_velocity=ends.earth_velocity + at_station * ends.earth_pull,
                station=ends.station + shifted + at_station * self._carried(ends.station),
            ),
            shapiro,
        )

    def _tagged(self, by_leg: Array) -> Array:
        """That of the leg whose station gives the time tag."""
        return jnp.where(self.tag_sign > 0, by_leg[..., -1:, :], by_leg[..., :1, :])

    def _rates(self, ends: _Ends, shapiro: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """The legs' direction, and the rates of their light times by the body's time and the station's."""
        direction, station = unit(ends.path), ends.earth_velocity + self._carried(ends.station)
        return (
            direction,
            shapiro[0] + dot(direction, ends.body_velocity) / CMPS,
            shapiro[1] - dot(direction, station) / CMPS,
        )

    def _solved(self, orbit: Nearby, site: Array, bias: Array) -> tuple[_Ends, tuple[Array, Array]]:
        """With the parts that the Shapiro delay has in the `_rates`."""
        # A station's TDB differs from the geocentre's by up to 2 microseconds.
        start = bias + dot(self.earth(bias)[1], self._tagged(self.turn(site, bias))) / CMPS**2

        def improved(flight: Array, _: Any) -> tuple[Array, Any]:
            bounce = start + self.tag_sign * self._tagged(flight)
            delay, state = bounce + _SENSE * flight, orbit.state(bounce[0]).T[:, None]
            (center, velocity, pull), (clock, drift, _) = self.center(bounce), self.clock(delay)
            body = state[:3] + center, state[3:] + velocity, pull - self.gm * state[:3] / norm(state[:3]) ** 3
            ends = _Ends(
                flight, bounce, delay, *body, *self.earth(delay), self.turn(site, delay), clock[0], drift[0]
            )
            sun, at_body, at_station = self._shapiro(ends)
            flight = norm(ends.path) / CMPS + sun
            rates = (
                dot(at_body, ends.body_velocity),
                dot(at_station, ends.earth_velocity + self._carried(ends.station)),
            )
            return flight, (ends._replace(flight=flight), rates)

        steps = jax.lax.scan(improved, jnp.zeros((2, bias.shape[1])), length=_ITERATIONS)[1]
        return jax.tree.map(lambda values: values[-1], steps)

    def _shapiro(self, ends: _Ends) -> tuple[Array, Array, Array]:
        """The Sun's delay in s, and its gradients in s/m at the body and at the station."""
        sun = self.sun((ends.bounce + ends.delay) / 2)[0]
        body, station = (end - sun for end in (ends.body, ends.earth + ends.station))
        length, first, second = norm(body - station), norm(body), norm(station)
        # IERS Conventions (2010), eq. 11.17; kept finite for a path through the Sun's centre.
        outer, inner = first + second + length, jnp.maximum(first + second - length, 1.0)
        along, outward = (body - station) / length * (1 / outer + 1 / inner), 1 / outer - 1 / inner
        parts = jnp.log(outer / inner), outward * body / first + along, outward * station / second - along
        return tuple(self.shapiro_length / CMPS * part for part in parts)  # type: ignore[return-value]

    def _carried(self, station: Array) -> Array:
        return cross(jnp.asarray(self.spin).T[:, None], station)

    def _finished(self, ends: _Ends, shapiro: tuple[Array, Array]) -> Legs:
        direction, by_body, by_station = self._rates(ends, shapiro)
        station, velocity, satellite = ends.station, self._carried(ends.station), ends.body - ends.earth
        # TDB - TT at the station, and its rate.
        clock = ends.clock + dot(ends.earth_velocity, station) / CMPS**2
        drift = (
            ends.clock_rate + (dot(ends.earth_velocity, velocity) + dot(ends.earth_pull, station)) / CMPS**2
        )
        growth = (by_body + by_station) / (1 - _SENSE * by_station)
        # The Lorentz transformation of a direction, to second order and up to its length.
        beta = _SENSE * ends.earth_velocity / CMPS
        return Legs(
            CMPS * (ends.flight - self.two_way * _SENSE * clock),
            unit(direction + beta * (1 + dot(beta, direction) / 2)),
            station,
            velocity,
            satellite,
            ends.body_velocity - ends.earth_velocity,
            ends.delay,
            CMPS * (growth - self.two_way * (_SENSE + growth) * drift) / (1 + growth[0]),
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
            sun=Course.through(sun),
            gm=np.full(count, ephemeris.GM[self.center]),
            shapiro_length=np.full(count, self.corrections.shapiro * _SCHWARZSCHILD),
            light_time=longest,
        )
