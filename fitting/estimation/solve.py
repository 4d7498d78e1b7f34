"""From a first guess to an estimate: grow the arc, edit and weigh the data, learn the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import optax

from fitting.estimation.covariance import formal_root, true_root
from fitting.estimation.editing import Editor, same_trust
from fitting.estimation.least_squares import compress
from fitting.estimation.minimise import Objective, minimise, optimizer_named
from fitting.estimation.noise import Noise, process_noise, white_noise
from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Evaluation, Problem, data_span

_MOST_ROUNDS = 6
# A stage of the growing arc only has to hand on a start for the next.
_ROUGHLY = 3.0


@dataclass(frozen=True)
class Plan:
    """How to estimate. `considered` parameters are held, and their priors widen the covariance."""

    priors: Sequence[Prior] = ()
    considered: Sequence[Prior] = ()
    estimate_processes: bool = True
    optimizer: optax.GradientTransformation = field(default_factory=lambda: optimizer_named("lm"))
    editor: Editor = field(default_factory=Editor)
    most_steps: int | None = None
    #: The RMS in m of an error of the positions that is itself an orbit, and so leaves no residual.
    hidden_error: float = 0.0

    def free(self, problem: Problem) -> np.ndarray:
        """The columns of the state and of the parameters that are not held."""
        held = [column for prior in self.considered for column in prior.columns]
        return np.setdiff1d(np.arange(problem.scalars), held)


@dataclass(frozen=True)
class Estimate:
    """`root` and `formal_root` are square roots of the covariance of the problem's vector."""

    objective: Objective
    evaluation: Evaluation
    trust: list[np.ndarray]
    noise: Noise
    converged: bool
    root: np.ndarray
    formal_root: np.ndarray
    #: The best fit without random forces, in whose residuals a fault of the model still shows.
    smooth: Evaluation

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def x(self) -> np.ndarray:
        return self.evaluation.x


OnStep = Callable[[Problem, Evaluation], None]


def grow_arc(
    problem: Problem, x: np.ndarray, window: tuple[float, float], plan: Plan, on_step: OnStep
) -> np.ndarray:
    """Fit ever more of the data, from those in `window`, so that each fit starts near its answer."""
    first, last = data_span(problem.blocks)
    times = np.sort(np.concatenate([block.measurement.times for block in problem.blocks]))
    growth = 8 if all(block.kind == "position" for block in problem.blocks) else 3
    free, count = plan.free(problem), 0
    # Loose priors keep a short arc from spending parameters on its noise.
    sigmas = [0.03 * np.linalg.norm(part) for part in (x[:3], x[3:6]) for _ in range(3)]
    sigmas += [parameter.typical for parameter in problem.parameters]
    priors = [Prior.independent(free, x[free], np.array(sigmas)[free])]
    while window[0] > first or window[1] < last:
        inside = int(np.count_nonzero((times >= window[0]) & (times <= window[1])))
        if inside > count:
            count, part = inside, problem.within(*window)
            evaluation = part.evaluate(x, with_processes=False)
            trust, noise = _weigh(part, evaluation, plan, priors, free, None, None)
            objective = Objective(part, noise.weights(part.blocks, trust, inflated=False), priors, free)
            lm = optimizer_named("lm")
            x = minimise(objective, evaluation, lm, 15, partial(on_step, part), _ROUGHLY).evaluation.x
        reach = (growth - 1) * max(window[1] - window[0], 60.0)
        window = max(window[0] - reach, first), min(window[1] + reach, last)
    return x


def solve(problem: Problem, x: np.ndarray, plan: Plan, on_step: OnStep) -> Estimate:
    """Minimise over all the data, and weigh them again, until neither changes the other."""
    free, evaluation = plan.free(problem), problem.evaluate(x, with_processes=False)
    on_step(problem, evaluation)

    def settle(
        objective: Objective, evaluation: Evaluation, optimizer: optax.GradientTransformation
    ) -> tuple[Evaluation, bool]:
        return minimise(objective, evaluation, optimizer, plan.most_steps, lambda e: on_step(problem, e))

    trust: list[np.ndarray] | None = None
    noise = None
    for _ in range(_MOST_ROUNDS):
        last, before = trust, evaluation
        trust, noise = _weigh(problem, evaluation, plan, plan.priors, free, trust, noise)
        objective = Objective(
            problem, noise.weights(problem.blocks, trust, inflated=False), plan.priors, free
        )
        evaluation, converged = settle(objective, evaluation, plan.optimizer)
        if not converged or (evaluation is before and (last is None or same_trust(last, trust))):
            break
    assert trust is not None and noise is not None

    formal, held, smooth = objective, list(plan.considered), evaluation
    if problem.processes is not None and converged:
        white, evaluation = noise, problem.evaluate(evaluation.x, motion=evaluation.motion)
        noise = process_noise(problem, evaluation, trust, plan.priors, free, white)
        if noise.variances is None or not plan.estimate_processes:
            held += noise.priors(problem)
        else:
            everything = np.r_[free, problem.scalars : problem.size]
            edited, _ = _weigh(problem, evaluation, plan, plan.priors, everything, trust, noise)
            if not same_trust(edited, trust):
                trust, noise = edited, process_noise(problem, evaluation, edited, plan.priors, free, white)
            priors = [*plan.priors, *noise.priors(problem)]
            everything = free if noise.variances is None else everything
            objective = Objective(problem, noise.weights(problem.blocks, trust), priors, everything)
            # Cd stays the arc's mean, and the scale on density varies about it. Moved together, their
            # product makes a bent valley that steps can only creep along. The covariance still has both.
            cd = [k for k, parameter in enumerate(problem.parameters, start=6) if parameter.name == "cd"]
            moving = replace(
                objective,
                free=np.setdiff1d(everything, cd if noise.variances is not None else []).astype(int),
            )
            evaluation, converged = settle(moving, evaluation, plan.optimizer)
            formal = replace(objective, weights=noise.weights(problem.blocks, trust, inflated=False))
    root = true_root(objective, evaluation, noise.weights(problem.blocks, trust), held)
    if plan.hidden_error:
        root = np.hstack([root, _orbit_like_error(evaluation, plan.hidden_error)])
    return Estimate(
        objective, evaluation, trust, noise, converged, root, formal_root(formal, evaluation), smooth
    )


def _orbit_like_error(evaluation: Evaluation, size: float) -> np.ndarray:
    """A root of the covariance of a state error that moves the positions by `size`, as an RMS."""
    partials = evaluation.jacobians[0][..., :6]
    root = np.zeros((len(evaluation.x), 6))
    root[:6] = np.linalg.pinv(compress(partials.reshape(-1, 6))) * size * np.sqrt(len(partials) / 6)
    return root


def _weigh(
    problem: Problem,
    evaluation: Evaluation,
    plan: Plan,
    priors: Sequence[Prior],
    free: np.ndarray,
    trust: list[np.ndarray] | None,
    noise: Noise | None,
) -> tuple[list[np.ndarray], Noise]:
    """New weights from the linear model at `evaluation`, which costs no propagation."""
    ones = np.ones(len(problem.blocks))
    known = noise or Noise(ones, ones)

    def step(trust: list[np.ndarray]) -> np.ndarray:
        weights = known.weights(problem.blocks, trust, inflated=known.variances is not None)
        objective = Objective(problem, weights, [*priors, *known.priors(problem)], free)
        return objective.linear(evaluation).step(problem.size)

    tolerance = float(problem.options.tolerance)  # type: ignore[arg-type]
    trust = plan.editor.trust(problem.blocks, evaluation, step, trust, tolerance)
    if known.variances is not None:
        return trust, known
    return trust, white_noise(problem, evaluation, trust, priors, free)
