"""The path of a signal between a station and a satellite, in the GCRF."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fitting.measurements.base import DISPLACEMENT, TIME_BIAS, HasStates, Rows
from fitting.measurements.light_time import Kinematics, Legs, Orbiting, round_trip
from jaxorb._tools.vectors import cross, dot, norm, rotate
from jaxorb.environment.ephemeris import GM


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

    def sites(self, offsets: Array) -> "Sites":
        """The displaced station, with any transmitter as a second leg."""
        displacement = rotate(jnp.moveaxis(self.from_itrf, 0, -1), offsets[:, DISPLACEMENT].T)
        site = (displacement + self.position.T)[:, None]
        if self.transmitter is not None:
            sender = self.transmitter.receives * displacement + self.transmitter.position.T
            site = jnp.concatenate([site, sender[:, None]], axis=1)
        return Sites(self, site)

    def solve(self, trajectory: HasStates, times: Rows, offsets: Array) -> Legs:
        """Both legs of each row. The trajectory must cover each tag and the instant a light time from it."""
        body = Orbiting(trajectory, times, GM["Earth"])
        return round_trip(body, self.sites(offsets), offsets[None, :, TIME_BIAS], self.tag_sign)


class Sites(eqx.Module):
    """Participants that the Earth carries round, from where they are at the time tags."""

    link: Link
    positions: Array

    def at(self, seconds: Array) -> Kinematics:
        spin, position = jnp.asarray(self.link.spin).T[:, None], self.link.turn(self.positions, seconds)
        return Kinematics(position, velocity := cross(spin, position), cross(spin, velocity))
