"""Which observations to believe, and how far."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fitting.estimators.significance import chi_squared
from fitting.problem.observations import Observations
from fitting.problem.problem import Problem
from jaxorb._tools.tracing import namespace, while_loop

#: Turns of editing on one linear model.
EDITING_ROUNDS = 10
#: Observations under which a median is too rough to reject any.
FEWEST_TO_EDIT = 8
#: Epochs on each side of an event, so that an outlier cannot pass for one.
FEWEST_BURN_EPOCHS = 5
#: Weights by the size of a residual in sigmas, with the constants of Holland and Welsch (1977).
LOSSES: dict[str, Callable[[Any], Any]] = {
    "squares": lambda size: 1.0,
    "huber": lambda size: 1.345 / size.clip(1.345),
    "cauchy": lambda size: 1 / (1 + (size / 2.385) ** 2),
}


def edited(
    problem: Problem, at: Any, solve: Callable[[list[Any]], list[Any]], robust: list[Any], fresh: Any = False
) -> list[Any]:
    """For each observation, a weight from 0 (rejected) to 1. `solve` gives the residuals for such weights.

    It starts from those in `robust`, which are `fresh` if they come from no earlier editing.
    """
    strategy, xp = problem.strategy, namespace(at.residuals)
    if not strategy.reject and strategy.loss == "squares":
        return robust
    blocks, pairs = problem.blocks, zip(problem.blocks, at.per_metre, strict=True)
    floors = [
        xp.maximum(block.least_scale, block.median(problem.arc.tolerance * reach / block.sigmas))
        for block, reach in pairs
    ]

    def weights(block: Observations, residuals: Any, floor: Any, softly: Any) -> Any:
        lengths = xp.linalg.norm(block.in_sigmas(residuals), axis=1)
        scatter = block.median(lengths) / median_length(residuals.shape[1])
        sizes = lengths / xp.maximum(scatter, xp.maximum(floor, float(block.sigma_stated)))
        limit = (strategy.reject or np.inf) * block.errors.leniency
        kept = LOSSES[strategy.loss](sizes) * ((sizes <= limit) | (block.present.sum() < FEWEST_TO_EDIT))
        return xp.where(softly, LOSSES["cauchy"](sizes), kept) * block.present

    def advance(carry: tuple) -> tuple:
        turn, last, _ = carry
        found = [weights(*own, turn < 0) for own in zip(blocks, solve(last), floors, strict=True)]
        return turn + 1, found, (turn >= 0) & same_editing(last, found)

    # A gross error drags a plain fit so far that it no longer stands out, so soft weights come first.
    first = -EDITING_ROUNDS * xp.asarray(fresh & any(block.errors.leniency == 1 for block in blocks), int)
    start = first, robust, np.False_
    return while_loop(xp, lambda carry: (carry[0] < EDITING_ROUNDS) & ~carry[2], advance, start)[1]


def same_editing(first: Sequence[Any], second: Sequence[Any]) -> Any:
    xp = namespace(first, second)
    return xp.all(xp.abs(xp.concatenate(first) - xp.concatenate(second)) <= 0.02)


def median_length(count: int) -> float:
    """Of a vector of so many unit Gaussians."""
    return {1: 0.6745, 2: 1.1774, 3: 1.5382}.get(count, chi_squared(0.5, count) ** 0.5)


def readmitted(problem: Problem, robust: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the runs of rejections let back in, since an event near an end gets all beyond it rejected."""
    found = []
    for block, own in zip(problem.blocks, robust, strict=True):
        kept = own.copy()
        for run in rejected_runs(block, own):
            kept[run] = 1.0
        found.append(kept)
    return found


def rejected_runs(block: Observations, robust: np.ndarray) -> list[np.ndarray]:
    """The rows of each stretch in which all is rejected, unless one pass or a wrong station can be blamed."""
    shares = np.bincount(block.sites, robust > 0) / np.maximum(np.bincount(block.sites), 1)
    rows = np.flatnonzero(shares[block.sites] >= min(0.5, shares.max()))
    runs = np.split(rows, np.flatnonzero(np.diff(robust[rows] > 0)) + 1)
    long = (run for run in runs if len(run) >= FEWEST_BURN_EPOCHS and not robust[run[0]])
    return [run for run in long if not block.site_names[0] or len(set(block.passes[run])) > 1]
