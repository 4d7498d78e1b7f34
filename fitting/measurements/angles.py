"""The direction from the station at reception to the satellite at emission, in radians."""

import jax.numpy as jnp
from jax import Array

from fitting.measurements.base import BIAS, AbstractMeasurement, HasStates, Rows
from fitting.measurements.link import Link
from fitting.measurements.troposphere import refraction
from jaxorb.vectors import dot, rotate


class AbstractAngles(AbstractMeasurement):
    """A longitude-like angle in [0, 2 pi) and a latitude-like one."""

    def residuals(self, trajectory: HasStates, offsets: Array) -> Array:
        """The first is wrapped and scaled by the cosine of the second angle, so both are arcs on the sky."""
        first, second = (self.observed - self.predict(trajectory, offsets)).T
        wrapped = first - 2 * jnp.pi * jnp.round(first / (2 * jnp.pi))
        return jnp.stack([wrapped * jnp.cos(self.observed[:, 1]), second], axis=1)


class AzimuthElevation(AbstractAngles):
    """Azimuth from north through east, about the normal to the ellipsoid."""

    times: Rows
    observed: Rows
    link: Link
    height: Rows
    refracted: Rows  # 1 or 0
    shift: Rows  # (n, 2): known biases

    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        legs = self.link.solve(trajectory, self.times, offsets)
        direction = self.link.turn(legs.direction[:, :1], -legs.delay[:1])[:, 0]
        east, north, up = rotate(jnp.moveaxis(self.link.axes, 0, -1), direction)
        azimuth, elevation = _angles(north, east, up)
        elevation += self.refracted * refraction(elevation, self.height)
        return _biased(azimuth, elevation, offsets[:, BIAS] + self.shift)


class RightAscensionDeclination(AbstractAngles):
    """On GCRF axes.

    Angles measured against catalogue stars have had the stars' annual aberration taken out, which a
    satellite that travels with the Earth does not share; the prediction is treated alike. Diurnal aberration
    and refraction are common to stars and satellite.
    """

    times: Rows
    observed: Rows
    link: Link
    aberration: Rows  # (n, 3): the Earth's barycentric velocity over c, or zero

    def predict(self, trajectory: HasStates, offsets: Array) -> Array:
        direction = self.link.solve(trajectory, self.times, offsets).direction[:, 0]
        beta = jnp.asarray(self.aberration).T
        # The Lorentz transformation of a direction, to second order and up to its length.
        direction = direction - beta * (1 - dot(beta, direction) / 2)
        return _biased(*_angles(*direction), offsets[:, BIAS])


def _angles(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x * x + y * y))


def _biased(first: Array, second: Array, biases: Array) -> Array:
    return jnp.stack([(first + biases[:, 0]) % (2 * jnp.pi), second + biases[:, 1]], axis=1)
