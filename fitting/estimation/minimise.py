"""The one loop in which any optax optimiser minimises a fit's weighted residuals."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from fitting.estimation.least_squares import LeastSquares
from fitting.estimation.levenberg_marquardt import LevenbergMarquardtState, levenberg_marquardt
from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Evaluation, Problem
from jaxorb.errors import InputError, PropagationError, unknown_name
from jaxorb.table import padded_count

OPTIMIZERS = ("lm", "lbfgs", "adam")
# What is left of the way to the minimum, in standard deviations, when a fit counts as converged.
_CLOSE_ENOUGH = 0.05
_MOST_FAILURES = 12


@functools.cache
def optimizer_named(name: str) -> optax.GradientTransformation:
    if name not in OPTIMIZERS:
        raise InputError(unknown_name("optimizer", name, OPTIMIZERS))
    if name == "adam":
        return optax.adam(optax.exponential_decay(0.3, 20, 0.5), b1=0.5, b2=0.9)
    return levenberg_marquardt() if name == "lm" else optax.lbfgs()


@dataclass(frozen=True)
class Objective:
    """The sum of squares of weighted residuals and priors, as a function of the `free` entries."""

    problem: Problem
    weights: Sequence[np.ndarray]
    priors: Sequence[Prior]
    free: np.ndarray

    def linear(self, evaluation: Evaluation) -> LeastSquares:
        return LeastSquares.of(evaluation, self.weights, self.priors, self.free)

    def evaluate(self, x: np.ndarray) -> Evaluation | None:
        """None where `x` is no orbit that reaches all the data."""
        try:
            evaluation = self.problem.evaluate(x, with_processes=self.free[-1] >= self.problem.scalars)
        except (PropagationError, InputError):
            return None
        arrays = (*evaluation.residuals, *evaluation.jacobians)
        return evaluation if all(np.isfinite(array).all() for array in arrays) else None

    def resolution(self, evaluation: Evaluation) -> float:
        """The sum of squares that the integration's own error makes."""
        pairs = zip(self.weights, evaluation.per_metre, strict=True)
        tolerance = float(np.asarray(self.problem.options.tolerance))
        return sum(float(np.sum((w * reach) ** 2)) for w, reach in pairs) * tolerance**2


class Minimum(NamedTuple):
    evaluation: Evaluation
    converged: bool


def minimise(
    objective: Objective,
    start: Evaluation,
    optimizer: optax.GradientTransformation,
    most_steps: int | None,
    on_step: Callable[[Evaluation], None],
    close_enough: float = _CLOSE_ENOUGH,
) -> Minimum:
    """Step from `start` until the minimum of the linear model is `close_enough`, in standard deviations.

    Levenberg-Marquardt gets the residuals and Jacobian. Other optimisers get the gradient, in variables
    that the first Jacobian whitens and in which the minimum is about one unit away; their line searches
    run on the linear model.
    """
    best, system = start, objective.linear(start)
    if _is_close(system, objective.resolution(start), close_enough):
        return Minimum(start, True)
    count, size = len(objective.free), padded_count(len(objective.free))
    z: Any = np.zeros(size)
    state = optimizer.init(jnp.asarray(z))
    uses_jacobian = isinstance(state, LevenbergMarquardtState)
    unit = np.sqrt(system.decrease)
    axes = np.eye(count) if uses_jacobian else system.inverse * unit
    chart = _EnergyChart(start.x, float(objective.problem.model.body.gm))
    slope, lowest, value, failures = np.eye(count), system.cost, system.cost, 0

    for _ in range(most_steps or (40 if uses_jacobian else 600)):
        jacobian, residuals = np.zeros((size, size)), np.zeros(size)
        jacobian[:count, :count], residuals[:count] = system.root @ slope @ axes / unit, -system.right / unit
        z, state = _step(optimizer, state, np.asarray(z), np.array(value / 2 / unit**2), residuals, jacobian)
        change = np.zeros(len(start.x))
        change[objective.free] = axes @ np.asarray(z)[:count]
        x, slope[:6, :6] = chart.at(change)
        evaluation = objective.evaluate(x)
        value = np.inf
        if evaluation is not None:
            on_step(evaluation)
            system = objective.linear(evaluation)
            value = system.cost
            if value < 1.01 * lowest + 1 and _is_close(
                system, objective.resolution(evaluation), close_enough
            ):
                return Minimum(evaluation, True)
            if value < lowest:
                best, lowest, failures = evaluation, value, 0
                continue
        failures += 1
        if failures > _MOST_FAILURES if uses_jacobian else evaluation is None:
            break
    # Near the minimum the cost is as rough as the integration, which can defeat every further step.
    return Minimum(best, _is_close(objective.linear(best), 100 * objective.resolution(best), 1.0))


def _is_close(system: LeastSquares, resolution: float, close_enough: float) -> bool:
    variance = (system.cost - system.decrease) / max(system.rows - len(system.free), 1)
    return system.decrease <= close_enough**2 * variance + resolution


@eqx.filter_jit
def _step(
    optimizer: optax.GradientTransformation,
    state: Any,
    z: Array | np.ndarray,
    value: Array | np.ndarray,
    residuals: Array | np.ndarray,
    jacobian: Array | np.ndarray,
) -> tuple[Array, Any]:
    def linear_model(trial: Array) -> Array | np.ndarray:
        change = jacobian @ (trial - z)
        return value + change @ (residuals + change / 2)

    gradient = residuals @ jacobian
    extra = {"value": value, "grad": gradient, "value_fn": linear_model}
    if isinstance(state, LevenbergMarquardtState):
        extra |= {"residuals": residuals, "jacobian": jacobian}
    updates, state = optax.with_extra_args_support(optimizer).update(gradient, state, z, **extra)
    return z + updates, state


class _EnergyChart:
    """Coordinates in which the orbit's energy is linear.

    The energy sets the drift along the track, so in plain Cartesian coordinates its curvature bends the
    valley of a long arc, and steps along it would have to be tiny.
    """

    def __init__(self, x: np.ndarray, gm: float):
        self.x, self.gm = x, gm
        radius = np.linalg.norm(x[:3])
        self.energy = x[3:6] @ x[3:6] / 2 - gm / radius
        self.gradient = np.concatenate([gm * x[:3] / radius**3, x[3:6]])

    def at(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector for a `change` of these coordinates, and its state's Jacobian, by a complex step."""
        changes = change[:6] + 1e-20j * np.eye(6)
        position, velocity = np.split(self.x[:6] + changes, 2, axis=1)
        kinetic = self.energy + changes @ self.gradient + self.gm / np.sqrt(np.sum(position**2, axis=1))
        with np.errstate(all="ignore"):
            stretch = np.sqrt(2 * kinetic / np.sum(velocity**2, axis=1))
        states = np.hstack([position, velocity * (stretch[:, None] if 0.5 < stretch[0].real < 2 else 1)])
        return np.concatenate([states[0].real, (self.x + change)[6:]]), states.imag.T * 1e20
