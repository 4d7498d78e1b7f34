"""Any diffrax solver, one step at a time, with each step kept as a Chebyshev segment.

Step sizes are chosen outside differentiation, so a derivative is that of the computed trajectory itself.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxorb.errors import InputError
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.modified_midpoint import AbstractMidpointSolver
from jaxorb.solvers.segments import Segments, Status
from jaxorb.vectors import as_float, dot, norm

_RUNNING = -1
#: Metres from the lowest radius within which a run has come down.
_TOUCHING = 0.01
#: Times at which each step is searched for an impact.
_SEARCH = np.linspace(0, 1, 65)


class Problem(Protocol):
    """What `march` needs to know of a differential equation."""

    def rates(self, t: Array, y: Array) -> Array: ...

    def renew(self, t: Array, y: Array) -> Array: ...

    def breakpoints(self) -> Array: ...

    def longest_step(self, t: Array, y: Array) -> Array: ...

    def error_weights(self, t: Array, y: Array, horizon: Array) -> Array:
        """The metres that a unit error in each variable has become `horizon` seconds later."""

    def clearance(self, t: Array, y: Array, rates: Array) -> Array:
        """Metres above the lowest radius, for times (n,) with `y` and its rates (d, n)."""


def integrate(
    dynamics: Dynamics, y0: Array, span: Any, tolerance: Any, solver: diffrax.AbstractSolver, capacity: int
) -> Segments:
    """Integrate from time zero to `span`, to about `tolerance` metres, in at most `capacity` tries."""
    return march(_Osculating(dynamics), y0, span, tolerance, solver, capacity)


def march(
    problem: Problem, y0: Array, span: Any, tolerance: Any, solver: diffrax.AbstractSolver, capacity: int
) -> Segments:
    """`integrate` for any `Problem`. A rejected step leaves a segment of no length."""
    stepper = _Stepper(problem, as_float(span), lax.stop_gradient(as_float(tolerance)), _adaptive(solver))
    last, (ends, series) = _run((stepper, y0), capacity)
    used = jnp.arange(capacity) < last.count
    edges = jnp.concatenate([jnp.zeros(1), jnp.where(used, ends, last.t)])
    series = series.at[0].set(jnp.where(used[0], series[0], stepper.constant(y0)))
    return Segments(
        edges, series, last.count, jnp.where(last.status == _RUNNING, Status.STEP_LIMIT, last.status)
    )


class _Osculating(eqx.Module):
    dynamics: Dynamics

    def rates(self, t: Array, y: Array) -> Array:
        return self.dynamics(t, y)

    def renew(self, t: Array, y: Array) -> Array:
        return self.dynamics.formulation.renew(self.dynamics.gm, t, y)

    def breakpoints(self) -> Array:
        return self.dynamics.forces.breakpoints()

    def longest_step(self, t: Array, y: Array) -> Array:
        """A radian of the orbit: slow elements would otherwise step over a periapsis or an eclipse."""
        position, velocity = self.dynamics.cartesian(t, y)
        radius = norm(position)
        radian = radius / jnp.sqrt(jnp.maximum(dot(velocity, velocity), self.dynamics.gm / radius))
        periods = (force.shortest_period() / 2 for force in self.dynamics.forces.forces)
        return functools.reduce(jnp.minimum, periods, radian)

    def error_weights(self, t: Array, y: Array, horizon: Array) -> Array:
        formulation, gm = self.dynamics.formulation, self.dynamics.gm
        return formulation.metres_per_unit(gm, t, y) * formulation.error_growth(gm, t, y, horizon)

    def clearance(self, t: Array, y: Array, rates: Array) -> Array:
        return norm(self.dynamics.cartesian_at_nodes(t, y)[0]) - self.dynamics.lowest_radius


class _Progress(NamedTuple):
    t: Array
    y: Array
    size: Array  # of the next step to try, in seconds
    count: Array
    status: Array


class _Stepper(eqx.Module):
    problem: Problem
    span: Array
    tolerance: Array
    solver: diffrax.AbstractSolver

    @property
    def terms(self) -> int:
        return max(_order(self.solver), 2) + 1

    def constant(self, y: Array) -> Array:
        return y[:, None] * np.eye(self.terms)[0]

    def first(self, y0: Array) -> _Progress:
        return _Progress(jnp.zeros(()), y0, as_float(jnp.inf), jnp.array(0), jnp.array(_RUNNING))

    def attempt(self, now: _Progress) -> tuple[_Progress, tuple[Array, Array]]:
        """Try one step. Returns the progress, and the segment's end and series."""
        t0, y0 = now.t, self.problem.renew(now.t, now.y)
        fixed, t, y = _frozen((self, t0, y0))
        direction, longest = jnp.where(fixed.span < 0, -1.0, 1.0), fixed.problem.longest_step(t, y)
        size = jnp.minimum(jnp.where(now.count == 0, longest / 8, now.size), longest)
        stops = direction * jnp.append(self.span, self.problem.breakpoints())
        stop = stops[jnp.argmin(jnp.where(stops > direction * t, stops, jnp.inf))]
        arrives = stop - direction * t <= 1.01 * size
        t1 = jnp.where(arrives, direction * stop, t0 + direction * size)

        changes, error = self._step(t0, t1, y0)
        nodes, to_series, to_slopes, to_search = _node_matrices(self.terms)
        length, moved, error = lax.stop_gradient((t1 - t0, changes, error))

        weights = fixed.problem.error_weights(t, y, jnp.abs(fixed.span))
        excess = fixed._excess(error, weights, y, moved[:, -1], length)
        slopes = moved @ to_slopes / jnp.where(length == 0, 1.0, length)
        clearance = fixed.problem.clearance(t + length * nodes, y[:, None] + moved, slopes)
        finite = jnp.isfinite(excess + clearance.sum())
        accurate, to_ground = finite & (excess <= 1), _fraction_above_ground(clearance @ to_search)
        accepted = accurate & (to_ground == 1)

        factor = jnp.where(finite, jnp.clip(0.85 * excess ** (-1 / _order(self.solver)), 0.2, 4.0), 0.2)
        following = jnp.abs(length) * jnp.where(accurate & ~accepted, to_ground, factor)
        # A step cut short by a breakpoint says little about the next one.
        following = jnp.where(accepted & arrives, jnp.maximum(following, size), following)
        status = jnp.select(
            [
                accepted & (t1 == self.span),
                (accepted & (clearance[-1] < _TOUCHING)) | (accurate & (to_ground == 0)),
                ~(following > 1e-12 * longest + 1e-15 * jnp.abs(t)),
            ],
            [Status.SUCCESS, Status.IMPACT, Status.SINGULAR],
            _RUNNING,
        )
        t1, changes = jnp.where(accepted, t1, t0), jnp.where(accepted, changes, 0.0)
        later = _Progress(t1, y0 + changes[:, -1], following, now.count + 1, status.astype(now.status.dtype))
        return later, (t1, self.constant(y0) + changes @ to_series)

    def _excess(self, error: Array, weights: Array, y: Array, change: Array, length: Array) -> Array:
        """The step's error over its share of the tolerance."""
        rounding = 2e-16 * (jnp.abs(change) + 0.01 * jnp.abs(y))
        metres = jnp.linalg.norm(jnp.maximum(jnp.abs(error) - rounding, 0) * weights)
        if not isinstance(self.solver, diffrax.HalfSolver):
            # An embedded estimate is of a lower order than the step, and outweighs many true errors.
            return 2 * metres / self.tolerance
        return metres / self.tolerance * jnp.where(length == 0, 0.0, jnp.abs(self.span / length))

    def _step(self, t0: Array, t1: Array, y0: Array) -> tuple[Array, Array]:
        """The change of y at the step's Chebyshev nodes (d, terms), and the error of the last."""
        length = t1 - t0
        # Stages keep just inside the step, so that each sees its own side of a jump in the force.
        inset = lax.stop_gradient(jnp.minimum((1e-12 + 4e-16 * jnp.abs(t1)) / jnp.abs(length), 0.25))
        inset = inset if self.problem.breakpoints().size else 0.0

        def slope(fraction: Any, change: Array, _: None) -> Array:
            return length * self.problem.rates(
                t0 + length * jnp.clip(fraction, inset, 1 - inset), y0 + change
            )

        term, zero, start = diffrax.ODETerm(slope), jnp.zeros_like(y0), jnp.zeros(())

        def step(end: Array) -> tuple[Array, Array, Any]:
            state = self.solver.init(term, start, end, zero, None)
            change, error, dense, _, result = self.solver.step(term, start, end, zero, None, state, False)
            return change, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), dense

        nodes = _node_matrices(self.terms)[0]
        if _interpolates(self.solver):
            last, error, dense = step(jnp.ones(()))
            inner = jax.vmap(self.solver.interpolation_cls(t0=start, t1=jnp.ones(()), **dense).evaluate)(
                nodes[1:-1]
            )
            return jnp.concatenate([zero[None], inner, last[None]]).T, error
        changes, errors, _ = jax.vmap(step)(nodes[1:])
        return jnp.concatenate([zero[None], changes]).T, errors[-1]


@eqx.filter_custom_jvp
def _run(given: tuple[_Stepper, Array], capacity: int) -> tuple[_Progress, tuple[Array, Array]]:
    """The last progress and every segment. This loop ends with the run, but cannot be transposed."""
    stepper, y0 = given

    def advance(carry: Any) -> Any:
        now, kept = carry
        later, segment = stepper.attempt(now)
        return later, jax.tree.map(lambda all, one: all.at[now.count].set(one), kept, segment)

    empty = jnp.zeros(capacity), jnp.zeros((capacity, y0.size, stepper.terms))
    return lax.while_loop(
        lambda carry: (carry[0].status == _RUNNING) & (carry[0].count < capacity),
        advance,
        (stepper.first(y0), empty),
    )


@_run.def_jvp
def _run_jvp(primals: Any, tangents: Any) -> Any:
    """The same steps in a loop of fixed length, which JAX can differentiate in either mode."""
    given, capacity = primals

    def run(given: tuple[_Stepper, Array]) -> Any:
        stepper, y0 = given

        def idle(now: _Progress) -> Any:
            return now, (jnp.zeros(()), jnp.zeros((y0.size, stepper.terms)))

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def advance(now: _Progress, _: None) -> Any:
            return lax.cond(now.status == _RUNNING, stepper.attempt, idle, now)

        return lax.scan(advance, stepper.first(y0), length=capacity)

    return eqx.filter_jvp(run, (given,), tangents[:1])


def _adaptive(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver` with an error estimate, and with inner loops that differentiate in both modes."""
    if not isinstance(solver, diffrax.AbstractSolver) or solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(f'{type(solver).__name__} does not solve a plain dy/dt = f(t, y). Use "dopri8".')
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = dataclasses.replace(solver.root_finder, rtol=1e-12, atol=1e-12, norm=jnp.linalg.norm)
        solver = dataclasses.replace(solver, root_finder=finder)
    # A second-order method's own estimate is the error of Euler's, which would take needlessly short steps.
    own = isinstance(solver, diffrax.AbstractAdaptiveSolver) and _order(solver) > 2
    return solver if own or isinstance(solver, diffrax.HalfSolver) else diffrax.HalfSolver(solver)


def _order(solver: diffrax.AbstractSolver) -> int:
    return solver.order(diffrax.ODETerm(lambda *_: None)) or 1


def _interpolates(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver's own interpolation is about as good as its steps."""
    if isinstance(solver, diffrax.HalfSolver | AbstractMidpointSolver):
        return False
    return _order(solver) <= 3 or not isinstance(solver, diffrax.AbstractImplicitSolver)


def _fraction_above_ground(clearance: Array) -> Array:
    """How much of a step, whose clearance is given at `_SEARCH`, comes before an impact."""
    below = clearance < -_TOUCHING
    first = jnp.argmax(below)
    before = jnp.maximum(clearance[first - 1], 0)
    crossing = (first - 1 + before / (before - clearance[first])) * _SEARCH[1]
    return jnp.where(below.any(), jnp.where(first == 0, 0.0, crossing), 1.0)


def _frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


@functools.cache
def _node_matrices(terms: int) -> tuple[np.ndarray, ...]:
    """Lobatto nodes from 0 to 1, and what takes a row of values there to its series, to its slopes at the
    nodes, and to its values at `_SEARCH`."""
    x = chebyshev.chebpts2(terms)
    to_series = np.linalg.inv(chebyshev.chebvander(x, terms - 1)).T
    to_slopes = 2 * to_series @ chebyshev.chebval(x, chebyshev.chebder(np.eye(terms)))
    return (x + 1) / 2, to_series, to_slopes, to_series @ chebyshev.chebvander(2 * _SEARCH - 1, terms - 1).T
