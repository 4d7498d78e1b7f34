"""`fit`: from tracking data to an orbit with its covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.growth import LostOrbitError, Window, grow_arc, kept_track, nearly_linear, shortened
from fitting.estimators.minimise import Minimiser
from fitting.estimators.steps import Optimizer, as_optimizer
from fitting.formats.result_json import FitStatus
from fitting.initial.base import UnderDeterminedError
from fitting.inputs.data import Data
from fitting.jobs.conclusion import FinalModel, conclude, with_comparisons
from fitting.jobs.result import Result
from fitting.jobs.revising import RevisingFit
from fitting.measurements.position import STATE_PARTS
from fitting.pipeline.revisions import Revisions
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.starts import Dataset, Start
from fitting.problem.observations import data_span
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from fitting.results.comparison import rms
from fitting.results.outcome import Iteration
from fitting.results.units import quantity
from jaxorb.errors import NoAnswerError, PropagationError, collected_warnings
from jaxorb.solvers.segments import Status

Progress = Callable[[str], None]


def fit(data: Data, optimizer: Optimizer | None = None, progress: Progress | None = None) -> Result:
    """Of one arc, with its warnings."""
    with collected_warnings() as notes:
        result = Fit(Dataset(data), optimizer, progress).run()
    return replace(result, warnings=list(dict.fromkeys(notes + result.warnings)))


def _silently(text: str) -> None:
    pass


class Fit:
    """The stages of one fit, in order."""

    def __init__(
        self,
        dataset: Dataset,
        optimizer: Optimizer | None = None,
        progress: Progress | None = None,
        compare: bool = True,
    ):
        self.dataset, self.optimizer, self.progress = dataset, optimizer, progress or _silently
        self.compare = compare
        self.history: list[Iteration] = []
        self.settled: FinalModel | None = None

    def run(self) -> Result:
        """The first converged result of several starts, or else the first failure."""
        failures, dataset = [], self.dataset
        try:
            for start in dataset.starts(self.progress):
                result = self._from(start)
                if result.status in (FitStatus.CONVERGED, FitStatus.UNDER_DETERMINED):
                    return result
                failures.append(result)
        except NoAnswerError as error:
            status = (
                FitStatus.UNDER_DETERMINED if isinstance(error, UnderDeterminedError) else FitStatus.DIVERGED
            )
            failures.append(Result(status, str(error), "none", dataset.data, dataset.reference, self.history))
        return failures[0]

    def _from(self, start: Start) -> Result:
        self.progress("Building the model's tables")
        setup = self.dataset.set_up(start)
        try:
            self.progress("Compiling, which the next run skips")
            setup = self.dataset.with_priors(setup, start)
            try:
                x, window = self.grow(setup, start, setup.data.settings.find_burns)
                return self.finish(setup, start, x, window if setup.data.settings.find_burns else None)
            except LostOrbitError as lost:
                reviser = self._reviser(setup, start)
                return self._concluded(reviser, reviser.fitted(reviser.through_burns(lost.x, lost.window)))
        except PropagationError as error:
            status = FitStatus.IMPACT if error.status == Status.IMPACT else FitStatus.DIVERGED
            return Result(
                status,
                str(error).removeprefix("impact: "),
                start.source,
                setup.data,
                setup.reference,
                self.history,
            )

    def grow(
        self, setup: ProblemSetup, start: Start, detect_burns: bool = False
    ) -> tuple[np.ndarray, Window | None]:
        """A vector near the answer, whose state is that at the start's time, and the last window fitted."""
        early, window = setup.problem.from_origin(start.candidate.time), start.candidate.window
        return grow_arc(early, early.x0, window, self.minimiser(setup), detect_burns)

    def finish(
        self, setup: ProblemSetup, start: Start, x: np.ndarray, fitted: Window | None = None
    ) -> Result:
        """From a vector such as `grow` gives. With the window that it `fitted`, it looks for large burns."""

        def evaluated(x: np.ndarray) -> tuple[ProblemSetup, HostLinearisation]:
            suited, moved = self.dataset.suited(setup, start, x)
            return suited, suited.problem.evaluate(moved)

        suited, evaluation = shortened(evaluated, x, setup.problem.x0)
        problem = suited.problem
        if fitted and kept_track(problem, evaluation, fitted) != data_span(problem.blocks):
            raise LostOrbitError(x, fitted)
        evaluation = nearly_linear(problem, evaluation, self.minimiser(suited))
        reviser = self._reviser(suited, start)
        return self._concluded(reviser, reviser.fitted(evaluation))

    def finish_from(self, setup: ProblemSetup, start: Start, first: Estimate) -> Result:
        """From a `first` fit of the whole arc that was made elsewhere."""
        return self._concluded(self._reviser(setup, start), first)

    def _reviser(self, setup: ProblemSetup, start: Start) -> RevisingFit:
        return RevisingFit(
            self.dataset, start, setup, Revisions(setup.data), self.minimiser(setup), self.progress
        )

    def minimiser(self, setup: ProblemSetup) -> Minimiser:
        settings = setup.data.settings
        return Minimiser(
            as_optimizer(self.optimizer or settings.optimizer), settings.max_iterations, self.on_step
        )

    def _concluded(self, reviser: RevisingFit, first: Estimate) -> Result:
        estimate, findings, cause = reviser.settle(first)
        self.settled = FinalModel(reviser.setup, reviser.start.source, reviser.revisions, findings, cause)
        result = conclude(self.settled, estimate, self.history)
        return (
            with_comparisons(result, reviser.setup, self.dataset)
            if result.converged and self.compare
            else result
        )

    def on_step(self, problem: Problem, residuals: list[np.ndarray]) -> None:
        by_kind = {block.kind: values for block, values in zip(problem.blocks, residuals, strict=True)}
        scatter = {
            kind: rms(values) * (np.sqrt(3) if kind in STATE_PARTS else 1) for kind, values in by_kind.items()
        }
        median = {kind: float(np.median(np.linalg.norm(values, axis=1))) for kind, values in by_kind.items()}
        self.history.append(Iteration(count := sum(map(len, problem.blocks)), scatter, median))
        figures = ", ".join(
            f"median {block.kind} residual {quantity(median[block.kind], block.measurement.unit)}"
            for block in problem.blocks
        )
        self.progress(f"Iteration {len(self.history) - 1}: {count} observations, {figures}")
