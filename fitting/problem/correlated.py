"""Measurement errors that last: for each pass and component, a first-order Gauss-Markov process.

Each is linear between knots, whose values are unknowns of the chain. One lives only in the stages that its
rows reach, in one of a few slots. A pass's bias is the limit of a long correlation time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.measurements.position import STATE_PARTS
from fitting.problem.observations import Observations
from fitting.problem.processes import Processes
from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import namespace, scan

_EMPTY, _NO_UNKNOWN = -1, -3  # in a slot, and in a row. Neither is the other, or comes just before it.
_LEAST_GAP = 1e-6  # in correlation times


class CorrelatedSizes(NamedTuple):
    #: (block, component), in the square of the block's median sigma.
    variances: Any
    times: Any  #: (block,): the correlation times
    #: (block,): whether those of positions keep to the inertial axes. Otherwise they turn with the RTN axes.
    inertial: Any


class ErrorKnots(NamedTuple):
    """The unknowns run by block, component, pass and time, so each follows its predecessor."""

    acting: Sequence[Any]  #: by block, (row, component, 2): the unknowns on either side of each row
    shares: Sequence[Any]  #: by block, (row, 2): of those two
    gaps: Any  #: (unknown,): seconds since its predecessor. Zero at the start of a pass.
    groups: Any  #: (unknown,): its place in the flattened `CorrelatedSizes.variances`
    slots: Any  #: (stage, slot): the unknowns that live there
    homes: Any  #: (2, unknown): its first stage, and its slot there

    @staticmethod
    def plan(blocks: Sequence[Observations], processes: Processes, wanted: bool = True) -> "ErrorKnots":
        acting, shares, parts, count = [], [], [np.zeros((4, 0))], 0
        for number, block in enumerate(blocks):
            components = np.arange(block.sigmas.shape[1])
            if not (wanted and block.errors.knots_per_stage):
                acting.append(np.full((*block.sigmas.shape, 2), _NO_UNKNOWN))
                shares.append(np.zeros((len(block), 2)))
                continue
            sides, share, knots = _knots(block, processes)
            acting.append(count + len(knots[0]) * components[:, None] + sides[:, None])
            shares.append(share)
            groups = number * most_components(blocks) + components
            parts += [np.vstack([knots, np.full(len(knots[0]), group)]) for group in groups]
            count += len(knots[0]) * len(components)
        gaps, *whole = np.hstack(parts)
        first, last, groups = (own.astype(int) for own in whole)
        return ErrorKnots(acting, shares, gaps, groups, *_slots(first, last, processes.stages))

    def padded(self, *others: "ErrorKnots") -> "ErrorKnots":
        """So that like arcs, and any `others`, share a program."""
        count, slots = np.max([(len(own.gaps), own.slots.shape[1]) for own in (self, *others)], axis=0)
        more = padded_count(count) - len(self.gaps) if count else 0
        return self._replace(
            gaps=np.pad(self.gaps, (0, more)),
            groups=np.pad(self.groups, (0, more)),
            slots=np.pad(
                self.slots, ((0, 0), (0, slots + -slots % 6 - self.slots.shape[1])), constant_values=_EMPTY
            ),
            homes=np.pad(self.homes, ((0, 0), (0, more))),
        )

    @property
    def carries(self) -> Any:
        """(stage - 1, slot, slot): 1 where an unknown passes from a slot to one of the next stage."""
        earlier, later = self.slots[:-1, :, None], self.slots[1:, None]
        return 1.0 * ((earlier == later) & (later != _EMPTY))

    @property
    def born(self) -> Any:
        """(stage, slot): 1 unless it was in the stage before. An empty slot holds a new idle unknown."""
        xp = namespace(self.slots)
        return xp.concatenate([np.ones((1, self.slots.shape[1])), 1 - self.carries.sum(axis=1)])

    def in_slots(self, values: Any, empty: Any = 0.0) -> Any:
        """(stage, slot), from `values` by unknown."""
        return namespace(values, self.slots).append(values, empty)[self.slots]

    def slopes(self, block: int, stages: Any, axes: Any) -> Any:
        """(row, component, slot), where the `axes` (row, component, component) turn errors into rows."""
        here, acting, shares = self.slots[stages][:, None], self.acting[block], self.shares[block]
        return axes @ sum((here == acting[..., k, None]) * shares[:, k, None, None] for k in range(2))

    def effects(self, block: int, axes: Any, values: Any) -> Any:
        """(row, component, column): of these `values` (unknown, column) on the block's rows."""
        xp = namespace(self, values)
        either = xp.pad(values, ((0, -_NO_UNKNOWN), (0, 0)))[self.acting[block]]
        return axes @ (either * self.shares[block][:, None, :, None]).sum(axis=2)

    def steps(self, sizes: CorrelatedSizes) -> tuple[Any, Any, Any]:
        """By unknown: its gap in correlation times, the share left of the last, and the rest's sigma."""
        xp = namespace(self, sizes)
        times = xp.repeat(sizes.times, sizes.variances.shape[1])[self.groups]
        lengths = xp.maximum(self.gaps / times, _LEAST_GAP)
        decay = xp.exp(-lengths) * (self.gaps > 0)
        return lengths, decay, (xp.ravel(sizes.variances)[self.groups] * (1 - decay**2)) ** 0.5

    def predecessors(self, decay: Any) -> Any:
        """(stage, slot, slot): what each unknown expects from the one before it."""
        before = self.slots[:, None] == self.slots[..., None] - 1
        return before * self.in_slots(decay)[..., None]

    def prior(self, sizes: CorrelatedSizes) -> Any:
        """(stage, slot, slot): a root of the information that each stage adds."""
        _, decay, sigmas = self.steps(sizes)
        weights = self.born / self.in_slots(sigmas, 1.0)
        return (np.eye(self.slots.shape[1]) - self.predecessors(decay)) * weights[..., None]

    def spread(self, sizes: CorrelatedSizes, slopes: Any) -> Any:
        """A root (unknown, column) of the covariance of what has these `slopes` (unknown, column)."""
        _, decay, sigmas = self.steps(sizes)

        def backward(later: Any, knot: tuple) -> tuple[Any, Any]:
            return knot[1] * (total := later + knot[0]), total

        xp = namespace(self, sizes, slopes)
        sums = scan(xp, backward, np.zeros(slopes.shape[1]), (slopes, decay), reverse=True)[1]
        return sums.reshape(slopes.shape) * sigmas[:, None]

    def gathered(self, block: int, axes: Any, rows: Any) -> Any:
        """(unknown, column): the transpose of `effects`, applied to `rows` (row, component, column)."""
        pulls = (axes.swapaxes(1, 2) @ rows)[:, :, None] * self.shares[block][:, None, :, None]
        sums = np.zeros((len(self.gaps) - _NO_UNKNOWN, rows.shape[-1]))
        return added_at(sums, self.acting[block], pulls)[:_NO_UNKNOWN]


def added_at(sums: np.ndarray, index: Any, values: Any) -> Any:
    if (xp := namespace(index, values)) is not np:
        return xp.asarray(sums).at[index].add(values)
    np.add.at(sums := sums.copy(), index, values)
    return sums


def most_components(blocks: Sequence[Observations]) -> int:
    return max(block.sigmas.shape[1] for block in blocks)


def error_axes(block: Observations, states: Any, inertial: Any) -> Any:
    """(row, component, component): the change of each row by errors of one median sigma."""
    xp, count = namespace(block.sigmas, states, inertial), block.sigmas.shape[1]
    axes = xp.broadcast_to(np.eye(count), (len(block), count, count))
    if block.kind in STATE_PARTS:
        radial, normal = states[:, :3], xp.cross(states[:, :3], states[:, 3:])
        local = xp.stack([radial, xp.cross(normal, radial), normal], axis=-1)
        axes = xp.where(inertial, axes, local / xp.linalg.norm(local, axis=1, keepdims=True))
    return axes * block.median(block.sigmas)


def _knots(block: Observations, processes: Processes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's two knots and their shares; and each knot's gap, and first and last stage.

    Knots lie on rows, about evenly from one end to the other of each run of data.
    """
    order, spacing = np.lexsort((block.times, block.passes)), processes.spacing / block.errors.knots_per_stage
    times, begins = block.times[order], np.diff(block.passes[order], prepend=np.inf) != 0
    breaks = begins | (np.diff(times, prepend=0.0) > spacing)
    run, starts = np.cumsum(breaks) - 1, np.flatnonzero(breaks)
    lengths = np.maximum.reduceat(times, starts) - times[starts]
    rates = np.maximum(np.round(lengths / spacing), 1) / np.maximum(lengths, 1e-9)
    cells = np.floor((times - times[starts][run]) * rates[run] + 1e-9)
    is_knot = breaks | (np.diff(cells, prepend=0.0) > 0)
    ends = is_knot & ~breaks & np.append(breaks[1:], True)
    at, left = times[is_knot], np.cumsum(is_knot) - 1 - ends
    right = left + (times > at[left]) * (left < len(at) - 1)
    share = (times - at[left]) / np.maximum(at[right] - at[left], 1e-9) * (right > left)
    gaps = np.maximum(np.diff(at, prepend=0.0), 1e-9) * ~begins[is_knot]
    sides, stages = np.c_[left, right], processes.fitted_stage_of(times)[:, None]
    first, last = np.full(len(at), processes.stages), np.zeros(len(at), int)
    np.minimum.at(first, sides, stages)
    np.maximum.at(last, sides, stages)
    # A knot waits for its successor, whose prior ties the two.
    last[:-1] = np.maximum(last[:-1], first[1:] * (gaps[1:] > 0))
    back = np.argsort(order)
    return sides[back], np.c_[1 - share, share][back], np.array([gaps, first, last])


def _slots(first: np.ndarray, last: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`slots` and `homes`, for unknowns that live from their `first` stage to their `last`."""
    lives = last - first + 1
    unknowns, births = np.repeat(np.arange(len(first)), lives), np.cumsum(lives) - lives
    stages = first[unknowns] + np.arange(len(unknowns)) - births[unknowns]
    order, places = np.argsort(stages, kind="stable"), np.zeros_like(stages)
    places[order] = np.arange(len(order)) - np.searchsorted(stages[order], stages[order])
    slots = np.full((count, places.max(initial=-1) + 1), _EMPTY)
    slots[stages, places] = unknowns
    return slots, np.array([first, places[births]])
