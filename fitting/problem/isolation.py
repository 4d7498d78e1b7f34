"""Derivatives that keep a failure to itself.

In a batch, a member's NaN would reach every shared gradient, since zero times NaN is NaN. Here a failed
member's derivative is NaN along any direction that touches it, and exactly zero along the others.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax


def isolated(sound: Array, linear: Callable[[Any], Any], tangents: Any) -> Any:
    """`linear(tangents)`, for a member that is `sound`."""
    moved = linear(jax.tree.map(lambda tangent: jnp.where(sound, tangent, 0.0), tangents))
    return undefined(~sound, tangents, jax.tree.map(lambda tangent: jnp.where(sound, tangent, 0.0), moved))


def undefined(when: Array, inputs: Any, outputs: Any) -> Any:
    """The tangents `outputs`, made NaN `when` a tangent among `inputs` is not zero; likewise in reverse."""
    if not (leaves := jax.tree.leaves(inputs)):
        return outputs
    alarm = sum(_alarm(when, leaf).sum() for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + _alarm(when, jnp.broadcast_to(alarm, leaf.shape)), outputs)


def held_covariance(tangents: Any, covariance: Array) -> Array:
    """Its tangent where it is not followed: zero along the observed values, and NaN along all else."""
    leaves = jax.tree.leaves_with_path(tangents)
    unfollowed = [leaf for path, leaf in leaves if getattr(path[-1], "name", "") != "observed"]
    return undefined(jnp.array(True), unfollowed, jnp.zeros_like(covariance))


def _alarm(when: Array, tangent: Array) -> Array:
    # Posing as a symmetric solve lets JAX take this for linear, and so transpose it.
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        lambda _, b: jnp.where(when & (b != 0), jnp.nan, jnp.zeros_like(b)),
        symmetric=True,
    )


def split_by_tangents(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Those of a custom rule's `primals` that have a tangent, and the rest."""
    moving = jax.tree.map(lambda tangent: tangent is not None, tangents, is_leaf=lambda leaf: leaf is None)
    return eqx.partition(primals, moving)
