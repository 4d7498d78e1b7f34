"""Residuals that no error of a measurement would make: two groups of them, or time tags that jitter."""

from collections.abc import Iterator

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.noise import by_pass
from fitting.formats.conventions import rtn_axes
from fitting.problem.observations import Observations
from fitting.results.units import quantity
from fitting.scenarios.base import Doubt
from jaxorb.environment.atmosphere import EARTH_SPIN

#: The distance between two groups, in their own sigmas. Cutting one Gaussian in two gives 2.7, a uniform
#: spread 3.5, and a sine 4.1.
APART = 5.0
#: The least share and count of the smaller group.
SMALLEST_SHARE, SMALLEST_GROUP = 0.05, 10
#: How many times more positions scatter along the velocity than across it if their time tags jitter.
JITTERY = 10.0


def pattern_doubts(estimate: Estimate) -> Iterator[Doubt]:
    at, smoother = estimate.evaluation, estimate.smoother
    white = smoother.chain.white_residuals if smoother else at.residuals
    for block, residuals, states, robust in zip(
        estimate.problem.blocks, white, at.states, estimate.robust, strict=True
    ):
        if (used := robust > 0).sum() < 2 * SMALLEST_GROUP or block.kind == "astrometry":
            continue
        found = _two_groups(block, residuals, used)
        if block.kind == "position":
            local = (rtn_axes(states) @ residuals[..., None])[..., 0]
            found = found or _two_groups(block, local, used) or _jitter(block, residuals[used], states[used])
        yield from [found] if found else []


def _two_groups(block: Observations, residuals: np.ndarray, used: np.ndarray) -> Doubt | None:
    """By the split of least variance (Otsu 1979), if the rows of a pass change sides as if by chance."""
    values, into_pass = (own[: used.sum()] for own in by_pass(block, residuals, used)[:2])
    values = values - values.mean(axis=0)
    values = values @ np.linalg.eigh(values.T @ values)[1][:, -1]
    rising, count = np.sort(values), len(values)
    fewest = max(SMALLEST_GROUP, int(SMALLEST_SHARE * count))
    lower = np.arange(fewest, count - fewest + 1)
    shares = lower / count
    gaps = -np.cumsum(rising)[lower - 1] / lower / (1 - shares)
    best = int(np.argmax(between := shares * (1 - shares) * gaps**2))
    within = max(values.var() - between[best], block.least_scale**2)
    changes = np.diff(values < rising[lower[best]])[into_pass[1:] > 0]
    share = min(shares[best], 1 - shares[best])
    if gaps[best] <= APART * np.sqrt(within) or changes.sum() < max(
        share * (1 - share) * len(changes), fewest / 2
    ):
        return None
    size = quantity(gaps[best] * np.median(block.sigmas), block.measurement.unit)
    return Doubt(
        f"the {block.kind.replace('_', ' ')} residuals fall into two groups, {size} apart, with "
        f"{share:.0%} in the smaller, as if two objects were mixed or some measurements were biased"
    )


def _jitter(block: Observations, residuals: np.ndarray, states: np.ndarray) -> Doubt | None:
    """The positions may have been given on inertial or on Earth-fixed axes."""
    for velocities in (states[:, 3:], states[:, 3:] - np.cross([0.0, 0.0, EARTH_SPIN], states[:, :3])):
        speeds = np.linalg.norm(velocities, axis=1)
        seconds = np.sum(residuals * velocities, axis=1) / speeds**2
        # From one row to the next, so that no smooth error of the orbit counts.
        along, across = (
            np.diff(own, axis=0).std()
            for own in (seconds * speeds, residuals - seconds[:, None] * velocities)
        )
        least = np.median(block.sigmas) if block.sigma_stated else block.errors.least
        if along > max(JITTERY * across, APART * least, np.std(seconds * speeds)):
            whole = ", as if they were cut to the second" * bool(abs(seconds.std() * 12**0.5 - 1) < 0.2)
            return Doubt(
                f"the time tags jitter by {quantity(float(seconds.std()), 's')}{whole}",
                "the positions scatter only along the track. Give their times with more digits.",
            )
    return None
