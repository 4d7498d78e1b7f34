"""A window of segments: the collocation solver's step. Nothing here knows the force model.

The first pass lays the segments out under the inner forces alone. Each later pass adds the other forces, as
they were sampled on the path before it. The window ends where that has not converged, or is too coarse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import gauss_nodes
from jaxorb._tools.programs import program
from jaxorb._tools.tracing import namespace
from jaxorb._tools.vectors import dot, norm
from jaxorb.solvers import picard
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked, row_of, small_product, unvmap_any, with_row
from jaxorb.solvers.sampling import Sample
from jaxorb.solvers.segment_length import Limits, lengths
from jaxorb.solvers.segments import Status

_MOST_PASSES, _MANY_PASSES = 9, 5
# What a pass leaves undone barely changes the energy, so it grows far less than the allowance assumes.
_PASS_SLACK = 5
# The first pass only has to bring the path as near as the inner forces allow.
_FIRST_GOAL = 1e6
# Samples say nothing of a path that is further from them than this share of the radius.
_FURTHEST = 0.1
_SHRINK, _GROW = 0.4, 1.6
_IMPACT_SECONDS = 2e-5


class Course(NamedTuple):
    """What holds through a window."""

    dynamics: Dynamics  #: with the inner forces alone
    budget: picard.Budget
    limits: Limits
    stop: Array  #: the end of the run, which is negative if it goes backward
    jumps: Array  #: the next times at which a force jumps, counted as in `Progress`
    most_scale: Array


class Progress(NamedTuple):
    """Where a run stands between two windows. Times here count up from zero, whichever way it goes.

    A scale is a segment's length over that which the conic alone suggests.
    """

    now: Array
    y: Array
    state: Array  #: at the last node
    scale: Array  #: that which suits the inner forces
    rough_scale: Array  #: that which suits the others
    growth: Array  #: of `rough_scale`, from one segment to the next
    width: Array  #: the most segments in the next window
    room: Array  #: the most in all the rest
    impact: Array  #: times at which the satellite was seen to be up, and then down
    status: Array

    @staticmethod
    def at_start(y: Any, state: Any, width: int, room: int) -> "Progress":
        numbers = np.array([0.0, 1.0, np.inf, 1.0])
        counts = np.array([width, room, Status.SUCCESS])
        return Progress(numbers[0], y, state, *numbers[1:], *counts[:2], np.full(2, np.inf), counts[2])  # type: ignore[call-arg,arg-type]


class Marks(NamedTuple):
    """How a segment went. Errors are over what is allowed, and places are fractions of its length."""

    natural: Array  #: the length that the conic suggests
    tried: Array  #: the scale that was asked for
    scale: Array  #: the scale that the inner forces suggest for the next
    rough: Array  #: the error from the other forces
    up_until: Array  #: the last node before an impact
    down_by: Array  #: the first node after one; infinite if there is none
    moved: Array  #: how far the path lies from the samples
    risen: Array  #: the same in height
    change: Array  #: in the rates, from the pass before


class Segment(NamedTuple):
    end: Array
    y1: Array
    rates: Array  #: (variable, node)
    states: Array  #: (6, node)
    packed: Array  #: the `Marks`, in one array since each array costs kernels to compile

    @property
    def marks(self) -> Marks:
        return Marks(*self.packed.T)


class Window(NamedTuple):
    segments: Segment  #: along a first axis
    count: Array  #: how many are sound; once `done`, how many are kept
    laid: Array  #: how many the first pass laid out
    failed: Array  #: whether the one after them was tried, and was not sound
    passes: Array
    #: (segment, 3): how far the path lay from the last samples but one, in all and in height, and the error in that.
    record: Array
    reused: Array  #: whether the samples and the `record` are those of an earlier run
    done: Array
    after: Progress

    @staticmethod
    def empty(progress: Progress, width: int, nodes: int) -> "Window":
        size = progress.y.size
        shapes = (), (size,), (size, nodes), (6, nodes), (len(Marks._fields),)
        segments = Segment._make(np.zeros((width, *shape)) for shape in shapes)
        zero, no = np.int64(0), np.False_
        return Window(segments, zero, zero, no, zero, np.zeros((width, 3)), no, no, progress)  # type: ignore[arg-type]

    def edges(self, course: Course, progress: Progress) -> Array:
        """With their sign. Only the first `count` segments have meaning."""
        xp = namespace(self.segments.end, progress.now, course.stop)
        return xp.concatenate([progress.now[None], self.segments.end]) * xp.where(course.stop < 0, -1, 1)

    def times(self, course: Course, progress: Progress) -> Array:
        """Those of the nodes (segment, node), from the model's epoch."""
        edges, nodes = self.edges(course, progress)[:, None], gauss_nodes(self.segments.rates.shape[-1])
        return picard.node_times(nodes, edges[:-1], edges[1:] - edges[:-1]) + course.dynamics.forces.offset

    def series(self, course: Course, progress: Progress) -> Array:
        """The Chebyshev series (segment, variable, term) of the variables."""
        edges, nodes = self.edges(course, progress), gauss_nodes(self.segments.rates.shape[-1])
        starts = namespace(edges, progress.y).concatenate([progress.y[None], self.segments.y1[:-1]])
        halves = (edges[1:] - edges[:-1])[:, None, None] / 2
        rise = halves * (self.segments.rates @ nodes.to_integral_series)
        return rise + starts[..., None] * np.eye(rise.shape[-1])[0]


def next_jumps(jumps: Array, stop: Array, now: Array, width: int) -> Array:
    """As many as a window can reach, for `Course`."""
    xp = namespace(jumps, stop, now)
    ahead = jumps * xp.where(stop < 0, -1, 1)
    return xp.sort(xp.concatenate([xp.where(ahead > now, ahead, np.inf), np.full(width, np.inf)]))[:width]


def solve_window(
    course: Course,
    progress: Progress,
    window: Window,
    sample: Callable[[Window], Sample] | None,
    loop: Callable[..., Window],
    make_pass: Callable[..., Window],
) -> Window:
    """Passes until the window is done. `sample` gives the forces on its path, if any are not inner."""

    def one_pass(window: Window) -> Window:
        return make_pass(course, progress, window, sample and sample(window))

    return one_pass(window) if sample is None else loop(lambda window: ~window.done, one_pass, window)


@program
def settle(course: Course, progress: Progress, window: Window, sample: Sample | None) -> Window:
    """One pass, segment by segment, and then its verdict."""
    return linked(lambda: _judged(course, progress, window, _swept(course, progress, window, sample), sample))


def _swept(course: Course, progress: Progress, window: Window, sample: Sample | None) -> Window:
    first = window.passes == 0
    most = jnp.where(first, jnp.minimum(progress.width, progress.room), window.count)

    def advance(carry: Any) -> Any:
        index, going, count, failed, segments, before = carry
        old, own = row_of((segments, sample), index)
        rough_scale = progress.rough_scale * progress.growth**index
        new, sound = _segment(course, progress, window, before, rough_scale, old, own, going)
        up = jnp.isinf(new.marks.down_by)
        last = (new.end == jnp.abs(course.stop)) | (index + 1 == most)
        segments = with_row(
            segments, index, new._make(jnp.where(going, *pair) for pair in zip(new, old, strict=True))
        )
        count, failed = count + (going & sound), jnp.where(going & ~(sound & up), ~sound, failed)
        after = new.end, new.y1, new.states[:, -1], new.marks.scale
        return index + 1, going & sound & up & ~last, count, failed, segments, after

    start = progress.now, progress.y, progress.state, progress.scale
    carry = jnp.array(0), most > 0, jnp.array(0), window.failed, window.segments, start
    _, _, count, failed, segments, _ = lax.while_loop(lambda c: unvmap_any(c[1]), advance, carry)
    laid = jnp.where(first, count, window.laid)
    return window._replace(segments=segments, count=count, laid=laid, failed=failed, passes=window.passes + 1)


def _segment(
    course: Course,
    progress: Progress,
    window: Window,
    before: tuple[Array, ...],
    rough_scale: Array,
    old: Segment,
    sample: Sample | None,
    wanted: Array,
) -> tuple[Segment, Array]:
    """One segment from the end of the one `before`, and whether it is sound."""
    dynamics, budget, (now, y0, state, scale) = course.dynamics, course.budget, before
    first, nodes = window.passes == 0, gauss_nodes(old.rates.shape[-1])
    count, direction = nodes.points.size, jnp.where(course.stop < 0, -1.0, 1.0)

    natural, ceiling = lengths(dynamics.gm, course.limits, count, state, direction)
    tried = jnp.minimum(jnp.minimum(scale, rough_scale), course.most_scale)
    stops = jnp.concatenate([course.jumps, progress.impact])
    stop = jnp.min(jnp.where(stops > now, stops, jnp.inf), initial=jnp.inf)
    stop = jnp.minimum(stop, jnp.abs(course.stop))
    parts = jnp.ceil((stop - now) / jnp.minimum(tried * natural, ceiling))
    end = jnp.where(first, jnp.where(parts > 1, now + (stop - now) / parts, stop), old.end)
    start, length = now * direction, (end - now) * direction
    t = picard.node_times(nodes, start, length)

    if sample is not None:
        dynamics = dynamics.with_forces(*dynamics.forces.forces, sample.plane)
    allowance = picard.allowance_of(dynamics, budget, start, length, y0, norm(state[:3]))
    again = y0[:, None] + length / 2 * small_product(old.rates, nodes.integrate)
    guess = jnp.where(first, picard.first_guess(dynamics, start, y0, t), again), old.rates
    goal = jnp.where(wanted, jnp.where(first & (sample is not None), _FIRST_GOAL, 1.0), jnp.inf)
    # Another run's rates fall quickly at first, and no later pass would mend what that hides.
    best_pace = jnp.where(first, 0.0, 0.1)
    rates, states, iterations = picard.iterate(
        dynamics, nodes, allowance, start, length, y0, guess, goal, best_pace
    )
    position, velocity = states[:3], states[3:]
    y1 = dynamics.formulation.renew(dynamics.gm, end * direction, y0 + length / 2 * (rates @ nodes.weights))

    converged = jnp.isfinite(iterations) & jnp.all(jnp.isfinite(position))
    error = jnp.where(converged, picard.truncation(nodes, rates, length, allowance), jnp.inf)
    factor = jnp.minimum(
        _factor(error, count), jnp.maximum(0.6 * picard.MOST_ITERATIONS / iterations, _SHRINK)
    )
    scale = _rescaled((end - now) / natural, tried, factor)
    rough, moved, clearance = jnp.zeros(()), jnp.zeros(2), jnp.array(np.inf)
    if sample is not None:
        sampled, radius = sample.plane.state, norm(position)
        apart, faster = position - sampled[:3], norm(velocity - sampled[3:])
        seconds_per_radian = radius / jnp.sqrt(dot(velocity, velocity) + dynamics.gm / radius)
        distances = norm(apart) + faster * seconds_per_radian, jnp.abs(dot(apart, position)) / radius
        moved = jnp.max(jnp.stack(distances), axis=1)
        rough = picard.rough_truncation(nodes, budget, length, sample.rough, sample.noise, position, velocity)
        rough = jnp.maximum(rough, jnp.where(end - now > 1.2 * sample.longest, 2.0, 0.0))
        near = jnp.all(norm(apart) < _FURTHEST * radius)
        rough, clearance = (
            jnp.where(first, 0.0, jnp.where(converged & near, rough, jnp.inf)),
            sample.clearance,
        )
    change = picard.allowances(nodes, allowance, length, rates - old.rates)
    impact = picard.impact(dynamics, nodes, t, position, velocity * direction, clearance)
    laid_out = jnp.where(first, jnp.stack([natural, tried, scale]), old.packed[:3])
    marks = jnp.concatenate([laid_out, jnp.stack([rough, *impact]), moved, change[None]])
    segment = Segment(end, y1, rates, states, marks)
    return segment, jnp.where(first, error, rough) <= 1


def _factor(error: Array, nodes: int) -> Array:
    """By how much to lengthen a segment with this error."""
    factor = jnp.clip((0.1 / error) ** (2.0 / nodes), _SHRINK, _GROW)
    return jnp.where(error <= 1, factor, jnp.where(factor > _SHRINK, jnp.minimum(factor, 0.7), _SHRINK))


def _rescaled(used: Array, tried: Array, factor: Array) -> Array:
    # A segment that was cut short says nothing against a longer one.
    return jnp.where(factor > 1, jnp.maximum(used * factor, tried), used * factor)


def _judged(
    course: Course, progress: Progress, last: Window, window: Window, sample: Sample | None
) -> Window:
    """With the verdict on this pass, and where the run stands if it is the last."""
    segments, count = window.segments, window.count
    index = np.arange(len(segments.end))
    settled, done, record = count, jnp.array(True), window.record
    if sample is not None:
        # This pass's change is the error that the samples before made, at their distance from the path.
        latest, before = _running_max(segments.packed[:, -3:]), _running_max(last.segments.packed[:, -3:])
        moved, measured = latest[:, :2], jnp.where((last.passes > 1) & (np.arange(3) < 2), before, latest)
        record = jnp.where(last.reused, record, measured)
        nearer = jnp.max(moved / (jnp.maximum(record[:, :2], 0.01 * record[:, :1]) + 1e-300), axis=1)
        left = record[:, 2] * (nearer if sample.plane.slopes is None else 10 * nearer**2)
        left = jnp.where(last.reused, left + nearer**2, jnp.minimum(left, record[:, 2]))
        settled = jnp.min(
            jnp.where((left <= _PASS_SLACK) & (last.passes > 0), count, jnp.minimum(index, count))
        )
        done = (settled == count) | (window.passes >= _MOST_PASSES)

    starts = jnp.concatenate([progress.now[None], segments.end[:-1]])
    final, start = row_of((segments, starts), jnp.maximum(settled - 1, 0))
    hit = (settled > 0) & jnp.isfinite(final.marks.down_by)
    kept = settled - hit
    whole = row_of(segments, jnp.maximum(kept - 1, 0))
    now, y, state = (
        jnp.where(kept > 0, *pair)
        for pair in zip((whole.end, whole.y1, whole.states[:, -1]), progress[:3], strict=True)
    )
    impact = jnp.where(
        hit,
        start + (final.end - start) * jnp.stack([final.marks.up_until, final.marks.down_by]),
        progress.impact,
    )

    # The segment that ended the window has the last word on the next one's length.
    stuck = (settled == 0) & (count > 0)
    blocked = (window.failed & (settled == count)) | stuck
    tested = index < settled + blocked
    factors = _factor(jnp.where(stuck, jnp.inf, segments.marks.rough), segments.rates.shape[-1])
    scales = _rescaled((segments.end - starts) / segments.marks.natural, segments.marks.tried, factors)
    deciding, newest = row_of((segments.marks, scales), jnp.maximum(settled + blocked - 1, 0))
    binding = tested & (factors < _GROW)
    rough_scale = jnp.minimum(newest, jnp.min(jnp.where(binding, scales, jnp.inf)))
    growth = jnp.where(jnp.any(binding), 1.0, _GROW)

    width = jnp.where(
        settled < window.laid, jnp.maximum(settled + 1, progress.width // 2), 2 * progress.width
    )
    width = jnp.where(
        window.passes > _MANY_PASSES, jnp.maximum(settled // 2, 1), jnp.minimum(width, index.size)
    )
    room, proposal = progress.room - kept, jnp.minimum(deciding.scale, rough_scale) * deciding.natural
    status = jnp.where(room > 0, int(Status.SUCCESS), int(Status.STEP_LIMIT))
    status = jnp.where(proposal > 1e-9 * deciding.natural + 1e-14 * now, status, int(Status.SINGULAR))
    status = jnp.where(hit & (impact[1] - now < _IMPACT_SECONDS + 1e-14 * now), int(Status.IMPACT), status)
    status = jnp.where(now == jnp.abs(course.stop), int(Status.SUCCESS), status)
    after = Progress(now, y, state, deciding.scale, rough_scale, growth, width, room, impact, status)
    return window._replace(
        count=jnp.where(done, kept, count), record=record, reused=jnp.array(False), done=done, after=after
    )


def _running_max(values: Array) -> Array:
    """Down the first axis of (segment, k)."""
    earlier = np.tri(len(values), dtype=bool)[..., None]
    return jnp.max(jnp.where(earlier, values, 0.0), axis=1)
