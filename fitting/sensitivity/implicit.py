"""A fit as a differentiable function of its observations and of what it held fixed."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fitting.estimation.solve import Estimate
from fitting.result import Result
from fitting.sensitivity.traced import Observed, Whitened
from jaxorb.errors import NoAnswerError
from jaxorb.model import Model
from jaxorb.tracing import known

_MOST_STEPS = 12
_CLOSE_ENOUGH = 0.01  # standard deviations


class Refit(NamedTuple):
    state: Array
    parameters: dict[str, Array]
    converged: Array


class FitFunction(eqx.Module):
    """Call it with a changed `model` or `observed` values to fit again, under `jit`, `vmap` or `grad`.

    Gauss-Newton steps run from the first fit's answer, with its weights, editing and priors. No derivative
    passes through them: it comes from the condition J^T r = 0 at the minimum, with J held still.
    """

    objective: Whitened
    #: The derivative of the objective's rows by the random forces' variables, in which they are linear.
    process_slopes: np.ndarray
    #: The size of a step that the integration's own error could cause.
    resolution: np.ndarray
    columns: dict[str, np.ndarray]

    @property
    def model(self) -> Model:
        """The model to change. The values that it gives to estimated parameters are not used."""
        return self.objective.residuals.model

    @property
    def observed(self) -> dict[str, np.ndarray]:
        return self.objective.residuals.observed

    def __call__(self, model: Model | None = None, observed: Observed | None = None) -> Refit:
        """Raises `NoAnswerError` if the steps do not settle. Under `jit` or `vmap`, read `converged`."""
        x, converged = _refit(self, self.model if model is None else model, dict(observed or {}))
        if (settled := known(converged)) is not None and not settled:
            raise NoAnswerError("the change is too large to fit from the first answer. Call fit again.")
        return Refit(x[:6], {name: x[column] for name, column in self.columns.items()}, converged)


def fit_function(result: Result) -> FitFunction:
    """The fit that gave `result`, as a function that JAX can differentiate."""
    estimate = result.answer()[0]
    objective, problem = whitened(estimate), estimate.problem
    scalars = np.flatnonzero(np.isin(np.arange(problem.scalars), estimate.objective.free))
    slopes = objective.slopes([block.kind for block in problem.blocks], estimate.evaluation.jacobians)
    resolution = np.sqrt(estimate.objective.resolution(estimate.evaluation))
    columns = {name: np.array(column) for name, column in zip(result.names[6:], scalars[6:], strict=True)}
    return FitFunction(objective, slopes[:, len(scalars) :], np.array(resolution), columns)


def whitened(estimate: Estimate) -> Whitened:
    """Its first variables move only the state and the parameters, since the root is triangular."""
    return Whitened.of(estimate.objective, estimate.x, estimate.objective.linear(estimate.evaluation).inverse)


@eqx.filter_jit
def _refit(fit: FitFunction, model: Model, observed: Observed) -> tuple[Array, Array]:
    size, (rows, processes) = fit.objective.axes.shape[1], fit.process_slopes.shape
    frozen = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, (model, observed)
    )

    def advance(carry: Any) -> Any:
        z = carry[0] + carry[1]

        def moved(change: Array) -> tuple[Array, Array]:
            residuals = fit.objective(z + jnp.pad(change, (0, processes)), *frozen)
            return residuals, residuals

        slopes, residuals = jax.jacfwd(moved, has_aux=True)(jnp.zeros(size - processes))
        basis, triangle = jnp.linalg.qr(jnp.hstack([slopes, fit.process_slopes]))
        gain = -solve_triangular(triangle, basis.T)
        return z, gain @ residuals, gain, jnp.linalg.norm(residuals @ basis), carry[4] + 1

    def unsettled(carry: Any) -> Array:
        return (carry[3] > _CLOSE_ENOUGH + fit.resolution) & (carry[4] < _MOST_STEPS)

    first = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, rows)), jnp.array(np.inf), jnp.array(0)
    z, _, gain, distance, _ = lax.while_loop(unsettled, advance, first)
    # The last step is the only one that is differentiated.
    x = fit.objective.vector(z + gain @ fit.objective(z, model, observed))
    return x, distance <= _CLOSE_ENOUGH + fit.resolution
