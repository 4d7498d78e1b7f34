"""Many arcs in one least-squares problem: each eliminates its own unknowns, and the rest are summed.

That is Helmert blocking in square-root form. Time and memory are linear in the number of arcs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fitting.problem.linear_system import RANK_LIMIT, LinearSystem, ReducedSystem, compress


class Reduced(NamedTuple):
    """What is known of the parameters `names`: the slopes by their change from `values`, then a residual."""

    names: tuple[str, ...]
    values: np.ndarray
    equations: np.ndarray


def eliminated(equations: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """A triangle on the columns `kept` and the residual, with every other column free to take any value."""
    others = np.delete(equations[:, :-1], list(kept), axis=1)
    axes, sizes, _ = np.linalg.svd(others / (np.linalg.norm(others, axis=0) + 1e-300), full_matrices=False)
    axes, rows = axes[:, sizes > RANK_LIMIT], equations[:, [*kept, -1]]
    return compress(rows - axes @ (axes.T @ rows))[:-1]


def on_columns(whole: ReducedSystem, kept: Sequence[int]) -> ReducedSystem:
    """With the other unknowns as local ones, which follow a step of those `kept`."""
    root, right = whole.system.root, whole.system.right
    others = np.setdiff1d(np.arange(len(right)), kept)
    system = LinearSystem.of(eliminated(np.c_[root, right], kept), whole.system.rows - len(others))
    lengths = np.linalg.norm(root[:, others], axis=0) + 1e-300
    follows = np.linalg.lstsq(root[:, others] / lengths, np.c_[right, -root[:, kept]], RANK_LIMIT)[0]
    steps = np.eye(1 + len(right))[:, np.r_[0, 1 + np.array(kept, int)]]
    steps[1 + others] = follows / lengths[:, None]
    local = whole.local + right @ right - system.right @ system.right
    system = system._replace(rest=whole.system.rest)
    return ReducedSystem(system, whole.changes @ steps, whole.resolution, local, np.True_)


@dataclass(frozen=True, eq=False)
class Combination:
    """The equations of some arcs, and any priors, on the union of their parameters."""

    parts: Sequence[Reduced]

    @cached_property
    def names(self) -> list[str]:
        return list(self._reference)

    @cached_property
    def system(self) -> LinearSystem:
        return LinearSystem.of(self._before[-1], 0)

    @cached_property
    def values(self) -> np.ndarray:
        """The solution."""
        return self._origin + self.system.inverse @ self.system.right

    def about(self, values: np.ndarray) -> LinearSystem:
        """For a step from these `values`."""
        return self.system._replace(right=self.system.right - self.system.root @ (values - self._origin))

    def rows_at_solution(self) -> list[np.ndarray]:
        """Of each part, on all the parameters, with the residuals that the solution leaves."""
        step = np.r_[self._origin - self.values, 1.0]
        return [np.c_[rows[:, :-1], rows @ step] for rows in self._rows]

    def others(self) -> Iterator[Reduced]:
        """For each part, what all the other parts say of its parameters, about the solution."""
        after = list(accumulate(reversed(self._rows), _joined, initial=self._before[0]))[-2::-1]
        for part, earlier, later in zip(self.parts, self._before, after, strict=False):
            rows, own = np.concatenate([earlier, later]), self._columns(part)
            rows[:, -1] -= rows[:, :-1] @ (self.values - self._origin)
            yield Reduced(part.names, self.values[own], eliminated(rows, own))

    @cached_property
    def _reference(self) -> dict[str, float]:
        reference: dict[str, float] = {}
        for part in self.parts:
            reference = dict(zip(part.names, part.values, strict=True)) | reference
        return {name: reference[name] for part in self.parts for name in part.names}

    @cached_property
    def _origin(self) -> np.ndarray:
        return np.array(list(self._reference.values()))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.names)}

    def _columns(self, part: Reduced) -> list[int]:
        return [self._places[name] for name in part.names]

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """Of each part, on the change of all the parameters from the origin."""
        found = []
        for part in self.parts:
            rows, own = np.zeros((len(part.equations), len(self.names) + 1)), self._columns(part)
            rows[:, [*own, -1]] = part.equations
            rows[:, -1] += rows[:, own] @ (part.values - self._origin[own])
            found.append(rows)
        return found

    @cached_property
    def _before(self) -> list[np.ndarray]:
        """The sum of the parts before each, and at last that of all."""
        return list(accumulate(self._rows, _joined, initial=np.zeros((len(self.names) + 1,) * 2)))


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return compress(np.concatenate([first, second]))
