"""What an atmosphere is, and the two exponential ones."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxorb._tools.module import Module
from jaxorb._tools.vectors import Numbers, as_float, cross, dot, norm, rotate, spread, unit
from jaxorb.parameters import numbers_in

# WGS84
EQUATORIAL_RADIUS = 6378137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
POLAR_RADIUS = EQUATORIAL_RADIUS * (1 - ECCENTRICITY_SQUARED) ** 0.5
EARTH_SPIN = 7.292115e-5

# 70 km over the equator and 91 km over the poles: no orbit survives a pass that low.
REENTRY_RADIUS = EQUATORIAL_RADIUS + 70e3
# Trial orbits of a solver or a fit can pass through the planet, where an exponential would overflow.
_MOST_SCALE_HEIGHTS = 60.0


class AbstractAtmosphere(Module):
    """Air round the central body. Times have shape () or (n,), and vectors (3,) or (3, n)."""

    @abc.abstractmethod
    def air(self, t: Array, position: Array) -> tuple[Array, Array]:
        """The density in kg/m^3 and the air's inertial velocity in m/s."""

    def approximation(self, t: Array) -> "AbstractAtmosphere | None":
        """A cheap approximation near time `t`, for the solver's Picard iterations."""
        return None

    def lowest_radius(self) -> Array | float:
        """The distance from the centre at which a satellite has re-entered."""
        return 0.0


class ExponentialAtmosphere(AbstractAtmosphere):
    """Spherical layers that turn with the vector `spin` (rad/s), for any planet.

    The density is `density` at `reference_radius` from the centre, and falls by e every `scale_height`.
    """

    density: Numbers = eqx.field(converter=numbers_in("kg/m^3"))
    reference_radius: Numbers = eqx.field(converter=numbers_in("m"))
    scale_height: Numbers = eqx.field(converter=numbers_in("m"))
    spin: Numbers = eqx.field(converter=as_float, default=(0.0, 0.0, EARTH_SPIN))
    reentry_radius: Numbers = eqx.field(converter=numbers_in("m"), default=0.0)

    def air(self, t: Array, position: Array) -> tuple[Array, Array]:
        density = _exponential(self.density, (self.reference_radius - norm(position)) / self.scale_height)
        return density, cross(spread(self.spin, position), position)

    def approximation(self, t: Array) -> "ExponentialAtmosphere":
        return self

    def lowest_radius(self) -> Array:
        return self.reentry_radius


class GeodeticExponentialAtmosphere(AbstractAtmosphere):
    """`density` at the WGS84 height `reference_height`, falling by e every `scale_height`.

    The air is at rest in the ITRF, and `rotation(t)` is the matrix from the GCRF to that frame.
    """

    density: Numbers = eqx.field(converter=numbers_in("kg/m^3"))
    reference_height: Numbers = eqx.field(converter=numbers_in("m"))
    scale_height: Numbers = eqx.field(converter=numbers_in("m"))
    rotation: Callable[[Array], Array]

    def air(self, t: Array, position: Array) -> tuple[Array, Array]:
        matrix = self.rotation(t)
        height, _ = height_and_normal(rotate(matrix, position))
        density = _exponential(self.density, (self.reference_height - height) / self.scale_height)
        return density, EARTH_SPIN * cross(matrix[2], position)

    def approximation(self, t: Array) -> ExponentialAtmosphere:
        return spherical_approximation(
            self.density, self.reference_height, self.scale_height, self.rotation(t)[2]
        )

    def lowest_radius(self) -> float:
        return REENTRY_RADIUS


def spherical_approximation(
    density: Array, height: Array, scale_height: Array, pole: Array
) -> ExponentialAtmosphere:
    """Spherical layers with `density` at `height` over the poles, so that they are nowhere much too dense."""
    return ExponentialAtmosphere(density, POLAR_RADIUS + height, scale_height, EARTH_SPIN * pole)


def _exponential(density: Array, depth: Array) -> Array:
    return density * jnp.exp(jnp.minimum(depth, _MOST_SCALE_HEIGHTS))


def height_and_normal(itrf: Array) -> tuple[Array, Array]:
    """The WGS84 height, to 0.2 mm, and the ellipsoid's normal, to 1e-5 rad. Smooth over the poles."""
    # The normal lies along (x, y, z / (1 - e^2 N / (N + h))), and N / (N + h) is nearly a / r. The
    # height is stationary in the normal's direction, so it feels only the square of that error.
    stretch = 1 / (1 - ECCENTRICITY_SQUARED * EQUATORIAL_RADIUS / norm(itrf))
    up = unit(jnp.stack([itrf[0], itrf[1], itrf[2] * stretch]))
    return dot(itrf, up) - EQUATORIAL_RADIUS * jnp.sqrt(1 - ECCENTRICITY_SQUARED * up[2] ** 2), up
