"""A model's forces and their slopes at all the nodes of a mesh. Each force is one small compiled program."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.programs import Holding, Program, program
from jaxorb._tools.tracing import with_entries
from jaxorb._tools.vectors import cross, norm
from jaxorb.arcs.mesh import COUNT, NODES, Mesh, lengths
from jaxorb.forces import (
    J2,
    Burn,
    Harmonics,
    RadiationPressure,
    ThirdBody,
    Tides,
)
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.nongravitational import Nongravitational
from jaxorb.forces.perturbers import Perturbers
from jaxorb.forces.point_masses import PointMasses
from jaxorb.model import Model, Path, Place, follow
from jaxorb.parameters import Declaration, declarations
from jaxorb.solvers.picard import LEAST_SHARE, Budget
from jaxorb.solvers.segment_length import followable, resolvable
from jaxorb.spline import TimeSpline

_AT_ONCE = 32  # segments
# Relative steps of the differences, by the state and by a parameter's declared scale. They act on the
# perturbations alone: the point mass, whose slope is a thousand times larger, is differentiated exactly.
_STATE_STEP, _PARAMETER_STEP = 3e-8, 1e-6
# Of drag itself. Rounding in the density would otherwise split the end of a re-entry for ever.
_DRAG_NOISE = 1e-9
_SLOPE_DEGREES = (8, 20)  # few, since each compiles
# These change only over the orbit's own length. Under this share of the point mass their gradient is left
# out, which moves the transition matrix of 15 revolutions by up to a thousand times the share.
_GENTLE, _FAINT = (J2, Nongravitational), 1e-10
_OF_POSITION = (Harmonics, J2, PointMasses, RadiationPressure, ThirdBody, Tides)

#: Changes of parameters, by names that `Model.replace` takes.
Direction = Mapping[str, np.ndarray]


class Sample(NamedTuple):
    accelerations: dict[str, np.ndarray]  #: by force, (segment, 3, node)
    longest: np.ndarray  #: (segment,): the longest that the forces' hints allow there


class Forces:
    """The mesh's times count from `offset` seconds after the model's epoch."""

    def __init__(self, model: Model, offset: float, budget: Budget, directions: Sequence[Direction]):
        self.model, self.offset, self.budget = model, offset, budget
        places = cache(model.places)
        self.changes = [_changes(model, direction, places) for direction in directions]
        floors = {name: float(force.lowest_radius()) for name, force in model.forces.items()}
        self.lowest = max([float(model.body.radius), *floors.values()])
        #: The forces that end an orbit above the ground.
        self.of_air = [name for name, floor in floors.items() if floor > float(model.body.radius)]

    def breakpoints(self) -> np.ndarray | None:
        """None if a direction moves a jump, since the mesh cannot follow it. A burn has ramps instead."""
        found = self._jumps
        for path, change in (pair for changes in self.changes for pair in changes):
            jumps = len(found.get(path[0], ())) and not isinstance(self.model.forces[path[0]], Burn)
            if jumps and np.any(_jumps(self._changed(path, change)) != found[path[0]]):
                return None
        return np.concatenate([np.zeros(0), *found.values()]) - self.offset

    def sample(self, mesh: Mesh) -> Sample:
        times, idle = mesh.times, dict.fromkeys(self.model.forces, np.zeros_like(mesh.states[:, :3]))
        found = {name: self._run(self._programs[name], times, mesh.states) for name in self._acting(mesh)}
        longest = np.min([np.full(len(mesh.states), np.inf), *(own[1] for own in found.values())], axis=0)
        return Sample(idle | {name: own[0] for name, own in found.items()}, longest)

    def drag(self, mesh: Mesh) -> np.ndarray:
        return np.sum(
            [self._run(self._programs[name], mesh.times, mesh.states)[0] for name in self.of_air], 0
        )

    def gradient(self, mesh: Mesh, sample: Sample) -> np.ndarray:
        """Of the perturbations by the state: (segment, of, by, node)."""
        times, states, gm = mesh.times, mesh.states, float(self.model.body.gm)
        radius = mesh.radii.min(axis=1)
        steps = _STATE_STEP * np.repeat([radius, np.sqrt(gm / radius)], 3, axis=0)[..., None, None]
        moved = states + steps * np.eye(6)[:, None, :, None]
        slopes = np.zeros((6, len(states), 3, COUNT))
        for name in self._acting(mesh):
            if name in self._gradients:  # a difference would be too coarse beside a planet
                slopes[:3] += self._run(self._gradients[name], times, states)[0].swapaxes(0, 1)
                continue
            value = sample.accelerations[name]
            if (
                type(self.model.forces[name]) in _GENTLE
                and np.max(lengths(value) * mesh.radii**2) < _FAINT * gm
            ):
                continue
            count = 3 if type(self.model.forces[name]) in _OF_POSITION else 6
            found = self._run(
                self._programs[name], np.tile(times, (count, 1)), np.concatenate(moved[:count])
            )[0]
            slopes[:count] += (found.reshape(count, *value.shape) - value) / steps[:count]
        return np.moveaxis(slopes, 0, 2)

    def forcing(self, mesh: Mesh, sample: Sample, corrected: Mesh) -> np.ndarray:
        """The change of the whole acceleration along each direction: (segment, direction, 3, node).

        Exact slopes are taken on the `corrected` mesh: within an impulse, the sampled one lacks its kick.
        """
        total = np.zeros((len(mesh.states), len(self.changes), 3, COUNT))
        acting = {"body", *self._acting(mesh)}
        for index, changes in enumerate(self.changes):
            for path, change in changes:
                if path[0] in acting:
                    total[:, index] += self._slope(path, change, mesh, sample, corrected)
        return total

    def roughness(self, mesh: Mesh, sample: Sample, central: np.ndarray) -> np.ndarray:
        """Each segment's truncation error over what is allowed, judged as the collocation solver does."""
        rough = [
            own for name, own in sample.accelerations.items() if not self.model.forces[name].band_limited
        ]
        values, speed = np.stack([central, sum(rough, 0 * central)]), lengths(mesh.states[:, 3:])
        along = np.einsum("...sin,sin->...sn", values, mesh.states[:, 3:]) / np.maximum(speed, 1e-100)
        values, half = np.concatenate([along[..., None, :], values], axis=-2), np.abs(mesh.halves)[:, None]
        spectrum = np.abs(values @ NODES.to_legendre)
        middle, last = (
            spectrum[..., COUNT // 2 - 4 : COUNT // 2].max(axis=-1),
            spectrum[..., -4:].max(axis=-1),
        )
        fall = np.minimum(last / (middle + 1e-300), 1.0)
        noise = 1e-13 * np.abs(values).max(axis=(-2, -1))
        for name, force in self.model.forces.items():
            if share := _DRAG_NOISE if name in self.of_air else force.rounding:
                noise[1] += share * lengths(sample.accelerations[name]).max(axis=1)
        last = np.maximum(last - noise[..., None], 0.0) * half / COUNT
        tolerance, duration = self.budget
        radii = mesh.radii
        per_radian = np.max(radii / np.maximum(speed, np.sqrt(float(self.model.body.gm) / radii)), axis=1)[
            :, None
        ]
        at_end = (
            tolerance
            * np.maximum(2 * half / duration, LEAST_SHARE)
            / (per_radian + 3 * duration * np.eye(4)[0])
        )
        inside = tolerance / per_radian * COUNT / 8
        return np.maximum(last * fall**2 / at_end, last * fall**0.25 / inside).max(axis=(0, 2))

    def _acting(self, mesh: Mesh) -> list[str]:
        """The forces, without the burns that lie wholly before or after the mesh."""
        first, last = np.sort(mesh.edges[[0, -1]]) + self.offset
        return [
            name
            for name, force in self.model.forces.items()
            if not isinstance(force, Burn) or (self._jumps[name][0] < last and first < self._jumps[name][-1])
        ]

    @cached_property
    def _several_coefficients(self) -> bool:
        """Whether enough of a field's are unknown to repay compiling a smaller field for their slopes."""
        return sum(path == (path[0], "coefficients") for own in self.changes for path, _ in own) > 2

    @cached_property
    def _jumps(self) -> dict[str, np.ndarray]:
        return {name: _jumps(force) for name, force in self.model.forces.items()}

    def _slope(
        self, path: Path, change: np.ndarray, mesh: Mesh, sample: Sample, corrected: Mesh
    ) -> np.ndarray:
        if path[0] == "body":
            return -change * (path[1] == "gm") * mesh.states[:, :3] / mesh.radii[:, None] ** 3
        force, owner = self.model.forces[path[0]], self.model.follow(path[:-1])
        if type(force) is Harmonics and path[1] == "coefficients" and self._several_coefficients:
            return self._run(partial(_at_nodes, _field_of(force, change)), mesh.times, mesh.states)[0]
        declared = (
            Declaration(scale=1.0) if isinstance(owner, TimeSpline) and path[-1] == "coefficients" else None
        )
        declared = declared or declarations(owner).get(path[-1])
        if declared is None or isinstance(force, Burn) or not type(force).__module__.startswith("jaxorb."):
            return self._run(partial(_exact_slope, (force, path[1:], change)), mesh.times, corrected.states)[
                0
            ]
        old, ready = self.model.follow(path), self._programs[path[0]]
        step = _PARAMETER_STEP * declared.scale_of(np.asarray(old)) / np.abs(change).max()
        moved = isinstance(ready, Holding) and ready.changing(
            old, np.asarray(np.asarray(old) + step * change)
        )
        ahead = self._run(
            moved or partial(_at_nodes, self._changed(path, step * change)), mesh.times, mesh.states
        )[0]
        return (ahead - sample.accelerations[path[0]]) / step

    def _changed(self, path: Path, change: np.ndarray) -> AbstractForce:
        value = np.asarray(np.asarray(self.model.follow(path)) + change)
        return eqx.tree_at(lambda force: follow(force, path[1:]), self.model.forces[path[0]], value)

    def _arguments(self, times: np.ndarray, states: np.ndarray, first: int) -> tuple[Any, ...]:
        rows = np.minimum(np.arange(first, first + _AT_ONCE), len(times) - 1)
        return (
            times[rows] + self.offset,
            states[rows],
            np.int32(min(len(times) - first, _AT_ONCE)),
            self.budget,
        )

    def _run(self, function: Any, times: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        parts = [function(*self._arguments(times, states, k)) for k in range(0, len(times), _AT_ONCE)]
        return [np.concatenate(own)[: len(times)] for own in zip(*parts, strict=True)]

    @cached_property
    def _programs(self) -> dict[str, Callable[..., Any]]:
        return self._prepared(_at_nodes, self.model.forces)

    @cached_property
    def _gradients(self) -> dict[str, Callable[..., Any]]:
        near = {name: own for name, own in self.model.forces.items() if isinstance(own, Perturbers)}
        return self._prepared(_by_position, near) if near else {}

    def _prepared(
        self, function: Program, forces: Mapping[str, AbstractForce]
    ) -> dict[str, Callable[..., Any]]:
        arguments = self._arguments(np.zeros((1, COUNT)), np.zeros((1, 6, COUNT)), 0)
        return dict(
            zip(forces, function.prepare([(own, *arguments) for own in forces.values()]), strict=True)
        )


def _changes(
    model: Model, direction: Direction, places: Callable[[str], list[Place]]
) -> list[tuple[Path, np.ndarray]]:
    """Each array that the direction moves, and how."""
    return [
        (
            path,
            with_entries(np.zeros(model.follow(path).shape), entry.index, change / entry.factor)
            if entry
            else change,
        )
        for name, change in direction.items()
        if np.any(change)
        for path, entry in places(name)
    ]


def _field_of(force: Harmonics, change: np.ndarray) -> Harmonics:
    """A field is linear in its coefficients, so its slope is the field of their change, of a lower degree."""
    degree = int(np.flatnonzero(change.any(axis=(0, 2)))[-1])
    size = next((usual + 1 for usual in _SLOPE_DEGREES if degree <= usual), None)
    return Harmonics(force.gm, force.radius, np.zeros(()), change[:, :size, :size], force.rotation)


def _jumps(force: AbstractForce) -> np.ndarray:
    return (
        np.zeros(0)
        if type(force).breakpoints is AbstractForce.breakpoints
        else np.asarray(_breakpoints(force))
    )


@program
def _breakpoints(force: AbstractForce) -> Array:
    return force.breakpoints()


def _each_segment(
    function: Any, times: Array, states: Array, count: Array, shape: tuple[int, ...] = (3, COUNT)
) -> Array:
    def one(k: Array, found: Array) -> Array:
        t, state = (
            lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)
            for x in (times, states)
        )
        value = jnp.broadcast_to(function(t, state[:3], state[3:]), shape).astype(float)
        return lax.dynamic_update_index_in_dim(found, value, k, 0, allow_negative_indices=False)

    return lax.fori_loop(np.int32(0), count, one, jnp.zeros((_AT_ONCE, *shape)))


@program
def _at_nodes(
    force: AbstractForce, times: Array, states: Array, count: Array, budget: Budget
) -> tuple[Array, Array]:
    def longest(t: Array, state: Array) -> Array:
        radius, momentum = jnp.min(norm(state)), norm(cross(state[:3, 0], state[3:, 0]))
        in_time = followable(force, budget, COUNT, t[0], state[:3, 0], state[3:, 0], radius)
        return jnp.minimum(in_time, resolvable([force], budget, COUNT, radius, momentum))

    hints = "waves_per_revolution", "sudden_change", "shortest_period"
    plain = all(getattr(type(force), hint) is getattr(AbstractForce, hint) for hint in hints)
    limits = jnp.full(_AT_ONCE, np.inf) if plain else jax.vmap(longest)(times, states)
    return _each_segment(force.across_segment, times, states, count), limits


@program
def _by_position(force: AbstractForce, times: Array, states: Array, count: Array, _: Budget) -> tuple[Array]:
    """The exact gradient (segment, by, of, node) of a force that does not depend on the velocity."""

    def slopes(t: Array, position: Array, velocity: Array) -> Array:
        along = jax.linearize(lambda moved: force.across_segment(t, moved, velocity), position)[1]
        return jax.vmap(along)(jnp.broadcast_to(np.eye(3)[..., None], (3, *position.shape)))

    return (_each_segment(slopes, times, states, count, (3, 3, COUNT)),)


@program
def _exact_slope(
    moving: tuple[AbstractForce, Path, Array], times: Array, states: Array, count: Array, _: Budget
) -> tuple[Array]:
    force, path, change = moving

    def slope(*point: Array) -> Array:
        def acceleration(value: Array) -> Array:
            return eqx.tree_at(lambda own: follow(own, path), force, value).across_segment(*point)

        return jax.jvp(acceleration, (follow(force, path),), (change,))[1]

    return (_each_segment(slope, times, states, count),)
