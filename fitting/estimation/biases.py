"""How large the stations' biases are, as far as the data show it."""

import numpy as np

from fitting.estimation.solve import Estimate

# The gain in log evidence that admits biases larger than the noise.
_SIGNIFICANT = 3.0


def bias_sigma(estimate: Estimate, family: str) -> float:
    """The prior for a `family` such as "range_bias", from an `estimate` in which it was nearly free.

    It is the scatter of one measurement, unless the evidence prefers a larger one. So a well calibrated
    radar does not lose its orbit to free biases, and a transponder's delay of kilometres is still found.
    """
    problem = estimate.problem
    columns = [k for k, parameter in enumerate(problem.parameters, start=6) if parameter.family == family]
    index = [f"{block.kind}_bias" for block in problem.blocks].index(family)
    scatter = float(np.median(problem.blocks[index].sigmas) * estimate.noise.scales[index])
    axes, errors, _ = np.linalg.svd(estimate.root[columns], full_matrices=False)
    sigmas = np.geomspace(scatter, max(scatter, np.abs(estimate.x[columns]).max()), 50)
    variances = errors**2 + sigmas[:, None] ** 2
    evidence = -np.sum(np.log(variances) + (estimate.x[columns] @ axes) ** 2 / variances, axis=1) / 2
    best = sigmas[evidence.argmax()] if evidence.max() - evidence[0] > _SIGNIFICANT else scatter
    return float(f"{best:.2g}")
