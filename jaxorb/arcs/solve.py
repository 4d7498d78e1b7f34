"""`solve_arc`: a whole run, window by window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxorb._tools.table import padded_count
from jaxorb._tools.vectors import as_float
from jaxorb.arcs.forces import Direction, Forces
from jaxorb.arcs.mesh import COUNT, NODES, Mesh, lengths, sum_series
from jaxorb.arcs.newton import Window, solve_window
from jaxorb.arcs.rough import CentralField
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import TABLE_MARGIN, Options, choose_method, coverage, failure
from jaxorb.rates.cowell import Cowell
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.segments import Segments, Status
from jaxorb.trajectory import Trajectory

_WINDOW = 32  # segments of the first guess, which is 16 revolutions
_MOST_FAILURES, _MOST_SEGMENTS = 12, 8192
_DENSE_AIR, _MOST_SINKING = 250e3, 3e3  # m above the end of a re-entry; half the least scale height
# Rounding moves a Cartesian solution by this share of the radius, times the square of the angle travelled.
_ROUNDING = 1e-16 + 14 * float(np.finfo(np.longdouble).eps)
_LEAST_CAPACITY = 256  # one size serves most runs, and so does whatever is compiled to read them


class Leg(NamedTuple):
    edges: np.ndarray
    series: np.ndarray  #: (segment, column, 6, term)
    status: Status
    windows: list[Window]


@dataclass(frozen=True, eq=False)
class SolvedArc:
    """It offers what a `Linearised` does."""

    legs: tuple[Leg, Leg]  #: backward and forward
    orbit: Orbit
    model: Model
    ends: tuple[float, float]
    #: The storage that `propagate` would need.
    capacity: int

    @property
    def complete(self) -> bool:
        return not any(leg.status for leg in self.legs)

    @property
    def reached(self) -> tuple[float, float]:
        return float(self.legs[0].edges[-1]), float(self.legs[1].edges[-1])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States (n, 6) and their derivatives (n, 6, direction). The first six are the transition matrix."""
        times, (first, last) = np.asarray(times, float), self.reached
        inside = np.abs(times - (first + last) / 2) <= (last - first) * (0.5 + 1e-14) + 1e-6
        values = np.full((len(times), *self.legs[0].series.shape[1:3]), np.nan)
        backward = (times < 0) & (first < 0) if last > 0 else np.ones(len(times), bool)
        for leg, rows in zip(self.legs, (inside & backward, inside & ~backward), strict=True):
            if rows.any():
                values[rows] = sum_series(leg.edges, leg.series, times[rows])
        return values[:, 0], values[:, 1:].swapaxes(1, 2)

    def force_sizes(self) -> dict[str, float]:
        """The RMS of each perturbing acceleration, from what the solver evaluated."""
        windows = [window for leg in self.legs for window in leg.windows]
        weights = np.concatenate([np.abs(window.mesh.halves) for window in windows])[:, None] * NODES.weights
        sizes = {
            name: lengths(np.concatenate([w.sample.accelerations[name] for w in windows]))
            for name in self.model.forces
        }
        return {name: math.sqrt(np.average(size**2, weights=weights)) for name, size in sizes.items()}

    @cached_property
    def trajectory(self) -> Trajectory:
        edges = [np.pad(leg.edges, (0, self._size + 1 - len(leg.edges)), "edge") for leg in self.legs]
        counts, statuses = np.array([(len(leg.series), leg.status) for leg in self.legs]).T
        legs = Segments(*map(jax.device_put, (np.array(edges), self._padded(0), counts, statuses)))
        instant = self.model.instant if self.orbit.instant is None else self.orbit.instant
        return Trajectory(formulation=Cowell(), gm=self.model.body.gm, legs=legs, instant=instant)

    @cached_property
    def tangents(self) -> Trajectory:
        series, none = np.moveaxis(self._padded(slice(1, None)), 2, 0), None
        legs = Segments(none, as_float(series), none, none)  # type: ignore[arg-type]
        return Trajectory(formulation=Cowell(), gm=none, legs=legs, instant=None)  # type: ignore[arg-type]

    @property
    def _size(self) -> int:
        return padded_count(max(len(leg.series) for leg in self.legs), _LEAST_CAPACITY)

    def _padded(self, columns: Any) -> np.ndarray:
        padded = np.zeros((2, self._size, *self.legs[0].series[:, columns].shape[1:]))
        for own, leg in zip(padded, self.legs, strict=True):
            own[: len(leg.series)] = leg.series[:, columns]
        return padded


def solve_arc(
    orbit: Orbit,
    model: Model,
    span: tuple[float, float],
    directions: Sequence[Direction],
    options: Options,
    near: SolvedArc | None = None,
) -> SolvedArc | None:
    """What `linearise` gives, or None where that must do it. A run `near` this one is its first guess.

    That is for another formulation or solver, for a direction that moves a true jump, for a tolerance
    that rounding would exceed, and where Newton's method fails.
    """
    if options.formulation is not None or options.solver != "collocation":
        return None
    capacity = choose_method(orbit, model, np.array(span, float), options).capacity  # type: ignore[arg-type]
    dated = orbit.instant is not None and model.instant is not None
    offset = float(np.sum(np.asarray(orbit.instant) - np.asarray(model.instant))) if dated else 0.0
    state, field = np.asarray(orbit.state), CentralField.of(model, offset)
    tolerance = np.float64(options.tolerance)  # type: ignore[arg-type]
    ends, radius = (min(float(span[0]), 0.0), max(float(span[1]), 0.0)), math.hypot(*state[:3])
    inverse_axis = max(2 / radius - state[3:] @ state[3:] / field.gm, 1e-30)
    square_angle = 1 + field.gm * inverse_axis**3 * max(map(abs, ends)) ** 2
    # Among the planets, encounters magnify rounding in any variables.
    if not field.gm > 0 or (_ROUNDING * radius * square_angle > tolerance and not field.planets):
        return None
    start, (first, last), legs = np.vstack([state, np.eye(6 + len(directions), 6)]), coverage(model), []
    for index, end in enumerate(ends):
        covered = first - TABLE_MARGIN <= min(end, 0) + offset and max(end, 0) + offset <= last + TABLE_MARGIN
        if not (covered and end):
            legs.append(_joined([], start, Status.SUCCESS if covered else Status.OUTSIDE_TABLE))
            continue
        budget: Any = tolerance, np.float64(max(abs(end), 1.0))
        forces = Forces(model, offset, Budget(*budget), directions)
        earlier = near.legs[index].windows if near and near.complete and near.ends[index] == end else []
        with np.errstate(all="ignore"):
            if (leg := _leg(start, end, field, forces, earlier)) is None:
                return None
        legs.append(leg)
    capacity = max(capacity, padded_count(max(len(leg.series) for leg in legs)))
    arc = SolvedArc((legs[0], legs[1]), orbit, model, ends, capacity)
    if options.throw and not arc.complete:
        raise failure(arc.trajectory, model)
    return arc


def _leg(
    start: np.ndarray, end: float, field: CentralField, forces: Forces, earlier: list[Window]
) -> Leg | None:
    windows: list[Window] = []
    if (jumps := forces.breakpoints()) is None:
        return None
    now, columns, reach, ceiling, failures = 0.0, start, math.inf, math.inf, 0.0
    guesses = {window.mesh.edges[0]: window for window in earlier}
    while now != end:
        stop = min([end, *jumps[((jumps - now) * end > 0)]], key=abs)
        window = None
        if (guess := guesses.pop(now, None)) and abs(guess.mesh.edges[-1]) <= abs(stop):
            window = solve_window(guess.mesh, columns, field, forces, guess.gradient)
        if window is None:
            stop = stop if abs(stop - now) < 1.2 * reach else now + math.copysign(reach, end)
            if (mesh := field.march(now, columns[0], stop, _WINDOW, forces.lowest)) is None:
                return None
            if (steady := _until_drag_tells(mesh, field, forces)) is not None:
                mesh, reach = steady, abs(steady.edges[-1] - now)
            window, length = solve_window(mesh, columns, field, forces), abs(mesh.edges[-1] - now)
            if window is None:
                reach, ceiling, failures = length / 4, length / 2, failures + 1
            else:  # a length that has failed is tried again only slowly
                reach, ceiling, failures = min(2 * reach, ceiling), 1.1 * ceiling, max(failures - 0.25, 0)
        if failures > _MOST_FAILURES or sum(len(own.series) for own in windows) > _MOST_SEGMENTS:
            return None
        if window is not None and (cut := field.until_down(window.mesh, forces.lowest)):
            window = solve_window(cut, columns, field, forces)
            return window and _joined([*windows, window], start, Status.IMPACT)
        if window is not None:
            windows.append(window)
            now, columns = window.mesh.edges[-1], window.end
    return _joined(windows, start, Status.SUCCESS)


def _until_drag_tells(mesh: Mesh, field: CentralField, forces: Forces) -> Mesh | None:
    """A first guess has no drag, so it is cut where drag would have sunk it into other air, if anywhere."""
    if not forces.of_air or mesh.radii.min() > forces.lowest + _DENSE_AIR:
        return None
    steps = (np.abs(mesh.halves)[:, None] * NODES.weights).ravel()
    slowing, rate = (
        np.cumsum(lengths(forces.drag(mesh)).ravel() * steps),
        np.sqrt(field.gm / mesh.radii.min() ** 3),
    )
    # Hill's radial equation, z'' + n^2 z = 2 n dv, over much and over little of a revolution.
    sinking = np.minimum(2 * slowing / rate, np.cumsum(np.cumsum(2 * rate * slowing * steps) * steps))
    if not (told := sinking > _MOST_SINKING).any():
        return None
    return mesh.on(np.r_[mesh.edges[: told.argmax() // COUNT + 1], mesh.times.ravel()[told.argmax()]])


def _joined(windows: list[Window], start: np.ndarray, status: Status) -> Leg:
    if not windows:
        return Leg(np.zeros(2), start[None, :, :, None] * np.eye(COUNT + 1)[0], status, windows)
    edges = np.concatenate([[0.0], *(window.mesh.edges[1:] for window in windows)])
    return Leg(edges, np.concatenate([window.series for window in windows]), status, windows)
