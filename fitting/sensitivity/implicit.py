"""A fit as a differentiable function of its observations and of what it held fixed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from fitting.estimators.least_squares import least_squares
from fitting.estimators.solve import solve
from fitting.problem.unknowns import STATE
from fitting.results.outcome import Outcome
from fitting.sensitivity.traced import ResidualFunction
from jaxorb._tools.tracing import known
from jaxorb._tools.vectors import as_float
from jaxorb.errors import NoAnswerError
from jaxorb.model import Model


class Refit(NamedTuple):
    state: Array
    parameters: dict[str, Array]
    converged: Array


class FitFunction(eqx.Module):
    """Call it with a changed `model` or `observed` values to fit again, under `jit`, `vmap` or `grad`.

    It starts from the first fit's answer, with that fit's weights, editing, priors and process noise.
    """

    residuals: ResidualFunction

    @property
    def model(self) -> Model:
        """The model to change. The values that it gives to estimated parameters are not used."""
        return self.residuals.model

    @property
    def observed(self) -> dict[str, np.ndarray]:
        return self.residuals.observed

    def __call__(self, model: Model | None = None, observed: Mapping[str, Any] | None = None) -> Refit:
        """Raises `NoAnswerError` if the steps do not settle. Under `jit` or `vmap`, read `converged`."""
        problem = self.residuals.changed(model, observed)
        solution = (solve if problem.strategy.sized else least_squares)(problem)
        if (settled := known(solution.converged)) is not None and not settled:
            raise NoAnswerError("the change is too large to fit from the first answer. Call fit again.")
        x = problem.vector(solution.values)
        parameters = {parameter.name: x[column] for parameter, column in problem.unknowns.estimated.items()}
        return Refit(as_float(x[STATE]), jax.tree.map(as_float, parameters), solution.converged)


def fit_function(result: Outcome) -> FitFunction:
    """The fit that gave `result`, as a function that JAX can differentiate."""
    estimate = result.answer()[0]
    return FitFunction(
        ResidualFunction(estimate.for_solving() if estimate.smoother else estimate.for_tracing())
    )
