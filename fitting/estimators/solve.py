"""`solve`: the default fit as one traced function, with implicit derivatives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting.estimators.biases import bias_sigma
from fitting.estimators.covariance import in_names
from fitting.estimators.least_squares import checked_minimiser, least_squares
from fitting.estimators.minimise import Minimiser, minimise
from fitting.estimators.rounds import FitState, one_round, with_process_noise
from fitting.estimators.solution import FitSolution, SolverStatus, status_of
from fitting.estimators.steps import Optimizer
from fitting.problem.chain import Chain
from fitting.problem.correlated import CorrelatedSizes, most_components
from fitting.problem.isolation import held_covariance, isolated, split_by_tangents
from fitting.problem.linear_system import compress, weighted
from fitting.problem.problem import Problem, Values
from fitting.problem.processes import DENSITY
from jaxorb._tools.devices import local_devices
from jaxorb._tools.tracing import blank, branch, choose
from jaxorb.errors import InputError


def solve(
    problem: Problem,
    values: Values | None = None,
    optimizer: str | Optimizer | None = None,
    *,
    max_steps: int | None = None,
) -> FitSolution:
    """What `fit` does from `values` or `problem.start`, short of revising the model, as with burns.

    It edits and weighs the data, and sizes the process noise and the lasting errors. It works under
    `jit`, `vmap` and `grad`. The problem's weights stand for the stated sigmas, and a weight of zero leaves
    a row out. Derivatives are implicit, with the editing and the sizes of the noise held.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes the problem of one arc from fitting.prepare, not a {type(problem).__name__}."
        )
    if (
        problem.unknowns.coefficients and not problem.strategy.sized
    ):  # then a fit has made it, and has weighed it and sized its noise
        used = {kind: (weights != 0).any(axis=1) for kind, weights in problem.weights.items()}
        return FitSolution(
            *least_squares(problem, values, optimizer, max_steps=max_steps), used, jnp.array(True)
        )
    start = problem.checked(problem.start if values is None else values)
    return _jitted(problem, start, checked_minimiser(optimizer, max_steps))


def _whole(problem: Problem) -> Problem:
    """With all that `fit` has in its model, and with the sigmas that its weights stand for."""
    weights = [block.weights for block in problem.blocks]
    sigmas: list[Any] = [jnp.where(own == 0, np.inf, 1 / jnp.where(own == 0, 1.0, own)) for own in weights]
    blocks = tuple(replace(block, sigmas=own) for block, own in zip(problem.blocks, sigmas, strict=True))
    return replace(problem, blocks=blocks).with_additions()


def _rounds(problem: Problem, x: Array, minimiser: Minimiser) -> FitState:
    state = FitState.start(problem, blank(problem.differentiate, x)._replace(x=x))._replace(
        rounds=np.int64(-1)
    )
    if sized := problem.strategy.sized:
        state = state._replace(
            noise=sized[0]._replace(scales=state.white.scales, inflation=state.white.inflation),
            markov=sized[1],
            errors=sized[2],
            sized=np.True_,
            noisy=np.True_,
        )
        found = minimise(state.objective(problem, minimiser.on_step), state.y, state.at, minimiser, False)
        return state.moved(*found.point[:2])._replace(converged=found.converged, steps=found.steps)
    if not (processes := problem.arc.processes if problem.arc.cells else None):
        return lax.while_loop(lambda s: ~s.finished, lambda s: one_round(problem, s, minimiser), state)
    count, scaled = len(processes.names), DENSITY in processes.names and problem.arc.cd_column is not None
    shape, knots = (len(problem.blocks), most_components(problem.blocks)), problem.knots
    errors = np.zeros(len(knots.gaps) if knots else 0)
    correlated = (
        CorrelatedSizes(np.zeros(shape), np.ones(shape[0]), np.zeros(shape[0], bool)) if len(errors) else None
    )
    state = state._replace(
        noise=state.white._replace(variances=np.ones((count, 2)), correlated=correlated),
        errors=errors,
        markov=np.zeros((processes.stages, count)),
        drag_scale=np.float64(1.0) if scaled and processes.drag_scale is None else processes.drag_scale,
    )

    def advance(state: FitState) -> FitState:
        state = one_round(problem, state, minimiser)
        due = state.finished & state.converged & ~state.sized
        return branch(due, lambda: with_process_noise(problem, state), lambda: state)

    return lax.while_loop(lambda state: ~state.finished, advance, state)


def _settled(problem: Problem, x: Array, minimiser: Minimiser) -> tuple[FitState, Array, tuple]:
    """With a root of the covariance, and the priors. Those of radio biases take a second fit."""

    def fitted(x: Array, priors: tuple) -> tuple[FitState, Array, tuple]:
        own = replace(problem, priors=priors)
        state = _rounds(own, x, minimiser)

        def root(sized: bool) -> Array:
            return compress(state.estimate(own, sized).root.T).T

        return (
            state,
            branch(state.sized if own.arc.cells else False, lambda: root(True), lambda: root(False)),
            priors,
        )

    def turn(carry: tuple, _: None) -> tuple[tuple, tuple]:
        found = state, root, (*others, stated) = fitted(*carry)
        scales = jnp.where(state.sized, (state.noise or state.white).scatter, state.white.scales)
        for family in problem.strategy.unsized:
            own = jnp.isin(stated.columns, np.array(problem.unknowns.columns_called(family)))
            sigma = bias_sigma(problem, family, state.at.x, root, scales)
            stated = replace(stated, root=jnp.where(jnp.diag(own), 1 / sigma, stated.root))
        return (state.at.x.at[problem.unknowns.scalars :].set(0.0), (*others, stated)), found

    if not problem.strategy.unsized:
        return fitted(x, problem.priors)
    return jax.tree.map(lambda both: both[-1], lax.scan(turn, (x, problem.priors), length=2)[1])


def _search(
    given: Problem, values: Values, minimiser: Minimiser
) -> tuple[FitSolution, FitState, tuple, Array]:
    """With the state at the last trial, the priors, and the step from there to the solution."""
    problem, size = _whole(given), given.unknowns.size
    x = jnp.zeros(problem.unknowns.size).at[:size].set(given.vector(values))
    state, root, priors = _settled(problem, x, minimiser)
    objective = state.objective(replace(problem, priors=priors), minimiser.on_step)
    reduced = objective.reduce(state.y, state.at)
    status = status_of(reduced.cost, reduced.system.full_rank, state.converged)
    converged = status == int(SolverStatus.CONVERGED)
    # One more Gauss-Newton step costs no propagation, and makes the answer smooth in the observations.
    x = jnp.where(converged, objective.moved(state.y, reduced.gauss_newton), state.y)[: len(x)]
    solution = FitSolution(
        choose(jnp.isfinite(reduced.cost), given.values_of(x[:size], values), dict(values)),
        jnp.where(
            converged, in_names(given, x[:size], jnp.pad(root, ((0, size - len(root)), (0, 0)))), jnp.nan
        ),
        converged,
        state.steps,
        status,
        {block.kind: robust > 0 for block, robust in zip(problem.blocks, state.robust, strict=True)},
        state.sized,
    )
    return solution, state, priors, reduced.gauss_newton


class TracedFit(NamedTuple):
    """What the host needs to take a fit on."""

    x: Array  #: with the process noise
    state: FitState  #: without its linearisation
    bias_sigmas: dict[str, Array]  #: the priors that were learned, by family


def traced_fit(problem: Problem, minimiser: Minimiser) -> TracedFit:
    solution, state, (*_, prior), _ = _search(problem, problem.start, minimiser)
    firsts = {family: problem.unknowns.columns_called(family)[0] for family in problem.strategy.unsized}
    sigmas = {family: 1 / (jnp.diag(prior.root) @ (prior.columns == k)) for family, k in firsts.items()}
    return TracedFit(state.at.x, state._replace(at=None, converged=solution.converged), sigmas)


def _in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """Under `vmap` a CPU takes the members one at a time, so that each skips the rounds it does not need.

    That also keeps batches of LAPACK calls from running at once, which can deadlock JAX 0.10.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    one = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest)))
    return (jax.custom_batching.sequential_vmap(one) if local_devices()[0].platform == "cpu" else one)(arrays)


def _with_covariances(given: Problem, values: Values, minimiser: Minimiser) -> tuple:
    solution, state, priors, step = _search(given, values, minimiser)
    return solution, state, priors, jnp.c_[state.covariances(replace(_whole(given), priors=priors)), step]


@eqx.filter_custom_jvp
def _solve(problem: Problem, values: Values, *, minimiser: Minimiser) -> FitSolution:
    return _in_turn(lambda *given: _search(*given)[0], problem, values, minimiser)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, minimiser: Minimiser) -> tuple[FitSolution, FitSolution]:
    solution, state, priors, columns = _in_turn(_with_covariances, *primals, minimiser)
    (varied, rest), unknowns = split_by_tangents(primals, tangents), primals[0].unknowns
    free, size = unknowns.free, unknowns.size
    held = np.setdiff1d(np.arange(unknowns.scalars), free)

    def moved(varied: Any) -> dict[str, Array]:
        given = eqx.combine(varied, rest)[0]
        problem = _whole(given)
        if state.drag_scale is not None and problem.arc.processes.drag_scale is None:  # type: ignore[union-attr]
            # The data fix the size of the drag's noise, whatever the area and the mass that scale it.
            ratio = problem.model.drag.mass / problem.model.drag.area
            problem = problem.with_drag_scale(state.drag_scale * ratio / lax.stop_gradient(ratio))
        problem = problem.weighted(state.weights(problem))
        problem = replace(problem, priors=priors) if problem.strategy.unsized else problem
        x = state.at.x.at[held].set(jnp.asarray(problem.arc.with_model_values(problem.x0))[held])
        # A parameter such as the mass scales H too, which matters wherever a prior pulls.
        moves_h = jax.tree.leaves(tangents[0].arc)
        at = problem.differentiate(x) if moves_h else state.at._replace(residuals=problem.residuals_at(x))
        if problem.arc.cells:
            chain = Chain.of(problem, at, state.markov).with_errors(state.noise.correlated, state.errors)
            misses, effects = chain.white_residuals, chain.effects(columns)
        else:
            misses = at.residuals
            effects = [jacobian @ columns[: jacobian.shape[-1]] for jacobian in at.jacobians]
        # P times the loss's gradient at the linear model's minimum, where it is zero whatever the inputs.
        x, change = x + columns[: len(x), -1], jnp.zeros(len(free))
        for block, residuals, own in zip(problem.blocks, misses, effects, strict=True):
            change += jnp.tensordot(
                weighted(residuals - lax.stop_gradient(own[..., -1]), block.weights**2), own[..., :-1]
            )
        for prior in problem.priors:
            change += prior.residuals(x) @ prior.jacobian(len(x)) @ columns[: len(x), :-1]
        return given.values_of(x.at[free].add(change - lax.stop_gradient(change))[:size])

    by_values = isolated(solution.converged, jax.linearize(moved, varied)[1], tangents)
    none: Any = None
    by_covariance = held_covariance(tangents[0], solution.covariance)
    return solution, FitSolution(
        by_values, by_covariance, none, none, none, dict.fromkeys(solution.used, none), none
    )


@eqx.filter_jit
def _jitted(problem: Problem, values: Values, minimiser: Minimiser) -> FitSolution:
    return _solve(problem, values, minimiser=minimiser)
