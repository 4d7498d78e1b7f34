"""The light time between any two participants, in whatever inertial frame they share.

Vectors are (3, leg, n): component, leg, row. Times are (leg, n), in seconds from each row's time tag.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.measurements.base import HasStates, Rows
from jaxorb._tools.vectors import dot, norm

#: The station is met after the body on the downlink, and before it on the uplink.
SENSE = np.array([[1.0], [-1.0]])
#: The seconds that a signal takes beyond its path, from the path's two ends and its middle time.
Delay = Callable[[Array, Array, Array], Array]


class Kinematics(NamedTuple):
    position: Any
    velocity: Any
    acceleration: Any

    def at(self, seconds: Array) -> "Kinematics":
        """So much later."""
        velocity = self.velocity + seconds * self.acceleration
        return Kinematics(
            self.position + seconds * (self.velocity + velocity) / 2, velocity, self.acceleration
        )


class Participant(Protocol):
    """A pytree for one end of a signal's path: an orbit, a site on the ground, or a body of an ephemeris."""

    def at(self, seconds: Array) -> Kinematics:
        """At so many `seconds` from each row's time tag."""


class Orbiting(eqx.Module):
    """Its acceleration, which only bridges microseconds, is that of a point mass."""

    trajectory: HasStates
    tags: Rows
    gm: Any

    def at(self, seconds: Array) -> Kinematics:
        read = self.tags + seconds[0]
        position, velocity = jnp.split(jnp.asarray(self.trajectory.state(read)).T[:, None], 2)
        # Years from the epoch, the sum has lost nanoseconds.
        return Kinematics(position, velocity, -self.gm * position / norm(position) ** 3).at(
            seconds - (read - self.tags)
        )


class Carried(eqx.Module):
    """A participant whose `own` motion is about a moving `origin`."""

    own: Participant
    origin: Participant

    def at(self, seconds: Array) -> Kinematics:
        return jax.tree.map(jnp.add, self.own.at(seconds), self.origin.at(seconds))


class Legs(NamedTuple):
    """The downlink and the uplink."""

    length: Array
    direction: Array  # from the station to the satellite
    station: Array
    station_velocity: Array
    satellite: Array  # (3, 1, n)
    satellite_velocity: Array  # (3, 1, n)
    delay: Array  # when each leg meets the station
    rate: Array | None = None  # of `length` by the time of reception, beyond the Earth's orbits


def frozen(tree: Any) -> Any:
    """The same, but no derivative passes through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def light_time(
    participant: Participant, other: Array, start: Array, sense: Any, delay: Delay | None = None
) -> tuple[Array, Kinematics]:
    """The flight of a signal that is at `other` at the time `start`, and the `participant` when they meet.

    That is later if `sense` is 1, and earlier if it is -1. Newton's method solves c flight = distance. Only
    its last step carries derivatives, which are then those of the root.
    """

    def improved(
        participant: Participant, other: Array, start: Array, flight: Array
    ) -> tuple[Array, Kinematics]:
        time = start + sense * flight
        there = participant.at(time)
        extra = frozen(delay(there.position, other, (start + time) / 2)) if delay else 0.0
        distance = norm(path := there.position - other)
        change = (distance / CMPS + extra - flight) / (
            1 - sense * dot(path, there.velocity) / (distance * CMPS)
        )
        return flight + change, there.at(sense * change)

    still, fixed, since = frozen((participant, other, start))
    flight = jnp.zeros(jnp.broadcast_shapes(start.shape, np.shape(sense)))
    # Signals that the Sun delays take minutes, over which an orbit is far from straight.
    flight = jax.lax.fori_loop(
        0,
        2 if delay else 1,
        lambda _, flight: improved(still, fixed, since, flight)[0],
        flight,
        unroll=not delay,
    )
    return improved(participant, other, start, frozen(flight))


def round_trip(
    body: Participant, station: Participant, start: Array, tag_sign: Rows, delay: Delay | None = None
) -> Legs:
    """Both legs. The body is met a light time after `start` (`tag_sign` 1), at it (0) or before it (-1)."""
    ends = station.at(start).position
    flight, met = light_time(body, jnp.where(tag_sign > 0, ends[:, -1:], ends[:, :1]), start, tag_sign, delay)
    bounce = start + tag_sign * flight
    flights, site = light_time(station, met.position, bounce, SENSE, delay)
    path = met.position - site.position
    return Legs(CMPS * flights, path / norm(path), *site[:2], *met[:2], bounce + SENSE * flights)
