"""How large the stations' biases are, as far as the data show it."""

from typing import Any

import numpy as np

from fitting.estimators.significance import ONE_MORE_VARIANCE
from fitting.problem.problem import Problem
from jaxorb._tools.tracing import namespace


def bias_sigma(problem: Problem, family: str, x: Any, root: Any, scales: Any) -> Any:
    """The prior for a `family` such as "range_bias", from a fit in which it was nearly free.

    It is the scatter of one measurement, unless the evidence prefers a larger one. So a well calibrated
    radar does not lose its orbit to free biases, and a transponder's delay of kilometres is still found.
    """
    xp, columns = namespace(x), np.array(problem.unknowns.columns_called(family))
    block = problem.blocks[index := [f"{block.kind}_bias" for block in problem.blocks].index(family)]
    scatter, biases = block.median(block.sigmas) * scales[index], x[columns]
    axes, errors, _ = xp.linalg.svd(root[columns], full_matrices=False)
    sigmas = xp.geomspace(scatter, xp.maximum(scatter, abs(biases).max()), 50)
    variances = errors**2 + sigmas[:, None] ** 2
    evidence = -(xp.log(variances) + (biases @ axes) ** 2 / variances).sum(axis=1) / 2
    best = xp.where(evidence.max() - evidence[0] > ONE_MORE_VARIANCE, sigmas[evidence.argmax()], scatter)
    digit = 10.0 ** xp.floor(xp.log10(best) - 1)  # two of them, as a case file shows it
    return xp.round(best / digit) * digit
