"""Levenberg-Marquardt as an optax transformation, in Moré's (1978) trust-region form."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxorb._tools.tracing import namespace, python_loop

# Singular values of the column-scaled Jacobian below this share of the largest are rounding error.
_RANK_LIMIT = 1e-13


class LevenbergMarquardtState(NamedTuple):
    """The best point so far, with the singular value decomposition of its scaled Jacobian."""

    best: Array
    value: Array
    singular_values: Array
    projection: Array  # of the residuals on the left singular vectors
    directions: Array  # right singular vectors, as columns in the parameters' units
    coordinates: Array  # the inverse of `directions`
    radius: Array


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Minimise half the sum of squared residuals.

    `update` takes the keywords `residuals` (m,) and `jacobian` (m, n) at `params`, and ignores the
    gradient. If they have been compressed, as by a QR factorisation, pass the true `value` too. A step
    that made things worse is undone by the next update, which tries a shorter one from the best point.
    It judges the step that was really taken, so `optax.chain` may scale or clip it. The normal equations
    are never formed.
    """
    return optax.GradientTransformationExtraArgs(_init, _update)  # type: ignore[arg-type]


def _flat(params: Any) -> tuple[Any, Any]:
    return (
        (params, lambda x: x) if isinstance(params, np.ndarray) and params.ndim == 1 else ravel_pytree(params)
    )


def _init(params: Any) -> LevenbergMarquardtState:
    x, xp = _flat(params)[0], namespace(params)
    zero, infinite = xp.zeros_like(x), xp.full((), xp.inf, x.dtype)
    square = xp.outer(zero, zero)
    return LevenbergMarquardtState(x, infinite, zero, zero, square, square, infinite)


def _update(
    updates: Any,
    state: LevenbergMarquardtState,
    params: Any,
    *,
    residuals: Array,
    jacobian: Array,
    value: Array | None = None,
    **unused: Any,
) -> tuple[Any, LevenbergMarquardtState]:
    (x, unravel), xp = _flat(params), namespace(state, params, residuals, jacobian, value)
    x, residuals, jacobian, state = jax.tree.map(xp.asarray, (x, residuals, jacobian, state))
    value = residuals @ residuals / 2 if value is None else value
    better = value <= state.value
    taken = state.coordinates @ (x - state.best)
    change, length = state.singular_values * taken, xp.linalg.norm(taken)
    promised = -change @ (state.projection + change / 2)
    gain = xp.where(
        better, xp.where(promised > 0, (state.value - value) / xp.maximum(promised, 1e-300), 1.0), 0.0
    )
    radius = xp.where(gain > 0.6, xp.maximum(state.radius, 3 * length), state.radius)
    radius = xp.where(gain < 0.2, length * xp.where(better, 0.6, 0.25), radius)

    missing = max(x.size - residuals.size, 0)
    jacobian = xp.pad(xp.where(better, jacobian, 0.0), ((0, missing), (0, 0)))
    scale = xp.linalg.norm(jacobian, axis=0)
    scale = xp.where(scale > 0, scale, 1.0)
    left, singular_values, right = xp.linalg.svd(jacobian / scale, full_matrices=False)
    projection = xp.where(
        singular_values > _RANK_LIMIT * singular_values[0], xp.pad(residuals, (0, missing)) @ left, 0.0
    )
    here = x, value, singular_values, projection, right.T / scale[:, None], right * scale, radius
    state = LevenbergMarquardtState(
        *(xp.where(better, new, old) for new, old in zip(here, state._replace(radius=radius), strict=True))
    )
    step = _step_within(radius, state.singular_values, state.projection)
    return unravel(state.best - x + state.directions @ step), state


def _step_within(radius: Array, singular_values: Array, projection: Array) -> Array:
    """The damped step of length `radius`, or the Gauss-Newton step if that is shorter."""

    xp = namespace(radius, singular_values, projection)

    def step(damping: Array) -> Array:
        return -singular_values * projection / (singular_values**2 + damping + 1e-100)

    def newton(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        damping, _, count = carry
        # The inverse of the length is nearly linear in the damping: Moré (1978), section 5.
        square = step(damping) ** 2
        slope = xp.sum(square / (singular_values**2 + damping + 1e-100))
        excess = xp.sqrt(xp.sum(square)) / radius - 1
        return (
            xp.where(
                excess > 0.01, damping + xp.maximum(excess, 0) * xp.sum(square) / (slope + 1e-300), damping
            ),
            excess,
            count + 1,
        )

    loop = python_loop if xp is np else lax.while_loop
    first = (xp.zeros_like(radius), xp.ones_like(radius), 0)
    return step(loop(lambda carry: (carry[1] > 0.01) & (carry[2] < 30), newton, first)[0])
