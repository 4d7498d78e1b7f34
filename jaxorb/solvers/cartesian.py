"""A window as series of the Cartesian state and of its partials, which is what a fit reads.

These are the variational equations of `tangent` in Cowell's variables. Being of second order, they need no
slope of the element rates, which would take longer to compile than all the rest of the solver.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxorb._tools.nodes import Nodes, gauss_nodes
from jaxorb._tools.programs import program
from jaxorb._tools.vectors import dot
from jaxorb.solvers.linking import each_row, row_of, with_row
from jaxorb.solvers.plane import Plane, apply, tangent_plane
from jaxorb.solvers.window import EphemerisSource, Progress, Window

_RELATIVE_ACCURACY = 1e-12
_MOST_ITERATIONS = 80


@program
def state_series(course: EphemerisSource, progress: Progress, window: Window) -> Array:
    """(segment, 6, term), through Chebyshev's extreme points, so that neighbours meet."""
    edges, series = window.edges(course, progress), window.series(course, progress)
    points = chebyshev.chebpts2(terms := series.shape[-1])
    at_points = chebyshev.chebvander(points, terms - 1).T

    def converted(start: Array, stop: Array, series: Array) -> Array:
        t = start + (stop - start) * (points + 1) / 2
        states = jnp.concatenate(course.dynamics.cartesian_at_nodes(t, series @ at_points))
        return (states - states[:, :1]) @ np.linalg.inv(at_points) + states[:, :1] * np.eye(terms)[0]

    return each_row(converted, window.used, edges[:-1], edges[1:], series)


@program
def partial_series(
    course: EphemerisSource, progress: Progress, window: Window, plane: Plane, columns: Array, forcing: Array
) -> tuple[Array, Array]:
    """The series (segment, column, 6, term) from the `columns` (column, 6), and the columns at the end.

    `forcing` (segment, column, 3, node) is the change of the acceleration at a fixed state.
    """
    dynamics, halves = course.dynamics, jnp.diff(window.edges(course, progress)) / 2
    given = halves, window.times(course, progress), window.segments.states, plane.slopes, forcing
    nodes = gauss_nodes(forcing.shape[-1])

    def across(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        half, t, states, slopes, pushes = row_of(given, index)

        def inner(position: Array, velocity: Array) -> Array:
            pull = -dynamics.gm * position / dot(position, position) ** 1.5
            return sum(
                (force.across_segment(t, position, velocity) for force in dynamics.forces.forces), pull
            )

        series = _vary(nodes, half, slopes + tangent_plane(inner, states).slopes, carry[1], pushes)
        return with_row(carry[0], index, series), series.sum(axis=-1)

    empty = jnp.zeros((len(halves), *columns.shape, nodes.points.size + 1))
    return lax.fori_loop(0, window.used, across, (empty, columns))


def _vary(nodes: Nodes, half: Array, slopes: Array, columns: Array, forcing: Array) -> Array:
    """One segment, by Picard's iteration on the change of the acceleration (3, column, node)."""
    position, velocity = columns.T[:3, :, None], columns.T[3:, :, None]
    coasting = position + half * velocity * (nodes.points + 1)
    integrals = np.hstack([nodes.integrate, nodes.integrate @ nodes.integrate])
    forcing = forcing.swapaxes(0, 1)

    def changes(pushes: Array) -> Array:
        once, twice = jnp.split(pushes @ integrals, 2, axis=-1)
        return jnp.concatenate([coasting + half**2 * twice, velocity + half * once])

    def iteration(carry: Any) -> Any:
        last, _, count = carry
        pushes = forcing + apply(slopes[:, :, None], changes(last))
        # An error spreads to the segment's end, so the last node shows it.
        moved, size = (jnp.abs(own[..., -1]).sum(axis=0) for own in (pushes - last, pushes))
        return pushes, jnp.any(moved > _RELATIVE_ACCURACY * size) | (count < 2), count + 1

    first = forcing, jnp.array(True), jnp.array(0)
    pushes = lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_ITERATIONS), iteration, first)[0]
    rates = jnp.concatenate([changes(pushes)[3:], pushes]).swapaxes(0, 1)
    return half * rates @ nodes.to_integral_series + columns[..., None] * np.eye(nodes.points.size + 1)[0]
