"""From a start near the answer to an estimate: edit and weigh the data, and learn the noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting import tuning
from fitting.estimators.covariance import consider_root, formal_root, looseness, loosest_orbit
from fitting.estimators.minimise import Goal, OnStep, minimise
from fitting.estimators.reduced_dynamic import minimise_chain
from fitting.estimators.smoother import Smoother
from fitting.estimators.stage_covariance import (
    StageCovariances,
    considered_roots,
    first_markov_part,
    smoothed_roots,
    with_columns,
)
from fitting.estimators.steps import Point
from fitting.problem.arc import Motion
from fitting.problem.chain import Chain
from fitting.problem.linear_system import compress
from fitting.problem.partials import Evaluation
from fitting.problem.problem import Problem
from fitting.problem.processes import DENSITY
from fitting.problem.unknowns import STATE
from fitting.stages.editing import same_editing
from fitting.stages.noise import Noise, white_noise
from fitting.stages.plan import Estimate, Plan
from fitting.stages.process_noise import Evidence


def solve(problem: Problem, start: Evaluation, plan: Plan, on_step: OnStep) -> Estimate:
    """A dynamic fit. Then any process noise of the `problem` is sized, and estimated or considered."""
    late = plan.late if problem.arc.processes is not None and plan.estimate_processes else ()
    estimate = dynamic_fit_holding(late, problem, start, plan, on_step)
    if problem.arc.processes is None or not estimate.converged:
        return estimate
    chain = chain_at(estimate)
    evidence = white_noise(problem, estimate.evaluation, estimate.robust)[1]
    to_beat = -np.inf if problem.carried else evidence + tuning.SIGNIFICANT_PROCESS_NOISE
    if (noise := Evidence(chain, estimate.robust).sized(estimate.noise, to_beat)) is None:
        return dynamic_fit(problem, estimate.evaluation, plan, on_step) if late else estimate
    if plan.estimate_processes:
        return reduced_dynamic_fit(chain, estimate.robust, noise, estimate.noise, plan, on_step)
    return _considering(estimate, chain, noise)


def dynamic_fit_holding(
    names: Sequence[str], problem: Problem, start: Evaluation, plan: Plan, on_step: OnStep
) -> Estimate:
    """The parameters of these `names` keep their values, and are free again in the estimate's problem."""
    estimate = dynamic_fit(problem.with_unknowns(problem.unknowns.holding(*names)), start, plan, on_step)
    return replace(estimate, problem=estimate.problem.with_unknowns(problem.unknowns))


def dynamic_fit(problem: Problem, evaluation: Evaluation, plan: Plan, on_step: OnStep) -> Estimate:
    """Minimise with the process noise at zero, and weigh the data again, until neither changes the other."""
    goal = Goal(plan.most_steps, plan.close_enough)
    on_step(problem, evaluation.residuals)
    robust: list[np.ndarray] | None = None
    noise = None
    for _ in range(tuning.WEIGHTING_ROUNDS):
        last, before = robust, evaluation
        robust, noise = plan.weigh(problem, evaluation, robust, noise)
        weighted = noise.applied(problem, robust)
        if _is_hopeless(weighted, evaluation):
            (evaluation, _), converged, _steps = minimise(
                weighted, evaluation, plan.optimizer, Goal(tuning.UNOBSERVABLE_STEPS), on_step
            )
            if _is_hopeless(weighted, evaluation):
                break
        (evaluation, _), converged, _steps = minimise(weighted, evaluation, plan.optimizer, goal, on_step)
        if not converged or (evaluation is before and (last is None or same_editing(last, robust))):
            break
    assert robust is not None and noise is not None
    noise = replace(noise, inflation=np.maximum(noise.inflation, plan.least_inflation))
    return dynamic_estimate(weighted, evaluation, robust, noise, bool(converged), plan.hidden_error)


def dynamic_estimate(
    weighted: Problem,
    evaluation: Evaluation,
    robust: list[np.ndarray],
    noise: Noise,
    converged: bool,
    hidden_error: float,
) -> Estimate:
    """With its covariance."""
    scalars, hidden = slice(weighted.unknowns.scalars), _orbit_like_error(evaluation, hidden_error)
    system = weighted.system(evaluation)
    root = consider_root(weighted, Point(evaluation, system), noise.weights(weighted.blocks, robust))[scalars]
    formal = formal_root(weighted, system)[scalars]
    return Estimate(weighted, evaluation, robust, noise, converged, np.c_[root, hidden], formal, hidden)


def _is_hopeless(problem: Problem, evaluation: Evaluation) -> bool:
    """Whether the orbit is not observable, and further steps could lower the residuals but little."""
    system = problem.system(evaluation)
    shares = looseness(system.inverse, evaluation.x, float(problem.model.body.gm))
    return bool(
        system.decrease < system.rest and np.linalg.norm(shares, axis=1).max() > 2 * loosest_orbit(problem)
    )


def chain_at(dynamic: Estimate) -> Chain:
    """About a dynamic fit, with its Cd as the scale of the drag if that is credible."""
    problem, evaluation = dynamic.problem, dynamic.evaluation
    processes, column, motion = problem.arc.processes, problem.arc.cd_column, evaluation.motion
    assert processes is not None
    if DENSITY in processes.names and column is not None and processes.drag_scale is None:
        found, start = evaluation.x[column], problem.x0[column]
        scale = np.float64(found if found > 3 * np.linalg.norm(dynamic.root[column]) else start or found)
        problem = replace(problem, arc=replace(problem.arc, processes=replace(processes, drag_scale=scale)))
        evaluation = replace(evaluation, motion=Motion(problem.arc, motion.x, motion.run, motion.span))
    return Chain.of(problem, evaluation)


def reduced_dynamic_fit(
    chain: Chain, robust: list[np.ndarray], noise: Noise, white: Noise, plan: Plan, on_step: OnStep
) -> Estimate:
    """From the `noise` that the chain shows. Where its linear model proves wrong, that is sized again."""
    blocks, tolerance = chain.problem.blocks, float(chain.problem.arc.tolerance)

    def smoother_for(robust: list[np.ndarray]) -> Smoother:
        assert noise.variances is not None
        return Smoother(chain, chain.compressed(noise.weights(blocks, robust)), noise.variances)

    def residuals(robust: list[np.ndarray]) -> list[np.ndarray]:
        return chain.after(smoother_for(robust).means[..., -1])

    for again in range(tuning.SIZING_ROUNDS):
        last, robust = robust, plan.editor.edit(blocks, chain.evaluation, residuals, robust, tolerance)
        if again or not same_editing(last, robust):
            noise = Evidence(chain, robust).sized(white) or noise
        linear, weights = smoother_for(robust), noise.weights(blocks, robust)
        smoother, converged = minimise_chain(linear, weights, Goal(plan.most_steps), on_step)
        chain = smoother.chain
        if not converged or abs(smoother.rest - linear.rest) < tuning.LINEAR_ENOUGH * (linear.rest + 100):
            break
    return smoothed_estimate(chain, robust, noise, converged, plan.hidden_error)


def smoothed_estimate(
    chain: Chain, robust: list[np.ndarray], noise: Noise, converged: bool, hidden_error: float
) -> Estimate:
    """With its covariance, at the point where the `chain` is linearised."""
    blocks, variances, scalars = chain.problem.blocks, noise.variances, slice(chain.problem.unknowns.scalars)
    assert variances is not None
    weights = noise.weights(blocks, robust)
    roots, smoother = smoothed_roots(chain, weights, variances)
    formal = smoothed_roots(chain, noise.weights(blocks, robust, inflated=False), variances)[0]
    hidden = _orbit_like_error(chain.evaluation, hidden_error)
    first = (
        first_markov_part(chain.processes, variances)[0]
        @ np.r_[chain.coefficients[:4].ravel(), chain.markov[0]]
    )
    stages = StageCovariances(variances, with_columns(roots, hidden), np.array([first, chain.markov[-1]]))
    root, formal = stages.roots[chain.origin, scalars], formal[chain.origin, scalars, : chain.width]
    problem = chain.problem.weighted(weights)
    return Estimate(
        problem, chain.evaluation, robust, noise, converged, root, formal, hidden, stages, smoother
    )


def _considering(dynamic: Estimate, chain: Chain, noise: Noise) -> Estimate:
    """The dynamic fit, with the errors that this `noise` makes in it."""
    problem, evaluation, variances = chain.problem, chain.evaluation, noise.variances
    assert variances is not None
    point, scalars = Point(evaluation, problem.system(evaluation)), slice(problem.unknowns.scalars)
    roots = considered_roots(
        chain, [block.weights for block in problem.blocks], variances, point.system.inverse
    )
    white = consider_root(problem, point, noise.weights(problem.blocks, dynamic.robust))[scalars]
    roots = with_columns(roots, np.c_[white, dynamic.hidden_root])
    stages = StageCovariances(variances, roots, np.zeros((2, len(variances))))
    root = roots[chain.origin, scalars]
    return replace(dynamic, problem=problem, evaluation=evaluation, noise=noise, root=root, stages=stages)


def _orbit_like_error(evaluation: Evaluation, size: float) -> np.ndarray:
    """A root of the covariance of a state error that moves the observations by `size`, as an RMS."""
    partials = evaluation.jacobians[0]
    root = np.zeros((partials.shape[-1], 6 if size else 0))
    if size:
        root[STATE] = (
            np.linalg.pinv(compress(partials[..., STATE].reshape(-1, 6))) * size * np.sqrt(len(partials) / 6)
        )
    return root
