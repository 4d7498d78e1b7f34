"""The error of an estimate, as a square root L whose L L^T is the covariance of the problem's vector."""

from collections.abc import Sequence

import numpy as np

from fitting.estimation.least_squares import compress, weighted_rows
from fitting.estimation.minimise import Objective
from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Evaluation


def formal_root(objective: Objective, evaluation: Evaluation) -> np.ndarray:
    """If the weights and the model were right."""
    root = np.zeros((objective.problem.size, len(objective.free)))
    root[objective.free] = objective.linear(evaluation).inverse
    return root


def true_root(
    objective: Objective, evaluation: Evaluation, true_weights: Sequence[np.ndarray], held: Sequence[Prior]
) -> np.ndarray:
    """If the noise is really that of `true_weights`, and what the fit `held` fixed is uncertain.

    This is the consider covariance of Tapley, Schutz and Born (2004), section 6.3. A held quantity
    moves the estimate, and is itself in error.
    """
    free, inverse = objective.free, objective.linear(evaluation).inverse
    considered = np.concatenate([np.zeros(0, int), *(prior.columns for prior in held)])
    noise, leak = [prior.rows(evaluation.x)[:, free] @ inverse for prior in objective.priors], 0.0
    blocks = zip(evaluation.residuals, evaluation.jacobians, objective.weights, true_weights, strict=True)
    for residuals, jacobian, weights, truth in blocks:
        basis = weighted_rows(residuals, jacobian, weights, free)[:, :-1] @ inverse
        excess = np.divide(weights, truth, out=np.zeros_like(weights), where=truth > 0)
        noise.append(basis * excess.reshape(-1, 1))
        leak = leak + basis.T @ weighted_rows(residuals, jacobian, weights, considered)[:, :-1]

    root = np.zeros((objective.problem.size, len(free) + len(considered)))
    root[free, : len(free)] = inverse @ compress(np.concatenate(noise)).T
    column = len(free)
    for prior in held:
        root[prior.columns, column : column + len(prior.columns)] = -np.linalg.inv(prior.root)
        column += len(prior.columns)
    root[free, len(free) :] = -inverse @ leak @ root[considered, len(free) :]
    return root
