"""A fit that revises its own model: it adds the burns and the thrust that its data show."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.growth import ROUGHLY, Window, fit_roughly, kept_track, loosened, widened
from fitting.estimators.minimise import Minimiser
from fitting.estimators.rounds import FitState, dynamic_fit, estimate_from, fit_on_host
from fitting.estimators.steps import Stepper
from fitting.formats.result_json import FitStatus
from fitting.initial.two_body import period
from fitting.manoeuvres.burn_search import MOST_PASSES
from fitting.manoeuvres.detection import detect_events
from fitting.manoeuvres.dynamic_search import gross_burns
from fitting.manoeuvres.event_model import Findings
from fitting.pipeline.plausibility import made_plausible
from fitting.pipeline.revisions import Revisions
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.starts import Dataset, Start, at_epoch
from fitting.problem.observations import data_span
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE
from fitting.results.causes import Cause, likeliest_cause
from fitting.results.verdict import verdict
from jaxorb._tools.tracing import with_entries
from jaxorb.errors import PropagationError

#: Steps in a window with a burn that is only roughly an impulse, where further steps creep.
STEPS_AFTER_BURN = 3
#: How many windows an arc gets that grows through burns.
MOST_WINDOWS = 100
#: The scatter, in nominal sigmas, from which an orbit may seem unobservable only because a burn is missing.
POOR_FIT = 10.0
#: How often a fit may revise its burns, and then its priors.
BURN_ROUNDS, PLAUSIBILITY_ROUNDS = 4, 3
#: The steps that all the fits with new burns may take together. Each of docs/validation.md takes under ten.
STEPS_WITH_BURNS = 40
#: How many times its misfit may be that without them. The process noise that they replace fitted some noise.
WORSE = 1.5
_SAME_TIME = 1e-3  # s


class _UnsettledError(Exception):
    pass


def _misfit(estimate: Estimate) -> float:
    """The median residual, in the sigmas of the data, or what no fit need improve on."""
    pairs = zip(estimate.problem.blocks, estimate.evaluation.residuals, strict=True)
    sizes = [np.abs(block.in_sigmas(own)).clip(block.least_scale or 1.0).ravel() for block, own in pairs]
    return float(np.median(np.concatenate(sizes)))


@dataclass
class RevisingFit:
    """Its `setup` and `revisions` change together as it goes."""

    dataset: Dataset
    start: Start
    setup: ProblemSetup
    revisions: Revisions
    minimiser: Minimiser
    progress: Callable[[str], None]

    def __post_init__(self) -> None:
        self._unrevised, self._steps = self.setup.problem.model, 0.0

    def fitted(self, evaluation: HostLinearisation) -> Estimate:
        """The whole arc, with the model as it is."""
        return fit_on_host(self.setup.problem, evaluation, self.minimiser)

    def settle(self, first: Estimate) -> tuple[Estimate, Findings | None, Cause | None]:
        """Revise the `first` fit until the data ask for no more. The findings are the last search's."""
        cause, findings = likeliest_cause(first, self.setup.reference), self._search(first)
        if cause and findings and findings.gain() < cause.gain:
            findings = None
        estimate, findings = self._with_burns(first, findings)
        if estimate is not first:
            cause = likeliest_cause(estimate, self.setup.reference)
        faulty = cause or (findings and (findings.changed or findings.steps))
        for _ in range(0 if faulty else PLAUSIBILITY_ROUNDS):
            if (plausible := made_plausible(self.revisions, estimate)) is None:
                break
            if plausible.thrust == self.revisions.thrust:
                tighter = self.setup.data.choosing({"prior": plausible.tightened})
                self.revisions, self.setup = plausible, replace(self.setup, data=tighter)
                estimate = self._with_new_priors(estimate)
            else:
                estimate = self._solve(self._revise(plausible, estimate.x))
        if self.setup.unsized:
            self.setup = self.setup.with_biases_sized(estimate)
            estimate = self._with_new_priors(estimate)
        return estimate, findings, cause

    def _with_burns(self, estimate: Estimate, findings: Findings | None) -> tuple[Estimate, Findings | None]:
        """Add the burns that are found and search again, for as long as that helps."""
        passes = 0
        for _ in range(BURN_ROUNDS if self.setup.data.settings.find_burns else 0):
            if findings is None or not findings.changed:
                break
            # Other shapes for the same burns are not worth a second fit if the first was slow to come.
            same, passes = len(findings.burns) == len(self.revisions.burns), passes + findings.passes
            slow = self._steps > STEPS_WITH_BURNS / 3 or passes > MOST_PASSES
            better = None if same and slow else self._tried(findings, estimate)
            if better is None:
                return estimate, findings._replace(changed=not same)
            findings = self._search(estimate := better)
        return estimate, findings

    def _with_new_priors(self, estimate: Estimate) -> Estimate:
        if estimate.smoother is None:
            scalars = slice(estimate.problem.unknowns.scalars)
            return self._solve(with_entries(self.setup.problem.x0, scalars, estimate.x[scalars]))
        noise, chain = estimate.noise, estimate.smoother.chain
        state = FitState.of(chain, estimate.robust, noise, noise)._replace(rounds=np.int64(1))
        return estimate_from(self.setup.problem, state, self.minimiser)

    def _tried(self, findings: Findings, estimate: Estimate) -> Estimate | None:
        """The fit with these burns. None, with all as it was, if it fails or is worse than the `estimate`."""
        before, allowance = (self.setup, self.revisions), Stepper.of(self.minimiser.optimizer).allowance

        def counted(problem: Problem, residuals: list[np.ndarray]) -> None:
            self.minimiser.on_step(problem, residuals)
            self._steps += 1 / allowance
            if self._steps > STEPS_WITH_BURNS:
                raise _UnsettledError

        with suppress(PropagationError, _UnsettledError):
            at = self._evaluate(self._adopt(findings, estimate))
            minimiser = self.minimiser._replace(on_step=counted)
            # Biases that are still to be sized bring one more fit, which will finish this one.
            minimiser = minimiser._replace(close_enough=ROUGHLY) if self.setup.unsized else minimiser
            found = fit_on_host(self.setup.problem, at, minimiser)
            if not estimate.converged or (found.converged and _misfit(found) < WORSE * _misfit(estimate)):
                return found
        self.progress("Leaving those burns out, since the fit is no better with them")
        self.setup, self.revisions = before
        return None

    def through_burns(self, x: np.ndarray, window: Window) -> HostLinearisation:
        """Grow the arc only as far as the orbit keeps track, and add each large burn that loses it.

        `x` fits the `window`, and its state is that at the start's time. The result is of the whole arc.
        """
        time, motion = self.start.candidate.time, None
        if window[0] - _SAME_TIME < 0 < window[1] + _SAME_TIME:
            time, x = 0.0, at_epoch(self.setup.problem, time, x)
        for _ in range(MOST_WINDOWS):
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
            x = fit_roughly(part, evaluation, self.minimiser, STEPS_AFTER_BURN)
            window = wanted
        evaluation = self.setup.problem.evaluate(at_epoch(self.setup.problem, time, x), motion=motion)
        return self._with_burns_shaped(evaluation) if self.revisions.burns else evaluation

    def _with_burns_shaped(self, evaluation: HostLinearisation) -> HostLinearisation:
        """They are only impulses so far, and process noise would be slow to fit around a wrong shape."""
        problem, minimiser = self.setup.problem, self.minimiser._replace(close_enough=ROUGHLY)
        late = problem.strategy.late
        rough = estimate_from(problem, dynamic_fit(problem, evaluation, minimiser, late), minimiser, late)
        findings = self._search(rough)
        return (
            self._evaluate(self._adopt(findings, rough))
            if findings and findings.changed
            else rough.evaluation
        )

    def _evaluate(self, x: np.ndarray) -> HostLinearisation:
        return self.setup.problem.evaluate(x)

    def _solve(self, x: np.ndarray) -> Estimate:
        return self.fitted(self._evaluate(x))

    def _search(self, estimate: Estimate) -> Findings | None:
        """An orbit that fits its data and is not observable shows none."""
        problem, revisions = estimate.problem, self.revisions
        if (search := self.setup.scenario.search) is None:
            return None
        if verdict(estimate)[0] == FitStatus.UNDER_DETERMINED and estimate.noise.scatter.max() < POOR_FIT:
            return None
        planned = partial(
            self.setup.scenario.processes, problem.model, estimate.x[STATE], data_span(problem.blocks)
        )
        known = revisions.fitted(problem.arc, estimate.x)
        return detect_events(
            search,
            estimate,
            planned,
            known,
            revisions.columns(estimate),
            self.minimiser.on_step,
            self.progress,
        )

    def _adopt(self, findings: Findings, estimate: Estimate) -> np.ndarray:
        self.progress("Adding the burns that the data show")
        moved = self.revisions.columns(estimate)
        return self._revise(replace(self.revisions, burns=tuple(findings.burns)), findings.scalars, moved)

    def _revise(self, revisions: Revisions, x: np.ndarray, moved: Sequence[int] = ()) -> np.ndarray:
        """Set up again with these `revisions`. Gives `x` in that setup, less the columns `moved`."""
        old, unsized = self.setup.problem.unknowns.columns, self.setup.unsized
        revised = self.dataset.set_up(
            self.start, x[STATE], revisions.applied(self.setup.reference), self._unrevised
        )
        self.setup = replace(self.dataset.with_priors(revised, self.start), unsized=unsized)
        self.revisions, new = revisions, self.setup.problem.unknowns.columns
        kept = [
            own for own in old if own in new and old[own] not in moved and own.name not in revisions.tightened
        ]
        start = self.setup.problem.start_from(x[STATE])
        return with_entries(start, [new[own] for own in kept], x[[old[own] for own in kept]])
