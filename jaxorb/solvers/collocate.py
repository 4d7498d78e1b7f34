"""A whole run of the collocation solver, differentiated by the variational equations."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb.solvers.collocation import Collocation, OrbitField
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.segment_length import SegmentLength
from jaxorb.solvers.segments import Segments, Status
from jaxorb.solvers.tangent import segments_tangent


def integrate(
    dynamics: Dynamics, y0: Array, span: Array, tolerance: Array, solver: Collocation, capacity: int
) -> Segments:
    """Integrate from time zero to `span`, to about `tolerance` metres, in `capacity` tries or fewer."""
    edges, coefficients, count, status = _solve(
        (dynamics, y0, span, tolerance), solver=solver, capacity=capacity
    )
    return Segments(edges, coefficients, count.astype(int), status.astype(int))


@eqx.filter_custom_jvp
def _solve(problem: tuple[Dynamics, Array, Array, Array], *, solver: Collocation, capacity: int) -> Any:
    return linked(lambda: _run(*problem, solver, capacity))


def _run(
    dynamics: Dynamics, y0: Array, span: Array, tolerance: Array, solver: Collocation, capacity: int
) -> Any:
    budget, nodes = Budget(tolerance, jnp.maximum(jnp.abs(span), 1.0)), solver.order(None)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(OrbitField(dynamics, budget)),
        solver,
        0.0,
        span,
        None,
        y0,
        saveat=diffrax.SaveAt(dense=True, controller_state=True),
        stepsize_controller=SegmentLength(dynamics, budget, span, nodes),
        adjoint=diffrax.ForwardMode(),
        max_steps=capacity,
        throw=False,
    )
    dense: Any = solution.interpolation
    count = solution.stats["num_accepted_steps"]
    edges = dense.ts[jnp.minimum(np.arange(capacity + 1), count)] * dense.direction
    used = (np.arange(capacity) < count)[:, None, None]
    coefficients = jnp.where(used, dense.infos["series"], y0[:, None] * np.eye(nodes + 1)[0])
    status = solution.controller_state.status  # type: ignore[union-attr]
    status = jnp.where(status == 0, int(Status.STEP_LIMIT), status)
    return edges, coefficients, count.astype(float), jnp.where(edges[-1] == span, 0, status).astype(float)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, solver: Collocation, capacity: int) -> Any:
    (problem,), (change,) = primals, tangents
    edges, coefficients, count, status = result = _solve(problem, solver=solver, capacity=capacity)
    segments = Segments(edges, coefficients, count.astype(int), status)
    y0_change = jnp.zeros_like(problem[1]) if change[1] is None else change[1]
    moved = segments_tangent(problem[0], segments, change[0], y0_change)
    return result, (*moved, jnp.zeros_like(count), jnp.zeros_like(status))
