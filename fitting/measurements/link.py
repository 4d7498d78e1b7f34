"""The path of a signal between a station and a satellite, with light time solved in GCRF."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from erfa import CMPS
from jax import Array

from fitting.measurements.base import DISPLACEMENT, TIME_BIAS, HasStates, Rows
from jaxorb._tools.vectors import cross, dot, norm, rotate
from jaxorb.environment.ephemeris import GM


class Legs(NamedTuple):
    """The downlink and the uplink. Vectors are (3, 2, n): component, leg, row."""

    length: Array  # (2, n)
    direction: Array  # from the station to the satellite
    station: Array
    station_velocity: Array
    satellite: Array  # (3, 1, n)
    satellite_velocity: Array  # (3, 1, n)
    delay: Array  # (2, n): seconds from the time tag to when the leg meets the station
    rate: Array | None = None  # (2, n): of `length` by the time of reception, beyond the Earth's orbits


class Transmitter(eqx.Module):
    """The uplink's station at each row's time tag, in GCRF, where some rows are three-way."""

    position: Rows  # (n, 3)
    up: Rows  # (n, 3)
    receives: Rows  # 1 where it is also the downlink's station, and so shares its displacement


class Link(eqx.Module):
    """A station at each row's time tag, in GCRF, and how the signal travels."""

    position: Rows  # (n, 3)
    spin: Rows  # (n, 3): the Earth's angular velocity
    from_itrf: Rows  # (n, 3, 3)
    axes: Rows  # (n, 3, 3): rows east, north, up
    tag_sign: Rows  # the satellite is met a light time after the tag (1), at it (0) or before it (-1)
    two_way: Rows  # 1 or 0
    transmitter: Transmitter | None = None

    def turn(self, vector: Array, seconds: Array) -> Array:
        """`vector` (3, legs, n) carried round by the Earth for `seconds` (legs, n)."""
        spin = jnp.asarray(self.spin).T[:, None]
        rate = norm(spin)
        sideways = cross(spin / rate, vector)
        inward = cross(spin / rate, sideways)
        return vector + jnp.sin(rate * seconds) * sideways + 2 * jnp.sin(rate * seconds / 2) ** 2 * inward

    def mean(self, by_leg: Array) -> Array:
        """The mean of both legs for a two-way row, the downlink otherwise."""
        return by_leg[0] + self.two_way / 2 * (by_leg[1] - by_leg[0])

    def zenith(self, legs: Legs) -> Array:
        """The station's vertical when each leg meets it."""
        up = jnp.asarray(self.axes)[:, 2].T[:, None]
        if self.transmitter is not None:
            up = jnp.concatenate([up, self.transmitter.up.T[:, None]], axis=1)
        return self.turn(up, legs.delay)

    def rate(self, legs: Legs) -> Array:
        """Of each leg's length. Near the Earth it is the relative velocity along the line of sight."""
        relative = legs.satellite_velocity - legs.station_velocity
        return dot(legs.direction, relative) if legs.rate is None else legs.rate

    def sites(self, offsets: Array) -> Array:
        """The displaced station (3, 1, n) at the time tags, with any transmitter as a second leg."""
        displacement = rotate(jnp.moveaxis(self.from_itrf, 0, -1), offsets[:, DISPLACEMENT].T)
        site = (displacement + self.position.T)[:, None]
        if self.transmitter is None:
            return site
        sender = self.transmitter.receives * displacement + self.transmitter.position.T
        return jnp.concatenate([site, sender[:, None]], axis=1)

    def solve(self, trajectory: HasStates, times: Rows, offsets: Array) -> Legs:
        """Both legs of each row. The trajectory must cover each tag and the instant a light time from it."""
        bias, site = offsets[None, :, TIME_BIAS], self.sites(offsets)
        tagged = at_tag = self.turn(site, bias)
        if self.transmitter is not None:
            tagged = jnp.where(self.tag_sign > 0, at_tag[:, 1:], at_tag[:, :1])
        satellite, velocity, bounce = self._meet(trajectory, bias + times, tagged)

        sense = jnp.array([[1.0], [-1.0]])
        rough = jax.lax.stop_gradient(norm(satellite - at_tag)) / CMPS
        station = self.turn(site, bias + bounce + sense * rough)
        spin = jnp.asarray(self.spin).T[:, None]
        drift = sense * cross(spin, station)
        flight = _flight_time(station - rough * drift - satellite, drift)
        station = station + (flight - rough) * drift
        length = CMPS * flight
        direction = (satellite - station) / length
        delay = bias + bounce + sense * flight
        return Legs(length, direction, station, cross(spin, station), satellite, velocity, delay)

    def _meet(self, trajectory: HasStates, tags: Array, station: Array) -> tuple[Array, Array, Array]:
        """The satellite's position and velocity when the signal meets it, and that time less the tag.

        A first estimate carries no derivative. The trajectory is differentiated at that one time, and a
        local expansion, over well under a microsecond near the Earth, supplies the light time's own share.
        """
        position, velocity = _state(frozen(trajectory), jax.lax.stop_gradient(tags))
        first = jax.lax.stop_gradient(
            self.tag_sign * _flight_time(position - station, velocity * self.tag_sign)
        )
        position, velocity = _state(trajectory, tags + first)
        bounce = _flight_time(position - first * velocity - station, velocity * self.tag_sign) * self.tag_sign
        step = bounce - first
        pull = -GM["Earth"] * position / norm(position) ** 3
        return position + step * (velocity + step / 2 * pull), velocity + step * pull, bounce


def frozen(tree: Any) -> Any:
    """The same, but no derivative passes through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def _state(trajectory: HasStates, times: Array) -> tuple[Array, Array]:
    state = jnp.asarray(trajectory.state(times[0])).T[:, None]
    return state[:3], state[3:]


def _flight_time(separation: Array, velocity: Array) -> Array:
    """The positive root of |separation + velocity t| = c t."""
    along, slack = dot(separation, velocity), CMPS**2 - dot(velocity, velocity)
    return (along + jnp.sqrt(along**2 + slack * dot(separation, separation))) / slack
