"""The derivative of a collocation run: the variational equations, solved on the converged nodes.

No derivative passes through the solver's loops. The equations are linear in the tangents, so JAX
transposes them for `grad`, and are made of differentiable parts, so `hessian` works.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import Nodes, gauss_nodes
from jaxorb.forces.base import AbstractForce
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import LINKS, linked
from jaxorb.solvers.segments import Segments

try:
    from equinox.internal import unvmap_any
except ImportError:  # then under vmap, no member skips any work
    unvmap_any = jnp.any  # type: ignore[assignment]

_RELATIVE_ACCURACY = 1e-10
_MOST_ITERATIONS = 80


def segments_tangent(
    dynamics: Dynamics, segments: Segments, dynamics_change: Any, y0_change: Array
) -> tuple[Array, Array]:
    """The tangents of the edges and coefficients. `dynamics_change` is None at the leaves that are fixed."""
    nodes = gauss_nodes(segments.coefficients.shape[-1] - 1)
    moving = jax.tree.map(lambda leaf: leaf is not None, dynamics_change, is_leaf=lambda leaf: leaf is None)
    moving = jax.tree.unflatten(jax.tree.structure(dynamics, is_leaf=_is_none), jax.tree.leaves(moving))
    parameters, fixed = eqx.partition(dynamics, moving, is_leaf=_is_none)
    changes = jax.tree.leaves(dynamics_change)
    values, structure = jax.tree.flatten(parameters)

    def rebuilt(values: list[Array]) -> Dynamics:
        return eqx.combine(jax.tree.unflatten(structure, values), fixed)

    # An edge that sits on a jump in a force moves with that jump.
    jumps, jumps_change = jax.jvp(lambda values: rebuilt(values).forces.breakpoints(), (values,), (changes,))
    on_jump = (segments.edges[:, None] == jumps) & (segments.edges[:, None] != 0)
    edges_change = (on_jump / jnp.maximum(on_jump.sum(axis=1, keepdims=True), 1)) @ jumps_change
    ends = jnp.stack([segments.edges[:-1], segments.edges[1:]], axis=1)
    ends_change = jnp.stack([edges_change[:-1], edges_change[1:]], axis=1)

    def across(y0_change: Array, ends_change: Array, ends: Array, series: Array) -> tuple[Array, Array]:
        y = series @ nodes.from_series
        given, given_change = (values, ends), (changes, ends_change)

        def place(given: Any) -> tuple[Dynamics, Array, Array]:
            """The dynamics, the nodes' times and half the segment's length."""
            start, stop = given[1] if jumps.size else ends
            return rebuilt(given[0]), start + (stop - start) * (nodes.points + 1) / 2, (stop - start) / 2

        def increments(given: Any) -> Array:
            moved, t, half = place(given)
            return half * moved.rates_at_nodes(t, y)

        def renewed(y: Array, given: Any) -> Array:
            moved = rebuilt(given[0])
            return moved.formulation.renew(moved.gm, given[1][1], y)

        def slopes() -> tuple[Array, Array]:
            moved, t, half = place(given)
            if not LINKS and not moved.formulation.needs_potential:
                moved = _with_tangent_plane(moved, t, y)
            metres = dynamics.formulation.metres_per_unit(dynamics.gm, ends[0], y[:, 0])
            return _by_node(lambda y: half * moved.rates_at_nodes(t, y), y), lax.stop_gradient(metres)

        # Linking would keep a parameter's forcing from sharing the forces' values with the slopes.
        jacobian, metres = slopes() if values else linked(slopes)
        forcing = jax.jvp(increments, (given,), (given_change,))[1] + _product(jacobian, y0_change[:, None])
        change = _solve_linear(nodes, jacobian, forcing, metres)
        series_change = change @ nodes.to_integral_series + y0_change[:, None] * np.eye(series.shape[1])[0]
        end, end_change = (series.sum(axis=1), given), (series_change.sum(axis=1), given_change)
        return jax.jvp(renewed, end, end_change)[1], series_change

    def advance(change: Array, segment: Any) -> tuple[Array, Array]:
        index, *rest = segment
        needed = unvmap_any(index < jnp.maximum(segments.count, 1))
        return lax.cond(
            needed, jax.checkpoint(across), lambda y, *_: (y, jnp.zeros_like(rest[2])), change, *rest
        )

    steps = np.arange(len(ends)), ends_change, ends, segments.coefficients
    return edges_change, lax.scan(advance, y0_change, steps)[1]


class _TangentPlane(AbstractForce):
    """The forces at a segment's nodes, to first order in the state there."""

    broadcasts: ClassVar[bool] = True

    state: Array
    value: Array
    slopes: Array

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.value + _product(self.slopes, jnp.concatenate([position, velocity]) - self.state)


def _with_tangent_plane(dynamics: Dynamics, t: Array, y: Array) -> Dynamics:
    """The same Jacobian in two steps. Older XLA would repeat the forces' derivatives for every rate."""

    def acceleration(state: Array) -> Array:
        return dynamics.forces.across_segment(t, state[:3], state[3:])

    state = jnp.concatenate(dynamics.cartesian_at_nodes(t, y))
    plane = _TangentPlane(state, acceleration(state), _by_node(acceleration, state))
    return eqx.tree_at(lambda d: d.forces.forces, dynamics, (plane,))


def _by_node(function: Callable[[Array], Array], values: Array) -> Array:
    """The Jacobian (by variable, of result, node) of a function that acts node by node."""

    def along(axis: Array) -> Array:
        return jax.jvp(function, (values,), (jnp.broadcast_to(axis[:, None], values.shape),))[1]

    return jax.vmap(along)(jnp.eye(len(values)))


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _product(jacobian: Array, change: Array) -> Array:
    """`jacobian` (by variable, of rate, node) applied at each node."""
    # Written out, since XLA hands a reduction this small to a slow threaded library.
    return sum((jacobian[k] * change[k] for k in range(1, len(change))), jacobian[0] * change[0])


def _solve_linear(nodes: Nodes, jacobian: Array, forcing: Array, metres: Array) -> Array:
    """The rates r that satisfy r = forcing + jacobian * (the integral of r), by Picard iteration."""

    def minus_feedback(rates: Array) -> Array:
        return rates - _product(jacobian, rates @ nodes.integrate)

    def iterate(weights: Array) -> Callable[[Callable[[Array], Array], Array], Array]:
        def solve(operator: Callable[[Array], Array], right: Array) -> Array:
            goal = _RELATIVE_ACCURACY * jnp.sum(jnp.abs(right * weights) @ nodes.weights)

            # An error spreads to the segment's ends, so a few nodes show it.
            sampled = np.s_[:, :: max((right.shape[1] - 1) // 3, 1)]

            def iteration(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                rates, sample, iterations_left = carry
                rates = rates + (right - operator(rates))
                moved = unvmap_any(jnp.any(jnp.abs((rates[sampled] - sample) * weights) > goal))
                return rates, rates[sampled], jnp.where(moved, iterations_left - 1, 0)

            first: tuple[Array, ...] = (right, right[sampled], jnp.array(_MOST_ITERATIONS))
            return lax.while_loop(lambda carry: carry[2] > 0, iteration, first)[0]

        return solve

    scale = metres[:, None] + 1e-30
    return lax.custom_linear_solve(minus_feedback, forcing, iterate(scale), iterate(1 / scale))
