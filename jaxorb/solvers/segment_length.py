"""How long a segment may be: what the conic suggests, and what the forces allow."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import cross, dot, norm
from jaxorb.forces.base import AbstractForce
from jaxorb.solvers.picard import Budget

# The distances, over that of the periapsis, at which the forces' waves are counted.
_DISTANCES = np.array([1.0, 1.05, 1.15, 1.4, 2.0, 4.0])
# Waves are sorted by size into steps of this ratio, from the faintest that could matter.
_STEP = 3.0
_SIZES = _STEP ** np.arange(24)
# The body's own turning under the orbit quickens the waves a little.
_TURNING = 1.05
# The error that all waves make together, over that of one.
_INSIDE, _AT_END = float(os.environ.get("CI_", 10)), float(os.environ.get("CE_", 10))


class Limits(NamedTuple):
    """What the forces allow a segment."""

    seconds: Array
    angles: Array  #: radians of the orbit, at each of `_DISTANCES`
    periapsis: Array

    @staticmethod
    def none() -> "Limits":
        return Limits(np.float64(np.inf), np.full(_DISTANCES.size, np.inf), np.float64(1.0))  # type: ignore[arg-type]


class Conic(NamedTuple):
    periapsis: Array  #: or the lowest radius, if that is higher
    momentum: Array


def conic_of(gm: Array, lowest_radius: Array, state: Array) -> Conic:
    momentum = norm(cross(state[:3], state[3:]))
    p, inverse_axis = momentum**2 / gm, 2 / norm(state[:3]) - dot(state[3:], state[3:]) / gm
    return Conic(jnp.maximum(p / (1 + jnp.sqrt(jnp.abs(1 - p * inverse_axis))), lowest_radius), momentum)


def lengths(gm: Array, limits: Limits, nodes: int, position: Array, velocity: Array) -> tuple[Array, Array]:
    """The length that the conic suggests for a segment from this state, and the most that the forces allow.

    Two-body motion is singular at complex times beside each periapsis. A series converges at the rate
    of the largest ellipse that has the segment's ends as foci and no singularity inside (Trefethen
    2013, theorem 8.2), so the segment is chosen to make that rate always the same.
    """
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

    per_square = 1 / (_TURNING * norm(cross(position, velocity)))
    angle = jnp.max(jnp.where(_DISTANCES * limits.periapsis <= radius, limits.angles, limits.angles[0]))
    here, lowest = angle * radius**2 * per_square, limits.angles[0] * limits.periapsis**2 * per_square
    to_periapsis = jnp.min(jnp.where(periapses > 0, periapses, jnp.inf)) / mean_motion
    ceiling = jnp.minimum(jnp.minimum(here, jnp.maximum(lowest, 0.7 * to_periapsis)), limits.seconds)
    return natural, ceiling


def followable(
    force: AbstractForce, budget: Budget, nodes: int, t: Array, state: Array, periapsis: Array
) -> Array:
    """The longest segment that holds the force's changes in time."""
    # A series smears a jump over the gap between two nodes.
    jump = force.sudden_change(t, state[:3], state[3:], periapsis)
    return jnp.minimum(
        force.shortest_period() * nodes / 6, nodes * jnp.sqrt(2 * budget.tolerance / (jump + 1e-100))
    )


def resolvable(force: AbstractForce, budget: Budget, nodes: int, conic: Conic) -> Array | float:
    """The greatest angle of a segment that holds the force's waves, at each of `_DISTANCES`.

    A wave that turns through 2 u n radians in a segment of n nodes has Chebyshev coefficients J_k(u n).
    From u = 1 the series loses it, and it comes back as a slower wave, which shakes the satellite more.
    At u = 2 the quadrature loses it too, and it acts as a steady push.
    """
    if not isinstance(force.waves_per_revolution(conic.periapsis, budget.tolerance), Array | np.ndarray):
        if not force.waves_per_revolution(conic.periapsis, budget.tolerance):
            return np.inf

    def short_of(order: int, share: Array) -> Array:
        """The x for which J_order(order x) is this `share` of its peak, by Debye's form (DLMF 10.19.3)."""
        return jnp.maximum(1 - (jnp.maximum(-jnp.log(share), 0) * 3 / (8**0.5 * order)) ** (2 / 3), 0.2)

    def angle(radius: Array, size: Array) -> Array:
        waves = jnp.asarray(force.waves_per_revolution(radius, size / _STEP), float)
        rate = (waves + 1) * conic.momentum / radius**2
        shaking = budget.tolerance * rate**2 / (_INSIDE * size)
        inside = jnp.where(shaking > 1, 2 / (1 + shaking**-0.5), short_of(nodes, shaking))
        # Each segment's error in speed grows along the track at three times that speed.
        drift = 3 * budget.duration * size * jnp.sqrt(budget.duration * nodes / rate) * nodes ** (-1 / 3)
        at_end = 2 * short_of(2 * nodes, budget.tolerance / (_AT_END * drift))
        return jnp.where(waves > 0, 2 * nodes * jnp.minimum(inside, at_end) / (waves + 1), jnp.inf)

    sizes = budget.tolerance / budget.duration**2 * _SIZES
    each = jax.vmap(jax.vmap(angle, (None, 0)), (0, None))(conic.periapsis * _DISTANCES, sizes)
    return jnp.min(each, axis=1)
