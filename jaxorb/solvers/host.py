"""The host driver: the same windows, in Python loops over kept programs.

No program here depends on the force model, so a new model compiles only its new forces.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxorb._tools.nodes import gauss_nodes
from jaxorb._tools.programs import prepare_all, program
from jaxorb._tools.tracing import python_loop
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.forces.total import ForceSum
from jaxorb.rates.base import AbstractFormulation
from jaxorb.solvers.cartesian import partial_series, state_series
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.passes import settle, solve_window
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.probes import Forces, Place, Probe
from jaxorb.solvers.sampling import Sample, Setting
from jaxorb.solvers.segment_length import Limits
from jaxorb.solvers.segments import Status
from jaxorb.solvers.window import EphemerisSource, Progress, Window, next_jumps

#: One size of window and of segment serves every model, and so does one count of columns.
WIDTH, NODES, _COLUMNS = 16, 64, 8
# The result is a series of the Cartesian state, which needs shorter segments than elements do.
_MOST_SCALE: Any = np.float64(0.6)
# A window's segments suit any path within this share of the radius of that for which they were laid out.
_SAME_SEGMENTS = 3e-3
# A window's samples take 2 MB, so a longer run solves its later windows anew.
_WINDOWS_KEPT = 48


class Solved(NamedTuple):
    """A window, with all that a nearby run needs to solve it again."""

    course: EphemerisSource
    progress: Progress
    window: Window
    place: Place  #: where the forces were last sampled
    probes: dict[str, Probe]
    laid_for: Any  #: the positions for which its segments were laid out

    @property
    def positions(self) -> Array:
        return self.window.segments.states[: self.window.used, :3]


class Leg(NamedTuple):
    """One run from time zero, forward or backward."""

    edges: np.ndarray
    #: Of the Cartesian state, and then of its derivatives: (segment, column, 6, term).
    series: np.ndarray
    status: Status
    windows: list[Solved]  #: the first ones
    forces: Mapping[str, AbstractForce]


class Start(NamedTuple):
    """What both legs of a run start from, in numpy."""

    formulation: AbstractFormulation
    gm: Any
    state: Any
    offset: Any  #: seconds from the model's epoch to time zero
    tolerance: Any
    with_partials: bool


def solve_leg(start: Start, forces: Forces, stop: float, room: int, near: Leg | None = None) -> Leg:
    """To the time `stop`, in `room` segments or fewer. The windows of a run `near` it are used again."""
    columns = np.eye(6 + forces.count if start.with_partials else 0, 6)
    if not stop:
        series = np.vstack([start.state, columns])[None, :, :, None] * np.eye(NODES + 1)[0]
        return Leg(np.zeros(2), series, Status.SUCCESS, [], forces.forces)
    formulation, y0 = _host(_begin, start.formulation, start.gm, start.state)
    run = _Run(start._replace(formulation=formulation), forces, stop, near)
    progress, edges, parts = Progress.at_start(y0, start.state, WIDTH, room), [np.zeros(1)], []
    windows: list[Solved] = []
    if near is None:
        run.compile_ahead(progress)
    while progress.now != abs(stop) and not progress.status:
        solved = run.again(progress) or run.afresh(progress)
        if used := solved.window.used:
            series, columns = run.read(solved, columns)
            edges.append(np.asarray(solved.window.edges(solved.course, progress)[1 : used + 1]))
            parts.append(series)
            windows += [solved][: _WINDOWS_KEPT - len(windows)]
        progress = solved.window.after
    status = Status(int(progress.status))
    if not parts:
        return solve_leg(start, forces, 0.0, room)._replace(status=status)
    return Leg(np.concatenate(edges), np.concatenate(parts), status, windows, forces.forces)


class _Run:
    def __init__(self, start: Start, forces: Forces, stop: float, near: Leg | None):
        self.start, self.forces = start, forces
        self.stop: Any = np.float64(stop)
        self.budget = Budget(start.tolerance, np.maximum(abs(self.stop), 1.0))
        self.setting = Setting(start.gm, forces.lowest_radius, self.budget)
        self.jumps: Any = np.concatenate([np.zeros(0), *forces.jumps.values()]) - start.offset
        self.earlier = {float(own.progress.now): own for own in near.windows} if near else {}
        self.unchanged = forces.unchanged(near.forces) if near else set()

    def afresh(self, progress: Progress) -> Solved:
        place = self._nowhere(progress)
        probes = self.forces.probe(self.setting, place, {})
        solved = self._finish(progress, Window.empty(progress, WIDTH, NODES), place, probes)
        return solved._replace(laid_for=solved.positions)

    def again(self, progress: Progress) -> Solved | None:
        """On an earlier run's segments, and on its samples while they hold. None if they do not suit."""
        old = self.earlier.pop(float(progress.now), None)
        if old is None or not self._alike(old, progress):
            return None
        known = {name: own for name, own in old.probes.items() if name in self.unchanged}
        probes = self.forces.probe(self.setting, old.place, known)
        trusted = all(_within_reach(own, old.probes.get(name)) for name, own in probes.items())
        solved = self._finish(progress, old.window.reopened(trusted), old.place, probes)
        suited = solved.window.used == old.window.used and _near(solved.positions, old.laid_for)
        return solved._replace(laid_for=old.laid_for) if suited else None

    def read(self, solved: Solved, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The window's part of `Leg.series`, and the `columns` (column, 6) at its end."""
        given, window, count = solved[:3], solved.window, len(columns)
        states = state_series(*given)
        if not count:
            return np.asarray(states)[: window.used, None], columns
        plane = self.forces.together(solved.place, solved.probes).plane
        # Within an impulse, the sampled states lack the last of its kick.
        place = solved.place._replace(states=window.segments.states, used=window.used)
        size = count + -count % _COLUMNS
        forcing, starts = np.zeros((WIDTH, size, 3, NODES)), np.zeros((size, 6))
        forcing[:, 6:count], starts[:count] = self.forces.forcing(place), columns
        chunks = (np.s_[k : k + _COLUMNS] for k in range(0, size, _COLUMNS))
        found = [partial_series(*given, plane, starts[own], forcing[:, own]) for own in chunks]
        series = np.concatenate([np.asarray(states)[:, None], *(own[0] for own in found)], axis=1)
        return series[: window.used, : 1 + count].copy(), np.concatenate([own[1] for own in found])[:count]

    def compile_ahead(self, progress: Progress) -> None:
        """Load or compile all the programs at once, on every core."""
        given = self._course(progress, {}), progress, Window.empty(progress, WIDTH, NODES)
        place = self._nowhere(progress)
        sample = self.forces.together(place, {})
        columns = np.zeros((_COLUMNS, 6)), np.zeros((WIDTH, _COLUMNS, 3, NODES))
        partials = [(partial_series, *given, sample.plane, *columns)] if self.start.with_partials else []
        prepare_all(
            [
                (settle, *given, sample),
                *self.forces.calls(self.setting, place),
                *partials,
                (state_series, *given),
            ]
        )

    def _finish(self, progress: Progress, window: Window, place: Place, probes: dict[str, Probe]) -> Solved:
        """The window's passes. The first takes the `probes` of this `place`."""
        course = self._course(progress, probes)

        def sample(window: Window) -> Sample:
            nonlocal place, probes
            if window.passes and not window.reused:
                times = window.times(course, progress)
                place = place._replace(times=times, states=window.segments.states, used=window.used)
                probes = self.forces.probe(self.setting, place, {})
            return self.forces.together(place, probes if window.passes else {})

        window = solve_window(course, progress, window, sample, python_loop, functools.partial(_host, settle))
        return Solved(course, progress, window, place, probes, None)

    def _course(self, progress: Progress, probes: dict[str, Probe]) -> EphemerisSource:
        start, limits = self.start, Limits.strictest([own.limits for own in probes.values()])
        inner = tuple(own.oblateness for own in probes.values() if own.oblateness) or (_round_body(),)
        forces = ForceSum(inner, start.offset)
        dynamics = Dynamics(start.formulation, start.gm, forces, self.forces.lowest_radius)
        return EphemerisSource(
            dynamics, self.budget, limits, self.stop, self._next_jumps(progress), _MOST_SCALE
        )

    def _next_jumps(self, progress: Progress) -> Array:
        return next_jumps(self.jumps, self.stop, progress.now, WIDTH)

    def _nowhere(self, progress: Progress) -> Place:
        """At the window's start, which gives the forces' hints and evaluates none of them."""
        t = progress.now * np.sign(self.stop) + self.start.offset
        nodes: Any = (
            np.full((WIDTH, NODES), t),
            np.tile(progress.state[:, None], (WIDTH, 1, NODES)),
            np.int64(0),
        )
        return Place(t, progress.state, *nodes)

    def _alike(self, old: Solved, progress: Progress) -> bool:
        course = old.course
        return (
            (course.stop, course.budget) == (self.stop, self.budget)
            and course.dynamics.forces.offset == self.start.offset
            and type(course.dynamics.formulation) is type(self.start.formulation)
            and bool(old.window.used <= progress.room)
            and np.array_equal(course.jumps, self._next_jumps(progress))
            and _near(progress.state[:3, None], old.progress.state[:3, None])
        )


def _within_reach(new: Probe, old: Probe | None) -> bool:
    """Whether the curvature that was measured with the `old` force can stand for that of the `new`."""
    return new is old or bool(old and np.abs(new.part.value).max() <= 2 * np.abs(old.part.value).max())


def _near(positions: Any, others: Any) -> bool:
    apart, radii = (np.linalg.norm(own, axis=-2) for own in (positions - others, others))
    return bool(np.all(apart < _SAME_SEGMENTS * radii))


@functools.cache
def _round_body() -> J2:
    """For a model with no J2, so that it needs no program of its own."""
    return J2(np.zeros(()), np.ones(()), np.ones(()), np.eye(3)[2])


def _host(function: Any, *arguments: Any) -> Any:
    """In numpy, whose arithmetic compiles nothing."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, Array) else leaf, function(*arguments)
    )


@program
def _begin(formulation: AbstractFormulation, gm: Array, state: Array) -> tuple[AbstractFormulation, Array]:
    return formulation.start(gm, state)


def sampled_sizes(legs: Sequence[Leg]) -> dict[str, float]:
    """The RMS of each force's acceleration, over the windows that are kept."""
    squares, total = dict.fromkeys(legs[0].forces, 0.0), 0.0
    for course, progress, window, place, probes, *_ in (own for leg in legs for own in leg.windows):
        lengths = np.abs(np.diff(window.edges(course, progress)))
        weights = (lengths[:, None] * gauss_nodes(NODES).weights)[: window.used]
        total += weights.sum()
        for name, own in probes.items():
            value = own.part.value + (np.asarray(_at_nodes(own.oblateness, place)) if own.oblateness else 0.0)
            squares[name] += np.sum(weights[:, None] * value[: window.used] ** 2)
    return {name: float(np.sqrt(square / total)) for name, square in squares.items()}


@program
def _at_nodes(force: J2, place: Place) -> Array:
    return jax.vmap(lambda t, state: force.across_segment(t, state[:3], state[3:]))(place.times, place.states)
