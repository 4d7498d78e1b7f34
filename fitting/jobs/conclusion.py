"""From an estimate to a result: the verdict, and the comparison with data that were not fitted."""

import functools
from dataclasses import replace
from typing import NamedTuple

from fitting.estimators.estimate import Estimate
from fitting.formats.result_json import FitStatus
from fitting.jobs.result import Result
from fitting.manoeuvres.event_model import Findings
from fitting.pipeline.modelling import build_model
from fitting.pipeline.revisions import Revisions
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.starts import Dataset
from fitting.problem.observations import data_span, reached_span
from fitting.problem.unknowns import STATE
from fitting.results import doubts, verdict
from fitting.results.burns import burns_of
from fitting.results.causes import Cause
from fitting.results.comparison import compare
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.outcome import Iteration
from fitting.results.patterns import pattern_doubts
from fitting.results.residuals import residuals_of
from fitting.results.withheld import withheld_residuals
from jaxorb.errors import Note
from jaxorb.propagation import failure


class FinalModel(NamedTuple):
    """What a fit has settled on, besides its estimate."""

    setup: ProblemSetup
    source: str  #: of its a priori orbit
    revisions: Revisions
    findings: Findings | None
    cause: Cause | None = None


def conclude(settled: FinalModel, estimate: Estimate, history: list[Iteration]) -> Result:
    setup, source, revisions, findings, cause = settled
    (status, message), data, reference = verdict.verdict(estimate), setup.data, setup.reference
    residuals = residuals_of(estimate, reference)
    notes = [*verdict.remarks(estimate, residuals), *setup.scenario.remarks(estimate)]
    found = doubts.event_doubts(estimate, reference, findings) or ([cause.doubt] if cause else [])
    result = Result(status, message, source, data, reference, history, notes, residuals, estimate=estimate)
    if status == FitStatus.UNDER_DETERMINED:
        message = setup.scenario.why_unobservable(estimate) or message
    if status != FitStatus.CONVERGED:
        return replace(result, message=" ".join(own.advice for own in found) or message)
    # An event or a cause explains any other symptom, and clears the stations that it makes look wrong.
    if found := found or [*pattern_doubts(estimate), *setup.scenario.doubts(estimate)]:
        notes = [note for note in notes if getattr(note, "code", "") != "wrong-station"]
    found = found or [
        *doubts.scatter_doubts(estimate),
        *doubts.physical_doubts(estimate, data, revisions),
        *doubts.rejection_doubts(estimate, reference),
    ]
    if doubt := ", and ".join(own.finding for own in found):
        message = f"the fit converged, but the model does not describe the data: {doubt}."
    burns, motion = burns_of(estimate, reference, revisions.numbers), estimate.evaluation.motion
    notes = [
        *(Note(own.advice, "doubt") for own in found if own.advice),
        *doubts.revision_notes(estimate, burns, revisions),
        *notes,
    ]
    build = functools.partial(build_model, data, reference, estimate.x[STATE])
    orbit = FittedOrbit(
        estimate.problem.arc, estimate.x, estimate.root, estimate.stages, build, motion.span, motion
    )
    return replace(result, message=message, doubt=doubt, warnings=notes, fitted=orbit, burns=burns)


def with_comparisons(result: Result, setup: ProblemSetup, dataset: Dataset) -> Result:
    """With the orbit carried over the compared ephemeris and the withheld tracking."""
    if not dataset.not_fitted:
        return result
    estimate, orbit = result.answer()
    ends = [*orbit.span, *map(float, reached_span(dataset.not_fitted))]
    orbit, notes = replace(orbit, wanted=(min(ends), max(ends))), result.warnings
    if not orbit.motion.run.complete:
        notes = [
            *notes,
            Note(f"the comparison is cut short: {failure(orbit.trajectory, orbit.model)}", "comparison"),
        ]
    fitted = data_span(estimate.problem.blocks)
    withheld = withheld_residuals(estimate, orbit, dataset.withheld, setup)
    comparison = compare(orbit, dataset.compared, fitted) if dataset.compared else None
    return replace(result, warnings=notes, fitted=orbit, comparison=comparison, withheld=withheld)
