"""A fit that revises its own model: it adds the burns and the thrust that its data show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fitting import tuning
from fitting.estimators.minimise import OnStep
from fitting.estimators.steps import Optimizer
from fitting.formats.result_json import FitStatus
from fitting.initial.two_body import period
from fitting.inputs.center import natural_mass_of
from fitting.preparation.plausibility import made_plausible
from fitting.preparation.revisions import Revisions
from fitting.preparation.setup import Setup, processes_for
from fitting.preparation.starts import Start, Tracking, at_epoch
from fitting.problem.observations import data_span
from fitting.problem.partials import Evaluation
from fitting.problem.unknowns import STATE
from fitting.results.verdict import verdict
from fitting.stages.dynamic_search import gross_burns
from fitting.stages.event_model import Findings
from fitting.stages.growth import Window, fit_roughly, kept_track, loosened, widened
from fitting.stages.plan import Estimate, Plan
from fitting.stages.scouting import scout
from fitting.stages.solve import dynamic_fit_holding, solve
from jaxorb._tools.tracing import with_entries

_SAME_TIME = 1e-3  # s


@dataclass
class Reviser:
    """Its `setup` and `revisions` change together as it goes."""

    tracking: Tracking
    start: Start
    setup: Setup
    revisions: Revisions
    optimizer: Optimizer | None
    on_step: OnStep
    progress: Callable[[str], None]

    def __post_init__(self) -> None:
        self._unrevised = self.setup.problem.model

    def settle(self, evaluation: Evaluation) -> tuple[Estimate, Findings | None]:
        """Fit the whole arc until the data ask for no more. The findings are those of the last search."""
        estimate = solve(self.setup.problem, evaluation, self._plan, self.on_step)
        findings = self._search(estimate)
        for _ in range(tuning.BURN_ROUNDS if self.setup.data.settings.find_burns else 0):
            if findings is None or not findings.changed:
                break
            findings = self._search(estimate := self._solve(self._adopt(findings, estimate)))
        for _ in range(
            0 if findings and (findings.changed or findings.steps) else tuning.PLAUSIBILITY_ROUNDS
        ):
            if (plausible := made_plausible(self.revisions, estimate)) is None:
                break
            estimate = self._solve(self._revise(plausible, estimate.x))
        if self.setup.unsized:
            self.setup, scalars = (
                self.setup.with_biases_sized(estimate),
                slice(estimate.problem.unknowns.scalars),
            )
            estimate = self._solve(with_entries(self.setup.problem.x0, scalars, estimate.x[scalars]))
        return estimate, findings

    def through_burns(self, x: np.ndarray, window: Window) -> Evaluation:
        """Grow the arc only as far as the orbit keeps track, and add each large burn that loses it.

        `x` fits the `window`, and its state is that at the start's time. The result is of the whole arc.
        """
        time, motion = self.start.candidate.time, None
        if window[0] - _SAME_TIME < 0 < window[1] + _SAME_TIME:
            time, x = 0.0, at_epoch(self.setup.problem, time, x)
        for _ in range(tuning.MOST_WINDOWS):
            whole = loosened(self.setup.problem.from_origin(time), x)
            if window == data_span(whole.blocks):
                break
            part = whole.within(*(wanted := widened(whole, window)))
            evaluation = part.evaluate(x)
            if (kept := kept_track(part, evaluation, window)) != data_span(part.blocks):
                part = whole.within(*(wanted := kept))
                evaluation = part.evaluate(x, motion=evaluation.motion)
                if burns := gross_burns(part, evaluation, period(float(part.model.body.gm), x[STATE])):
                    self.progress("Adding a burn that the data show")
                    burns = (*self.revisions.fitted(part.arc, x), *burns)
                    x = self._revise(replace(self.revisions, burns=burns), x)
                    whole = loosened(self.setup.problem.from_origin(time), x)
                    evaluation = (part := whole.within(*wanted)).evaluate(x)
            elif wanted == data_span(whole.blocks) and time == 0:
                motion = evaluation.motion  # from which the fit of the whole arc can start
                break
            x = fit_roughly(part, evaluation, self._plan, self.on_step, whole, tuning.STEPS_AFTER_BURN)
            window = wanted
        evaluation = self.setup.problem.evaluate(at_epoch(self.setup.problem, time, x), motion=motion)
        return self._with_burns_shaped(evaluation) if self.revisions.burns else evaluation

    def _with_burns_shaped(self, evaluation: Evaluation) -> Evaluation:
        """They are only impulses so far, and process noise would be slow to fit around a wrong shape."""
        problem, plan = self.setup.problem, replace(self._plan, close_enough=tuning.ROUGHLY)
        rough = dynamic_fit_holding(plan.late, problem, evaluation, plan, self.on_step)
        findings = self._search(rough)
        return (
            self._evaluate(self._adopt(findings, rough))
            if findings and findings.changed
            else rough.evaluation
        )

    @property
    def _plan(self) -> Plan:
        return self.setup.plan(self.optimizer)

    def _evaluate(self, x: np.ndarray) -> Evaluation:
        return self.setup.problem.evaluate(x)

    def _solve(self, x: np.ndarray) -> Estimate:
        return solve(self.setup.problem, self._evaluate(x), self._plan, self.on_step)

    def _search(self, estimate: Estimate) -> Findings | None:
        """A moon or a planet makes no burns. An orbit that fits its data and is not observable shows none."""
        problem, revisions = estimate.problem, self.revisions
        settings = self.setup.data.settings
        if settings.minor_planet or natural_mass_of(settings, self.setup.scene.center) is not None:
            return None
        if (
            verdict(estimate)[0] == FitStatus.UNDER_DETERMINED
            and estimate.noise.scales.max() < tuning.POOR_FIT
        ):
            return None
        planned = partial(
            processes_for, problem.model, estimate.x[STATE], data_span(problem.blocks), problem.blocks
        )
        known = revisions.fitted(problem.arc, estimate.x)
        return scout(estimate, planned, known, revisions.columns(estimate), self.on_step)

    def _adopt(self, findings: Findings, estimate: Estimate) -> np.ndarray:
        self.progress("Adding the burns that the data show")
        moved = self.revisions.columns(estimate)
        return self._revise(replace(self.revisions, burns=tuple(findings.burns)), findings.scalars, moved)

    def _revise(self, revisions: Revisions, x: np.ndarray, moved: Sequence[int] = ()) -> np.ndarray:
        """Set up again with these `revisions`. Gives `x` in that setup, less the columns `moved`."""
        old, unsized = self.setup.problem.unknowns.columns, self.setup.unsized
        revised = self.tracking.set_up(
            self.start, x[STATE], revisions.applied(self.setup.scene), self._unrevised
        )
        self.setup = replace(self.tracking.with_priors(revised, self.start), unsized=unsized)
        self.revisions, new = revisions, self.setup.problem.unknowns.columns
        kept = [
            own for own in old if own in new and old[own] not in moved and own.name not in revisions.tightened
        ]
        start = self.setup.problem.start_from(x[STATE])
        return with_entries(start, [new[own] for own in kept], x[[old[own] for own in kept]])
