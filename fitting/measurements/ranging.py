"""Range, range rate and received frequency."""

import jax
import jax.numpy as jnp
from erfa import CMPS
from jax import Array

from fitting.measurements.base import AbstractMeasurement, HasStates, Rows
from fitting.measurements.link import Legs, Link
from fitting.measurements.troposphere import Troposphere
from jaxorb.vectors import cross, dot, norm


class Range(AbstractMeasurement):
    """In m; half the path for a two-way row."""

    times: Rows
    observed: Rows
    link: Link
    troposphere: Troposphere
    shapiro_length: Rows  # 2 GM / c^2, or zero
    shift: Rows  # known biases and delays, less the centre-of-mass offset

    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        legs = self.link.solve(trajectory, self.times, offsets)
        air = self.troposphere.delay(dot(_zenith(self.link, legs), legs.direction))
        # IERS Conventions (2010), eq. 11.17; kept finite for a path through the Earth's centre.
        radii = norm(legs.station) + norm(legs.satellite)
        shapiro = self.shapiro_length * jnp.log((radii + legs.length) / jnp.maximum(radii - legs.length, 1.0))
        return (self.link.mean(legs.length + air + shapiro) + self.shift + offsets[:, 0])[:, None]


class RangeRate(AbstractMeasurement):
    """In m/s: the relative velocity along the line of sight, the mean of both legs for a two-way row."""

    times: Rows
    observed: Rows
    link: Link
    troposphere: Troposphere

    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        legs = self.link.solve(trajectory, self.times, offsets)
        rate = dot(legs.direction, legs.satellite_velocity - legs.station_velocity)
        return (self.link.mean(rate + _air_rate(self.troposphere, self.link, legs)) + offsets[:, 0])[:, None]


class Frequency(AbstractMeasurement):
    """The instantaneous received frequency in Hz. Its bias is the offset of the downlink carrier.

    The relativistic rate of a satellite's own oscillator (under 1e-9 near the Earth) is left to that offset.
    """

    times: Rows
    observed: Rows
    link: Link
    troposphere: Troposphere
    carrier: Rows  # what would be received without Doppler shift

    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        legs = self.link.solve(trajectory, self.times, offsets)
        satellite = dot(legs.direction, legs.satellite_velocity) + _air_rate(
            self.troposphere, self.link, legs
        )
        station = dot(legs.direction, legs.station_velocity)
        down = (CMPS + station[0]) / (CMPS + satellite[0])
        up = 1 - self.link.two_way * (satellite[1] - station[1]) / (CMPS - station[1])
        return ((self.carrier + offsets[:, 0]) * down * up)[:, None]


def _zenith(link: Link, legs: Legs) -> Array:
    return link.turn(jnp.asarray(link.axes)[:, 2].T[:, None], legs.delay)


def _air_rate(troposphere: Troposphere, link: Link, legs: Legs) -> Array:
    """The rate of change of the tropospheric delay on each leg, in m/s."""
    up, relative = _zenith(link, legs), legs.satellite_velocity - legs.station_velocity
    sine = dot(up, legs.direction)
    sine_rate = (dot(up, relative) - sine * dot(legs.direction, relative)) / legs.length
    sine_rate += dot(cross(jnp.asarray(link.spin).T[:, None], up), legs.direction)
    return jax.jvp(troposphere.delay, (sine,), (sine_rate,))[1]
