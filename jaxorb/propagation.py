"""`propagate`: from an orbit and a model to a trajectory."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxorb import suitability
from jaxorb._tools.programs import program
from jaxorb._tools.table import AbstractTabulated, Table
from jaxorb._tools.tracing import known, namespace
from jaxorb._tools.units import in_unit
from jaxorb._tools.vectors import as_float
from jaxorb.environment.epoch import as_seconds
from jaxorb.errors import InputError, PropagationError, unknown_name, warn
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.burn import Burn
from jaxorb.forces.total import ForceSum
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.rates.averaged import Averaged
from jaxorb.rates.base import AbstractFormulation
from jaxorb.rates.cowell import Cowell
from jaxorb.rates.ideal import Ideal
from jaxorb.rates.names import FORMULATIONS
from jaxorb.solvers import collocate
from jaxorb.solvers.averaged_run import FIRST_CAPACITY, averaged_settings
from jaxorb.solvers.capacity import MOST_SEGMENTS, collocation_nodes, expected_segments
from jaxorb.solvers.collocation import Collocation
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.names import SOLVERS
from jaxorb.solvers.segments import Segments, Status
from jaxorb.trajectory import Trajectory

DEFAULT_TOLERANCE = 1e-3
_UNKNOWN_CAPACITY = 512
# A stepping solver takes this many steps for each segment of the collocation solver, or so.
_STEPS_PER_SEGMENT = 32
TABLE_MARGIN = 1e-3

Span = ArrayLike | tuple[ArrayLike, ArrayLike]


def propagate(
    orbit: Orbit,
    model: Model,
    span: Span,
    *,
    tolerance: ArrayLike = DEFAULT_TOLERANCE,
    formulation: AbstractFormulation | str | None = None,
    solver: diffrax.AbstractSolver | str = "collocation",
    max_segments: int | None = None,
    throw: bool = True,
) -> Trajectory:
    """Follow `orbit` for `span` seconds, backward if negative; a pair (before, after) goes both ways.

    An end of the span may also be a duration or an epoch. `tolerance` is the position error in metres
    that the whole run aims for. A run that stops early raises `PropagationError`. Under `jit` or `vmap`,
    or with `throw=False`, read `status` instead.
    """
    span = seconds_from_start(span, orbit, model, "span")
    traced = isinstance(span, tuple) and any(known(end) is None for end in span)
    ends = as_float(jnp.stack(span) if traced else span)  # type: ignore[arg-type]
    options = Options(tolerance, formulation, solver, max_segments, throw)
    mistakes = check_suited(orbit, model, throw)
    start = orbit if orbit.gm is None else Orbit(orbit.state, orbit.instant)  # which compiles nothing new
    trajectory = attempt(start, model, ends, options, lambda how: (run(start, model, ends, how), None))[0]
    if model.lowest_periapsis and any(isinstance(force, Burn) for force in model.forces.values()):
        lowered = suitability.too_low(lax.stop_gradient(trajectory.state(jnp.stack(trajectory.span))), model)
        mistakes += [mistake._replace(made=mistake.made.any()) for mistake in lowered]
        suitability.report(lowered if throw else [])
    return _marked(trajectory, suitability.any_made(mistakes))


def seconds_from_start(times: Any, orbit: Orbit, model: Model, name: str = "a time") -> Any:
    """Numbers, durations or epochs as seconds from the orbit's epoch."""
    return as_seconds(times, (model if orbit.instant is None else orbit).seconds_to, name)


def check_suited(orbit: Orbit, model: Model, throw: bool = True) -> list[suitability.Mistake]:
    """What may be wrong with using the two together. With `throw`, it is reported unless it is traced."""
    state, own, gm = known(orbit.state), known(orbit.gm), known(model.body.gm)
    if state is not None and gm is not None and state.shape == (6,):
        _check_state(state, model)
    mistakes = suitability.mistakes(orbit.state, model)
    if throw:
        suitability.report(mistakes)
        if orbit.gm is not None and own is not None and gm is not None and np.any(abs(own - gm) > 0.2 * gm):
            warn(
                f"the orbit was made with gm = {own.max():.6g}, but the {model.body.name} has {gm:.6g}.",
                "unlikely-value",
            )
    return mistakes


def _marked(trajectory: Trajectory, unsuited: Any) -> Trajectory:
    if (given := known(unsuited)) is not None and not given.any():
        return trajectory
    status = trajectory.legs.status
    xp = namespace(status, unsuited)
    marked = xp.where(unsuited & ~xp.asarray(status).any(), int(Status.UNSUITED), status)
    return eqx.tree_at(lambda run: run.legs.status, trajectory, jnp.asarray(marked))


class Options(NamedTuple):
    """The keyword arguments of `propagate`."""

    tolerance: ArrayLike = DEFAULT_TOLERANCE
    formulation: AbstractFormulation | str | None = None
    solver: diffrax.AbstractSolver | str = "collocation"
    max_segments: int | None = None
    throw: bool = True


class Method(NamedTuple):
    """`Options` with every choice made."""

    tolerance: Array
    formulation: AbstractFormulation
    solver: diffrax.AbstractSolver
    capacity: int


def choose_method(orbit: Orbit, model: Model, ends: Array, options: Options) -> Method:
    """Check whatever is not traced, and size the storage."""
    options = options._replace(tolerance=in_unit(options.tolerance, "m", "tolerance"))
    formulation = _by_name("formulation", FORMULATIONS, options.formulation or Ideal())
    solver = _by_name("solver", SOLVERS, options.solver)
    if isinstance(solver, Collocation) and solver.nodes is None:
        solver = Collocation(collocation_nodes(model))
    state, gm, seconds = known(orbit.state), known(model.body.gm), known(ends)
    _check_settings(orbit, ends, seconds, known(options.tolerance))
    capacity = model.max_segments or _UNKNOWN_CAPACITY
    if state is not None and gm is not None:
        _check_state(state, model)
        try:
            formulation.check(float(gm), state)
        except InputError:
            if options.formulation is not None:
                raise
            formulation = Cowell()
        if seconds is not None:
            # Never under the model's own, so that a part of its span compiles nothing new.
            expected = expected_segments(model, state, float(np.abs(seconds).max()), float(gm))
            capacity = max(expected, model.max_segments or 0)
    if isinstance(formulation, Averaged):
        settings = averaged_settings(orbit, model, ends, options.tolerance, formulation, solver)
        return Method(*settings, options.max_segments or FIRST_CAPACITY)
    if not isinstance(solver, Collocation):
        capacity *= _STEPS_PER_SEGMENT
    elif not isinstance(formulation, Ideal):
        capacity *= 4
    capacity = options.max_segments or min(capacity, MOST_SEGMENTS)
    return Method(as_float(options.tolerance), formulation, solver, capacity)


def attempt(
    orbit: Orbit,
    model: Model,
    ends: Array,
    options: Options,
    compute: Callable[[Method], tuple[Trajectory, Any]],
    method: Method | None = None,
) -> tuple[Trajectory, Any]:
    """Run `compute`, and again with more storage or Cowell's equations if that can mend a failure."""
    method = method or choose_method(orbit, model, ends, options)
    while True:
        trajectory, _ = outcome = compute(method)
        status = known(trajectory.legs.status)
        if status is None or not status.any():
            return outcome
        may_grow = options.max_segments is None and _may_grow(trajectory, ends, method.capacity)
        may_switch = options.formulation is None and not isinstance(method.formulation, Cowell)
        if status.max() == Status.STEP_LIMIT and may_grow:
            method = method._replace(capacity=4 * method.capacity)
        elif status.max() == Status.SINGULAR and may_switch:
            method = method._replace(formulation=Cowell())
        elif options.throw:
            raise failure(trajectory, model, orbit)
        else:
            return outcome


def failure(trajectory: Trajectory, model: Model, orbit: Orbit | None = None) -> PropagationError:
    """Why a run stopped, and what to do about it."""
    status = Status(int(np.max(np.asarray(known(trajectory.legs.status)))))
    text = _failure_text(trajectory, model)
    if orbit is not None and known(suitability.starts_slowly(orbit.state, model.body.gm)):
        text = f"{text.partition('. ')[0].rstrip('.')}: {suitability.SLOW_START}"
    return PropagationError(text, status)


def _failure_text(trajectory: Trajectory, model: Model) -> str:
    statuses, edges = np.asarray(known(trajectory.legs.status)), np.asarray(known(trajectory.legs.edges))
    status, time = statuses.max(), float(edges[statuses.argmax(), -1])
    when = f"{time:.6g} s from the orbit's epoch"
    if trajectory.instant is not None and known(trajectory.instant) is not None:
        when += f" ({(trajectory.epoch + time).iso('UTC', 0)} UTC)"
    if status == Status.UNSUITED:
        return "the model does not suit the orbit. Propagate outside jit, and with throw=True, to learn why."
    if status == Status.IMPACT:
        return f"impact: the satellite comes down on the {struck_body(trajectory, model)} {when}."
    if status == Status.OUTSIDE_TABLE:
        first, last = (known(end) for end in coverage(model))
        return (
            f"the span leaves the model's tables, which cover {first} s to {last} s from the model's epoch. "
            "Build the model for this orbit's epoch and span."
        )
    if status == Status.STEP_LIMIT:
        return f"the solver ran out of steps {when}. Raise max_segments or tolerance, or shorten the span."
    return (
        f"the equations became singular, or a force was not finite, {when}. "
        'Check the forces, or try the formulation "cowell".'
    )


def struck_body(trajectory: Trajectory, model: Model) -> str:
    """The name of the body whose surface is nearest where a run ended in an impact."""
    if all(type(force).clearances is AbstractForce.clearances for force in model.forces.values()):
        return model.body.name
    end = np.asarray(trajectory.legs.edges)[
        np.argmax(np.asarray(trajectory.legs.status) == Status.IMPACT), -1
    ]
    heights = _clearances(Orbit(trajectory.state(end), trajectory.instant), model, np.array(end))
    return min(heights, key=lambda name: float(heights[name]))


@program
def _clearances(orbit: Orbit, model: Model, t: Array) -> dict[str, Array]:
    position, forces = orbit.state[:3], ForceSum(tuple(model.forces.values()), epoch_offset(orbit, model))
    return {model.body.name: jnp.linalg.norm(position) - model.body.radius} | forces.clearances(t, position)


def _by_name(kind: str, registry: Mapping[str, str], choice: Any) -> Any:
    if not isinstance(choice, str):
        return choice
    if choice.lower() not in registry:
        raise InputError(unknown_name(kind, choice, registry))
    return pkgutil.resolve_name(registry[choice.lower()])()


def _check_settings(
    orbit: Orbit, ends: Array, seconds: np.ndarray | None, tolerance: np.ndarray | None
) -> None:
    if orbit.state.shape != (6,):
        raise InputError("propagate takes one orbit. For many, use jax.vmap or jaxorb.propagate_many.")
    if ends.shape not in ((), (2,)):
        raise InputError(f"span is one number of seconds or a pair, not an array of shape {ends.shape}.")
    if seconds is not None and not np.all(np.isfinite(seconds)):
        raise InputError(f"span must be finite, not {seconds}.")
    if seconds is not None and seconds.ndim and seconds[0] > seconds[1]:
        raise InputError(f"a pair of times must run from earlier to later, not {seconds[0]} to {seconds[1]}.")
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise InputError(f"tolerance is a positive length in metres, not {tolerance}.")


def _check_state(state: np.ndarray, model: Model) -> None:
    if not np.all(np.isfinite(state)):
        raise InputError(f"the state {state} is not finite.")
    radius, surface = np.linalg.norm(state[:3]), known(model.body.radius)
    if surface is not None and (radius < surface or radius == 0):
        raise InputError(
            f"the orbit starts {radius:.6g} m from the centre, inside the {model.body.name} (radius "
            f"{surface:.7g} m). Lengths are in metres, not km, and count from the centre, not the ground."
        )


def _may_grow(trajectory: Trajectory, ends: Array, capacity: int) -> bool:
    """Whether the pace so far would finish within the most segments allowed."""
    reached = np.abs(np.asarray(known(trajectory.legs.edges))[:, -1]).max()
    wanted = np.abs(np.asarray(known(ends))).max()
    return bool(
        4 * capacity <= MOST_SEGMENTS and (capacity <= 1024 or capacity * wanted < MOST_SEGMENTS * reached)
    )


def coverage(model: Model) -> tuple[Array, Array]:
    """The first and last times that all the model's tables cover."""

    def is_tabulated(node: Any) -> bool:
        return isinstance(node, AbstractTabulated)

    tables = [leaf for leaf in jax.tree.leaves(model.forces, is_leaf=is_tabulated) if is_tabulated(leaf)]
    starts, stops = [-np.inf, *(t.start for t in tables)], [np.inf, *(t.stop for t in tables)]
    xp = namespace(starts, stops)
    return xp.max(xp.asarray(starts)), xp.min(xp.asarray(stops))


def epoch_offset(orbit: Orbit, model: Model) -> Array:
    """Seconds from the model's epoch to the orbit's."""
    xp = namespace(orbit.instant, model.instant)
    dated = orbit.instant is not None and model.instant is not None
    return xp.sum(xp.asarray(orbit.instant) - xp.asarray(model.instant)) if dated else xp.zeros(())


def dynamics_of(orbit: Orbit, model: Model, formulation: AbstractFormulation) -> tuple[Dynamics, Array]:
    """The differential equation in the formulation's variables, and their values at the orbit's epoch."""
    offset = epoch_offset(orbit, model)
    # A table is data, not a parameter, and differentiating by all its entries would be slow.
    forces = jax.tree.map(
        lambda node: lax.stop_gradient(node) if isinstance(node, Table) else node,
        tuple(model.forces.values()),
        is_leaf=lambda node: isinstance(node, Table),
    )
    lowest = jnp.max(as_float([model.body.radius, *(force.lowest_radius() for force in forces)]))
    if isinstance(formulation, Averaged):
        formulation = formulation.with_forces(ForceSum(forces, offset))
    formulation, y0 = formulation.start(model.body.gm, orbit.state)
    return Dynamics(formulation, model.body.gm, ForceSum(forces, offset), lax.stop_gradient(lowest)), y0


@program
def run(orbit: Orbit, model: Model, ends: Array, method: Method) -> Trajectory:
    """The traced part of `propagate`."""
    tolerance, formulation, solver, capacity = method
    dynamics, y0 = dynamics_of(orbit, model, formulation)
    offset = dynamics.forces.offset
    first, last = coverage(model)

    def one_leg(end: Array) -> Segments:
        covered = (jnp.minimum(end, 0) + offset >= first - TABLE_MARGIN) & (
            jnp.maximum(end, 0) + offset <= last + TABLE_MARGIN
        )
        leg = _integrator(solver)(dynamics, y0, jnp.where(covered, end, 0.0), tolerance, solver, capacity)
        return eqx.tree_at(lambda s: s.status, leg, jnp.where(covered, leg.status, int(Status.OUTSIDE_TABLE)))

    ends, tolerance = lax.stop_gradient((ends, tolerance))
    if ends.ndim:
        legs = lax.map(one_leg, jnp.stack([jnp.minimum(ends[0], 0.0), jnp.maximum(ends[1], 0.0)]))
    else:
        legs = jax.tree.map(lambda leaf: leaf[None], one_leg(ends))
    instant = model.instant if orbit.instant is None else orbit.instant
    return Trajectory(formulation=dynamics.formulation, gm=model.body.gm, legs=legs, instant=instant)


def _integrator(solver: diffrax.AbstractSolver) -> Any:
    if isinstance(solver, Collocation):
        return collocate.integrate
    from jaxorb.solvers import stepping

    return stepping.integrate
