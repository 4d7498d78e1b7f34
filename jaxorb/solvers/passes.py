"""Solving a window, pass by pass. Nothing here knows the force model.

The first pass lays the segments out under the inner forces alone. Each later pass adds the other forces, as
they were sampled on the path before it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import gauss_nodes
from jaxorb._tools.programs import program
from jaxorb._tools.vectors import dot, norm
from jaxorb.solvers import picard
from jaxorb.solvers.linking import linked, row_of, small_product, unvmap_any, with_row
from jaxorb.solvers.sampling import Sample
from jaxorb.solvers.segment_length import SHRINK, lengthening, lengths, rescaled
from jaxorb.solvers.verdict import judged
from jaxorb.solvers.window import EphemerisSource, Progress, Segment, Window

# In allowances. The first pass only has to bring the path as near as the inner forces allow.
_FIRST_GOAL = 1e6
# From a good guess the changes fall quickly at first, which hides what is left. No quicker fall is believed.
_BEST_PACE = 0.1
# Samples say nothing of a path that is further from them than this share of the radius.
_FURTHEST = 0.3


class _Edge(NamedTuple):
    """What a segment takes from the one before it."""

    now: Array
    y: Array
    state: Array
    scale: Array


def solve_window(
    course: EphemerisSource,
    progress: Progress,
    window: Window,
    sample: Callable[[Window], Sample] | None,
    loop: Callable[..., Window],
    make_pass: Callable[..., Window],
) -> Window:
    """Passes until the window is done. `sample` gives the forces on its path, unless all are inner."""

    def one_pass(window: Window) -> Window:
        return make_pass(course, progress, window, sample and sample(window))

    return one_pass(window) if sample is None else loop(lambda window: ~window.done, one_pass, window)


@program
def settle(course: EphemerisSource, progress: Progress, window: Window, sample: Sample | None) -> Window:
    """One pass, and then its verdict."""
    return linked(lambda: judged(course, progress, window, _swept(course, progress, window, sample), sample))


def _swept(course: EphemerisSource, progress: Progress, window: Window, sample: Sample | None) -> Window:
    """Segment by segment, up to the first that is not sound or that comes down."""
    first = window.passes == 0
    most = jnp.where(first, jnp.minimum(progress.width, progress.room), window.used)

    def advance(carry: Any) -> Any:
        index, going, count, failed, segments, edge = carry
        old, own = row_of((segments, sample), index)
        tried = jnp.minimum(edge.scale, progress.rough_scale * progress.growth**index)
        edge = edge._replace(scale=jnp.minimum(tried, course.most_scale))
        new, sound = _segment(course, progress, edge, old, own, first, going)
        up, last = jnp.isinf(new.marks.down_by), (new.end == jnp.abs(course.stop)) | (index + 1 == most)
        # Under vmap, a member that has stopped goes round with the others.
        stored = Segment._make(jnp.where(going, *pair) for pair in zip(new, old, strict=True))
        count, failed = count + (going & sound), jnp.where(going & ~(sound & up), ~sound, failed)
        edge = _Edge(new.end, new.y1, new.states[:, -1], new.marks.scale)
        return index + 1, going & sound & up & ~last, count, failed, with_row(segments, index, stored), edge

    start = _Edge(progress.now, progress.y, progress.state, progress.scale)
    carry = jnp.array(0), most > 0, jnp.array(0), window.failed, window.segments, start
    _, _, count, failed, segments, _ = lax.while_loop(lambda c: unvmap_any(c[1]), advance, carry)
    laid = jnp.where(first, count, window.laid)
    return window._replace(segments=segments, used=count, laid=laid, failed=failed, passes=window.passes + 1)


def _segment(
    course: EphemerisSource,
    progress: Progress,
    edge: _Edge,
    old: Segment,
    sample: Sample | None,
    first: Array,
    wanted: Array,
) -> tuple[Segment, Array]:
    """One segment in this pass, and whether it is sound."""
    dynamics, nodes = course.dynamics, gauss_nodes(count := old.rates.shape[-1])
    if sample is not None:
        dynamics = dynamics.with_forces(*dynamics.forces.forces, sample.plane)
    direction = jnp.where(course.stop < 0, -1.0, 1.0)
    natural, ceiling = lengths(dynamics, course.limits, count, edge.state, direction)
    end = jnp.where(
        first, _end(course, progress, edge.now, jnp.minimum(edge.scale * natural, ceiling)), old.end
    )
    start, length = edge.now * direction, (end - edge.now) * direction
    t = picard.node_times(nodes, start, length)

    allowance = picard.allowance_of(
        dynamics, course.budget, start, length, edge.y, norm(edge.state[:3]), old.rates
    )
    again = edge.y[:, None] + length / 2 * small_product(old.rates, nodes.integrate)
    guess = jnp.where(first, picard.first_guess(dynamics, start, edge.y, t), again), old.rates
    goal = jnp.where(wanted, jnp.where(first & (sample is not None), _FIRST_GOAL, 1.0), jnp.inf)
    rates, states, iterations = picard.iterate(
        dynamics, nodes, allowance, start, length, edge.y, guess, goal, jnp.where(first, 0.0, _BEST_PACE)
    )
    y1 = dynamics.formulation.renew(
        dynamics.gm, end * direction, edge.y + length / 2 * (rates @ nodes.weights)
    )

    converged = jnp.isfinite(iterations) & jnp.all(jnp.isfinite(states))
    error = jnp.where(converged, picard.truncation(nodes, rates, length, allowance), jnp.inf)
    by_effort = jnp.maximum(0.6 * picard.MOST_ITERATIONS / iterations, SHRINK)
    scale = rescaled(
        (end - edge.now) / natural, edge.scale, jnp.minimum(lengthening(error, count), by_effort)
    )
    rough, moved, clearance, near = jnp.zeros(()), jnp.zeros(2), jnp.array(np.inf), jnp.array(True)
    if sample is not None:
        rough, moved, near = _against(course, sample, length, states, allowance.jitter)
        # A later segment that strays says that the window is too long, and not that the segment is.
        fails = ~converged | (~near & (edge.now == progress.now))
        rough, clearance = jnp.where(first, 0.0, jnp.where(fails, jnp.inf, rough)), sample.clearance
    change = picard.allowances(nodes, allowance, length, rates - old.rates)
    impact = picard.impact(dynamics, nodes, t, states[:3], states[3:] * direction, clearance)
    laid_out = jnp.where(first, jnp.stack([natural, edge.scale, scale]), old.packed[:3])
    marks = jnp.concatenate([laid_out, jnp.stack([rough, *impact]), moved, change[None]])
    return Segment(end, y1, rates, states, marks), jnp.where(first, error <= 1, (rough <= 1) & near)


def _end(course: EphemerisSource, progress: Progress, now: Array, length: Array) -> Array:
    """The end of the next segment: equal parts of the time to the next stop, none over `length`."""
    stops = jnp.concatenate([course.jumps, progress.impact])
    stop = jnp.minimum(jnp.min(jnp.where(stops > now, stops, jnp.inf)), jnp.abs(course.stop))
    parts = jnp.ceil((stop - now) / length)
    return jnp.where(parts > 1, now + (stop - now) / parts, stop)


def _against(
    course: EphemerisSource, sample: Sample, length: Array, states: Array, jitter: Any
) -> tuple[Array, Array, Array]:
    """The `rough` of `Marks`, its `moved` and `risen`, and whether the path is near enough to the samples."""
    (position, velocity), (apart, faster) = jnp.split(states, 2), jnp.split(states - sample.plane.state, 2)
    radius, nodes = norm(position), gauss_nodes(states.shape[-1])
    seconds_per_radian = radius / jnp.sqrt(dot(velocity, velocity) + course.dynamics.gm / radius)
    distances = norm(apart) + norm(faster) * seconds_per_radian, jnp.abs(dot(apart, position)) / radius
    noise = sample.noise + jitter * jnp.max(jnp.abs(sample.rough))
    rough = picard.rough_truncation(nodes, course.budget, length, sample.rough, noise, position, velocity)
    # A season of eclipses can begin after the window's start, where the limits were taken.
    rough = jnp.maximum(rough, jnp.where(jnp.abs(length) > 1.2 * sample.longest, 2.0, 0.0))
    near = jnp.all(norm(apart) < _FURTHEST * radius)
    return rough, jnp.max(jnp.stack(distances), axis=1), near
