"""How long a segment may be: the step-size controller of the collocation solver."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import cross, dot, norm
from jaxorb.forces.base import AbstractForce
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked
from jaxorb.solvers.picard import MOST_ITERATIONS, Budget, Verdict
from jaxorb.solvers.segments import Status

# Gauss quadrature on n nodes is exact to degree 2n; waves may use this share of that.
_USABLE_DEGREE = 0.8
# The error between nodes, over one unresolved degree's amplitude in position; measured on EGM2008.
_SHAKING = 60


class Progress(NamedTuple):
    """Times here count up from zero, whichever way the run goes."""

    scale: Array  #: segment length over that which the conic alone suggests
    natural: Array  #: that suggestion, for the segment being tried
    ceiling: Array  #: the most that the forces allow there
    down_by: Array  #: a time at which the satellite was seen to be down
    status: Array


class SegmentLength(diffrax.AbstractStepSizeController):
    """Sizes each segment from the conic and the forces' finest detail, then corrects by its error."""

    dynamics: Dynamics
    budget: Budget
    stop: Array
    nodes: int = eqx.field(static=True)
    direction: Any = 1

    def wrap(self, direction: Any) -> "SegmentLength":
        return SegmentLength(self.dynamics, self.budget, self.stop, self.nodes, direction)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any) -> tuple[Array, Progress]:  # type: ignore[override]
        natural, ceiling = self._lengths(t0, y0)
        progress = Progress(
            jnp.array(1.0), natural, ceiling, jnp.array(np.inf), jnp.array(int(Status.SUCCESS))
        )
        return self._end(t0, jnp.minimum(natural, ceiling), progress.down_by), progress

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: Array,
        y1: Array,
        args: Any,
        verdict: Verdict,
        order: Any,
        last: Progress,
    ) -> tuple[Array, Array, Array, bool, Progress, diffrax.RESULTS]:
        length, accurate = t1 - t0, verdict.error <= 1
        hit = accurate & jnp.isfinite(verdict.down_by)
        keep = accurate & ~hit
        now = jnp.where(keep, t1, t0)
        natural, ceiling = self._lengths(now, jnp.where(keep, y1, y0))

        factor = jnp.clip((0.1 / verdict.error) ** (2.0 / self.nodes), 0.4, 1.6)
        factor = jnp.minimum(factor, jnp.maximum(0.6 * MOST_ITERATIONS / verdict.iterations, 0.4))
        scale = length / last.natural * jnp.where(accurate, factor, jnp.minimum(factor, 0.7))
        # A segment that was cut short says nothing against a longer one.
        scale = jnp.where(accurate & (factor > 1), jnp.maximum(scale, last.scale), scale)
        proposal = jnp.minimum(scale * natural, ceiling)

        down_by = jnp.where(
            hit, t0 + length * verdict.down_by, jnp.where(now < last.down_by, last.down_by, jnp.inf)
        )
        proposal = jnp.where(hit & (verdict.up_until > 0), length * verdict.up_until, proposal)
        status = jnp.where(proposal > 1e-9 * natural + 1e-14 * now, int(Status.SUCCESS), int(Status.SINGULAR))
        # A second at most, since a planet that is hit knows nothing of the conic.
        status = jnp.where(
            hit & (down_by - now < jnp.minimum(1e-4 * natural, 1.0)), int(Status.IMPACT), status
        )
        result = diffrax.RESULTS.where(
            status == 0, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        progress = Progress(scale, natural, ceiling, down_by, status)
        return keep, now, self._end(now, proposal, down_by), False, progress, result

    def _end(self, now: Array, length: Array, down_by: Array) -> Array:
        """The end of the next segment: equal parts of the time to the next stop, none over `length`."""
        jumps = self.dynamics.forces.breakpoints() * self.direction
        stop = jnp.min(jnp.where(jumps > now, jumps, jnp.inf), initial=jnp.inf)
        stop = jnp.minimum(jnp.minimum(stop, down_by), self.stop * self.direction)
        parts = jnp.ceil((stop - now) / length)
        return jnp.where(parts > 1, now + (stop - now) / parts, stop)

    def _lengths(self, now: Array, y: Array) -> tuple[Array, Array]:
        t = now * self.direction

        def compute() -> tuple[Array, Array]:
            position, velocity = self.dynamics.cartesian(t, y)
            return _lengths(self.dynamics, self.budget, self.nodes, t, position, velocity * self.direction)

        return linked(compute)


def _lengths(
    dynamics: Dynamics, budget: Budget, nodes: int, t: Array, position: Array, velocity: Array
) -> tuple[Array, Array]:
    """The length that the conic suggests for a segment from this state, and the most that the forces allow.

    Two-body motion is singular at complex times beside each periapsis. A series converges at the rate
    of the largest ellipse that has the segment's ends as foci and no singularity inside (Trefethen
    2013, theorem 8.2), so the segment is chosen to make that rate always the same.
    """
    gm, radius, radial = dynamics.gm, norm(position), dot(position, velocity)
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

    momentum = norm(cross(position, velocity))
    periapsis = jnp.maximum(momentum**2 / (gm * (1 + e)), dynamics.lowest_radius)
    here, lowest = jax.vmap(lambda r: resolvable(dynamics.forces.forces, budget, nodes, r, momentum))(
        jnp.stack([radius, periapsis])
    )
    to_periapsis = jnp.min(jnp.where(periapses > 0, periapses, jnp.inf)) / mean_motion
    ceiling = jnp.minimum(here, jnp.maximum(lowest, 0.7 * to_periapsis))
    for force in dynamics.forces.forces:
        point = t + dynamics.forces.offset, position, velocity, periapsis
        ceiling = jnp.minimum(ceiling, followable(force, budget, nodes, *point))
        if force.band_limited:
            ceiling = jnp.minimum(ceiling, jnp.where(closed, nodes / 32 * 2 * np.pi / mean_motion, jnp.inf))
    return natural, ceiling


def followable(force: AbstractForce, budget: Budget, nodes: int, *point: Array) -> Array:
    """The longest segment that holds the force's changes in time. `point` is as for `sudden_change`."""
    # A series smears a jump over the gap between two nodes.
    by_jump = nodes * jnp.sqrt(2 * budget.tolerance / (force.sudden_change(*point) + 1e-100))
    return jnp.minimum(force.shortest_period() * nodes / 6, by_jump)


def resolvable(
    forces: Sequence[AbstractForce], budget: Budget, nodes: int, radius: Array, momentum: Array
) -> Array:
    """The longest segment that holds the forces' waves at this distance.

    The quadrature must hold even faint waves, since one that it misses acts like a steady push. The
    series, of half that degree, need only hold those that shake the satellite by the tolerance.
    """

    def finest(negligible: Array) -> Array:
        waves = [force.waves_per_revolution(radius, negligible) for force in forces]
        return functools.reduce(jnp.maximum, waves, jnp.array(1e-9))

    # The body's own turning under the orbit quickens the waves a little.
    rate = 1.05 * momentum / radius**2
    faint = finest(budget.tolerance / budget.duration**2)
    strong = finest(budget.tolerance * (faint * rate) ** 2 / _SHAKING)
    return 2 * nodes / rate / jnp.maximum(faint / (2 * _USABLE_DEGREE), strong + 2 * (strong > 1))
