"""After a pass: how much of the window has converged, and how the next one should start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb.solvers.linking import row_of
from jaxorb.solvers.sampling import Sample
from jaxorb.solvers.segment_length import GROW, lengthening, rescaled
from jaxorb.solvers.segments import Status
from jaxorb.solvers.window import EphemerisSource, Progress, Window

_MOST_PASSES, _MANY_PASSES = 9, 5
# In allowances. Two passes may differ by this much through Picard's iteration alone.
_OWN_ERROR = 5
# The forces may curve more along one displacement than along another.
_CURVATURE_MARGIN = 2
_IMPACT_SECONDS = 2e-5


def judged(
    course: EphemerisSource, progress: Progress, last: Window, window: Window, sample: Sample | None
) -> Window:
    """The `window` after its pass, which began from `last`."""
    settled, record = window.used, window.record
    if sample is not None:
        settled, record = _settled(last, window, sample.plane.slopes is not None)
    done = (settled == window.used) | (window.passes >= _MOST_PASSES)
    after = _after(course, progress, window, settled)
    count = jnp.where(done, progress.room - after.room, window.used)
    return window._replace(used=count, record=record, reused=jnp.array(False), done=done, after=after)


def _settled(last: Window, window: Window, sloped: bool) -> tuple[Array, Array]:
    """How many segments another pass would not change, and the new `Window.record`.

    This pass's change is the error that the samples before made. It falls with the path's distance from
    the samples, and as its square if they have slopes.
    """
    latest, before = (_running_max(own.segments.packed[:, -3:]) for own in (window, last))
    measured = jnp.where((last.passes > 1) & (np.arange(3) < 2), before, latest)
    record = jnp.where(last.reused, window.record, measured)
    # Height counts apart, since the air changes far more quickly with it.
    nearer = jnp.max(latest[:, :2] / (jnp.maximum(record[:, :2], 0.01 * record[:, :1]) + 1e-300), axis=1)
    left = record[:, 2] * (_CURVATURE_MARGIN * nearer**2 if sloped else nearer)
    # An error that is lost in the iteration's own says nothing of greater distances.
    left = jnp.where(last.reused, left + nearer**2, jnp.minimum(left, record[:, 2] / _OWN_ERROR))
    unsettled = ~(left <= 1) | (last.passes == 0)
    return jnp.minimum(jnp.min(jnp.where(unsettled, np.arange(len(left)), len(left))), window.used), record


def _after(course: EphemerisSource, progress: Progress, window: Window, settled: Array) -> Progress:
    """Where the run stands after the `settled` segments, less any in which it comes down."""
    segments, starts = window.segments, jnp.concatenate([progress.now[None], window.segments.end[:-1]])
    final, start = row_of((segments, starts), jnp.maximum(settled - 1, 0))
    hit = (settled > 0) & jnp.isfinite(final.marks.down_by)
    bracket = start + (final.end - start) * jnp.stack([final.marks.up_until, final.marks.down_by])
    impact, kept = jnp.where(hit, bracket, progress.impact), settled - hit
    whole = row_of(segments, jnp.maximum(kept - 1, 0))
    pairs = zip((whole.end, whole.y1, whole.states[:, -1]), progress[:3], strict=True)
    now, y, state = (jnp.where(kept > 0, *pair) for pair in pairs)

    # The segment that ended the window has the last word on the next one's length.
    marks, stuck = segments.marks, (settled == 0) & (window.used > 0)
    tested = settled + ((window.failed & (settled == window.used)) | stuck)
    factors = lengthening(jnp.where(stuck, jnp.inf, marks.rough), segments.rates.shape[-1])
    scales = rescaled((segments.end - starts) / marks.natural, marks.tried, factors)
    deciding, newest = row_of((marks, scales), jnp.maximum(tested - 1, 0))
    binding = (np.arange(len(starts)) < tested) & (factors < GROW)
    rough_scale = jnp.minimum(newest, jnp.min(jnp.where(binding, scales, jnp.inf)))
    growth = jnp.where(jnp.any(binding), 1.0, GROW)

    cut = jnp.maximum(settled + 1, progress.width // 2)
    width = jnp.minimum(jnp.where(settled < window.laid, cut, 2 * progress.width), len(starts))
    width = jnp.where(window.passes > _MANY_PASSES, jnp.maximum(settled // 2, 1), width)

    room, proposal = progress.room - kept, jnp.minimum(deciding.scale, rough_scale) * deciding.natural
    status = jnp.where(room > 0, int(Status.SUCCESS), int(Status.STEP_LIMIT))
    status = jnp.where(proposal > 1e-9 * deciding.natural + 1e-14 * now, status, int(Status.SINGULAR))
    status = jnp.where(hit & (impact[1] - now < _IMPACT_SECONDS + 1e-14 * now), int(Status.IMPACT), status)
    status = jnp.where(now == jnp.abs(course.stop), int(Status.SUCCESS), status)
    return Progress(now, y, state, deciding.scale, rough_scale, growth, width, room, impact, status)


def _running_max(values: Array) -> Array:
    """Down the first axis of (segment, k)."""
    earlier = np.tri(len(values), dtype=bool)[..., None]
    return jnp.max(jnp.where(earlier, values, 0.0), axis=1)
