"""`least_squares`: a whole fit as one traced function, with implicit derivatives."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from fitting.estimators.covariance import consider_root, in_names
from fitting.estimators.joint_least_squares import solve_joint
from fitting.estimators.minimise import Minimiser, Objective, Point, minimise
from fitting.estimators.solution import Solution, SolverStatus, status_of
from fitting.estimators.steps import Optimizer, as_optimizer
from fitting.problem.isolation import isolated, split_by_tangents, undefined
from fitting.problem.joint import JointProblem
from fitting.problem.problem import Problem, Values
from jaxorb._tools.tracing import blank, choose
from jaxorb.errors import InputError


def least_squares(
    problem: Problem | JointProblem,
    values: Values | None = None,
    optimizer: str | Optimizer | None = None,
    *,
    max_steps: int | None = None,
) -> Solution:
    """Minimise `problem.loss` from `values` or `problem.start`. It works under `jit`, `vmap` and `grad`.

    `optimizer` is any of optax; the default is Levenberg-Marquardt. The weights stay as they are, so nothing
    is edited. Derivatives by the observations, weights, priors and model come from the condition
    J^T W r = 0 at the minimum, with J held still, and not from the steps. They are NaN for a solution that
    has not converged, and so is the derivative of the covariance by the model.
    """
    if not isinstance(problem, Problem | JointProblem):
        raise InputError(f"least_squares takes what fitting.prepare returns, not a {type(problem).__name__}.")
    start = problem.checked(problem.start if values is None else values)
    solver = solve_joint if isinstance(problem, JointProblem) else _jitted
    return solver(problem, start, checked_minimiser(optimizer, max_steps))  # type: ignore[arg-type]


def checked_minimiser(optimizer: str | Optimizer | None, max_steps: int | None) -> Minimiser:
    if max_steps is not None and max_steps < 1:
        raise InputError(f"max_steps is at least 1, not {max_steps}.")
    return Minimiser(as_optimizer(optimizer), max_steps)


def _search(problem: Problem, values: Values, minimiser: Minimiser) -> tuple[Solution, Point]:
    """The point holds the solution's vector, and the Jacobian at the last trial."""
    x, objective = jnp.asarray(problem.vector(values)), Objective.of(problem, None)
    (x, at, reduced), settled, steps, _ = minimise(
        objective, x, blank(problem.differentiate, x), minimiser, False
    )
    status = status_of(reduced.cost, reduced.system.full_rank, settled)
    converged = status == int(SolverStatus.CONVERGED)
    # One more Gauss-Newton step costs no propagation, and makes the answer smooth in the observations.
    x = jnp.where(converged, objective.moved(x, reduced.gauss_newton), x)
    covariance = jnp.where(
        converged, in_names(problem, x, consider_root(problem, at, reduced.system)), jnp.nan
    )
    found = choose(~jnp.isfinite(reduced.cost), dict(values), problem.values_of(x, values))
    return Solution(found, covariance, converged, steps, status), Point(x, at._replace(x=x), reduced)


@eqx.filter_custom_jvp
def _solve(problem: Problem, values: Values, *, minimiser: Minimiser) -> Solution:
    return _search(problem, values, minimiser)[0]


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, minimiser: Minimiser) -> tuple[Solution, Solution]:
    solution, (_, at, (system, *_)) = _search(primals[0], primals[1], minimiser)
    varied, rest = split_by_tangents(primals, tangents)

    def moved(varied: Any) -> tuple[dict[str, jax.Array], jax.Array]:
        problem = eqx.combine(varied, rest)[0]
        free = problem.unknowns.free
        x = jnp.asarray(problem.arc.with_model_values(problem.x0)).at[free].set(at.x[free])
        equations = problem.equations(at._replace(x=x, residuals=problem.residuals_at(x)))
        basis = equations[:, :-1] @ system.inverse
        x = x.at[free].add(system.inverse @ (equations[:, -1] @ basis))
        # To first order, other weights and priors change the root of the covariance by this factor.
        inverse = system.inverse @ (1.5 * jnp.eye(len(free)) - basis.T @ basis / 2)
        still = replace(problem, arc=primals[0].arc)
        return problem.values_of(x), in_names(
            still, at.x, consider_root(still, at, system._replace(inverse=inverse))
        )

    by_values, by_covariance = isolated(solution.converged, jax.linearize(moved, varied)[1], tangents)
    unfollowed = [tangents[0].arc] + [
        leaf
        for block in tangents[0].blocks
        for path, leaf in jax.tree.leaves_with_path(block.measurement)
        if path[0].name != "observed"
    ]
    constant: Any = None
    by_covariance = undefined(jnp.array(True), unfollowed, by_covariance)
    return solution, Solution(by_values, by_covariance, constant, constant, constant)


@eqx.filter_jit
def _jitted(problem: Problem, values: Values, minimiser: Minimiser) -> Solution:
    return _solve(problem, values, minimiser=minimiser)
