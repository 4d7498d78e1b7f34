"""The error of an estimate, as a square root L whose L L^T is the covariance of the problem's vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting.estimators.steps import Point
from fitting.formats.conventions import rtn_axes
from fitting.problem.linear_system import LinearSystem, compress, weighted_rows
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE
from fitting.tuning import LOOSEST_MINOR_PLANET, LOOSEST_ORBIT
from jaxorb._tools.tracing import namespace, with_entries


def formal_root(problem: Problem, system: LinearSystem) -> Any:
    """If the weights and the model were right."""
    return with_entries(
        np.zeros((problem.unknowns.size, len(system.inverse))), problem.unknowns.free, system.inverse
    )


def consider_root(problem: Problem, point: Point, true_weights: Sequence[np.ndarray] | None = None) -> Any:
    """If what the problem considers is uncertain, and the noise is really that of any `true_weights`.

    This is the consider covariance of Tapley, Schutz and Born (2004), section 6.3. A held quantity
    moves the estimate, and is itself in error.
    """
    (at, system), free, xp = point, problem.unknowns.free, namespace(problem, point.system)
    root = formal_root(problem, system)
    if true_weights is None and not problem.considered:
        return root
    parts = list(
        zip(at.residuals, problem.jacobians(at), (block.weights for block in problem.blocks), strict=True)
    )
    bases = [weighted_rows(*part, free)[:, :-1] @ system.inverse for part in parts]
    roots = [root]
    if true_weights is not None:
        noise = [prior.jacobian(len(root)) @ root for prior in problem.priors]
        for basis, block, truth in zip(bases, problem.blocks, true_weights, strict=True):
            noise.append(
                basis
                * np.divide(block.weights, truth, out=np.zeros_like(truth), where=truth > 0).reshape(-1, 1)
            )
        roots = [root @ compress(np.concatenate(noise)).T]
    for prior in problem.considered:
        leak = sum(
            basis.T @ weighted_rows(*part, prior.columns)[:, :-1]
            for basis, part in zip(bases, parts, strict=True)
        )
        spread = xp.linalg.inv(prior.root)
        roots.append(with_entries(root @ leak @ spread, prior.columns, -spread))
    return xp.hstack(roots)


def loosest_orbit(problem: Problem) -> float:
    """The `looseness` beyond which its orbit is not observable."""
    return LOOSEST_MINOR_PLANET if problem.blocks[0].kind == "astrometry" else LOOSEST_ORBIT


def looseness(root: np.ndarray, x: np.ndarray, gm: float) -> np.ndarray:
    """(2, 3): the RTN sigmas of the position and of the velocity, as shares of the radius and the speed."""
    radius, axes = np.linalg.norm(x[:3]), rtn_axes(x[None, STATE])[0]
    sizes = [[radius], [max(np.linalg.norm(x[3:6]), np.sqrt(gm / radius))]]
    return np.linalg.norm(np.nan_to_num(axes, nan=1.0) @ root[STATE].reshape(2, 3, -1), axis=-1) / sizes
