"""The forces as the host driver calls them: each is a small program of its own, kept for every model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.programs import program
from jaxorb._tools.tracing import with_entries
from jaxorb._tools.vectors import as_float
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.model import Model, Path, follow
from jaxorb.solvers import sampling
from jaxorb.solvers.linking import each_row
from jaxorb.solvers.sampling import Part, Sample, Setting
from jaxorb.solvers.segment_length import Limits

#: Changes of parameters, by names that `Model.replace` takes.
Direction = Mapping[str, np.ndarray]


class Place(NamedTuple):
    """Where the forces are wanted: at a window's start, and at the nodes of its first `used` segments."""

    t: Array
    state: Array
    times: Array
    states: Array
    used: Array


class Probe(NamedTuple):
    """What one force says there. The `part` leaves out its `oblateness`."""

    limits: Limits
    oblateness: J2 | None
    part: Part
    longest: Array


class Forces:
    """A model's forces, and their slopes along `directions`."""

    def __init__(self, model: Model, directions: Sequence[Direction]):
        self.forces, self.count = model.forces, len(directions)
        self.lowest_radius: Any = np.float64(
            max([float(model.body.radius), *(float(force.lowest_radius()) for force in self.forces.values())])
        )
        #: By force (or "body") and direction, the change of each array that any direction moves.
        self.changes = _changes(model, directions)
        self.jumps = {
            name: np.asarray(_breakpoints(force))
            for name, force in self.forces.items()
            if type(force).breakpoints is not AbstractForce.breakpoints
        }
        self._programs: dict[Any, Callable[..., Any]] = {}

    def moves_a_jump(self) -> bool:
        return any(
            np.any(_breakpoints_change(self.forces[name], change))
            for name in self.jumps
            if not self.forces[name].ramped
            for change in self.changes.get(name, {}).values()
        )

    def calls(self, setting: Setting, place: Place) -> list[tuple]:
        """The programs that a run will need, with arguments like theirs."""
        return [(_probe, force, setting, place) for force in self.forces.values()] + [
            (_forcing, self.forces[name], next(iter(changes.values())), place)
            for name, changes in self.changes.items()
            if name in self.forces
        ]

    def probe(self, setting: Setting, place: Place, known: Mapping[str, Probe]) -> dict[str, Probe]:
        """Of each force that acts there, unless it is `known`."""
        started = {
            name: known.get(name) or self._run(_probe, name, setting, place) for name in self._acting(place)
        }
        return {name: known.get(name) or jax.tree.map(np.asarray, own) for name, own in started.items()}

    def together(self, place: Place, probes: Mapping[str, Probe]) -> Sample:
        unlimited: Any = np.full(len(place.times), np.inf)
        longest = reduce(np.minimum, (own.longest for own in probes.values()), unlimited)
        forces, parts = [self.forces[name] for name in probes], [own.part for own in probes.values()]
        return sampling.together(forces, parts, longest, place.states, with_slopes=True)

    def forcing(self, place: Place) -> np.ndarray:
        """The change of the acceleration along each direction: (segment, direction, 3, node)."""
        total = np.zeros((len(place.times), self.count, 3, place.times.shape[1]))
        started = [
            (index, self._run(_forcing, name, change, place))
            for name in self._acting(place)
            for index, change in self.changes.get(name, {}).items()
        ]
        for index, change in self.changes.get("body", {}).items():
            position = place.states[: place.used, :3]
            cubes = np.linalg.norm(position, axis=1, keepdims=True) ** 3
            total[: place.used, index] -= change.get(("gm",), 0.0) * position / cubes
        for index, slope in started:
            total[:, index] += np.asarray(slope)
        return total

    def unchanged(self, earlier: Mapping[str, AbstractForce]) -> set[str]:
        """The names of the forces that are the same in both."""
        return {name for name, force in self.forces.items() if _same(force, earlier.get(name))}

    def _acting(self, place: Place) -> list[str]:
        times = np.r_[place.t, place.times[: place.used].ravel()]
        return [
            name
            for name, force in self.forces.items()
            if not force.ramped or (self.jumps[name][0] < times.max() and times.min() < self.jumps[name][-1])
        ]

    def _run(self, function: Any, name: str, *rest: Any) -> Any:
        """It returns at once, so several programs can run while Python starts the next."""
        if (function, name) not in self._programs:
            (self._programs[function, name],) = function.prepare([(self.forces[name], *rest)])
        return self._programs[function, name](*rest)


def _same(force: AbstractForce, other: AbstractForce | None) -> bool:
    if force is other:
        return True
    (leaves, structure), (others, outline) = jax.tree.flatten(force), jax.tree.flatten(other)
    return structure == outline and all(  # type: ignore[operator]
        own is theirs or np.array_equal(own, theirs) for own, theirs in zip(leaves, others, strict=True)
    )


def _changes(model: Model, directions: Sequence[Direction]) -> dict[str, dict[int, dict[Path, np.ndarray]]]:
    places, found = cache(model.places), dict[str, dict[int, dict[Path, np.ndarray]]]()
    for index, direction in enumerate(directions):
        for name, change in direction.items():
            for path, entry in places(name) if np.any(change) else ():
                zeros = np.zeros(model.follow(path).shape)
                whole = with_entries(zeros, entry.index, change / entry.factor) if entry else zeros + change
                own = found.setdefault(path[0], {}).setdefault(index, {})
                own[path[1:]] = np.asarray(own.get(path[1:], 0.0) + whole)
    # With the same arrays in every direction, one program serves them all.
    for changes in found.values():
        zeros_by_path = {path: np.zeros_like(own[path]) for own in changes.values() for path in own}
        changes.update({index: zeros_by_path | own for index, own in changes.items()})
    return found


@program
def _probe(force: AbstractForce, setting: Setting, place: Place) -> Probe:
    inner, oblateness = force.approximation(place.t), None
    if type(inner) is J2:
        oblateness = J2(
            inner.j2, inner.gm, inner.radius, as_float(np.eye(3)[2] if inner.pole is None else inner.pole)
        )
    (part,), longest = sampling.sample([(force, oblateness)], setting, *place[2:], with_slopes=True)
    limits = Limits(longest[0], *sampling.finest([force], setting, place.times.shape[1], place.state))
    return Probe(limits, oblateness, part, longest)


@program
def _forcing(force: AbstractForce, change: dict[Path, Array], place: Place) -> Array:
    def slope(t: Array, state: Array) -> Array:
        found = _along(lambda own: own.across_segment(t, state[:3], state[3:]), force, change)
        return jnp.broadcast_to(found, state[:3].shape)

    return each_row(slope, place.used, place.times, place.states)


@program
def _breakpoints(force: AbstractForce) -> Array:
    return jnp.sort(force.breakpoints())


@program
def _breakpoints_change(force: AbstractForce, change: dict[Path, Array]) -> Array:
    return _along(lambda own: own.breakpoints(), force, change)


def _along(
    function: Callable[[AbstractForce], Array], force: AbstractForce, change: dict[Path, Array]
) -> Array:
    def moved(*values: Array) -> Array:
        return function(eqx.tree_at(lambda own: [follow(own, path) for path in change], force, values))

    return jax.jvp(moved, [follow(force, path) for path in change], list(change.values()))[1]
