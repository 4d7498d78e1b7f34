"""Gragg's modified midpoint rule (Nipoti 2016, 5.4) as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxorb.errors import InputError


class AbstractMidpointSolver(diffrax.AbstractSolver):
    """A solver that combines modified midpoint steps of several substep counts, taken side by side.

    Its own interpolation is only cubic. `propagate` does not use it; with `diffeqsolve`, step to the
    times that you save.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def combined_step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, counts: list[int], weights: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        """The new y, its error and its dense information. The two rows of `weights` combine the steps
        of `counts` substeps into the change of y and into the error."""
        start, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def slope(fraction: Any, change: Any) -> Array:
            t, y = t0 + fraction * (t1 - t0), unravel(start + change)
            return ravel_pytree(terms.vf_prod(t, y, args, control))[0]

        changes = jax.vmap(lambda count: _change(slope, start, count, max(counts)))(jnp.array(counts))
        change, error = jnp.asarray(weights, dtype=start.dtype) @ changes
        y1 = unravel(start + change)
        dense = {"y0": y0, "y1": y1, "k0": unravel(slope(0.0, 0.0)), "k1": unravel(slope(1.0, change))}
        return y1, unravel(error), dense


class ModifiedMidpoint(AbstractMidpointSolver):
    """Second order, with `substeps` leapfrog substeps and no error estimate."""

    substeps: int = 4

    def __check_init__(self) -> None:
        if self.substeps < 1:
            raise InputError(f"substeps is {self.substeps}; it must be at least 1.")

    def order(self, terms: Any) -> int:
        return 2

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        y1, _, dense = self.combined_step(terms, t0, t1, y0, args, [self.substeps], [[1.0], [0.0]])
        return y1, None, dense, None, diffrax.RESULTS.successful


def _change(slope: Callable[[Array, Array], Array], like: Array, count: Array, most: int) -> Array:
    """The change of y over `count` substeps. Summing changes, not values, keeps rounding error small."""

    def substep(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        earlier, current = pair
        kick = slope(jnp.minimum(j, count) / count, current) / count
        leap = earlier + jnp.where(j == 0, 1, 2) * kick
        smoothed = (earlier + current + kick) / 2
        return (
            jnp.where(j < count, current, jnp.where(j == count, smoothed, earlier)),
            jnp.where(j < count, leap, current),
        ), None

    zero = jnp.zeros_like(like)
    return lax.scan(substep, (zero, zero), jnp.arange(most + 1))[0][0]
