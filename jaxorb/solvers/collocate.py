"""The traced driver: `diffeqsolve` steps from window to window, and the variational equations follow."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb.solvers import sampling
from jaxorb.solvers.collocation import Collocation
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked
from jaxorb.solvers.passes import settle, solve_window
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.segment_length import Limits
from jaxorb.solvers.segments import Segments, Status
from jaxorb.solvers.tangent import segments_tangent
from jaxorb.solvers.window import EphemerisSource, Progress, Window, next_jumps

# Segments in a window. Over more, forces that are sampled without their slopes would need a third pass.
_WIDTH = 2


class _Run(NamedTuple):
    """The solver's state: where the run stands, and its segments so far, with a window's room to spare."""

    progress: Progress
    edges: Array
    coefficients: Array


class Windows(diffrax.AbstractSolver):
    """A step is a window of segments. It ends where the window does, at `t1` or before it."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    budget: Budget
    stop: Array
    nodes: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> _Run:
        state = jnp.concatenate(terms.term.vector_field.cartesian(t0, y0))
        size, constant = self.capacity + _WIDTH, y0[:, None] * np.eye(self.nodes + 1)[0]
        progress = Progress.at_start(y0, state, _WIDTH, self.capacity)
        return _Run(progress, jnp.zeros(size + 1), jnp.broadcast_to(constant, (size, *constant.shape)))

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: _Run, made_jump: Any
    ) -> Any:
        progress, edges, coefficients = solver_state
        course, window = self._window(terms.term.vector_field, progress)
        kept, used = (np.arange(_WIDTH) < window.used)[:, None, None], self.capacity - progress.room
        series = jnp.where(kept, window.series(course, progress), coefficients[-1])
        edges = lax.dynamic_update_slice_in_dim(edges, window.edges(course, progress), used, 0)
        run = _Run(window.after, edges, lax.dynamic_update_slice_in_dim(coefficients, series, used, 0))
        return window.after.y, window.after, {"y0": y0, "y1": window.after.y}, run, diffrax.RESULTS.successful

    def _window(self, dynamics: Dynamics, progress: Progress) -> tuple[EphemerisSource, Window]:
        forces, setting = dynamics.forces, sampling.Setting(dynamics.gm, dynamics.lowest_radius, self.budget)
        t = progress.now * jnp.sign(self.stop) + forces.offset
        # All is compiled for this model anyway, so the iteration takes whatever is cheap, and not just J2.
        whole = dynamics.formulation.needs_potential
        splits = [(force, force if whole else force.approximation(t)) for force in forces.forces]
        outer = [(force, inner) for force, inner in splits if inner is not force]
        hinted = forces.forces, setting, self.nodes
        course = EphemerisSource(
            dynamics.with_forces(*(inner for _, inner in splits if inner is not None)),
            self.budget,
            Limits(
                *linked(
                    lambda: (
                        sampling.longest(*hinted, t, progress.state),
                        *sampling.finest(*hinted, progress.state),
                    )
                )
            ),
            self.stop,
            next_jumps(jumps, self.stop, progress.now, _WIDTH)
            if (jumps := forces.breakpoints()).size
            else jumps,
            jnp.array(np.inf),
        )

        def sample(window: Window) -> sampling.Sample:
            times, states = window.times(course, progress), window.segments.states
            found = sampling.sample(outer, setting, times, states, window.used, with_slopes=False)
            return sampling.together([force for force, _ in outer], *found, states, with_slopes=False)

        empty = Window.empty(progress, _WIDTH, self.nodes)
        return course, solve_window(
            course, progress, empty, sample if outer else None, lax.while_loop, settle.function
        )


class _UntilStopped(diffrax.AbstractStepSizeController):
    """A window sizes its own segments, so every step is kept, and the next starts where it ended."""

    end: Array

    def wrap(self, direction: Any) -> "_UntilStopped":
        return self

    def init(self, *unused: Any) -> tuple[Array, None]:
        return self.end, None

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: Any, progress: Progress, *unused: Any
    ) -> tuple[bool, Array, Array, bool, None, diffrax.RESULTS]:
        going = progress.status == int(Status.SUCCESS)
        result = diffrax.RESULTS.where(going, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached)
        return True, progress.now, self.end, False, None, result


def integrate(
    dynamics: Dynamics, y0: Array, span: Array, tolerance: Array, solver: Collocation, capacity: int
) -> Segments:
    """Integrate from time zero to `span`, to within `tolerance` metres, in `capacity` segments or fewer."""
    edges, coefficients, count, status = _solve(
        (dynamics, y0, span, tolerance), solver=solver, capacity=capacity
    )
    return Segments(edges, coefficients, count.astype(int), status.astype(int))


@eqx.filter_custom_jvp
def _solve(problem: tuple[Dynamics, Array, Array, Array], *, solver: Collocation, capacity: int) -> Any:
    return linked(lambda: _run(*problem, solver.order(None), capacity))


def _run(dynamics: Dynamics, y0: Array, span: Array, tolerance: Array, nodes: int, capacity: int) -> Any:
    run: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(dynamics),
        Windows(Budget(tolerance, jnp.maximum(jnp.abs(span), 1.0)), span, nodes, capacity),
        0.0,
        jnp.abs(span),
        None,
        y0,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=_UntilStopped(jnp.abs(span)),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    ).solver_state
    count = capacity - run.progress.room
    edges = run.edges[jnp.minimum(np.arange(capacity + 1), count)]
    status = jnp.where(
        (edges[-1] == span) | (run.progress.status > 0), run.progress.status, int(Status.SINGULAR)
    )
    return edges, run.coefficients[:capacity], count.astype(float), status.astype(float)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any, *, solver: Collocation, capacity: int) -> Any:
    (problem,), (change,) = primals, tangents
    edges, coefficients, count, status = result = _solve(problem, solver=solver, capacity=capacity)
    segments = Segments(edges, coefficients, count.astype(int), status)
    y0_change = jnp.zeros_like(problem[1]) if change[1] is None else change[1]
    moved = segments_tangent(problem[0], segments, change[0], y0_change)
    return result, (*moved, jnp.zeros_like(count), jnp.zeros_like(status))
