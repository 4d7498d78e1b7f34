"""Gauss-Legendre collocation as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxorb._tools.nodes import gauss_nodes
from jaxorb.solvers.segments import chebyshev_basis


class ChebyshevInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    series: Any  # like y, with a last axis for the terms

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        x = 2 * (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0) - 1
        return jax.tree.map(lambda series: series @ chebyshev_basis(x, series.shape[-1]), self.series)


class Collocation(diffrax.AbstractAdaptiveSolver):
    """Each step finds `y` at all its Gauss nodes together, by Picard iteration, and keeps it as a series.

    It integrates any `diffrax.ODETerm`. `propagate` takes such steps a window at a time, and chooses the
    number of `nodes` if it is None.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., ChebyshevInterpolation]] = ChebyshevInterpolation

    nodes: int | None = eqx.field(static=True, default=None)

    def order(self, terms: Any) -> int:
        return self.nodes or 32

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        """Iterate to rounding error. The error estimate is the last change plus the series' last terms."""
        nodes = gauss_nodes(self.order(terms))
        start, unravel = ravel_pytree(y0)
        t = t0 + (t1 - t0) * (nodes.points + 1) / 2

        def increment(t: Array, y: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t, unravel(y), args, terms.contr(t0, t1) / 2))[0]

        def iteration(carry: Any) -> Any:
            rates = jax.vmap(increment, in_axes=-1, out_axes=-1)(
                t, start[:, None] + carry[0] @ nodes.integrate
            )
            return rates, jnp.max(jnp.abs(rates - carry[0]), axis=1), carry[2] + 1

        def unsettled(carry: Any) -> Array:
            scale = jnp.abs(start) + jnp.max(jnp.abs(carry[0]), axis=1)
            return jnp.any(carry[1] > 1e-15 * scale) & (carry[2] < 2 * t.size)

        first = jnp.zeros((start.size, t.size)), jnp.full(start.size, np.inf), jnp.array(0)
        rates, change, _ = lax.while_loop(unsettled, iteration, first)
        series = (rates @ nodes.to_integral_series).at[:, 0].add(start)
        error = change + jnp.abs(series[:, -2:]).sum(axis=1)
        dense = {"series": jax.vmap(unravel, in_axes=-1, out_axes=-1)(series)}
        return unravel(series.sum(axis=-1)), unravel(error), dense, None, diffrax.RESULTS.successful
