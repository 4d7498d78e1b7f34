"""The host driver: the same windows, in Python loops over kept programs.

No program here depends on the force model, so a new model compiles only its new forces.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxorb._tools.nodes import gauss_nodes
from jaxorb._tools.programs import prepare_all, program
from jaxorb._tools.tracing import python_loop
from jaxorb.forces.j2 import J2
from jaxorb.forces.total import ForceSum
from jaxorb.rates.base import AbstractFormulation
from jaxorb.solvers.cartesian import partial_series, state_series
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.probes import Forces, Place, Probe
from jaxorb.solvers.sampling import Sample, Setting
from jaxorb.solvers.segment_length import Limits
from jaxorb.solvers.segments import Status
from jaxorb.solvers.window import Course, Progress, Window, next_jumps, settle, solve_window

#: One size of window and of segment serves every model, and so does one count of columns.
WIDTH, NODES, _COLUMNS = 16, 64, 8
# The result is a series of the Cartesian state, which needs shorter segments than elements do.
_MOST_SCALE = np.float64(0.6)
# A window's segments suit any path within this share of the radius of that for which they were laid out.
_SAME_SEGMENTS = 3e-3


class Solved(NamedTuple):
    """A window, with all that a nearby run needs to solve it again."""

    course: Course
    progress: Progress
    window: Window
    place: Place  #: where the forces were last sampled
    probes: dict[str, Probe]
    sample: Sample
    laid_for: np.ndarray  #: the positions for which its segments were laid out


class Leg(NamedTuple):
    """One run from time zero, forward or backward."""

    edges: np.ndarray
    #: Of the Cartesian state, and then of its derivatives: (segment, column, 6, term).
    series: np.ndarray
    status: Status
    windows: list[Solved]
    forces: Forces


class Start(NamedTuple):
    """What both legs of a run start from."""

    formulation: AbstractFormulation
    gm: np.ndarray
    state: np.ndarray
    offset: np.float64  #: seconds from the model's epoch to time zero
    tolerance: np.float64


def solve_leg(start: Start, forces: Forces, stop: float, room: int, near: Leg | None = None) -> Leg:
    """To the time `stop`, in `room` segments or fewer. The windows of a run `near` it are used again."""
    columns = np.eye(6 + forces.count, 6)
    if not stop:
        series = np.vstack([start.state, columns])[None, :, :, None] * np.eye(NODES + 1)[0]
        return Leg(np.zeros(2), series, Status.SUCCESS, [], forces)
    formulation, y0 = _host(_begin, start.formulation, start.gm, start.state)
    run = _Run(start._replace(formulation=formulation), forces, np.float64(stop), near)
    progress, windows, parts = Progress.at_start(y0, start.state, WIDTH, room), [], []
    if near is None:
        run.compile_ahead(progress)
    while progress.now != abs(stop) and not progress.status:
        solved = run.again(progress) or run.afresh(progress)
        if solved.window.count:
            series, columns = run.differentiate(solved, columns)
            windows.append(solved)
            parts.append(series)
        progress = solved.window.after
    if not windows:
        return solve_leg(start, forces, 0.0, room)._replace(status=Status(int(progress.status)))
    ends = [own.window.edges(own.course, own.progress)[1 : own.window.count + 1] for own in windows]
    return Leg(
        np.concatenate([[0.0], *ends]), np.concatenate(parts), Status(int(progress.status)), windows, forces
    )


class _Run:
    def __init__(self, start: Start, forces: Forces, stop: np.float64, near: Leg | None):
        self.start, self.forces, self.stop = start, forces, stop
        self.setting = Setting(
            start.gm, forces.lowest_radius, Budget(start.tolerance, np.maximum(abs(stop), 1.0))
        )  # type: ignore[arg-type]
        self.jumps = np.concatenate([np.zeros(0), *forces.jumps.values()]) - start.offset
        self.earlier = {float(own.progress.now): own for own in near.windows} if near else {}
        self.unchanged = forces.unchanged(near.forces) if near else set()

    def afresh(self, progress: Progress) -> Solved:
        window, place = Window.empty(progress, WIDTH, NODES), self._nowhere(progress)
        probes = self.forces.probe(self.setting, place, {})
        solved = self._finish(progress, window, place, probes)
        return solved._replace(laid_for=solved.window.segments.states[: solved.window.count, :3])

    def again(self, progress: Progress) -> Solved | None:
        """On an earlier run's segments, and its samples while they hold. None if those segments do not suit."""
        old = self.earlier.pop(float(progress.now), None)
        if old is None or old.window.count > progress.room or not self._alike(old, progress):
            return None
        probes = self.forces.probe(
            self.setting, old.place, {k: v for k, v in old.probes.items() if k in self.unchanged}
        )
        window = old.window._replace(
            reused=np.True_, done=np.False_, failed=np.False_, passes=np.int64(1), laid=old.window.count
        )  # type: ignore[arg-type]
        solved = self._finish(progress, window, old.place, probes)._replace(laid_for=old.laid_for)
        positions = solved.window.segments.states[: solved.window.count, :3]
        return solved if positions.shape == old.laid_for.shape and _near(positions, old.laid_for) else None

    def differentiate(self, solved: Solved, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The window's part of `Leg.series`, and the `columns` (column, 6) at its end."""
        given, window, count = solved[:3], solved.window, len(columns)
        states = state_series(*given)
        # Within an impulse, the sampled states lack the last of its kick.
        forcing = self.forces.forcing(
            solved.place._replace(states=window.segments.states, count=window.count)
        )
        spare = -count % _COLUMNS
        forcing, columns = (
            np.pad(forcing, [(0, 0), (6, spare), (0, 0), (0, 0)]),
            np.pad(columns, [(0, spare), (0, 0)]),
        )
        found = [
            partial_series(
                *given, solved.sample.plane, columns[k : k + _COLUMNS], forcing[:, k : k + _COLUMNS]
            )
            for k in range(0, count, _COLUMNS)
        ]
        series = np.concatenate([np.asarray(states)[:, None], *(own[0] for own in found)], axis=1)
        return series[: window.count, : 1 + count], np.concatenate([own[1] for own in found])[:count]

    def compile_ahead(self, progress: Progress) -> None:
        """Load or compile all the programs at once, on every core."""
        given = self._course(progress, {}), progress, Window.empty(progress, WIDTH, NODES)
        place, columns = (
            self._nowhere(progress),
            (np.zeros((_COLUMNS, 6)), np.zeros((WIDTH, _COLUMNS, 3, NODES))),
        )
        sample = self.forces.together(place, {})
        reading = (state_series, *given), (partial_series, *given, sample.plane, *columns)
        prepare_all([(settle, *given, sample), *self.forces.calls(self.setting, place), *reading])

    def _finish(self, progress: Progress, window: Window, place: Place, probes: dict[str, Probe]) -> Solved:
        course, latest = self._course(progress, probes), self.forces.together(place, probes)

        def sample(window: Window) -> Sample:
            nonlocal place, probes, latest
            if window.passes and not window.reused:
                times = window.times(course, progress)
                place = place._replace(times=times, states=window.segments.states, count=window.count)
                probes = self.forces.probe(self.setting, place, {})
                latest = self.forces.together(place, probes)
            return latest

        window = solve_window(course, progress, window, sample, python_loop, functools.partial(_host, settle))
        return Solved(course, progress, window, place, probes, latest, np.zeros(0))

    def _course(self, progress: Progress, probes: dict[str, Probe]) -> Course:
        start, limits = self.start, Limits.none()
        for own in probes.values():
            limits = Limits(
                np.minimum(limits.seconds, own.limits.seconds),
                np.minimum(limits.angles, own.limits.angles),
                own.limits.periapsis,
            )  # type: ignore[arg-type]
        inner = tuple(own.oblateness for own in probes.values() if own.oblateness) or (_round_body(),)
        dynamics = Dynamics(
            start.formulation, start.gm, ForceSum(inner, start.offset), self.forces.lowest_radius
        )  # type: ignore[arg-type]
        jumps = next_jumps(self.jumps, self.stop, progress.now, WIDTH)  # type: ignore[arg-type]
        return Course(dynamics, self.setting.budget, limits, self.stop, jumps, _MOST_SCALE)  # type: ignore[arg-type]

    def _nowhere(self, progress: Progress) -> Place:
        t = progress.now * np.sign(self.stop) + self.start.offset
        states = np.tile(progress.state[:, None], (WIDTH, 1, NODES))
        return Place(t, progress.state, np.full((WIDTH, NODES), t), states, np.int64(0))  # type: ignore[arg-type]

    def _alike(self, old: Solved, progress: Progress) -> bool:
        course = old.course
        return (
            (course.stop, course.budget, course.dynamics.forces.offset)
            == (self.stop, self.setting.budget, self.start.offset)
            and old.progress.y.shape == progress.y.shape
            and np.array_equal(course.jumps, next_jumps(self.jumps, self.stop, progress.now, WIDTH))  # type: ignore[arg-type]
            and _near(progress.state[:3, None], old.progress.state[:3, None])
        )


def _near(positions: Any, others: Any) -> bool:
    apart, radii = (np.linalg.norm(own, axis=-2) for own in (positions - others, others))
    return bool(np.all(apart < _SAME_SEGMENTS * radii))


@functools.cache
def _round_body() -> J2:
    """For a model with no J2, so that it needs no program of its own."""
    return J2(np.zeros(()), np.ones(()), np.ones(()), np.eye(3)[2])  # type: ignore[arg-type]


def _host(function: Any, *arguments: Any) -> Any:
    """In numpy, whose arithmetic compiles nothing."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, Array) else leaf, function(*arguments)
    )


@program
def _begin(formulation: AbstractFormulation, gm: Array, state: Array) -> tuple[AbstractFormulation, Array]:
    return formulation.start(gm, state)


def sampled_sizes(legs: Sequence[Leg]) -> dict[str, float]:
    """The RMS of each force's acceleration, from what the solver sampled."""
    squares, total = dict.fromkeys(legs[0].forces.forces, 0.0), 0.0
    for course, progress, window, place, probes, *_ in (own for leg in legs for own in leg.windows):
        lengths = np.abs(np.diff(window.edges(course, progress)))
        weights = (lengths[:, None] * gauss_nodes(NODES).weights)[: window.count]
        total += weights.sum()
        for name, own in probes.items():
            value = own.part.value + (np.asarray(_whole(own.oblateness, place)) if own.oblateness else 0.0)
            squares[name] += np.sum(weights[:, None] * value[: window.count] ** 2)
    return {name: float(np.sqrt(square / total)) for name, square in squares.items()}


@program
def _whole(force: J2, place: Place) -> Array:
    return jax.vmap(lambda t, state: force.across_segment(t, state[:3], state[3:]))(place.times, place.states)
