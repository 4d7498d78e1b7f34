"""`Problem`: the residuals and the loss of a fit, as pure functions of its unknowns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fitting.measurements.base import Block, Rows
from fitting.problem.arc import Arc, Motion, Vector
from fitting.problem.coordinates import ELEMENT_SETS, ElementSet, along_energy
from fitting.problem.isolation import isolated, split_by_tangents
from fitting.problem.linear_system import LinearSystem, weighted_rows
from fitting.problem.observations import Observations, reached_span
from fitting.problem.partials import Evaluation, evaluate
from fitting.problem.priors import Prior
from fitting.problem.processes import Carried
from fitting.problem.unknowns import STATE, Choice, Unknowns
from jaxorb._tools.module import Module
from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import namespace, with_entries
from jaxorb._tools.vectors import as_float
from jaxorb.errors import InputError, NoAnswerError, unknown_name
from jaxorb.model import Model
from jaxorb.propagation import coverage

#: The unknowns by name.
Values = Mapping[str, Any]
ByKind = dict[str, Float[Array, "row component"]]


class Linearisation(NamedTuple):
    """What an `Evaluation` holds, in traced code. The Jacobians have no columns for process noise."""

    x: Any
    residuals: list[Any]
    jacobians: list[Any]
    per_metre: list[Any]


class Problem(Module):
    """A fit as a pytree. `fitting.prepare` makes one.

    `predict`, `residuals`, `weighted_residuals` and `loss` take `values`, a dict like `start`, and work under
    `jit`, `vmap`, `jacfwd` and `grad`. Where the orbit does not reach an observation, they give NaN.
    """

    arc: Arc
    blocks: tuple[Observations, ...]
    #: The vector at the start, whose state is always Cartesian.
    x0: Float[np.ndarray, " unknown"]
    #: How far off each parameter's start could plausibly be.
    scales: Float[np.ndarray, " parameter"]
    elements: ElementSet
    priors: tuple[Prior, ...] = ()
    #: On what is held. They widen the covariance.
    considered: tuple[Prior, ...] = ()
    carried: Carried | None = None

    @staticmethod
    def of(
        arc: Arc, blocks: Sequence[Block | Observations], choices: Sequence[Choice], state: np.ndarray
    ) -> "Problem":
        """With these parameters, and any process noise of the `arc`, which starts at zero."""
        parameters, count = (
            tuple(choice.parameter for choice in choices),
            arc.processes.size if arc.processes else 0,
        )
        unknowns = Unknowns(parameters, count)
        own = (
            Observations.of(b, unknowns) if isinstance(b, Block) else b.gathering(unknowns) for b in blocks
        )
        x0 = np.r_[state, [choice.start for choice in choices], np.zeros(count)]
        scales = np.array([choice.scale for choice in choices], float)
        return Problem(
            replace(arc, unknowns=unknowns), tuple(own), x0, scales, ElementSet("cartesian", x0[STATE])
        )

    # In terms of named values

    @property
    def start(self) -> dict[str, Array]:
        """The first values: "state" or "elements", and each block of parameters."""
        return self.values_of(self.x0)

    @property
    def names(self) -> list[str]:
        """Of the entries of `flatten(values)`, and of a solution's covariance."""
        names = self.unknowns.names
        return [
            *ELEMENT_SETS[self.elements.name],
            *(names[column] for column in self.unknowns.free[STATE.stop :]),
        ]

    @property
    def model(self) -> Model:
        """What it holds for an estimated parameter is not used."""
        return self.arc.model

    @property
    def observed(self) -> ByKind:
        """Positions are in the GCRF."""
        return {block.kind: as_float(block.measurement.observed) for block in self.blocks}

    @property
    def weights(self) -> ByKind:
        """What multiplies each residual in the loss: one over its sigma."""
        return {block.kind: as_float(block.weights) for block in self.blocks}

    def predict(self, values: Values) -> ByKind:
        """The computed observations, by kind."""
        return self.computed(self.vector(values), "predict")

    def residuals(self, values: Values) -> ByKind:
        """Observed minus computed, by kind. Those of azimuth and right ascension are arcs on the sky."""
        return self.computed(self.vector(values), "residuals")

    def weighted_residuals(self, values: Values) -> Float[Array, " equation"]:
        """The weighted residuals and then those of the priors, as one vector."""
        x = self.vector(values)
        return self.weigh(x, self.residuals_at(x))

    def loss(self, values: Values) -> Float[Array, ""]:
        """Half the sum of squares of `weighted_residuals`."""
        return _loss(self, self.checked(values))

    def linearise(self, values: Values) -> tuple[Float[Array, " equation"], Float[Array, "equation free"]]:
        """`weighted_residuals`, and their Jacobian by `flatten(values)`."""
        equations = self.equations(self._linear_at(self.vector(values)))
        turn = jax.jacfwd(lambda flat: jnp.asarray(self.vector(self.unflatten(flat)))[self.unknowns.free])
        return as_float(equations[:, -1]), -equations[:, :-1] @ turn(self.flatten(values))

    def whiten(self, values: Values) -> tuple[Callable[[Array], dict[str, Array]], Float[Array, " free"]]:
        """A map to the values from variables z of about unit covariance, and the z of these `values`: zeros.

        In z the loss is nearly a round bowl, which a first-order optimiser needs. No derivative passes from
        the map to the `values` or the problem that it was made from.
        """
        problem, near = jax.tree.map(constant, (self, self.checked(values)))
        x = problem.vector(near)
        system, gm = problem.system(problem._linear_at(x)), problem.model.body.gm
        if namespace(system) is np and not np.isfinite(system.cost):
            raise NoAnswerError(
                "the residuals at these values are not finite. Check them and the observations."
            )
        axes = with_entries(np.zeros((len(x), len(system.root))), self.unknowns.free, system.inverse)

        def to_values(z: Array) -> dict[str, Array]:
            return problem.values_of(along_energy(x, gm, axes @ z)[0], near)

        return to_values, jnp.zeros(axes.shape[1])

    def flatten(self, values: Values) -> Float[Array, " free"]:
        """The values as one vector, in the order of `names`."""
        return as_float(self._placed(np.zeros(self.unknowns.size), self.checked(values))[self.unknowns.free])

    def unflatten(self, flat: Float[Array, " free"]) -> dict[str, Array]:
        return self._named(with_entries(np.zeros(self.unknowns.size), self.unknowns.free, flat))

    def with_observed(self, observed: Mapping[str, Any]) -> "Problem":
        """With other observed values of some kinds, traced or not."""
        return self._with_rows(observed, lambda block: block.measurement.observed, "observations")

    def with_weights(self, weights: Mapping[str, Any]) -> "Problem":
        """With other weights for some kinds, traced or not. A weight of zero leaves a row out."""
        return self._with_rows(weights, lambda block: block.weights, "weights")

    def with_model(self, model: Model) -> "Problem":
        """With a changed model, such as `problem.model.replace(mass=610.0)`, traced or not."""
        return replace(self, arc=replace(self.arc, model=model))

    # Between the named values and the vector

    @property
    def unknowns(self) -> Unknowns:
        return self.arc.unknowns

    def vector(self, values: Values) -> Vector:
        """With a Cartesian state. A force parameter that is held comes from the model."""
        x = self._placed(self.arc.with_model_values(self.x0), self.checked(values))
        return with_entries(x, STATE, self.elements.to_state(self._gm(x), x[STATE]))

    def values_of(self, x: Vector, near: Values | None = None) -> dict[str, Array]:
        """Angles lie on the turn of those in `near`."""
        x = namespace(x).asarray(x)
        elements = self.elements.from_state(self._gm(x), x[STATE], near[self.elements.key] if near else None)
        return self._named(with_entries(x, STATE, elements))

    def _named(self, x: Any) -> dict[str, Array]:
        blocks = {self.elements.key: STATE} | self.unknowns.blocks
        return {name: as_float(x[columns]) for name, columns in blocks.items()}

    def _placed(self, x: Any, values: Values) -> Any:
        for name, columns in ({self.elements.key: STATE} | self.unknowns.blocks).items():
            x = with_entries(x, columns, values[name])
        return x

    def checked(self, values: Values) -> dict[str, Array]:
        shapes = {self.elements.key: (6,)} | {name: own.shape for name, own in self.unknowns.blocks.items()}
        return checked_values(values, shapes)

    def _gm(self, x: Vector) -> Any:
        return None if self.elements.name == "cartesian" else self.arc.model_at(x).body.gm

    def _with_rows(
        self, arrays: Mapping[str, Any], where: Callable[[Observations], Any], name: str
    ) -> "Problem":
        blocks = {block.kind: block for block in self.blocks}
        for kind, array in arrays.items():
            if kind not in blocks:
                raise InputError(unknown_name("measurement type", kind, blocks))
            if (array := as_float(array)).shape != (shape := where(blocks[kind]).shape):
                raise InputError(f"the {kind} {name} have shape {shape}, not {array.shape}.")
            blocks[kind] = eqx.tree_at(where, blocks[kind], array)
        return replace(self, blocks=tuple(blocks.values()))

    # In terms of the vector, for the estimators

    @property
    def span(self) -> tuple[Any, Any]:
        """What the trajectory must cover. The margin for light time gives way at the ends of the tables."""
        (first, last), covered, origin = reached_span(self.blocks), coverage(self.model), self.arc.origin
        xp = namespace(first, covered, origin)
        times = xp.concatenate([xp.asarray(block.measurement.times) for block in self.blocks])
        first, last = xp.maximum(first, covered[0]), xp.minimum(last, covered[1])
        return xp.minimum(first, xp.minimum(times.min(), origin)), xp.maximum(
            last, xp.maximum(times.max(), origin)
        )

    def computed(self, x: Vector, method: str) -> ByKind:
        """What the measurements' "predict" or "residuals" gives."""
        return {block.kind: own for block, own in zip(self.blocks, _computed(self, x, method), strict=True)}

    def residuals_at(self, x: Vector) -> list[Array]:
        return _computed(self, x, "residuals")

    def weigh(self, x: Vector, residuals: Sequence[Rows]) -> Array:
        rows = [
            (values * block.weights).ravel() for block, values in zip(self.blocks, residuals, strict=True)
        ]
        return jnp.concatenate([*rows, *(prior.residuals(x) for prior in self.priors)])

    def evaluate(
        self, x: np.ndarray, with_processes: bool | None = None, motion: Motion | None = None
    ) -> Evaluation:
        """On the host. Raises `PropagationError` if the orbit ends early.

        The Jacobian has columns for the process noise if that is estimated, or `with_processes`.
        """
        wanted = self.unknowns.estimates_processes if with_processes is None else with_processes
        return evaluate(self.blocks, x, motion or self.arc.motion(x, self.span), wanted)

    def opening(self, variances: np.ndarray) -> Prior:
        """The prior of the first stage's four coefficients and Gauss-Markov part. Their columns come last."""
        assert self.arc.processes is not None
        if self.carried is not None:
            return self.carried.prior
        size = 5 * len(variances)
        root = np.linalg.inv(self.arc.processes.stage_root(variances)[:size, :size])
        return Prior(self.unknowns.scalars + np.arange(size), np.zeros(size), root)

    def differentiate(self, x: Vector) -> Linearisation:
        """The same in traced code."""
        return _differentiate(self, x)

    def jacobians(self, at: Evaluation | Linearisation) -> list[Any]:
        """With the stored partials by the process noise, where `at` lacks them."""
        return [
            jacobian
            if block.process_partials is None or isinstance(at, Evaluation)
            else jnp.concatenate([jacobian, block.process_partials], axis=-1)
            for block, jacobian in zip(self.blocks, at.jacobians, strict=True)
        ]

    def equations(self, at: Evaluation | Linearisation) -> Float[np.ndarray, "equation free+1"]:
        """The weighted Jacobian by what is estimated, with the weighted residuals as one more column."""
        free, xp = self.unknowns.free, namespace(self._weights, self.priors, at.x, at.residuals)
        blocks = zip(at.residuals, self.jacobians(at), self.blocks, strict=True)
        rows = [
            weighted_rows(values, jacobian, xp.asarray(b.weights), free) for values, jacobian, b in blocks
        ]
        return xp.concatenate([*rows, *(prior.equations(at.x, free) for prior in self.priors)])

    def system(self, at: Evaluation | Linearisation) -> LinearSystem:
        xp = namespace(self._weights, self.priors)
        rows = sum(xp.count_nonzero(block.weights) for block in self.blocks)
        rows += sum(xp.count_nonzero(xp.any(prior.root != 0, axis=1)) for prior in self.priors)
        return LinearSystem.of(self.equations(at), rows)

    def resolution(self, at: Evaluation | Linearisation) -> Any:
        """The sum of squares that the integration's own error makes."""
        xp, pairs = namespace(self._weights, at.per_metre), zip(self.blocks, at.per_metre, strict=True)
        return (
            sum(((xp.asarray(block.weights) * reach) ** 2).sum() for block, reach in pairs)
            * self.arc.tolerance**2
        )

    @property
    def _weights(self) -> list[Any]:
        return [block.weights for block in self.blocks]

    def _linear_at(self, x: Vector) -> Evaluation | Linearisation:
        return self.evaluate(np.asarray(x)) if namespace(self, x) is np else self.differentiate(x)

    # Variations, made on the host

    def weighted(self, weights: Sequence[np.ndarray]) -> "Problem":
        pairs = zip(self.blocks, weights, strict=True)
        return replace(self, blocks=tuple(replace(block, weights=own) for block, own in pairs))

    def with_unknowns(self, unknowns: Unknowns) -> "Problem":
        """`unknowns` differ from the problem's own only in what they hold."""
        return replace(self, arc=replace(self.arc, unknowns=unknowns))

    def from_origin(self, origin: float) -> "Problem":
        """The problem whose state is that at this time."""
        return replace(self, arc=replace(self.arc, origin=np.float64(origin)))

    def start_from(self, state: np.ndarray) -> np.ndarray:
        return with_entries(self.x0, STATE, state)

    def within(self, first: float, last: float) -> "Problem":
        """The problem with the observations of these times alone."""
        blocks = (block.take((block.times >= first) & (block.times <= last)) for block in self.blocks)
        return replace(self, blocks=tuple(block for block in blocks if len(block)))

    def padded(self, whole: "Problem") -> "Problem":
        """In the shapes that all parts of `whole` share, as do the problems of about its size."""
        own, time = {block.kind: block for block in self.blocks}, float(self.blocks[0].times[0])
        blocks = (own.get(b.kind, b.muted(time)).padded(padded_count(len(b))) for b in whole.blocks)
        return replace(self, blocks=tuple(blocks), priors=(Prior.joined(self.priors, self.unknowns.size),))

    def without_processes(self) -> "Problem":
        """With the process noise, which must be zero and have no prior, out of the vector."""
        scalars = self.unknowns.scalars
        arc = replace(self.arc, processes=None, unknowns=replace(self.unknowns, coefficients=0))
        return replace(self, arc=arc, x0=self.x0[:scalars], carried=None)

    def starting_at(self, at: Evaluation) -> "Problem":
        """For traced code, with what only a propagation on the host can show."""
        problem = replace(self, x0=at.x, elements=replace(self.elements, reference=at.x[STATE]))
        scalars = self.unknowns.scalars
        noisy = any(prior.columns.max() >= scalars for prior in (*self.priors, *self.considered))
        blocks = tuple(
            replace(block, per_metre=reach, process_partials=jacobian[..., scalars:] if noisy else None)
            for block, reach, jacobian in zip(self.blocks, at.per_metre, at.jacobians, strict=True)
        )
        problem = replace(problem, blocks=blocks, arc=replace(self.arc, capacity=at.motion.run.capacity))
        return problem if noisy else problem.without_processes()


def checked_values(values: Values, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    if not isinstance(values, Mapping) or values.keys() != shapes.keys():
        given = list(values) if isinstance(values, Mapping) else f"a {type(values).__name__}"
        raise InputError(f"the values of this problem are a dict of {list(shapes)}, not {given}.")
    arrays = {name: as_float(values[name]) for name in shapes}
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise InputError(f"{name} has shape {shape}, not {arrays[name].shape}. For many, use jax.vmap.")
    return arrays


def constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@eqx.filter_jit
def _computed(problem: Problem, x: Vector, method: str) -> list[Array]:
    """The one place where the vector meets the measurements in traced code."""
    orbit, unknowns = problem.arc.trajectory(x, problem.span), problem.unknowns
    return [
        getattr(block.measurement_at(unknowns, x), method)(orbit, block.offsets(x))
        for block in problem.blocks
    ]


@eqx.filter_jit
def _differentiate(problem: Problem, x: Vector) -> Linearisation:
    scalars = problem.unknowns.scalars

    def excess(head: Array) -> tuple[list[Array], list[Array]]:
        residuals = problem.residuals_at(with_entries(x, slice(scalars), head))
        return [-values for values in residuals], residuals

    jacobians, residuals = jax.jacfwd(excess, has_aux=True)(x[:scalars])
    return Linearisation(x, residuals, jacobians, [block.per_metre for block in problem.blocks])


def _half_square(problem: Problem, values: Values) -> Array:
    return jnp.sum(problem.weighted_residuals(values) ** 2) / 2


_isolated_half_square = eqx.filter_custom_jvp(_half_square)


@_isolated_half_square.def_jvp
def _half_square_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    varied, rest = split_by_tangents(primals, tangents)
    loss, linear = jax.linearize(lambda varied: _half_square(*eqx.combine(varied, rest)), varied)
    return loss, isolated(jnp.isfinite(loss), linear, tangents)


@eqx.filter_jit
def _loss(problem: Problem, values: Values) -> Array:
    return _isolated_half_square(problem, values)
