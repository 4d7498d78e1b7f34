"""`least_squares` of a joint problem: Gauss-Newton steps, with each arc's own unknowns eliminated."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting import tuning
from fitting.estimators.solution import Solution, SolverStatus, status_of
from fitting.problem.isolation import isolated, split_by_tangents, undefined
from fitting.problem.joint import BlockSystem, JointProblem, Vectors
from fitting.problem.linear_system import has_full_rank
from fitting.problem.problem import Linearisation, Problem, Values
from fitting.problem.stack import each
from jaxorb._tools.tracing import choose


class _Point(NamedTuple):
    x: Vectors
    at: list[Linearisation]
    system: BlockSystem


class _Search(NamedTuple):
    trial: Vectors
    best: _Point
    steps: Any
    failures: Any  #: in a row; each halves the step
    settled: Any


def _descend(problem: JointProblem, start: Vectors, most_steps: int) -> _Search:
    def look(x: Vectors) -> _Point:
        at = problem.differentiate(x)
        return _Point(x, at, problem.system(x, at))

    def advance(search: _Search) -> _Search:
        point, first = look(search.trial), search.steps < 0
        system, lowest = point.system, jnp.where(first, np.inf, search.best.system.cost)
        variance = (system.cost - system.decrease) / jnp.maximum(system.shared.rows - len(system.right), 1)
        close = system.decrease <= tuning.CLOSE_ENOUGH**2 * variance + system.resolution
        settled = close & (system.cost < 1.01 * lowest + 1)
        best = choose(first | settled | (system.cost < lowest), point, search.best)
        failures = jnp.where(system.cost < lowest, 0, search.failures + 1)
        trial = problem.moved(best.x, problem.step(best.system, best.system.right / 2.0**failures))
        return _Search(trial, best, search.steps + 1, failures, settled)

    def goes_on(search: _Search) -> Array:
        hopeless = (search.failures > tuning.MOST_FAILURES) | ~jnp.isfinite(search.best.system.cost)
        return ~search.settled & ~hopeless & (search.steps < most_steps)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(look, start))
    return lax.while_loop(goes_on, advance, _Search(start, blank, np.int64(-1), np.int64(0), np.False_))


def _search(problem: JointProblem, values: Values, most_steps: int) -> tuple[Solution, _Point]:
    search = _descend(problem, problem.vectors(values), most_steps)
    system = search.best.system
    ranks = (jax.vmap(has_full_rank)(own[..., : own.shape[1]]).all() for own in system.triangles)
    status = status_of(system.cost, jnp.array([system.shared.full_rank, *ranks]).all(), search.settled)
    converged = status == int(SolverStatus.CONVERGED)
    # As for one arc, the last step costs no propagation, and makes the answer smooth in the observations.
    x = choose(converged, problem.moved(search.best.x, problem.step(system, system.right)), search.best.x)

    def flat(z: Array) -> Array:
        return problem.flatten(problem.values_of(problem.moved(x, problem.step(system, z))))

    root = jax.jacfwd(flat)(jnp.zeros_like(system.right))
    found = choose(jnp.isfinite(system.cost), problem.values_of(x, values), dict(values))
    solution = Solution(found, jnp.where(converged, root @ root.T, jnp.nan), converged, search.steps, status)
    return solution, search.best._replace(x=x)


@eqx.filter_custom_jvp
def _solve(problem: JointProblem, values: Values, *, most_steps: int) -> Solution:
    return _search(problem, values, most_steps)[0]


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, most_steps: int) -> tuple[Solution, Solution]:
    solution, (x, at, system) = _search(primals[0], primals[1], most_steps)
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
    leaves = jax.tree.leaves_with_path(tangents[0])
    unfollowed = [leaf for path, leaf in leaves if getattr(path[-1], "name", "") != "observed"]
    by_covariance = undefined(jnp.array(True), unfollowed, jnp.zeros_like(solution.covariance))
    constant: Any = None
    return solution, Solution(by_values, by_covariance, constant, constant, constant)


@eqx.filter_jit
def solve_joint(problem: JointProblem, values: Values, most_steps: int) -> Solution:
    return _solve(problem, values, most_steps=most_steps)
