"""A trajectory together with its derivatives, for host code that reads both at many times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.linalg import norm
from numpy.polynomial import chebyshev

from jaxorb._tools.programs import program
from jaxorb._tools.table import padded_count
from jaxorb._tools.vectors import as_float
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import (
    TABLE_MARGIN,
    Method,
    Options,
    attempt,
    choose_method,
    coverage,
    epoch_offset,
    run,
)
from jaxorb.rates.averaged import Averaged
from jaxorb.rates.cowell import Cowell
from jaxorb.solvers import host
from jaxorb.solvers.collocation import Collocation
from jaxorb.solvers.probes import Direction, Forces
from jaxorb.solvers.segments import Segments, Status
from jaxorb.trajectory import Trajectory, within

#: Times go to the device this many at once, so that their number never compiles anything.
CHUNK = 256
_LEAST_CAPACITY = 256  # one size serves most runs, and so does whatever is compiled to read them


@dataclass(frozen=True)
class Linearised:
    """`tangents` is `trajectory` differentiated along each direction, on a new first axis."""

    trajectory: Trajectory
    tangents: Trajectory
    count: int

    @property
    def complete(self) -> bool:
        return not np.asarray(self.trajectory.legs.status).any()

    @property
    def reached(self) -> tuple[float, float]:
        first, last = np.asarray(self.trajectory.legs.edges)[:, -1]
        return float(first), float(last)

    @property
    def capacity(self) -> int:
        """The solver's storage that this run needed."""
        return self.trajectory.legs.edges.shape[-1] - 1

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States (n, 6) and their derivatives (n, 6, direction). The first six are the transition matrix."""
        parts = [_read(self.trajectory, self.tangents, times[rows]) for rows in chunks(len(times))]
        states = np.concatenate([np.zeros((0, 6)), *(part[0] for part in parts)])
        partials = [np.asarray(part[1])[..., : self.count] for part in parts]
        return states[: len(times)], np.concatenate([np.zeros((0, 6, self.count)), *partials])[: len(times)]


def chunks(count: int) -> list[np.ndarray]:
    """Indices that cover `count` rows in parts of equal size; the last row fills the last part."""
    return [np.minimum(np.arange(start, start + CHUNK), count - 1) for start in range(0, count, CHUNK)]


@dataclass(frozen=True, eq=False)
class OnHost:
    """What a `Linearised` offers, from the host driver. Its series are of the Cartesian state."""

    legs: tuple[host.Leg, ...]  #: backward and forward
    gm: Array
    instant: Array | None
    #: The storage that `propagate` would need.
    capacity: int

    @property
    def complete(self) -> bool:
        return not any(leg.status for leg in self.legs)

    @property
    def reached(self) -> tuple[float, float]:
        return float(self.legs[0].edges[-1]), float(self.legs[1].edges[-1])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times, (first, last) = np.asarray(times, float), self.reached
        inside = within(times, first, last)
        values = np.full((len(times), *self.legs[0].series.shape[1:3]), np.nan)
        backward = (times < 0) & (first < 0) if last > 0 else np.ones(len(times), bool)
        for leg, rows in zip(self.legs, (inside & backward, inside & ~backward), strict=True):
            if rows.any():
                values[rows] = _sum_series(leg, times[rows])
        return values[:, 0], values[:, 1:].swapaxes(1, 2)

    @cached_property
    def trajectory(self) -> Trajectory:
        edges = [np.pad(leg.edges, (0, self._size + 1 - len(leg.edges)), "edge") for leg in self.legs]
        counts, statuses = np.array([(len(leg.series), leg.status) for leg in self.legs]).T
        legs = Segments(*map(jax.device_put, (np.array(edges), self._padded(0), counts, statuses)))
        return Trajectory(formulation=Cowell(), gm=self.gm, legs=legs, instant=self.instant)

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


def _sum_series(leg: host.Leg, times: np.ndarray) -> np.ndarray:
    """A segment at a time, since gathering every column's series for each time would be far slower."""
    edges, series = leg.edges, leg.series
    index = np.clip(np.searchsorted(np.abs(edges), np.abs(times), side="right") - 1, 0, len(series) - 1)
    length = edges[index + 1] - edges[index]
    basis = chebyshev.chebvander(
        2 * (times - edges[index]) / np.where(length, length, 1) - 1, series.shape[-1] - 1
    )
    flat, order = series.reshape(len(series), -1, series.shape[-1]), np.argsort(index, kind="stable")
    values = np.empty((len(times), flat.shape[1]))
    for rows in np.split(order, np.flatnonzero(np.diff(index[order])) + 1):
        values[rows] = basis[rows] @ flat[index[rows[0]]].T
    return values.reshape(len(times), *series.shape[1:-1])


Run = Linearised | OnHost


def linearise(
    orbit: Orbit,
    model: Model,
    span: tuple[float, float],
    directions: Sequence[Direction],
    options: Options,
    near: Run | None = None,
    with_partials: bool = True,
) -> Run:
    """Propagate, with derivatives by the six components of the state and then along `directions`.

    A direction maps names that `Model.replace` takes to changes of those parameters. The forces that a
    run `near` this one sampled serve again while they hold to the tolerance. Where only the `trajectory`
    will be read, `with_partials=False` spares their time and memory.
    """
    ends, forces = np.array(span, float), Forces(model, directions)
    method = choose_method(orbit, model, ends, options)  # type: ignore[arg-type]
    # These need the forces themselves in the solver's program, or segments whose ends move.
    if (
        not isinstance(method.solver, Collocation)
        or isinstance(method.formulation, Averaged)
        or method.formulation.needs_potential
        or forces.moves_a_jump()
    ):
        return linearise_traced(orbit, model, span, directions, options)
    if options.formulation is None and _goes_far_out(orbit, model, np.abs(ends).max(), method.tolerance):
        method = method._replace(formulation=Cowell())
    offset, (first, last) = np.float64(epoch_offset(orbit, model)), coverage(model)
    earlier = near.legs if isinstance(near, OnHost) else (None, None)

    def on_host(method: Method) -> tuple[Trajectory, OnHost]:
        gm, state, tolerance = map(np.asarray, (model.body.gm, orbit.state, method.tolerance))
        start = host.Start(method.formulation, gm, state, offset, tolerance, with_partials)
        room = options.max_segments or 4 * method.capacity  # which costs nothing unless it is used
        legs = [
            host.solve_leg(start, forces, end, room, own)
            if first - TABLE_MARGIN <= min(end, 0) + offset and max(end, 0) + offset <= last + TABLE_MARGIN
            else host.solve_leg(start, forces, 0.0, room)._replace(status=Status.OUTSIDE_TABLE)
            for end, own in zip((min(ends[0], 0.0), max(ends[1], 0.0)), earlier, strict=True)
        ]
        needed = padded_count(max(len(leg.series) for leg in legs) * host.NODES / method.solver.order(None))  # type: ignore[operator]
        instant = model.instant if orbit.instant is None else orbit.instant
        found = OnHost(tuple(legs), model.body.gm, instant, max(method.capacity, needed))
        return found.trajectory, found

    return attempt(orbit, model, ends, options, on_host, method)[1]  # type: ignore[arg-type]


def _goes_far_out(orbit: Orbit, model: Model, seconds: float, tolerance: Array) -> bool:
    """Whether the rounding of the true longitude would show. Near an asymptote it moves r by r^2 / p."""
    position, velocity, gm = *np.split(np.asarray(orbit.state), 2), float(model.body.gm)
    radius, speed, p = norm(position), norm(velocity), norm(np.cross(position, velocity)) ** 2 / gm
    furthest, inverse_axis = radius + speed * seconds, 2 / radius - speed**2 / gm
    furthest = min(furthest, 2 / inverse_axis) if inverse_axis > 0 else furthest
    return bool(furthest > 20 * p and np.spacing(np.pi) * furthest**2 > 0.01 * float(tolerance) * p)


def linearise_traced(
    orbit: Orbit, model: Model, span: tuple[float, float], directions: Sequence[Direction], options: Options
) -> Linearised:
    """The same from one program for the whole run, as `jax.jacfwd` of `propagate` gives it."""
    count = 6 + len(directions)
    changes: dict[str, np.ndarray] = {}
    for index, direction in enumerate(directions, start=6):
        for name, change in direction.items():
            changes.setdefault(name, np.zeros((count, *np.shape(change))))[index] = change
    ends = as_float(span)

    def differentiated(method: Method) -> tuple[Trajectory, Trajectory]:
        return _differentiate(orbit, model, ends, method, np.eye(count, 6), changes)

    return Linearised(*attempt(orbit, model, ends, options, differentiated), count)


@program
def _differentiate(
    orbit: Orbit, model: Model, ends: Array, method: Method, state_changes: Array, changes: dict[str, Array]
) -> tuple[Trajectory, Trajectory]:
    def trajectory(state: Array, values: dict[str, Array]) -> Trajectory:
        return run(Orbit(state, orbit.instant), model.replace(values), ends, method)

    def along(*tangents: Array) -> tuple[Trajectory, Trajectory]:
        return eqx.filter_jvp(
            trajectory, (orbit.state, {name: model.parameter(name) for name in changes}), tangents
        )

    return eqx.filter_vmap(along, out_axes=(None, 0))(state_changes, changes)


@program
def _read(trajectory: Trajectory, tangents: Trajectory, times: Array) -> tuple[Array, Array]:
    def along(tangent: Trajectory) -> tuple[Array, Array]:
        return eqx.filter_jvp(lambda moved: moved.state(times), (trajectory,), (tangent,))

    return jax.vmap(along, out_axes=(None, -1))(tangents)
