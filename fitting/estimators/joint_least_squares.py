"""`least_squares` of a joint problem: an optimiser steps what is shared, and each arc follows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.estimators.minimise import Minimiser, Objective, minimise
from fitting.estimators.solution import Solution, SolverStatus, status_of
from fitting.problem.isolation import held_covariance, isolated, split_by_tangents
from fitting.problem.joint import JointProblem, Vectors
from fitting.problem.linear_system import has_full_rank
from fitting.problem.problem import Linearisation, Problem, Values
from fitting.problem.stack import each
from jaxorb._tools.tracing import blank, choose


def _search(problem: JointProblem, values: Values, minimiser: Minimiser) -> tuple[Solution, tuple]:
    y, vectors = ravel_pytree(problem.vectors(values))
    objective = Objective(
        jnp,
        lambda y: (problem.differentiate(vectors(y)), True),
        lambda y, at: problem.reduced(problem.system(vectors(y), at)),
        lambda y, change: ravel_pytree(problem.moved(vectors(y), vectors(change)))[0],
    )
    (y, at, reduced), settled, steps, _ = minimise(
        objective, y, blank(objective.linearise, y)[0], minimiser, False
    )
    system = problem.system(vectors(y), at)
    ranks = (jax.vmap(has_full_rank)(own[..., : own.shape[1]]).all() for own in system.triangles)
    status = status_of(reduced.cost, jnp.array([system.shared.full_rank, *ranks]).all(), settled)
    converged = status == int(SolverStatus.CONVERGED)
    # As for one arc, the last step costs no propagation, and makes the answer smooth in the observations.
    x = vectors(jnp.where(converged, objective.moved(y, reduced.gauss_newton), y))

    def flat(z: Array) -> Array:
        return problem.flatten(problem.values_of(problem.moved(x, problem.step(system, z))))

    root = jax.jacfwd(flat)(jnp.zeros_like(system.right))
    found = choose(jnp.isfinite(reduced.cost), problem.values_of(x, values), dict(values))
    solution = Solution(found, jnp.where(converged, root @ root.T, jnp.nan), converged, steps, status)
    return solution, (x, at, system)


@eqx.filter_custom_jvp
def _solve(problem: JointProblem, values: Values, *, minimiser: Minimiser) -> Solution:
    return _search(problem, values, minimiser)[0]


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, minimiser: Minimiser) -> tuple[Solution, Solution]:
    solution, (x, at, system) = _search(primals[0], primals[1], minimiser)
    varied, rest = split_by_tangents(primals, tangents)

    def pull(arc: Problem, x: Array, at: Linearisation) -> Array:
        equations = arc.equations(at._replace(x=x, residuals=arc.residuals_at(x)))
        return equations[:, -1] @ equations[:, :-1]

    def moved(varied: Any) -> dict[str, Array]:
        problem = eqx.combine(varied, rest)[0]
        pulls = [each(pull, *part) for part in zip(problem.stacks, x.arcs, at, strict=True)]
        gradient = Vectors(problem.prior.residuals(x.shared) @ problem.prior.jacobian(len(x.shared)), pulls)
        (z,) = jax.vjp(lambda z: problem.step(system, z), system.right)[1](gradient)
        return problem.values_of(jax.tree.map(jnp.add, x, problem.step(system, z)))

    by_values = isolated(solution.converged, jax.linearize(moved, varied)[1], tangents)
    by_covariance = held_covariance(tangents[0], solution.covariance)
    constant: Any = None
    return solution, Solution(by_values, by_covariance, constant, constant, constant)


@eqx.filter_jit
def solve_joint(problem: JointProblem, values: Values, minimiser: Minimiser) -> Solution:
    return _solve(problem, values, minimiser=minimiser)
