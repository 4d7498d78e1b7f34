"""`JointProblem`: many arcs with parameters in common, as one pure problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from fitting.problem.coordinates import along_energy
from fitting.problem.linear_system import LinearSystem, ReducedSystem, compress
from fitting.problem.priors import Prior
from fitting.problem.problem import ByKind, Linearisation, Problem, Values, checked_values, constant
from fitting.problem.stack import anonymous, by_shape, each, stacked
from fitting.problem.unknowns import STATE, Unknowns
from jaxorb._tools.module import Module
from jaxorb._tools.vectors import as_float
from jaxorb.errors import InputError, unknown_name


class ArcPlace(NamedTuple):
    """Where an arc lies, and how many rows of each kind are its own and not padding."""

    name: str
    stack: int
    place: int
    rows: tuple[tuple[str, int], ...]


class Vectors(NamedTuple):
    """A point or a step. Each arc's vector repeats its shared values."""

    shared: Any
    arcs: list[Any]  #: for each stack, (arc, unknown)


class BlockSystem(NamedTuple):
    """The linear model, with each arc's own unknowns eliminated."""

    triangles: list[Array]  #: for each stack: (arc, own, own + shared + 1)
    shared: LinearSystem
    resolution: Array

    @property
    def right(self) -> Array:
        """The Gauss-Newton step, in whitened variables."""
        return jnp.concatenate([self.shared.right, *(own[..., -1].ravel() for own in self.triangles)])


class JointProblem(Module):
    """What `fitting.prepare` makes with `shared`. It works as a `Problem` does.

    Its values are each shared block, such as "j2", and each arc's own, such as "lageos1/state". The rows of
    each kind of observation follow the order of `arcs`. Arcs of one shape run under `vmap`.
    """

    stacks: tuple[Problem, ...]
    shared_start: np.ndarray
    prior: Prior  #: on the shared parameters
    shared: Unknowns = eqx.field(static=True)  #: only its parameters count
    members: tuple[ArcPlace, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        arcs: Mapping[str, Problem], names: Sequence[str], priors: Mapping[str, tuple[float, float]]
    ) -> "JointProblem":
        """The `arcs` have no prior on the parameters of these `names`. `priors` gives means and sigmas."""
        problems, capacities = list(arcs.values()), dict[Unknowns, int]()
        starts: dict[Any, float] = {}
        for problem in problems:
            capacities[problem.unknowns] = max(capacities.get(problem.unknowns, 0), problem.arc.capacity or 0)
            for parameter, column in problem.unknowns.estimated.items():
                if parameter.name in names:
                    starts.setdefault(parameter, problem.x0[column])
        sized = (replace(own, arc=replace(own.arc, capacity=capacities[own.unknowns])) for own in problems)
        padded = [anonymous(own, own) for own in sized]
        groups, shared = by_shape(padded), Unknowns(tuple(starts))
        places = {number: (k, index) for k, group in enumerate(groups) for index, number in enumerate(group)}
        members = tuple(
            ArcPlace(name, *places[number], tuple((block.kind, len(block)) for block in problem.blocks))
            for number, (name, problem) in enumerate(arcs.items())
        )
        columns = [shared.names.index(name) - STATE.stop for name in priors]
        prior = Prior.independent(columns, *np.reshape(list(priors.values()), (-1, 2)).T)
        stacks = tuple(stacked([padded[number] for number in group]) for group in groups)
        return JointProblem(stacks, np.array(list(starts.values()), float), prior, shared, members)

    # In terms of named values

    @property
    def arcs(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def start(self) -> dict[str, Array]:
        return self.values_of(self._sharing(self.shared_start, [stack.x0 for stack in self.stacks]))

    @property
    def names(self) -> list[str]:
        """Of the entries of `flatten(values)`, and of a solution's covariance."""
        own = (f"{m.name}/{name}" for m in self.members for name in self._own(self.stacks[m.stack]).names)
        return [*self.shared.names[STATE.stop :], *own]

    @property
    def observed(self) -> ByKind:
        return self._by_kind([stack.observed for stack in self.stacks])

    @property
    def weights(self) -> ByKind:
        return self._by_kind([stack.weights for stack in self.stacks])

    def predict(self, values: Values) -> ByKind:
        return _computed(self, self.checked(values), "predict")

    def residuals(self, values: Values) -> ByKind:
        return _computed(self, self.checked(values), "residuals")

    def weighted_residuals(self, values: Values) -> Array:
        """Those of every arc and every prior, as one vector. Rows of padding are zero."""
        return _weighted_residuals(self, self.checked(values))

    def loss(self, values: Values) -> Array:
        return jnp.sum(self.weighted_residuals(values) ** 2) / 2

    def whiten(self, values: Values) -> tuple[Callable[[Array], dict[str, Array]], Array]:
        """As `Problem.whiten`. The map costs time in proportion to the number of arcs."""
        problem, near = jax.tree.map(constant, (self, self.checked(values)))
        x, system = _linear(problem, near)

        def to_values(z: Array) -> dict[str, Array]:
            return problem.values_of(problem.moved(x, problem.step(system, z)), near)

        return to_values, jnp.zeros_like(system.right)

    def flatten(self, values: Values) -> Array:
        """The values as one vector, in the order of `names`."""
        values, flat = self.checked(values), jnp.zeros(len(self.names))
        for key, places in self._places():
            flat = flat.at[places].set(values[key])
        return flat

    def unflatten(self, flat: Array) -> dict[str, Array]:
        return {key: jnp.asarray(flat)[places] for key, places in self._places()}

    def checked(self, values: Values) -> dict[str, Array]:
        return checked_values(values, {key: places.shape for key, places in self._places()})

    def with_observed(self, observed: Mapping[str, Any]) -> "JointProblem":
        return self._with_rows(observed, "observed")

    def with_weights(self, weights: Mapping[str, Any]) -> "JointProblem":
        return self._with_rows(weights, "weights")

    def _with_rows(self, arrays: Mapping[str, Any], what: str) -> "JointProblem":
        whole, stacks = getattr(self, what), list(self.stacks)
        for kind, array in arrays.items():
            if kind not in whole:
                raise InputError(unknown_name("measurement type", kind, whole))
            if (array := as_float(array)).shape != whole[kind].shape:
                raise InputError(f"the {kind} {what} have shape {whole[kind].shape}, not {array.shape}.")
            old, done = [getattr(stack, what).get(kind) for stack in stacks], 0
            for member in self.members:
                if count := dict(member.rows).get(kind):
                    rows, done = array[done : done + count], done + count
                    old[member.stack] = jnp.asarray(old[member.stack]).at[member.place, :count].set(rows)
            pairs = zip(stacks, old, strict=True)
            stacks = [own if new is None else getattr(own, f"with_{what}")({kind: new}) for own, new in pairs]
        return replace(self, stacks=tuple(stacks))

    def _by_kind(self, stacks: Sequence[ByKind]) -> ByKind:
        parts: dict[str, list[Array]] = {}
        for member in self.members:
            for kind, count in member.rows:
                parts.setdefault(kind, []).append(stacks[member.stack][kind][member.place, :count])
        return {kind: jnp.concatenate(own) for kind, own in parts.items()}

    # Between the named values and the vectors

    def vectors(self, values: Values) -> Vectors:
        flat = self.flatten(values)
        shared, own = flat[: len(self.shared_start)], [flat[places] for places in self._stack_places()]
        return Vectors(
            shared,
            [
                each(lambda arc, entries: arc.vector(arc.unflatten(entries)), stack, entries)
                for stack, entries in zip(self.stacks, self._interleaved(shared, own), strict=True)
            ],
        )

    def values_of(self, x: Vectors, near: Values | None = None) -> dict[str, Array]:
        """Angles lie on the turn of those in `near`."""
        flat, before = jnp.zeros(len(self.names)), None if near is None else self.flatten(near)
        for stack, places, vectors in zip(self.stacks, self._stack_places(), x.arcs, strict=True):
            turns = None if before is None else {stack.elements.key: before[places[:, STATE]]}
            entries = each(lambda arc, x, near: arc.flatten(arc.values_of(x, near)), stack, vectors, turns)
            flat = flat.at[places].set(entries[:, self.columns(stack)[0]])
        return self.unflatten(flat.at[: len(self.shared_start)].set(x.shared))

    def columns(self, stack: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An arc's own columns, its shared ones, and where those lie among the shared parameters."""
        pairs = [
            (k, self.shared.columns[p]) for p, k in stack.unknowns.columns.items() if p in self.shared.columns
        ]
        shared, places = np.array(pairs, int).reshape(-1, 2).T
        return np.setdiff1d(stack.unknowns.free, shared), shared, places - STATE.stop

    def _own(self, stack: Problem) -> Problem:
        return stack.with_unknowns(stack.unknowns.holding(*self.shared.names[STATE.stop :]))

    def _places(self) -> Iterator[tuple[str, np.ndarray]]:
        """Of each value in the flat vector."""
        yield from ((key, columns - STATE.stop) for key, columns in self.shared.blocks.items())
        owns, done = [self._own(stack) for stack in self.stacks], len(self.shared_start)
        for member in self.members:
            key, unknowns = owns[member.stack].elements.key, owns[member.stack].unknowns
            for name, columns in ({key: np.r_[STATE]} | unknowns.blocks).items():
                yield f"{member.name}/{name}", done + np.asarray(np.searchsorted(unknowns.free, columns))
            done += len(unknowns.free)

    def _stack_places(self) -> list[np.ndarray]:
        """The same of each stack's own unknowns: (arc, own)."""
        counts, done = [len(self.columns(stack)[0]) for stack in self.stacks], len(self.shared_start)
        places: list[list[np.ndarray]] = [[] for _ in self.stacks]
        for member in self.members:
            places[member.stack].append(done + np.arange(counts[member.stack]))
            done += counts[member.stack]
        return [np.array(own) for own in places]

    def _interleaved(self, shared: Any, own: Sequence[Any]) -> list[Array]:
        """For each stack (arc, unknown), from the shared entries and each stack's own."""
        found = []
        for stack, entries in zip(self.stacks, own, strict=True):
            local, columns, places = self.columns(stack)
            whole = jnp.zeros((len(entries), stack.unknowns.size))
            found.append(whole.at[:, local].set(entries).at[:, columns].set(shared[places]))
        return found

    def _sharing(self, shared: Any, arcs: Sequence[Any]) -> Vectors:
        own = [x[:, self.columns(stack)[0]] for stack, x in zip(self.stacks, arcs, strict=True)]
        return Vectors(shared, self._interleaved(shared, own))

    # For the estimator

    def differentiate(self, x: Vectors) -> list[Linearisation]:
        return [each(Problem.differentiate, *pair) for pair in zip(self.stacks, x.arcs, strict=True)]

    def system(self, x: Vectors, at: Sequence[Linearisation]) -> BlockSystem:
        size, triangles, finite, resolution = len(self.shared_start), [], jnp.array(True), jnp.zeros(())
        reduced = [self.prior.equations(x.shared, np.arange(size))]
        for stack, own in zip(self.stacks, at, strict=True):
            local, columns, places = self.columns(stack)
            equations = each(Problem.equations, stack, own)[..., np.r_[local, columns, -1]]
            finite &= jnp.isfinite(equations).all()
            triangle = jax.vmap(compress)(jnp.where(finite, equations, 0.0))
            rows = triangle[:, len(local) :, len(local) :].reshape(-1, len(columns) + 1)
            reduced.append(jnp.zeros((len(rows), size + 1)).at[:, np.r_[places, -1]].set(rows))
            triangles.append(triangle[:, : len(local)])
            resolution += each(Problem.resolution, stack, own).sum()
        count = sum(jnp.count_nonzero(block.weights) for stack in self.stacks for block in stack.blocks)
        local_count = sum(triangle[..., -1].size for triangle in triangles)
        shared = LinearSystem.of(jnp.where(finite, jnp.concatenate(reduced), np.nan), count - local_count)
        return BlockSystem(triangles, shared, resolution)

    def reduced(self, system: BlockSystem) -> ReducedSystem:
        """Its changes are of the vectors, end to end."""
        size = len(self.shared_start)

        def change(column: Array) -> Array:
            own = [column[0] * triangle[..., -1] for triangle in system.triangles]
            return ravel_pytree(self._followed(system, column[1:], own))[0]

        local, changes = jnp.sum(system.right[size:] ** 2), jax.vmap(change, out_axes=1)(jnp.eye(size + 1))
        return ReducedSystem(system.shared, changes, system.resolution, local, np.True_)

    def step(self, system: BlockSystem, z: Array) -> Vectors:
        """The change of the vectors that these whitened variables stand for."""
        sizes = [len(self.shared_start), *(triangle[..., -1].size for triangle in system.triangles)]
        shared, *own = jnp.split(z, np.cumsum(sizes)[:-1])
        return self._followed(system, system.shared.inverse @ shared, own)

    def _followed(self, system: BlockSystem, shared: Array, rights: Sequence[Array]) -> Vectors:
        """The change of the vectors, from that of what is `shared` and each stack's right-hand sides."""
        own = []
        for stack, triangle, right in zip(self.stacks, system.triangles, rights, strict=True):
            size = triangle.shape[1]
            right = right.reshape(-1, size) - triangle[..., size:-1] @ shared[self.columns(stack)[2]]
            own.append(jax.vmap(solve_triangular)(triangle[..., :size], right))
        return Vectors(shared, self._interleaved(shared, own))

    def moved(self, x: Vectors, step: Vectors) -> Vectors:
        def one(arc: Problem, x: Array, step: Array) -> Array:
            return along_energy(x, arc.model.body.gm, step)

        parts = zip(self.stacks, x.arcs, step.arcs, strict=True)
        return Vectors(x.shared + step.shared, [each(one, *part) for part in parts])


@eqx.filter_jit
def _computed(problem: JointProblem, values: Values, method: str) -> ByKind:
    pairs = zip(problem.stacks, problem.vectors(values).arcs, strict=True)
    return problem._by_kind([each(lambda arc, x: arc.computed(x, method), *pair) for pair in pairs])


@eqx.filter_jit
def _weighted_residuals(problem: JointProblem, values: Values) -> Array:
    x = problem.vectors(values)
    pairs = zip(problem.stacks, x.arcs, strict=True)
    parts = [each(lambda arc, x: arc.weigh(x, arc.residuals_at(x)), *pair).ravel() for pair in pairs]
    return jnp.concatenate([*parts, problem.prior.residuals(x.shared)])


@eqx.filter_jit
def _linear(problem: JointProblem, values: Values) -> tuple[Vectors, BlockSystem]:
    x = problem.vectors(values)
    return x, problem.system(x, problem.differentiate(x))
