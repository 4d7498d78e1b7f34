"""One event against a dynamic fit, with no process noise: a cheap and rough look."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.formats.conventions import rtn_axes
from fitting.manoeuvres.events import (
    CANDIDATE_EVENT,
    UNMISTAKABLE_EVENT,
    Epochs,
    Step,
    TrialBurn,
    Trials,
    allowed_times,
    cheapest_pair,
    event_gains,
    try_events,
)
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem

#: The share of a dynamic fit's misfit that one event must explain for a search to be worth its time.
SUSPECT_EVENT = 0.3
#: The share of a lost orbit's misfit that one impulse must explain.
GROSS_BURN = 0.9
_TRIALS, _FINE_TRIALS = 96, 600


def is_suspect(estimate: Estimate, robust: Sequence[np.ndarray]) -> bool:
    """Whether one event would explain much of what a dynamic fit has left, which is cheap to ask."""
    noise = estimate.noise._replace(scales=estimate.noise.scatter)
    problem = estimate.problem.weighted(noise.weights(estimate.problem.blocks, robust, False))
    if (allowed := allowed_times(problem, robust)) is None:
        return False
    trials = _dynamic_trials(problem, estimate.evaluation, np.linspace(*allowed, _TRIALS))
    return bool(np.any(event_gains(trials) > np.maximum(SUSPECT_EVENT * trials.rest, CANDIDATE_EVENT)))


def gross_burns(problem: Problem, evaluation: HostLinearisation, period: float) -> tuple[TrialBurn, ...]:
    """The impulse, or the pair in one gap, that explains nearly all the misfit of positions, if any does."""
    if (allowed := allowed_times(problem, [np.ones(len(block)) for block in problem.blocks])) is None:
        return ()
    evaluation, epochs = with_curvilinear_residuals(evaluation), Epochs.of(problem, period)
    times = np.linspace(*allowed, _FINE_TRIALS)
    for _ in range(2):
        trials = _dynamic_trials(problem, evaluation, times)
        best = int(trials.burn_gains.argmax())
        times = np.linspace(times[max(best - 2, 0)], times[min(best + 2, len(times) - 1)], _TRIALS)
    burn, rest = trials.impulse(best), trials.rest[best]
    after_one, after_two = rest - trials.burn_gains[best], rest - trials.step_gains[best]
    paired = after_one - after_two > UNMISTAKABLE_EVENT * after_two / evaluation.residuals[0].size
    if paired and after_two < (1 - GROSS_BURN) * rest and not epochs.is_brief(burn.time):
        return cheapest_pair(
            evaluation.motion, [Step(burn.time, trials.jumps[best])], epochs.around(burn.time)
        )
    return (burn,) if after_one < (1 - GROSS_BURN) * rest else ()


def with_curvilinear_residuals(evaluation: HostLinearisation) -> HostLinearisation:
    """With the residuals measured around the orbit, in which a drift along it stays linear much further."""
    (residuals, *others), states = evaluation.residuals, evaluation.states[0]
    axes, radii = rtn_axes(states), np.linalg.norm(states[:, :3], axis=1)
    radial, along, cross = np.einsum("nij,nj->in", axes, residuals + states[:, :3])
    curved = np.c_[np.hypot(radial, along) - radii, radii * np.arctan2(along, radial), cross]
    return replace(evaluation, residuals=[np.einsum("nij,ni->nj", axes, curved), *others])


def _dynamic_trials(problem: Problem, evaluation: HostLinearisation, times: np.ndarray) -> Trials:
    rows = problem.equations(evaluation)
    row_times = np.concatenate([block.times.repeat(block.sigmas.shape[1]) for block in problem.blocks])
    row_times = np.pad(row_times, (0, len(rows) - len(row_times)), constant_values=float(problem.arc.origin))
    return try_events(evaluation.motion, rows, row_times, times)
