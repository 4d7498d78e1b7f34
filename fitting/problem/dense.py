"""The process noise and the lasting errors as whole matrices, for traced code and for analyses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting.problem.chain import Chain
from fitting.problem.correlated import CorrelatedSizes
from fitting.problem.observations import Observations
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem


def decorrelated(
    chain: Chain, blocks: Sequence[Observations], sizes: CorrelatedSizes | None
) -> tuple[Observations, ...]:
    """With the `chain`'s lasting errors eliminated, which leaves each block's rows correlated.

    Weighted, their covariance is I + B B^T. With B = U S V^T, its inverse root is
    I - U (1 - (1 + S^2)^-1/2) U^T.
    """
    if sizes is None or not chain.slots:
        return tuple(blocks)
    root, found = chain.knots.spread(sizes, np.eye(len(chain.errors))).T, []
    for k, block in enumerate(blocks):
        own = root[:, chain.knots.groups // sizes.variances.shape[1] == k]
        spread = (chain.knots.effects(k, chain.axes[k], own) * block.weights[..., None]).reshape(
            block.weights.size, -1
        )
        axes, values, _ = np.linalg.svd(spread, full_matrices=False)
        found.append(replace(block, correlation=axes * np.sqrt(1 - (1 + values**2) ** -0.5)))
    return tuple(found)


def process_prior(problem: Problem, variances: np.ndarray) -> Prior:
    """On the coefficients, and on any scalars that an earlier fit ties them to."""
    processes, opening, count = problem.arc.processes, problem.opening(variances), len(variances)
    assert processes is not None
    tied, knots = len(opening.columns) - 5 * count, np.arange(len(processes.fitted))
    # Each coefficient is a multiple of the first stage's process noise, plus noise that is new since.
    fading = processes.decay ** np.maximum(knots - 3, 0) * (knots > 3)
    follows = np.einsum("ki,pq->pkiq", np.c_[np.eye(len(knots), 4), fading], np.eye(count))
    follows = follows.reshape(processes.size, -1)
    spread = follows @ np.linalg.inv(opening.root[:, tied:])
    kernels = processes.kernels(knots) * np.outer(knots > 3, knots > 3)
    kernels[1] -= np.outer(fading, fading)
    fresh = np.einsum("pij,pq->piqj", np.tensordot(variances, kernels, 1), np.eye(count))
    own = Prior.correlated(
        problem.unknowns.process_columns,
        follows @ opening.mean[tied:],
        spread @ spread.T + fresh.reshape(processes.size, -1),
    )
    return Prior(
        np.r_[opening.columns[:tied], own.columns],
        np.r_[opening.mean[:tied], own.mean],
        np.c_[own.root @ spread @ opening.root[:, :tied], own.root],
    )
