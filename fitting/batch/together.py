"""Several fits at once. The traced solver takes all of them to their minima, and the host finishes each."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.estimators.growth import growing_parts
from fitting.estimators.many import solve_many
from fitting.inputs.data import Data
from fitting.jobs.fit import Fit
from fitting.jobs.result import Result
from fitting.pipeline.starts import Dataset
from fitting.problem.problem import Problem
from fitting.problem.stack import anonymous
from fitting.results.outcome import Iteration
from jaxorb._tools.tracing import with_entries
from jaxorb.errors import collected_warnings


class _GrowingFit:
    def __init__(self, data: Data):
        with collected_warnings() as self.notes:
            dataset = Dataset(data)
            self.fit, self.start = Fit(dataset), next(dataset.starts(lambda _: None))
            self.setup = dataset.with_priors(dataset.set_up(self.start), self.start)
        self.optimizer, candidate = self.fit.minimiser(self.setup).optimizer, self.start.candidate
        self.whole = (
            replace(self.setup.problem, considered=()).from_origin(candidate.time).without_processes()
        )
        self.x = self.whole.x0
        self.parts = [*growing_parts(self.whole, self.x, candidate.window), self.whole]

    def next_problem(self) -> Problem:
        return replace(anonymous(self.parts[0], self.whole), x0=self.x)

    def advance(self, values: Any, steps: int) -> None:
        self.x = np.asarray(self.whole.vector(values))
        self.fit.history += [Iteration(sum(map(len, self.parts.pop(0).blocks)), {}, {})] * steps

    def finish(self) -> Result:
        with collected_warnings() as notes:
            result = self.fit.finish(
                self.setup, self.start, with_entries(self.setup.problem.x0, slice(len(self.x)), self.x)
            )
        return replace(result, warnings=list(dict.fromkeys(self.notes + notes + result.warnings)))


def fit_together(fits: Sequence[Data], width: int, devices: Sequence[Any]) -> list[Result | None]:
    """None for a fit that fails or is in doubt. Alone, it edits as its arc grows and says what is wrong."""
    members: dict[int, _GrowingFit] = {}
    for number, data in enumerate(fits):
        with suppress(Exception):
            if data.settings.max_iterations is None:
                members[number] = _GrowingFit(data)
    while growing := [member for member in members.values() if member.parts]:
        problems = [(member.next_problem(), member.optimizer) for member in growing]
        for member, solution in zip(growing, solve_many(problems, width, devices), strict=True):
            member.advance(solution.values, int(solution.steps))
    results: list[Result | None] = [None] * len(fits)
    for number, member in members.items():
        with suppress(Exception):
            result = member.finish()
            results[number] = result if result.converged and not result.doubt else None
    return results
