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

from fitting.measurements.base import DISPLACEMENT, TIME_BIAS, Block, Rows
from fitting.measurements.position import STATE_PARTS
from fitting.problem.arc import Arc, LinearisedTrajectory, Vector
from fitting.problem.coordinates import ELEMENT_SETS, ElementSet, along_energy
from fitting.problem.correlated import ErrorKnots
from fitting.problem.isolation import isolated, split_by_tangents
from fitting.problem.linear_system import LinearSystem, ReducedSystem, weighted, weighted_rows
from fitting.problem.observations import Observations, reached_span
from fitting.problem.partials import HostLinearisation, evaluate
from fitting.problem.priors import Prior
from fitting.problem.processes import Carried, Processes
from fitting.problem.responses import Responses
from fitting.problem.strategy import Strategy
from fitting.problem.unknowns import PROCESS_NOISE, STATE, Choice, Unknowns
from jaxorb._tools.module import Module
from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import known, namespace, with_entries
from jaxorb._tools.vectors import as_float
from jaxorb.errors import InputError, NoAnswerError, unknown_name
from jaxorb.model import Model
from jaxorb.propagation import coverage

#: The unknowns by name.
Values = Mapping[str, Any]
ByKind = dict[str, Float[Array, "row component"]]


class Linearisation(NamedTuple):
    """What an `HostLinearisation` holds, in traced code. The Jacobians have no columns for process noise."""

    x: Any
    residuals: list[Any]
    jacobians: list[Any]
    per_metre: list[Any]
    states: list[Any]  #: only those of positions, and only with process noise
    by_noise: Any = None

    def rescaled(self, old: Arc, new: Arc) -> "Linearisation":
        ratios = new.process_factors(self.x) / old.process_factors(self.x)
        scaled = jax.tree.map(lambda own: own * jnp.resize(ratios, own.shape[-1]), self.by_noise)
        return self._replace(by_noise=scaled)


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
    #: Those of the measurements' lasting errors, which traced code cannot lay out.
    knots: ErrorKnots | None = None
    strategy: Strategy = eqx.field(default_factory=Strategy)

    @staticmethod
    def of(
        arc: Arc, blocks: Sequence[Block | Observations], choices: Sequence[Choice], state: np.ndarray
    ) -> "Problem":
        """With these parameters, and any process noise of the `arc`, which starts at zero."""
        parameters = tuple(choice.parameter for choice in choices)
        count = arc.processes.size if arc.processes else 0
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
        """The values that the methods are given replace what it holds for the estimated parameters."""
        return self.arc.model

    @property
    def observed(self) -> ByKind:
        """Positions are in the GCRF."""
        return {block.kind: as_float(block.measurement.observed) for block in self.blocks}

    @property
    def times(self) -> dict[str, Float[Array, " row"]]:
        """Seconds from the epoch."""
        return {block.kind: as_float(block.shifted_times) for block in self.blocks}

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
            return problem.values_of(along_energy(x, gm, axes @ z), near)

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

    def with_times(self, times: Mapping[str, Any]) -> "Problem":
        """With other times (row,) for some kinds, traced or not. A station turns with the Earth meanwhile."""
        blocks = []
        for old, new in zip(self.blocks, self._with_rows(times, _times, "times").blocks, strict=True):
            timed = old.kind in times and old.measurement.bias_scale and old.site_names != ("",)
            blocks.append(old.shifted(TIME_BIAS, _times(new) - _times(old)) if timed else new)
        return replace(self, blocks=tuple(blocks))

    def with_stations_moved(self, displacements: Mapping[str, Any]) -> "Problem":
        """With some stations so far (3,) from their places in the files, in the ITRF, traced or not."""
        blocks = list(self.blocks)
        for name, move in displacements.items():
            if name not in (
                names := {own for b in blocks if hasattr(b.measurement, "link") for own in b.site_names}
            ):
                raise InputError(unknown_name("station", name, names))
            if (move := as_float(move)).shape != (3,):
                raise InputError(f"a station's displacement has shape (3,), not {move.shape}.")
            blocks = [
                b.shifted(DISPLACEMENT, move, b.sites == b.site_names.index(name))
                if name in b.site_names
                else b
                for b in blocks
            ]
        return replace(self, blocks=tuple(blocks))

    def with_model(self, model: Model) -> "Problem":
        """With a changed model, such as `problem.model.replace(mass=610.0)`, traced or not.

        A new value of an estimated parameter becomes its start. The model's epoch must be the problem's.
        """
        old, new = self.arc, replace(self.arc, model=_of_epoch(model, self.model))
        before, after = (arc.with_model_values(self.x0) for arc in (old, new))
        return replace(self, arc=new, x0=namespace(before, after).where(before == after, self.x0, after))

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
        return _computed(self._without_nan(), x, "residuals")

    def _without_nan(self) -> "Problem":
        """With zero for each NaN of no weight, which would spoil the derivatives."""
        pairs = zip(self.blocks, self.observed.values(), strict=True)
        return self.with_observed(
            {b.kind: jnp.where((b.weights == 0) & ~jnp.isfinite(own), 0.0, own) for b, own in pairs}
        )

    def weigh(self, x: Vector, residuals: Sequence[Rows]) -> Array:
        rows = [
            block.independent(weighted(values, block.weights).ravel())
            for block, values in zip(self.blocks, residuals, strict=True)
        ]
        return jnp.concatenate([*rows, *(prior.residuals(x) for prior in self.priors)])

    def evaluate(
        self, x: np.ndarray, with_processes: bool | None = None, motion: LinearisedTrajectory | None = None
    ) -> HostLinearisation:
        """On the host. Raises `PropagationError` if the orbit ends early.

        The Jacobian has columns for the process noise if that is estimated, or `with_processes`.
        """
        wanted = self.unknowns.estimates_processes if with_processes is None else with_processes
        return evaluate(self.blocks, x, motion or self.arc.motion(x, self.span), wanted)

    def evaluate_near(self, x: np.ndarray, near: Any) -> HostLinearisation:
        """The same, more quickly if an evaluation is `near`."""
        return self.evaluate(x, motion=self.arc.motion(x, self.span, near=near and near.motion))

    def moved(self, y: Vector, change: Vector) -> Vector:
        return along_energy(y, self.model.body.gm, change)

    def opening(self, variances: Any) -> Prior:
        """The prior of the first stage's four coefficients and Gauss-Markov part. Their columns come last."""
        assert self.arc.processes is not None
        if self.carried is not None:
            return self.carried.prior
        size = 5 * len(variances)
        root = self.arc.processes.stage_root(variances)[:size, :size]
        return Prior(
            self.unknowns.scalars + np.arange(size), np.zeros(size), namespace(root).linalg.inv(root)
        )

    def differentiate(self, x: Vector) -> Linearisation:
        """The same in traced code."""
        return _differentiate(self._without_nan(), x)

    def jacobians(self, at: HostLinearisation | Linearisation) -> list[Any]:
        """With the stored partials by the process noise, where `at` lacks them."""
        return [
            jacobian
            if block.process_partials is None or isinstance(at, HostLinearisation)
            else jnp.concatenate([jacobian, block.process_partials], axis=-1)
            for block, jacobian in zip(self.blocks, at.jacobians, strict=True)
        ]

    def equations(self, at: HostLinearisation | Linearisation) -> Float[np.ndarray, "equation free+1"]:
        """The weighted Jacobian by what is estimated, with the weighted residuals as one more column."""
        free, xp = self.unknowns.free, namespace(self._weights, self.priors, at.x, at.residuals)
        blocks = zip(at.residuals, self.jacobians(at), self.blocks, strict=True)
        rows = [
            b.independent(weighted_rows(values, jacobian, xp.asarray(b.weights), free))
            for values, jacobian, b in blocks
        ]
        return xp.concatenate([*rows, *(prior.equations(at.x, free) for prior in self.priors)])

    @property
    def rows(self) -> Any:
        """How many equations have any weight."""
        xp = namespace(self._weights, self.priors)
        priors = (xp.any(prior.root != 0, axis=1) for prior in self.priors)
        return sum(map(xp.count_nonzero, [*self._weights, *priors]))

    def system(self, at: HostLinearisation | Linearisation) -> LinearSystem:
        return LinearSystem.of(self.equations(at), self.rows)

    def reduced(self, at: HostLinearisation | Linearisation, size: int) -> ReducedSystem:
        """With nothing eliminated. Its changes are of `size` entries, which begin with the vector's."""
        changes = np.zeros((size, 1 + len(free := self.unknowns.free)))
        changes[free, 1 + np.arange(len(free))] = 1.0
        return ReducedSystem(self.system(at), changes, self.resolution(at))

    def resolution(self, at: HostLinearisation | Linearisation) -> Any:
        """The sum of squares that the integration's own error makes."""
        xp, pairs = namespace(self._weights, at.per_metre), zip(self.blocks, at.per_metre, strict=True)
        return (
            sum((weighted(reach, xp.asarray(block.weights)) ** 2).sum() for block, reach in pairs)
            * self.arc.tolerance**2
        )

    @property
    def _weights(self) -> list[Any]:
        return [block.weights for block in self.blocks]

    def _linear_at(self, x: Vector) -> HostLinearisation | Linearisation:
        return self.evaluate(np.asarray(x)) if namespace(self, x) is np else self.differentiate(x)

    # Variations

    def weighted(self, weights: Sequence[np.ndarray]) -> "Problem":
        pairs = zip(self.blocks, weights, strict=True)
        return replace(self, blocks=tuple(replace(block, weights=own) for block, own in pairs))

    def with_unknowns(self, unknowns: Unknowns) -> "Problem":
        """`unknowns` differ from the problem's own only in what they hold."""
        return replace(self, arc=replace(self.arc, unknowns=unknowns))

    def holding(self, *names: str) -> "Problem":
        return self.with_unknowns(self.unknowns.holding(*names)) if names else self

    def with_drag_scale(self, scale: Any) -> "Problem":
        """That of its process noise, unless `scale` is None."""
        if scale is None or self.arc.processes is None or scale is self.arc.processes.drag_scale:
            return self
        return replace(self, arc=replace(self.arc, processes=replace(self.arc.processes, drag_scale=scale)))

    def with_processes(self, processes: Processes) -> "Problem":
        """With this process noise in its model and its vector, held at zero."""
        unknowns = replace(self.unknowns, coefficients=processes.size).holding(PROCESS_NOISE)
        arc = replace(self.arc, model=processes.added_to(self.model), processes=processes, unknowns=unknowns)
        return replace(self, arc=arc, x0=namespace(self.x0).pad(self.x0, (0, processes.size)))

    def with_additions(self) -> "Problem":
        """With what its strategy adds to the model."""
        if (more := self.strategy.additions) is None:
            return self
        problem = replace(
            self,
            arc=replace(self.arc, model=more.added_to(self.model)),
            carried=more.carried,
            knots=more.knots,
        )
        if more.processes is None:
            return problem
        problem = problem.with_processes(more.processes)
        # Once the splines are not zero, their knots shorten the solver's segments.
        return replace(
            problem, arc=replace(problem.arc, cells=more.cells, capacity=2 * (self.arc.capacity or 0) or None)
        )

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

    def starting_at(self, at: HostLinearisation) -> "Problem":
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
    for name in shapes:
        dtype = getattr(values[name], "dtype", np.float64)
        if jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
            raise InputError(
                f"{name} is {dtype}, which is too coarse for an orbit. Keep the values in float64."
            )
    arrays = {name: as_float(values[name]) for name in shapes}
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise InputError(f"{name} has shape {shape}, not {arrays[name].shape}. For many, use jax.vmap.")
    return arrays


def _times(block: Observations) -> Any:
    return block.measurement.times


def _of_epoch(model: Model, own: Model) -> Model:
    """The `model`, whose times must count from the epoch of its `own`. Traced, another gives NaN."""
    if model.instant is None or own.instant is None or model.instant is own.instant:
        return eqx.tree_at(lambda m: m.instant, model, own.instant, is_leaf=lambda node: node is None)
    xp = namespace(model.instant, own.instant)
    same = abs(xp.sum(xp.asarray(model.instant) - xp.asarray(own.instant))) < 1e-6
    if known(same) is None:
        return eqx.tree_at(lambda m: m.body.gm, model, model.body.gm * jnp.where(same, 1.0, jnp.nan))
    if not same:
        raise InputError(
            f"this model's epoch is {model.epoch}, and the problem's {own.epoch}. Build it there."
        )
    return model


def constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@eqx.filter_jit
def _computed(problem: Problem, x: Vector, method: str) -> list[Array]:
    return _measured(problem, x, problem.arc.trajectory(x, problem.span), method)


def _measured(problem: Problem, x: Vector, orbit: Any, method: str) -> list[Array]:
    """The one place where the vector meets the measurements in traced code."""
    return [
        getattr(b.measurement_at(problem.unknowns, x), method)(orbit, b.offsets(x)) for b in problem.blocks
    ]


@eqx.filter_jit
def _differentiate(problem: Problem, x: Vector) -> Linearisation:
    arc, blocks, scalars = problem.arc, problem.blocks, problem.unknowns.scalars
    count = len(arc.processes.names) if arc.processes and arc.cells else 0

    def orbit_of(change: Array) -> tuple[Any, Any]:
        """`change` is of the scalars, and then of each process at all times."""
        raised = (
            jnp.repeat(change[scalars:], (len(x) - scalars) // count)
            if count
            else jnp.zeros(len(x) - scalars)
        )
        moved = x + jnp.concatenate([change[:scalars], raised])
        return moved, arc.trajectory(moved, problem.span)

    def along(tangent: Array) -> Any:
        return eqx.filter_jvp(orbit_of, (jnp.zeros(scalars + count),), (tangent,))

    point, tangents = eqx.filter_vmap(along, out_axes=(None, 0))(jnp.eye(scalars + count))

    def with_slopes(function: Callable[..., Any]) -> Any:
        return jax.vmap(lambda own: eqx.filter_jvp(function, point, own), out_axes=(None, -1))(tangents)

    residuals, slopes = with_slopes(lambda x, orbit: _measured(problem, x, orbit, "residuals"))
    jacobians, by_noise = [-own[..., :scalars] for own in slopes], None
    if arc.processes and count:
        responses = Responses(
            arc.processes,
            lambda times: with_slopes(lambda _, orbit: orbit.state(times))[1],
            np.arange(arc.processes.stages),
            arc.cells,
            problem.span,
            arc.origin,
            jnp.ones(count),
            times := [block.times for block in blocks],
        )
        by_noise = responses.on_observations(times, jacobians)
    states = [point[1].state(b.times) if count and b.kind in STATE_PARTS else None for b in blocks]
    return Linearisation(x, residuals, jacobians, [block.per_metre for block in blocks], states, by_noise)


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
