"""Which observations to believe, and how far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fitting.estimation.noise import least_scale
from fitting.estimation.problem import Evaluation
from fitting.measurements.base import Block

#: Weights by the size of a residual in sigmas, with the constants of Holland and Welsch (1977).
LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "squares": np.ones_like,
    "huber": lambda size: 1.345 / np.maximum(size, 1.345),
    "cauchy": lambda size: 1 / (1 + (size / 2.385) ** 2),
}
# The median length of a vector of 1, 2 or 3 unit Gaussians.
_MEDIAN_LENGTH = {1: 0.6745, 2: 1.1774, 3: 1.5382}
# Position residuals are mostly the model's own error, whose tails are long and are no fault of the data.
_POSITION_LENIENCY = 4.0
_MOST_ROUNDS = 10
_FEWEST_TO_EDIT = 8


@dataclass(frozen=True)
class Editor:
    """Rejects residuals beyond `threshold` robust sigmas (none if it is 0), and weighs the rest by `loss`."""

    threshold: float = 5.0
    loss: str = "squares"

    def trust(
        self,
        blocks: Sequence[Block],
        evaluation: Evaluation,
        solve: Callable[[list[np.ndarray]], np.ndarray],
        last: list[np.ndarray] | None,
        tolerance: float,
    ) -> list[np.ndarray]:
        """For each observation, a weight from 0 (rejected) to 1. `solve` gives the step for such weights."""

        def sizes(trust: list[np.ndarray]) -> list[np.ndarray]:
            parts = zip(blocks, evaluation.after(solve(trust)), evaluation.per_metre, strict=True)
            return [_sizes(block, residuals, tolerance * reach) for block, residuals, reach in parts]

        trust = last or [np.ones(len(block)) for block in blocks]
        if not self.threshold and self.loss == "squares":
            return trust
        if last is None and any(block.kind != "position" for block in blocks):
            # A gross error drags a plain fit so far that it no longer stands out.
            for _ in range(_MOST_ROUNDS):
                trust = [LOSSES["cauchy"](size) for size in sizes(trust)]
        for _ in range(_MOST_ROUNDS):
            before, trust = (
                trust,
                [self._weights(b, size) for b, size in zip(blocks, sizes(trust), strict=True)],
            )
            if same_trust(before, trust):
                break
        return trust

    def _weights(self, block: Block, sizes: np.ndarray) -> np.ndarray:
        limit = (self.threshold or np.inf) * (_POSITION_LENIENCY if block.kind == "position" else 1)
        return LOSSES[self.loss](sizes) * ((sizes <= limit) | (len(block) < _FEWEST_TO_EDIT))


def same_trust(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    return all(np.allclose(a, b, atol=0.02) for a, b in zip(first, second, strict=True))


def _sizes(block: Block, residuals: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """The length of each residual, in sigmas found from their median."""
    lengths = np.linalg.norm(residuals / block.sigmas, axis=1)
    scatter = np.median(lengths) / _MEDIAN_LENGTH[residuals.shape[1]]
    return lengths / max(
        scatter, float(block.sigma_stated), least_scale(block), np.median(resolution / block.sigmas)
    )
