"""Telling known values from traced ones, so that checks run whenever they can."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def known(value: Any) -> np.ndarray | None:
    """`value` on the host, or None under `jit` or `vmap`. Values that are being differentiated are known."""
    if isinstance(value, jax.core.Tracer):
        value = getattr(value, "to_concrete_value", lambda: None)()
        if value is None or isinstance(value, jax.core.Tracer):
            return None
    return np.asarray(value)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything in `trees` is traced, and otherwise numpy, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) else np


def with_entries(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with `values` at `index`, traced or not."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    changed = np.array(array)
    changed[index] = values
    return changed


def choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """One of two trees. If the condition is traced, they must be alike and hold only numbers."""
    if namespace(condition) is np:
        return chosen if condition else otherwise
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


@jax.custom_jvp
def nan_unless(valid: Any, values: Any) -> Any:
    """`values`, but NaN with NaN derivatives where not `valid`.

    A gradient is NaN only if it draws on such a value, so one that is masked spoils nothing.
    """
    return jnp.where(valid, values, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    valid = primals[0]
    # Solving with the identity is JAX's public way to give a linear map a transpose of one's own.
    change = jax.lax.custom_linear_solve(
        lambda x: x,
        tangents[1],
        lambda _, tangent: jnp.where(valid, tangent, jnp.nan),
        lambda _, cotangent: jnp.where(valid | (cotangent == 0), cotangent, jnp.nan),
    )
    return nan_unless(*primals), change


def python_loop(unfinished: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    """`jax.lax.while_loop`, on the host."""
    while unfinished(carry):
        carry = advance(carry)
    return carry


def while_loop(xp: Any, unfinished: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    """Python's if the namespace `xp` is numpy, and otherwise that of `lax`."""
    return (python_loop if xp is np else jax.lax.while_loop)(unfinished, advance, carry)


def scan(xp: Any, step: Callable[..., Any], carry: Any, sequences: tuple, reverse: bool = False) -> Any:
    """`jax.lax.scan` with one array as each step's output. On the host the `sequences` may be ragged."""
    if xp is not np:
        return jax.lax.scan(step, carry, sequences, reverse=reverse)
    outputs, order = [], -1 if reverse else 1
    for items in list(zip(*sequences, strict=True))[::order]:
        carry, output = step(carry, items)
        outputs.append(output)
    return carry, np.array(outputs[::order])


def branch(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`jax.lax.cond`, or Python's `if` where the condition is known."""
    if namespace(condition) is np:
        return then() if condition else otherwise()
    return jax.lax.cond(condition, then, otherwise)


def blank(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the shape of its result, so that a traced loop need not call it before it begins."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))
