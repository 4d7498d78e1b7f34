"""`least_squares`: a whole fit as one traced function, with implicit derivatives."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fitting.estimators.covariance import consider_root
from fitting.estimators.joint_least_squares import solve_joint
from fitting.estimators.minimise import Goal, minimise_traced
from fitting.estimators.solution import Solution, SolverStatus, status_of
from fitting.estimators.steps import Optimizer, Point, as_optimizer
from fitting.problem.coordinates import along_energy
from fitting.problem.isolation import isolated, split_by_tangents, undefined
from fitting.problem.joint import JointProblem
from fitting.problem.problem import Problem, Values
from fitting.tuning import MOST_STEPS
from jaxorb._tools.tracing import choose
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
    if max_steps is not None and max_steps < 1:
        raise InputError(f"max_steps is at least 1, not {max_steps}.")
    start = problem.checked(problem.start if values is None else values)
    if isinstance(problem, JointProblem):
        if optimizer not in (None, "lm"):
            raise InputError("a joint problem takes Gauss-Newton steps. For optax, use its whiten and loss.")
        return solve_joint(problem, start, max_steps or MOST_STEPS)
    return _jitted(problem, start, as_optimizer(optimizer), Goal(max_steps))


def _search(problem: Problem, values: Values, optimizer: Optimizer, goal: Goal) -> tuple[Solution, Point]:
    """The point holds the solution's vector, and the Jacobian at the last trial."""
    (at, system), settled, steps = minimise_traced(problem, problem.vector(values), optimizer, goal)
    status = status_of(system.cost, system.full_rank, settled)
    converged, step = status == int(SolverStatus.CONVERGED), system.step(problem.unknowns.free, len(at.x))
    # One more Gauss-Newton step costs no propagation, and makes the answer smooth in the observations.
    point = Point(
        at._replace(x=jnp.where(converged, along_energy(at.x, problem.model.body.gm, step)[0], at.x)), system
    )
    covariance = jnp.where(converged, _covariance(problem, point), jnp.nan)
    found = choose(~jnp.isfinite(system.cost), dict(values), problem.values_of(point.at.x, values))
    return Solution(found, covariance, converged, steps, status), point


def _covariance(problem: Problem, point: Point) -> Array:
    def flat(x: Array) -> Array:
        return problem.flatten(problem.values_of(x))

    root = jax.jacfwd(flat)(point.at.x) @ consider_root(problem, point)
    return root @ root.T


@eqx.filter_custom_jvp
def _solve(problem: Problem, values: Values, *, optimizer: Optimizer, goal: Goal) -> Solution:
    return _search(problem, values, optimizer, goal)[0]


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, optimizer: Optimizer, goal: Goal) -> tuple[Solution, Solution]:
    solution, (at, system) = _search(primals[0], primals[1], optimizer, goal)
    varied, rest = split_by_tangents(primals, tangents)

    def moved(varied: Any) -> tuple[dict[str, Array], Array]:
        problem = eqx.combine(varied, rest)[0]
        free = problem.unknowns.free
        x = jnp.asarray(problem.arc.with_model_values(problem.x0)).at[free].set(at.x[free])
        equations = problem.equations(at._replace(x=x, residuals=problem.residuals_at(x)))
        basis = equations[:, :-1] @ system.inverse
        x = x.at[free].add(system.inverse @ (equations[:, -1] @ basis))
        # To first order, other weights and priors change the root of the covariance by this factor.
        inverse = system.inverse @ (1.5 * jnp.eye(len(free)) - basis.T @ basis / 2)
        still = replace(problem, arc=primals[0].arc)
        return problem.values_of(x), _covariance(still, Point(at, system._replace(inverse=inverse)))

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
def _jitted(problem: Problem, values: Values, optimizer: Optimizer, goal: Goal) -> Solution:
    return _solve(problem, values, optimizer=optimizer, goal=goal)
