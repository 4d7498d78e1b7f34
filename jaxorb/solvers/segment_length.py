"""How long a segment may be: what the conic suggests, and what the forces allow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import Numbers, cross, dot, norm
from jaxorb.forces.base import AbstractForce
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.picard import Budget

#: The limits on the factor between one segment's length and the next's.
SHRINK, GROW = 0.4, 1.6
# The distances, over that of the periapsis, at which the forces' waves are counted.
_DISTANCES = np.array([1.0, 1.05, 1.15, 1.4, 2.0, 4.0])
# Waves are sorted by size into these steps, from the faintest that could matter.
_SIZES = 2.0 ** np.arange(32)
# The body turns under the orbit at about this share of a grazing orbit's rate, as the Earth does.
_SPIN = 0.06
_AIRY_PEAK = 1.019
# The error that all waves make together, over that of one. These and the next were tuned on EGM2008;
# benchmarks/tolerance.py measures them on other orbits.
_INSIDE, _AT_END = 10.0, 0.6
# The rates of the elements have waves of their own, more by the eccentricity, which count at a low degree.
_OWN_WAVES, _ECCENTRIC_WAVES = 3, 25


class Limits(NamedTuple):
    """What the forces allow a segment."""

    seconds: Array
    angles: Array  #: radians of the orbit, at each of `_DISTANCES`
    periapsis: Array

    @staticmethod
    def strictest(limits: Sequence["Limits"]) -> "Limits":
        """On the host. All are for one periapsis."""
        none = np.inf, np.full(_DISTANCES.size, np.inf), 1e30
        return Limits._make(np.min(own, axis=0) for own in zip(none, *limits, strict=True))


class Conic(NamedTuple):
    periapsis: Array  #: or the lowest radius, if that is higher
    momentum: Array
    eccentricity: Array
    period: Array  #: infinite on an open orbit


def conic_of(gm: Array, lowest_radius: Array, state: Array) -> Conic:
    momentum = norm(cross(state[:3], state[3:]))
    p, inverse_axis = momentum**2 / gm, 2 / norm(state[:3]) - dot(state[3:], state[3:]) / gm
    e = jnp.sqrt(jnp.abs(1 - p * inverse_axis))
    period = 2 * np.pi / jnp.sqrt(gm * jnp.maximum(inverse_axis, 0) ** 3)
    return Conic(jnp.maximum(p / (1 + e), lowest_radius), momentum, e, period)


def lengths(
    dynamics: Dynamics, limits: Limits, nodes: int, state: Array, direction: Array
) -> tuple[Array, Array]:
    """The length that the conic suggests for a segment from this state, and the most that the forces allow.

    Two-body motion is singular at complex times beside each periapsis. A series converges at the rate
    of the largest ellipse that has the segment's ends as foci and no singularity inside (Trefethen
    2013, theorem 8.2), so the segment is chosen to make that rate always the same.
    """
    gm, position, velocity = dynamics.gm, state[:3], state[3:] * direction
    radius, radial = norm(position), dot(position, velocity)
    binding = 2 - radius * dot(velocity, velocity) / gm
    closed = binding > 0
    inverse_axis = jnp.maximum(jnp.abs(binding), 1e-4) / radius
    mean_motion = jnp.sqrt(gm * inverse_axis**3)
    e_cos = 1 + jnp.where(closed, -1, 1) * radius * inverse_axis
    e_sin = radial * jnp.sqrt(inverse_axis / gm)
    e = jnp.sqrt(jnp.maximum(e_cos**2 + jnp.where(closed, 1, -1) * e_sin**2, 1e-6))
    mean_anomaly = jnp.where(closed, jnp.arctan2(e_sin, e_cos) - e_sin, e_sin - jnp.arcsinh(e_sin / e))
    root = jnp.sqrt(jnp.abs(1 - e**2))
    depth = jnp.abs(jnp.where(e < 1, jnp.log((1 + root) / e), jnp.arctan(root)) - root)
    periapses = -mean_anomaly + jnp.where(closed, 2 * np.pi, 0) * np.arange(2)
    reach = np.cosh(22 / nodes)
    natural = jnp.min(2 * (reach * jnp.hypot(periapses, depth) - periapses)) / (reach**2 - 1) / mean_motion
    natural = jnp.minimum(natural, jnp.where(closed, 2.001 * 2 * np.pi / mean_motion, jnp.inf))

    # The spin quickens the waves most on a retrograde orbit.
    momentum, surface = cross(position, velocity), jnp.maximum(dynamics.lowest_radius, limits.periapsis / 3)
    turning = (
        _SPIN * jnp.sqrt(gm / surface**3) * (1 - direction * momentum[2] / (norm(momentum) + 1e-100)) / 2
    )
    angle = jnp.max(jnp.where(_DISTANCES * limits.periapsis <= radius, limits.angles, limits.angles[0]))
    here = angle / (norm(momentum) / radius**2 + turning)
    lowest = limits.angles[0] / (norm(momentum) / limits.periapsis**2 + turning)
    to_periapsis = jnp.min(jnp.where(periapses > 0, periapses, jnp.inf)) / mean_motion
    ceiling = jnp.minimum(jnp.minimum(here, jnp.maximum(lowest, 0.7 * to_periapsis)), limits.seconds)
    return natural, ceiling


def lengthening(error: Array, nodes: int) -> Array:
    """The factor for the length of a segment that made this error, over what is allowed."""
    factor = jnp.clip((0.1 / error) ** (2.0 / nodes), SHRINK, GROW)
    return jnp.where(error <= 1, factor, jnp.where(factor > SHRINK, jnp.minimum(factor, 0.7), SHRINK))


def rescaled(used: Array, tried: Array, factor: Array) -> Array:
    """The next scale. A segment that was cut shorter than was `tried` says nothing against a longer one."""
    return jnp.where(factor > 1, jnp.maximum(used * factor, tried), used * factor)


def followable(
    force: AbstractForce, budget: Budget, nodes: int, t: Array, state: Array, conic: Conic
) -> Array:
    """The longest segment that holds the force's changes in time."""
    # A series smears a jump over the gap between two nodes.
    jump = force.sudden_change(t, state[:3], state[3:], conic.periapsis)
    longest = jnp.minimum(force.shortest_period() / 6, jnp.sqrt(2 * budget.tolerance / (jump + 1e-100)))
    # Such a force is not judged by its spectrum, which has the orbit's own first harmonics.
    return nodes * (jnp.minimum(longest, conic.period / 32) if force.band_limited else longest)


def resolvable(force: AbstractForce, budget: Budget, nodes: int, conic: Conic) -> Numbers:
    """The greatest angle of a segment that holds the force's waves, at each of `_DISTANCES`.

    A wave that turns through 2 u n radians in a segment of n nodes has Chebyshev coefficients J_k(u n).
    From u = 1 the series loses it, and it comes back as a slower wave, which shakes the satellite more.
    At u = 2 the quadrature loses it too, and it acts as a steady push.
    """
    if type(force).waves_per_revolution is AbstractForce.waves_per_revolution:
        return np.full(_DISTANCES.size, np.inf)

    own = _OWN_WAVES + _ECCENTRIC_WAVES * jnp.minimum(conic.eccentricity, 0.3)

    def short_of(order: int, share: Array) -> Array:
        """The x at which J_order(order x) is this `share` of its first peak (DLMF 10.19.8)."""
        # Airy's function falls as exp(-2/3 z^1.5), where z = (1 - x) (2 order^2)^(1/3).
        z = (1.5 * jnp.maximum(-jnp.log(share), 0)) ** (2 / 3) - _AIRY_PEAK
        return jnp.maximum(1 - z / (2 * order**2) ** (1 / 3), 0.2)

    def angle(radius: Array, size: Array) -> Array:
        waves = jnp.asarray(force.waves_per_revolution(radius, size), float)
        rate = conic.momentum / radius**2
        # A wave moves the elements as much as it does the velocity.
        allowed = budget.tolerance * (waves + 1) * rate**2 / (_INSIDE * size)
        inside = short_of(nodes, allowed) * jnp.where(allowed > 1, 2 / (1 + 1 / allowed), 1.0)
        # An error in speed grows along the track at three times that speed. The segments' add at random.
        drift = 3 * budget.duration * size * jnp.sqrt(budget.duration * nodes / ((waves + 1) * rate))
        at_end = 2 * short_of(2 * nodes, budget.tolerance / (_AT_END * drift))
        return jnp.where(waves > 0, 2 * nodes * jnp.minimum(inside, at_end) / jnp.hypot(waves, own), jnp.inf)

    sizes = budget.tolerance / budget.duration**2 * _SIZES
    each = jax.vmap(jax.vmap(angle, (None, 0)), (0, None))(conic.periapsis * _DISTANCES, sizes)
    return jnp.min(each, axis=1)
