"""A window of segments, which is the collocation solver's step, and what a run carries between windows."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxorb._tools.nodes import gauss_nodes
from jaxorb._tools.tracing import namespace
from jaxorb.solvers import picard
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.segment_length import Limits
from jaxorb.solvers.segments import Status


class EphemerisSource(NamedTuple):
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
        first: dict[str, Any] = {"now": 0.0, "scale": 1.0, "rough_scale": np.inf, "growth": 1.0}
        first |= {"width": width, "room": room, "impact": [np.inf] * 2, "status": int(Status.SUCCESS)}
        first = {name: np.array(value) for name, value in first.items()}
        return Progress(y=y, state=state, **first)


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
    used: Array  #: how many are sound; once `done`, how many are kept
    laid: Array  #: how many the first pass laid out
    failed: Array  #: whether the one after them was tried, and was not sound
    passes: Array
    #: (segment, 3): `moved` and `risen` for the last samples but one, and the error that they made.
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

    def reopened(self, trusted: bool) -> "Window":
        """For another run, whose first pass takes this one's last samples. Unless `trusted`, more follow."""
        yes: Any = np.True_
        flags = {"reused": yes, "done": ~yes, "failed": ~yes, "passes": yes.astype(int)}
        return self._replace(laid=self.used, record=self.record * trusted, **flags)

    def edges(self, course: EphemerisSource, progress: Progress) -> Array:
        """With their sign. Only the first `used` segments have meaning."""
        xp = namespace(self.segments.end, progress.now, course.stop)
        return xp.concatenate([progress.now[None], self.segments.end]) * xp.where(course.stop < 0, -1, 1)

    def times(self, course: EphemerisSource, progress: Progress) -> Array:
        """Those of the nodes (segment, node), from the model's epoch."""
        edges, nodes = self.edges(course, progress)[:, None], gauss_nodes(self.segments.rates.shape[-1])
        return picard.node_times(nodes, edges[:-1], edges[1:] - edges[:-1]) + course.dynamics.forces.offset

    def series(self, course: EphemerisSource, progress: Progress) -> Array:
        """The Chebyshev series (segment, variable, term) of the variables."""
        edges, nodes = self.edges(course, progress), gauss_nodes(self.segments.rates.shape[-1])
        starts = namespace(edges, progress.y).concatenate([progress.y[None], self.segments.y1[:-1]])
        halves = (edges[1:] - edges[:-1])[:, None, None] / 2
        rise = halves * (self.segments.rates @ nodes.to_integral_series)
        return rise + starts[..., None] * np.eye(rise.shape[-1])[0]


def next_jumps(jumps: Array, stop: Array, now: Array, width: int) -> Array:
    """As many as a window can reach, for `EphemerisSource`."""
    xp = namespace(jumps, stop, now)
    ahead = jumps * xp.where(stop < 0, -1, 1)
    return xp.sort(xp.concatenate([xp.where(ahead > now, ahead, np.inf), np.full(width, np.inf)]))[:width]
