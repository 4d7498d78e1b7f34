"""Fitting ever more of the data, so that each fit starts near its answer."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fitting.estimators.editing import FEWEST_BURN_EPOCHS
from fitting.estimators.minimise import Minimiser, Objective, minimise
from fitting.estimators.noise import reweighed
from fitting.measurements.position import STATE_PARTS
from fitting.problem.observations import data_span
from fitting.problem.partials import HostLinearisation
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE
from jaxorb.errors import PropagationError

#: The distance to the minimum, in sigmas, for a window. It only has to hand on a start for the next.
ROUGHLY = 3.0
#: Steps of Levenberg-Marquardt in one window.
MOST_WINDOW_STEPS = 15
#: How many times longer each window is. Positions fix every element at once, and station passes do not.
GROWTH_WITH_POSITIONS, GROWTH_WITH_STATIONS = 8, 3
#: The a priori sigma of the state in a window, as a share of the radius and of the speed.
LOOSE_STATE = 0.03
#: The shares of a step that are tried in turn when its orbit comes down.
SHORTER_STEPS = 1 / 4, 0.0
Found = TypeVar("Found")
Window = tuple[float, float]


class LostOrbitError(Exception):
    """The orbit of the vector `x` fits the positions in `window`, and is far from later or earlier ones."""

    def __init__(self, x: np.ndarray, window: Window):
        self.x, self.window = x, window


def loosened(problem: Problem, x: np.ndarray) -> Problem:
    """Loose priors keep a short arc from spending parameters on its noise."""
    sizes = np.linalg.norm(x[STATE].reshape(2, 3), axis=1).repeat(3)
    free, sigmas = problem.unknowns.free, np.r_[LOOSE_STATE * sizes, problem.scales]
    return replace(problem, priors=(Prior.independent(free, x[free], sigmas[free]),), considered=())


def widened(problem: Problem, window: Window) -> Window:
    (first, last), positions = data_span(problem.blocks), all(b.kind in STATE_PARTS for b in problem.blocks)
    growth = GROWTH_WITH_POSITIONS if positions else GROWTH_WITH_STATIONS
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
    part: Problem, evaluation: HostLinearisation, minimiser: Minimiser, steps: int = MOST_WINDOW_STEPS
) -> np.ndarray:
    return _roughly(part, nearly_linear(part, evaluation, minimiser), minimiser, steps).x


def nearly_linear(part: Problem, evaluation: HostLinearisation, minimiser: Minimiser) -> HostLinearisation:
    """Nearer to any pass, such as a night of astrometry, so far off that the linear model would reject it."""
    block = part.blocks[0]
    far = np.linalg.norm(evaluation.residuals[0], axis=1) > block.errors.linear_within
    if np.isin(block.passes[far], block.passes[~far]).all():
        return evaluation
    lenient = replace(part, strategy=replace(part.strategy, reject=0.0, loss="huber"))
    return _roughly(lenient, evaluation, minimiser, MOST_WINDOW_STEPS)


def _roughly(part: Problem, at: HostLinearisation, minimiser: Minimiser, steps: int) -> HostLinearisation:
    robust, noise = reweighed(part, at)
    rough = minimiser._replace(most_steps=None, close_enough=ROUGHLY, usual_steps=steps)
    return minimise(
        Objective.of(noise.applied(part, robust), at, minimiser.on_step), at.x, at, rough
    ).point.at


def grow_arc(
    problem: Problem, x: np.ndarray, window: Window, minimiser: Minimiser, detect_burns: bool = False
) -> tuple[np.ndarray, Window | None]:
    """The vector, and the last window that was fitted. To `detect_burns`, it may raise `LostOrbitError`."""
    fitted, first = None, x
    for part in growing_parts(problem, x, window):
        evaluation = shortened(part.evaluate, x, first)
        if detect_burns and fitted and kept_track(part, evaluation, fitted) != data_span(part.blocks):
            raise LostOrbitError(x, fitted)
        x, fitted = fit_roughly(part, evaluation, minimiser), data_span(part.blocks)
    return x, fitted


def shortened(evaluate: Callable[[np.ndarray], Found], x: np.ndarray, first: np.ndarray) -> Found:
    """At `x` or, if that orbit comes down before the next data, at a shorter step from the `first` vector."""
    try:
        return evaluate(x)
    except PropagationError:
        for share in SHORTER_STEPS if np.any(x != first) else ():
            with suppress(PropagationError):
                return evaluate(first + share * (x - first))
        raise


def kept_track(part: Problem, evaluation: HostLinearisation, fitted: Window) -> Window:
    """The times, out from those `fitted`, up to a few epochs after the orbit has left the positions."""
    first, last = data_span(part.blocks)
    if part.blocks[0].kind != "position" or any(block.kind not in STATE_PARTS for block in part.blocks):
        return first, last
    times, misses = part.blocks[0].times, np.linalg.norm(evaluation.residuals[0], axis=1)
    inside, count = (times >= fitted[0]) & (times <= fitted[1]), 2 * FEWEST_BURN_EPOCHS
    far = misses > max(
        part.strategy.lost_orbit * np.linalg.norm(evaluation.x[:3]), 10 * np.median(misses[inside])
    )
    runs = (
        np.flatnonzero(np.convolve(far & ~inside, np.ones(count), "valid") == count)
        if len(far) > count
        else np.zeros(0, int)
    )
    before = [times[k] for k in runs if times[k] < fitted[0]]
    after = [times[k + count - 1] for k in runs if times[k] > fitted[1]]
    return float(max(before, default=first)), float(min(after, default=last))
