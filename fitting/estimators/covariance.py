"""The error of an estimate, as a square root L whose L L^T is the covariance of the problem's vector."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting.problem.linear_system import LinearSystem, compress, weighted_rows
from fitting.problem.problem import Problem, Values
from fitting.problem.unknowns import STATE
from jaxorb._tools.tracing import namespace, with_entries
from jaxorb.errors import InputError


def covariance(problem: Problem, values: Values | None = None) -> Array:
    """That of `least_squares` if its solution were `values`, in the order of `problem.names`.

    It reads no observed value, so it serves to design tracking. It has exact derivatives by the weights,
    the times, the stations' places, the values and the model. It is NaN where something is not observable.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"covariance takes the problem of one arc, not a {type(problem).__name__}.")
    return _covariance(problem, problem.checked(problem.start if values is None else values))


@eqx.filter_jit
def _covariance(problem: Problem, values: Values) -> Array:
    at = problem.differentiate(problem.vector(values))
    at = at._replace(residuals=[jnp.zeros_like(own) for own in at.residuals])
    equations = problem.equations(at)
    system = LinearSystem.of(lax.stop_gradient(equations), 0)
    # In variables that whiten it, the normal matrix is the identity, and loses no digits.
    basis = equations[:, :-1] @ system.inverse
    inverse = system.inverse @ jnp.linalg.inv(jnp.linalg.cholesky(basis.T @ basis)).T
    root = consider_root(problem, at, system._replace(inverse=inverse))
    return jnp.where(system.full_rank, in_names(problem, at.x, root), jnp.nan)


def in_names(problem: Problem, x: Array, root: Array) -> Array:
    """The covariance in the order of `problem.names`, from a `root` of that of the vector `x`."""
    root = jax.jacfwd(lambda x: problem.flatten(problem.values_of(x)))(x) @ root
    return root @ root.T


def formal_root(problem: Problem, system: LinearSystem) -> Any:
    """If the weights and the model were right."""
    return with_entries(
        np.zeros((problem.unknowns.size, len(system.inverse))), problem.unknowns.free, system.inverse
    )


def consider_root(
    problem: Problem, at: Any, system: LinearSystem, true_weights: Sequence[Any] | None = None
) -> Any:
    """If what the problem considers is uncertain, and the noise is really that of any `true_weights`.

    This is the consider covariance of Tapley, Schutz and Born (2004), section 6.3. A held quantity
    moves the estimate, and is itself in error.
    """
    free, xp = problem.unknowns.free, namespace(problem.considered, system)
    root = formal_root(problem, system)
    if true_weights is None and not problem.considered:
        return root
    parts = list(zip(problem.blocks, at.residuals, problem.jacobians(at), strict=True))

    def slopes(columns: np.ndarray) -> list[Any]:
        return [b.independent(weighted_rows(r, h, b.weights, columns)[:, :-1]) for b, r, h in parts]

    bases = [own @ system.inverse for own in slopes(free)]
    roots = [root]
    if true_weights is not None:
        noise = [prior.jacobian(len(root)) @ root for prior in problem.priors]
        for basis, block, truth in zip(bases, problem.blocks, true_weights, strict=True):
            noise.append(basis * (block.weights / xp.where(truth > 0, truth, np.inf)).reshape(-1, 1))
        roots = [root @ compress(xp.concatenate(noise)).T]
    for prior in problem.considered:
        leak = sum(basis.T @ own for basis, own in zip(bases, slopes(prior.columns), strict=True))
        spread = xp.linalg.inv(prior.root)
        roots.append(with_entries(root @ leak @ spread, prior.columns, -spread))
    return xp.hstack(roots)


def looseness(root: Any, x: Any, gm: Any) -> Any:
    """(2, 3): the sigmas of the position and of the velocity, as shares of the radius and the speed."""
    xp = namespace(root, x, gm)
    radius, speed = xp.linalg.norm(x[STATE].reshape(2, 3), axis=1)
    sizes = xp.array([radius, xp.maximum(speed, xp.sqrt(xp.asarray(gm) / radius))])
    return xp.linalg.norm(root[STATE], axis=1).reshape(2, 3) / sizes[:, None]
