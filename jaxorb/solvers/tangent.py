"""The derivative of a collocation run: the variational equations, solved on the converged nodes.

No derivative passes through the solver's loops. The equations are linear in the tangents, so JAX
transposes them for `grad`, and are made of differentiable parts, so `hessian` works.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import Nodes, gauss_nodes
from jaxorb.forces.total import ForceSum
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked, unvmap_any
from jaxorb.solvers.picard import node_times
from jaxorb.solvers.plane import Plane, apply, by_node, tangent_plane
from jaxorb.solvers.segments import Segments

_RELATIVE_ACCURACY = 1e-10
_MOST_ITERATIONS = 80


def segments_tangent(
    dynamics: Dynamics, segments: Segments, change: Any, y0_change: Array
) -> tuple[Array, Array]:
    """The tangents of the edges and coefficients. `change` is that of the `dynamics`, as for `_along`."""
    nodes, forces = gauss_nodes(segments.coefficients.shape[-1] - 1), dynamics.forces

    # An edge that sits on a jump in a force moves with that jump.
    jumping = [
        own
        for force, own in zip(forces.forces, change.forces.forces, strict=True)
        if force.breakpoints().size
    ]
    edges_change, ends_change = jnp.zeros_like(segments.edges), None
    if jumping and jax.tree.leaves((jumping, change.forces.offset)):
        jumps, jumps_change = _along(ForceSum.breakpoints, (forces,), (change.forces,))
        on_jump = (segments.edges[:, None] == jumps) & (segments.edges[:, None] != 0)
        edges_change = (on_jump / jnp.maximum(on_jump.sum(axis=1, keepdims=True), 1)) @ jumps_change
        ends_change = jnp.stack([edges_change[:-1], edges_change[1:]], axis=1)

    def across(
        y0_change: Array, ends_change: Array | None, ends: Array, series: Array
    ) -> tuple[Array, Array]:
        if dynamics.formulation.needs_potential:
            return _respond(dynamics, change, ends, ends_change, series, y0_change)

        def times(ends: Array) -> Array:
            return node_times(nodes, ends[0], ends[1] - ends[0])

        def sampled() -> Plane:
            state = jnp.concatenate(dynamics.cartesian_at_nodes(times(ends), series @ nodes.from_series))
            return tangent_plane(lambda *point: forces.across_segment(times(ends), *point), state)

        def acceleration(force: Any, offset: Array, ends: Array) -> Array:
            return force.across_segment(times(ends) + offset, plane.state[:3], plane.state[3:])

        # Linking would keep a parameter's forcing from sharing the forces' values with the slopes.
        plane, pushes = sampled() if jax.tree.leaves(change.forces) else linked(sampled), []
        for force, own in zip(forces.forces, change.forces.forces, strict=True):
            if jax.tree.leaves(moving := (own, change.forces.offset, ends_change)):
                pushes.append(_along(acceleration, (force, forces.offset, ends), moving)[1])
        forcing = sum(pushes, jnp.zeros_like(plane.value)) if pushes else None
        flat = dynamics.with_forces(plane)
        flat_change = eqx.tree_at(
            lambda own: (own.formulation, own.gm, own.forces.forces[0].value),
            jax.tree.map(lambda _: None, flat),
            (change.formulation, change.gm, forcing),
            is_leaf=_is_none,
        )
        return _respond(flat, flat_change, ends, ends_change, series, y0_change)

    def advance(y0_change: Array, segment: Any) -> tuple[Array, Array]:
        index, *rest = segment
        needed = unvmap_any(index < jnp.maximum(segments.count, 1))
        return lax.cond(
            needed, jax.checkpoint(across), lambda y, *_: (y, jnp.zeros_like(rest[2])), y0_change, *rest
        )

    ends = jnp.stack([segments.edges[:-1], segments.edges[1:]], axis=1)
    steps = np.arange(len(ends)), ends_change, ends, segments.coefficients
    return edges_change, lax.scan(advance, y0_change, steps)[1]


def _respond(
    dynamics: Dynamics, change: Any, ends: Array, ends_change: Array | None, series: Array, y0_change: Array
) -> tuple[Array, Array]:
    """Across one segment: the tangents of the next one's first `y`, and of this one's `series`."""
    nodes = gauss_nodes(series.shape[-1] - 1)
    y = series @ nodes.from_series

    def increments(dynamics: Dynamics, ends: Array, y: Array) -> Array:
        length = ends[1] - ends[0]
        return length / 2 * dynamics.rates_at_nodes(node_times(nodes, ends[0], length), y)

    def slopes() -> tuple[Array, Array]:
        metres = dynamics.formulation.metres_per_unit(dynamics.gm, ends[0], y[:, 0])
        return by_node(lambda y: increments(dynamics, ends, y), y)[1], lax.stop_gradient(metres)

    def renewed(dynamics: Dynamics, ends: Array, y: Array) -> Array:
        return dynamics.formulation.renew(dynamics.gm, ends[1], y)

    jacobian, metres = linked(slopes)
    forcing = apply(jacobian, y0_change[:, None])
    if jax.tree.leaves((change, ends_change)):
        forcing += _along(increments, (dynamics, ends, y), (change, ends_change, None))[1]
    rates = _solve_linear(nodes, jacobian, forcing, metres)
    series_change = rates @ nodes.to_integral_series + y0_change[:, None] * np.eye(series.shape[1])[0]
    end, end_change = (dynamics, ends, series.sum(axis=1)), (change, ends_change, series_change.sum(axis=1))
    return _along(renewed, end, end_change)[1], series_change


def _along(function: Callable[..., Any], primals: tuple, changes: tuple) -> tuple[Any, Any]:
    """`jax.jvp`, where the `changes` are None at the leaves that are fixed. Those cost nothing."""
    leaves, structure = jax.tree.flatten(primals, is_leaf=_is_none)
    moving = {k: own for k, own in enumerate(jax.tree.leaves(changes, is_leaf=_is_none)) if own is not None}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [values.get(k, leaf) for k, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _solve_linear(nodes: Nodes, jacobian: Array, forcing: Array, metres: Array) -> Array:
    """The rates r that satisfy r = forcing + jacobian * (the integral of r), by Picard iteration."""

    def minus_feedback(rates: Array) -> Array:
        return rates - apply(jacobian, rates @ nodes.integrate)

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
