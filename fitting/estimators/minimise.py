"""The one loop that minimises a loss. Python drives it on the host, and `lax` in traced code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fitting.estimators.steps import Optimizer, Run, Stepper, optimizer_named
from fitting.problem.linear_system import ReducedSystem
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from jaxorb._tools.tracing import blank, branch, choose, while_loop
from jaxorb.errors import InputError, PropagationError

#: The distance to the minimum, in sigmas, at which a fit has converged. It adds 0.25% to a variance.
CLOSE_ENOUGH = 0.05
#: Steps of Levenberg-Marquardt. The real fits of docs/validation.md take under 15 in all.
MOST_STEPS = 40
#: Shorter steps in a row, which shrink Levenberg-Marquardt's trust region to 6e-8 of its size.
MOST_FAILURES = 12
#: The distance in sigmas that will do once a step fails, and once they all do. The cost is then too rough,
#: or too curved, for the linear model.
AFTER_A_FAILURE, AFTER_ALL_FAILURES = 0.3, 1.0
#: A first-order optimiser starts again in fresh whitened variables once its gradient has fallen this far, or
#: has not fallen for so many steps. Adam's momentum overshoots for some 30 steps at its usual decay rates.
RESTART_GRADIENT, PATIENCE = 0.02, 50
#: Is told the residuals after each step on the host.
OnStep = Callable[[Problem, list[np.ndarray]], None]


def _quietly(problem: Problem, residuals: list[np.ndarray]) -> None:
    pass


class Minimiser(NamedTuple):
    """`most_steps` holds for any optimiser. Without it, each gets its allowance times `usual_steps`."""

    optimizer: Optimizer = optimizer_named("lm")
    most_steps: int | None = None
    on_step: OnStep = _quietly
    close_enough: float = CLOSE_ENOUGH  #: in sigmas from the minimum
    usual_steps: int = MOST_STEPS


class Objective(NamedTuple):
    """A loss of the vector y."""

    xp: Any  #: numpy on the host, and `jax.numpy` in traced code
    linearise: Callable[[Any], tuple[Any, Any]]  #: which propagates; and whether that succeeded
    reduce: Callable[[Any, Any], ReducedSystem]  #: of y and its linearisation
    moved: Callable[[Any, Any], Any]  #: y after a change

    @staticmethod
    def of(problem: Problem, near: Any, on_step: OnStep = _quietly) -> "Objective":
        """On the host if `near` is an `HostLinearisation`. y may hold more after the problem's vector."""
        size = problem.unknowns.size

        def on_host(y: np.ndarray) -> tuple[HostLinearisation, bool]:
            nonlocal near
            if found := evaluated(problem, y[:size], near):
                on_step(problem, (near := found).residuals)
            return near, found is not None

        def traced(y: Any) -> tuple[Any, bool]:
            return problem.differentiate(y[:size]), True

        xp, linearise = (np, on_host) if isinstance(near, HostLinearisation) else (jnp, traced)
        return Objective(xp, linearise, lambda y, at: problem.reduced(at, len(y)), problem.moved)


def evaluated(
    problem: Problem, x: np.ndarray, near: HostLinearisation | None = None
) -> HostLinearisation | None:
    """None where `x` is no orbit that reaches all the data."""
    try:
        evaluation = problem.evaluate_near(x, near)
    except (PropagationError, InputError):
        return None
    arrays = (*evaluation.residuals, *evaluation.jacobians)
    return evaluation if all(np.isfinite(array).all() for array in arrays) else None


class Point(NamedTuple):
    y: Any
    at: Any
    reduced: ReducedSystem


class Minimum(NamedTuple):
    point: Point
    converged: Any
    steps: Any
    promised: Any  #: the least sum of squares of the first linear model


class _Search(NamedTuple):
    trial: Any
    best: Point
    run: Run
    steps: Any = np.int64(0)
    idle: Any = np.int64(0)  #: trials since the best
    promised: Any = np.float64(0.0)
    close: Any = np.False_
    finished: Any = np.False_


def minimise(
    objective: Objective, y: Any, at: Any, minimiser: Minimiser, known: Any = True, fewer_steps: Any = np.inf
) -> Minimum:
    """Step from `y` until the minimum of the linear model is close enough, in standard deviations.

    `at` is the linearisation at y if that is `known`. A traced program holds the propagation once.
    """
    xp, stepper = objective.xp, Stepper.of(minimiser.optimizer)
    most = xp.minimum(minimiser.most_steps or stepper.allowance * minimiser.usual_steps, fewer_steps)

    def advance(search: _Search) -> _Search:
        first, before = search.steps == 0, search.best.reduced
        here, sound = branch(first & known, lambda: (at, True), lambda: objective.linearise(search.trial))
        reduced = objective.reduce(search.trial, here) if sound is not False else _failed(before)
        cost, lowest = reduced.cost, branch(first, lambda: np.float64(np.inf), lambda: before.cost)
        # Near the minimum the cost is as rough as the integration, and the gradient is the better judge.
        level = cost < 1.01 * lowest + 1
        close, better = level & reduced.is_within(minimiser.close_enough), cost < lowest
        if stepper.first_order:
            better |= level & branch(first, lambda: np.False_, lambda: reduced.decrease < before.decrease)
        point, patience = Point(search.trial, here, reduced), _patience(stepper, reduced)
        idle = (
            xp.where(xp.isfinite(cost), search.idle + 1, (search.idle // patience + 1) * patience) * ~better
        )
        lost = (idle // patience > MOST_FAILURES) | (first & ~xp.isfinite(cost))
        best = choose(first | close | better, point, search.best)
        near = (idle >= patience) & best.reduced.is_within(AFTER_A_FAILURE)
        close |= xp.isfinite(best.reduced.cost) & (
            near | (lost & best.reduced.is_within(AFTER_ALL_FAILURES, 100.0))
        )
        search = search._replace(
            best=best,
            idle=idle,
            promised=xp.where(first, cost - reduced.decrease, search.promised),
            close=close,
            finished=close | lost | (search.steps >= most),
        )
        return branch(search.finished, lambda: search, lambda: _proposed(objective, stepper, search, point))

    unset: Any = None
    search = _Search(y, Point(y, at, unset), unset)
    if xp is not np:
        reduced = blank(objective.reduce, y, at)
        search = _Search(y, Point(y, at, reduced), blank(stepper.begin, reduced, np.float64(1.0)))
    with np.errstate(invalid="ignore"):
        search = while_loop(xp, lambda search: ~search.finished, advance, search)
    return Minimum(search.best, search.close, search.steps, search.promised)


def _failed(last: ReducedSystem) -> ReducedSystem:
    return last._replace(system=last.system._replace(rest=np.float64(np.inf)))


def _patience(stepper: Stepper, reduced: ReducedSystem) -> Any:
    """How many trials may be worse than the best before a shorter step is taken from there.

    A step of the local unknowns can leave a drift along the track that a second one removes.
    """
    return PATIENCE if stepper.first_order else 1 + reduced.has_local


def _proposed(objective: Objective, stepper: Stepper, search: _Search, point: Point) -> _Search:
    xp, reduced, patience = objective.xp, point.reduced, _patience(stepper, point.reduced)
    back = (search.idle > 0) & (search.idle % patience == 0)
    origin = choose(back, search.best, point)

    def is_stale() -> Any:
        if stepper.first_order:
            # The mean curvature in the run's variables began as 1.
            curvature = ((reduced.system.root @ search.run.axes) ** 2).sum() / search.run.decrease
            fallen = reduced.decrease < RESTART_GRADIENT**2 * search.run.decrease
            return back | fallen | (curvature > 2 * len(reduced.system.right))
        return reduced.has_local  # whose step no trust region of the others would bound

    restart = branch(search.steps == 0, lambda: np.True_, is_stale)
    run = branch(
        restart,
        lambda: stepper.begin(origin.reduced, 0.5 ** (search.idle // patience)),
        lambda: search.run._replace(origin=xp.where(back, search.run.origin, search.run.z)),
    )
    run, change = stepper.step(run, choose(restart, origin.reduced, reduced), origin.reduced)
    return search._replace(trial=objective.moved(origin.y, change), run=run, steps=search.steps + 1)
