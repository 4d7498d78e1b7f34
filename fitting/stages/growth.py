"""Fitting ever more of the data, so that each fit starts near its answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fitting import tuning
from fitting.estimators.minimise import Goal, OnStep, minimise
from fitting.problem.observations import are_coarse, data_span
from fitting.problem.partials import Evaluation
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE
from fitting.stages.editing import Editor
from fitting.stages.plan import Plan

Window = tuple[float, float]


class LostOrbitError(Exception):
    """The orbit of the vector `x` fits the positions in `window`, and is far from later or earlier ones."""

    def __init__(self, x: np.ndarray, window: Window):
        self.x, self.window = x, window


def loosened(problem: Problem, x: np.ndarray) -> Problem:
    """Loose priors keep a short arc from spending parameters on its noise."""
    sizes = np.linalg.norm(x[STATE].reshape(2, 3), axis=1).repeat(3)
    free, sigmas = problem.unknowns.free, np.r_[tuning.LOOSE_STATE * sizes, problem.scales]
    return replace(problem, priors=(Prior.independent(free, x[free], sigmas[free]),), considered=())


def widened(problem: Problem, window: Window) -> Window:
    (first, last), positions = data_span(problem.blocks), all(b.kind == "position" for b in problem.blocks)
    growth = tuning.GROWTH_WITH_POSITIONS if positions else tuning.GROWTH_WITH_STATIONS
    reach = (growth - 1) * max(window[1] - window[0], 60.0)
    return max(window[0] - reach, first), min(window[1] + reach, last)


def growing_parts(problem: Problem, x: np.ndarray, window: Window) -> Iterator[Problem]:
    """From the data in `window` up to, but without, the whole."""
    (first, last), loose, count = data_span(problem.blocks), loosened(problem, x), 0
    times = np.concatenate([block.times for block in problem.blocks])
    while window[0] > first or window[1] < last:
        if (inside := np.count_nonzero((times >= window[0]) & (times <= window[1]))) > count:
            count = int(inside)
            yield loose.within(*window)
        window = widened(problem, window)


def fit_roughly(
    part: Problem,
    evaluation: Evaluation,
    plan: Plan,
    on_step: OnStep,
    whole: Problem,
    steps: int = tuning.MOST_WINDOW_STEPS,
) -> np.ndarray:
    return _roughly(
        part, nearly_linear(part, evaluation, plan, on_step, whole), plan, on_step, whole, steps
    ).x


def nearly_linear(
    part: Problem, evaluation: Evaluation, plan: Plan, on_step: OnStep, whole: Problem
) -> Evaluation:
    """Nearer to any night of astrometry that lies so far off that the linear model would reject it."""
    block, far = part.blocks[0], np.linalg.norm(evaluation.residuals[0], axis=1) > tuning.LINEAR_ON_THE_SKY
    if block.kind != "astrometry" or np.isin(block.passes[far], block.passes[~far]).all():
        return evaluation
    lenient = replace(plan, editor=Editor(0.0, "huber"))
    return _roughly(part, evaluation, lenient, on_step, whole, tuning.MOST_WINDOW_STEPS)


def _roughly(
    part: Problem, evaluation: Evaluation, plan: Plan, on_step: OnStep, whole: Problem, steps: int
) -> Evaluation:
    robust, noise = plan.weigh(part, evaluation)
    goal = Goal(None, tuning.ROUGHLY, steps)
    return minimise(noise.applied(part, robust), evaluation, plan.optimizer, goal, on_step, whole).point.at


def grow_arc(
    problem: Problem, x: np.ndarray, window: Window, plan: Plan, on_step: OnStep, wary: bool = False
) -> tuple[np.ndarray, Window | None]:
    """The vector, and the last window that was fitted. If `wary`, it may raise `LostOrbitError`."""
    fitted = None
    for part in growing_parts(problem, x, window):
        evaluation = part.evaluate(x)
        if wary and fitted and kept_track(part, evaluation, fitted) != data_span(part.blocks):
            raise LostOrbitError(x, fitted)
        x, fitted = fit_roughly(part, evaluation, plan, on_step, problem), data_span(part.blocks)
    return x, fitted


def kept_track(part: Problem, evaluation: Evaluation, fitted: Window) -> Window:
    """The times, out from those `fitted`, up to a few epochs after the orbit has left the positions."""
    first, last = data_span(part.blocks)
    if [block.kind for block in part.blocks] != ["position"]:
        return first, last
    times, misses = part.blocks[0].times, np.linalg.norm(evaluation.residuals[0], axis=1)
    inside, count = (times >= fitted[0]) & (times <= fitted[1]), 2 * tuning.FEWEST_BURN_EPOCHS
    share = tuning.COARSE_LOST_ORBIT if are_coarse(part.blocks) else tuning.LOST_ORBIT
    far = misses > max(share * np.linalg.norm(evaluation.x[:3]), 10 * np.median(misses[inside]))
    runs = (
        np.flatnonzero(np.convolve(far & ~inside, np.ones(count), "valid") == count)
        if len(far) > count
        else np.zeros(0, int)
    )
    before = [times[k] for k in runs if times[k] < fitted[0]]
    after = [times[k + count - 1] for k in runs if times[k] > fitted[1]]
    return float(max(before, default=first)), float(min(after, default=last))
