"""The default fit: weigh the data on the linear model and minimise, until neither changes the other.

The first rounds hold the process noise at zero. Then it is sized, with any lasting errors, and more rounds
follow. `fit_on_host` and `fitting.solve` drive the same functions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.correlated_sizes import is_present, with_lasting_errors
from fitting.estimators.covariance import formal_root, looseness
from fitting.estimators.editing import edited, same_editing
from fitting.estimators.estimate import Estimate, considering, dynamic_estimate, smoothed_estimate
from fitting.estimators.minimise import Minimiser, Objective, OnStep, minimise
from fitting.estimators.noise import Noise, reweighed
from fitting.estimators.process_noise import Evidence
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem, ReducedSystem
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from fitting.problem.processes import DENSITY
from jaxorb._tools.tracing import branch, choose, namespace

#: Steps that an orbit gets to become observable, once the residuals have little left to lose.
UNOBSERVABLE_STEPS = 3
#: Rounds of weighing and minimising, with no process noise.
WEIGHTING_ROUNDS = 6
#: The process noise is sized again, at most so often, if the linear model missed the cost by this share.
SIZING_ROUNDS, LINEAR_ENOUGH = 3, 0.1


class FitState(NamedTuple):
    at: Any  #: the linearisation at the best vector so far
    robust: list[Any]
    white: Noise  #: as if there were no process noise
    noise: Any = None  #: with process noise
    markov: Any = np.zeros((0, 0))  #: its Gauss-Markov part (stage, process)
    errors: Any = np.zeros(0)  #: the measurements' lasting errors, at their knots
    drag_scale: Any = None  #: as in `Processes`
    sized: Any = np.False_  #: whether there is process noise
    noisy: Any = np.False_  #: whether that is being estimated
    rounds: Any = np.int64(0)  #: with it, or so far without. At -1, `at` holds only the vector.
    steps: Any = np.int64(0)
    converged: Any = np.False_
    finished: Any = np.False_

    @staticmethod
    def start(problem: Problem, at: Any) -> "FitState":
        return FitState(at, [1.0 * block.present for block in problem.blocks], Noise.nominal(problem.blocks))

    @staticmethod
    def of(chain: Chain, robust: list[Any], noise: Noise, white: Noise) -> "FitState":
        """About to estimate the process noise."""
        scale = chain.processes.drag_scale
        return FitState(
            chain.evaluation, robust, white, noise, chain.markov, chain.errors, scale, np.True_, np.True_
        )

    @property
    def y(self) -> Any:
        return namespace(self.at.x, self.markov).concatenate([self.at.x, self.markov.ravel(), self.errors])

    def moved(self, y: Any, at: Any) -> "FitState":
        end = len(at.x) + self.markov.size
        return self._replace(at=at, markov=y[len(at.x) : end].reshape(self.markov.shape), errors=y[end:])

    def chain(self, problem: Problem) -> Chain:
        chain = Chain.of(problem.with_drag_scale(self.drag_scale), self.at, self.markov)
        return chain.with_errors(self.noise.correlated, self.errors)

    def either(self, problem: Problem, noisy: Callable[[], Any], dynamic: Callable[[], Any]) -> Any:
        """A fit that cannot come to estimate process noise compiles nothing for it."""
        possible = self.noise is not None and problem.strategy.estimate_processes
        return branch(self.noisy if possible else False, noisy, dynamic)

    def weights(self, problem: Problem) -> list[Any]:
        """Those of the loss."""
        return self.either(
            problem,
            lambda: self.noise.weights(problem.blocks, self.robust),
            lambda: self.white.weights(problem.blocks, self.robust, inflated=False),
        )

    def smoother(self, problem: Problem) -> Smoother:
        chain, weights = self.chain(problem), self.noise.weights(problem.blocks, self.robust)
        return Smoother(chain, chain.compressed(weights), self.noise)

    def objective(self, problem: Problem, on_step: OnStep) -> Objective:
        """With its weights and its noise held."""
        weighted = problem.with_drag_scale(self.drag_scale).weighted(self.weights(problem))
        dynamic = Objective.of(weighted, self.at, on_step)

        def reduce(y: Any, at: Any) -> ReducedSystem:
            return self.either(
                problem,
                lambda: self.moved(y, at).smoother(problem).reduced(weighted.rows, weighted.resolution(at)),
                lambda: dynamic.reduce(y, at),
            )

        return dynamic._replace(reduce=reduce)

    def covariances(self, problem: Problem) -> Any:
        """(entry, free): the formal covariance of `y` with the state and the parameters."""

        def smoothed() -> Any:
            smoother = self.smoother(problem)
            return smoother.chain.changes(smoother.with_origin())

        def dynamic() -> Any:
            system = problem.weighted(self.weights(problem)).system(self.at)
            found = formal_root(problem, system) @ system.inverse.T
            return namespace(found).pad(found, ((0, len(self.y) - len(found)), (0, 0)))

        return self.either(problem, smoothed, dynamic)

    def estimate(self, problem: Problem, sized: bool) -> Estimate:
        """With its covariance. `sized` is its own, which traced code has to branch on."""
        if sized and problem.strategy.estimate_processes:
            return smoothed_estimate(self.chain(problem), self.robust, self.noise, self.converged)
        dynamic = dynamic_estimate(problem, self.at, self.robust, self.white, self.converged)
        return considering(dynamic, self.chain(dynamic.problem), self.noise) if sized else dynamic


def one_round(problem: Problem, before: FitState, minimiser: Minimiser) -> FitState:
    xp, begun = namespace(before.at.x), before.rounds >= 0

    def weighed() -> tuple[FitState, Any]:
        return before.either(problem, lambda: _resized(problem, before), lambda: _reweighed(problem, before))

    state, hopeless = branch(begun, weighed, lambda: (before, np.False_))
    fewer_steps = xp.where(begun, xp.where(hopeless, UNOBSERVABLE_STEPS, np.inf), 0)
    objective = state.objective(problem, minimiser.on_step)
    (y, at, reduced), converged, steps, promised = minimise(
        objective, state.y, state.at, minimiser, begun, fewer_steps
    )
    still = xp.all(y == state.y) & ((before.rounds == 0) | same_editing(before.robust, state.robust))
    settled = xp.where(hopeless, _is_hopeless(problem, at, reduced.system), still | ~converged)
    linear = abs(reduced.cost - reduced.decrease - promised) < LINEAR_ENOUGH * (promised + 100)
    finished = xp.where(
        state.noisy,
        ~converged | linear | (state.rounds + 1 >= SIZING_ROUNDS),
        settled | (state.rounds + 1 >= WEIGHTING_ROUNDS),
    )
    return state.moved(y, at)._replace(
        rounds=state.rounds + 1,
        steps=state.steps + steps,
        converged=converged,
        finished=(finished & begun) | ~xp.isfinite(reduced.cost),
    )


def _reweighed(problem: Problem, state: FitState) -> tuple[FitState, Any]:
    """And whether the orbit seems hopeless."""
    robust, white = reweighed(problem, state.at, state.robust, state.white, state.rounds == 0)
    system = white.applied(problem, robust).system(state.at)
    return state._replace(robust=robust, white=white), _is_hopeless(problem, state.at, system)


def _resized(problem: Problem, state: FitState) -> tuple[FitState, Any]:
    """The process noise is sized again if the editing changes, or the last linear model proved wrong."""
    chain = state.chain(problem)

    def residuals(robust: list[Any]) -> list[Any]:
        return chain.after(state._replace(robust=robust).smoother(problem).means[..., -1])

    robust = edited(problem, state.at, residuals, state.robust)
    stale = (state.rounds > 0) | ~same_editing(state.robust, robust)
    start = state.white._replace(correlated=state.noise.correlated)
    noise = branch(stale, lambda: Evidence(chain, robust).sized(start)[0], lambda: state.noise)
    return state._replace(robust=robust, noise=noise), np.False_


def _is_hopeless(problem: Problem, at: Any, system: LinearSystem) -> Any:
    """Whether the orbit is not observable, and further steps could lower the residuals but little."""
    loosest = (looseness(system.inverse, at.x, problem.model.body.gm) ** 2).sum(axis=1).max() ** 0.5
    return (system.decrease < system.rest) & (loosest > 2 * problem.strategy.loosest)


def with_process_noise(problem: Problem, state: FitState) -> FitState:
    """After a dynamic fit: the same state, if neither a prior nor the data call for more."""
    xp = namespace(state.at.x)
    chain, start = with_lasting_errors(chain_at(problem, state), state.robust, state.white)
    evidence, shown = Evidence(chain, state.robust), np.False_
    noise, likelihood = evidence.sized(start)
    if DENSITY in chain.processes.names and not chain.processes.has_prior:
        shown = evidence.shows_density(start, likelihood)
    lasting = np.False_ if noise.correlated is None else is_present(noise.correlated).any()
    if xp is np and not lasting:
        chain, noise = chain.without_errors(), noise._replace(correlated=None)
    significant = lasting | shown | noise.beyond | chain.processes.has_prior
    noisy = xp.bool_(problem.strategy.estimate_processes)
    sized = FitState.of(chain, state.robust, noise, state.white)._replace(
        noisy=noisy, steps=state.steps, converged=state.converged, finished=~noisy
    )
    return choose(significant, sized, state)


def chain_at(problem: Problem, state: FitState) -> Chain:
    """About a dynamic fit, with its Cd as the scale of the drag if that is credible."""
    processes, column, at = problem.arc.processes, problem.arc.cd_column, state.at
    assert processes is not None
    if DENSITY in processes.names and column is not None and processes.drag_scale is None:
        xp, found, start = namespace(at.x), at.x[column], problem.x0[column]
        sigma = xp.linalg.norm(dynamic_estimate(problem, at, state.robust, state.white, True).root[column])
        scale = xp.where((found > 3 * sigma) | (start == 0), found, start)[()]
        at = at.rescaled(problem.with_drag_scale(state.drag_scale).arc, problem.with_drag_scale(scale).arc)
        problem = problem.with_drag_scale(scale)
    return Chain.of(problem, at)


# The host's driver


def fit_on_host(problem: Problem, start: HostLinearisation, minimiser: Minimiser) -> Estimate:
    """A dynamic fit. Then any process noise of the `problem` is sized, and estimated or considered."""
    late = problem.strategy.late if problem.arc.processes and problem.strategy.estimate_processes else ()
    state = dynamic_fit(problem, start, minimiser, late)
    if problem.arc.processes and state.converged:
        state = with_process_noise(problem, state)
        if late and not state.sized:
            state, late = dynamic_fit(problem, state.at, minimiser), ()
    return estimate_from(problem, state, minimiser, () if state.sized else late)


def dynamic_fit(
    problem: Problem, at: HostLinearisation, minimiser: Minimiser, held: Sequence[str] = ()
) -> FitState:
    """With no process noise, and the parameters of the names `held` at their values."""
    minimiser.on_step(problem, at.residuals)
    return _finished(problem.holding(*held), FitState.start(problem, at), minimiser)


def estimate_from(
    problem: Problem, state: FitState, minimiser: Minimiser, held: Sequence[str] = ()
) -> Estimate:
    """After any rounds that are left. What is `held` is free again in the estimate's problem."""
    state = _finished(problem, state, minimiser)
    estimate = state.estimate(problem.holding(*held), bool(state.sized))
    return replace(estimate, problem=estimate.problem.with_unknowns(problem.unknowns))


def _finished(problem: Problem, state: FitState, minimiser: Minimiser) -> FitState:
    while not state.finished:
        state = one_round(problem, state, minimiser)
    return state
