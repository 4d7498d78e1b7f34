"""Gauss-Newton steps on a problem with process noise, each solved by the smoother."""

import numpy as np

from fitting.estimators.minimise import Goal, OnStep, evaluated
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import ByBlock, Chain
from fitting.problem.coordinates import along_energy

_SHARES = 0.5 ** np.arange(6)  # of a step, tried in turn


def minimise_chain(
    smoother: Smoother, weights: ByBlock, goal: Goal, on_step: OnStep
) -> tuple[Smoother, bool]:
    """From a `smoother` with these `weights` to that at the minimum, and whether it got there."""
    problem = smoother.chain.problem.weighted(weights)
    rows = sum(map(np.count_nonzero, weights))

    def is_close(smoother: Smoother, sigmas: float, slack: float = 1.0) -> bool:
        resolution = slack * problem.resolution(smoother.chain.evaluation)
        return bool(smoother.cost - smoother.rest <= sigmas**2 * smoother.rest / max(rows, 1) + resolution)

    for _ in range(goal.most_steps or goal.usual_steps):
        if is_close(smoother, goal.close_enough):
            return smoother, True
        if (better := _stepped(smoother, weights, on_step)) is None:
            break
        smoother = better
    # Near the minimum the cost is as rough as the integration, which can defeat every further step.
    return smoother, is_close(smoother, 1.0, 100.0)


def _stepped(smoother: Smoother, weights: ByBlock, on_step: OnStep) -> Smoother | None:
    """A whole step can leave a drift along the track that the next removes, so it gets a second one."""
    for share in _SHARES:
        trial = moved(smoother, share, weights, on_step)
        if trial is not None and trial.cost >= smoother.cost and share == 1:
            trial = moved(trial, share, weights, on_step)
        if trial is not None and trial.cost < smoother.cost:
            return trial
    return None


def moved(smoother: Smoother, share: float, weights: ByBlock, on_step: OnStep) -> Smoother | None:
    """After this `share` of its step. None where that is no orbit that reaches all the data."""
    chain = smoother.chain
    step, markov = chain.changes(smoother.means[..., -1])
    x = along_energy(chain.evaluation.x, chain.problem.model.body.gm, share * step)[0]
    if (evaluation := evaluated(chain.problem, x, chain.evaluation)) is None:
        return None
    on_step(chain.problem, evaluation.residuals)
    trial = Chain.of(chain.problem, evaluation, chain.markov + share * markov)
    return Smoother(trial, trial.compressed(weights), smoother.variances)
