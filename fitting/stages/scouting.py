"""The search for burns and steps after any fit, with or without process noise of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fitting.estimators.minimise import OnStep
from fitting.problem.chain import Chain
from fitting.problem.observations import are_coarse
from fitting.problem.processes import Processes
from fitting.problem.unknowns import PROCESS_NOISE
from fitting.stages.burn_search import find_events
from fitting.stages.coarse_search import find_coarse_burns, weighed_by_axis
from fitting.stages.dynamic_search import is_suspect
from fitting.stages.editing import Editor, readmitted, same_editing
from fitting.stages.event_model import EventModel, Findings, without_burns
from fitting.stages.events import Burn
from fitting.stages.noise import Noise, white_noise
from fitting.stages.plan import Estimate, Plan
from fitting.stages.process_noise import Evidence
from fitting.stages.solve import chain_at, reduced_dynamic_fit
from fitting.tuning import LINEAR_WITHIN


def scout(
    estimate: Estimate,
    planned: Callable[[], Processes],
    known: Sequence[Burn],
    columns: Sequence[int],
    on_step: OnStep,
) -> Findings | None:
    """None if nothing is suspect. The `planned` processes serve where the estimate's problem has none.

    The `known` burns are in the model already, with these `columns` of the vector.
    """
    robust, smoother = readmitted(estimate.problem, estimate.robust), estimate.smoother
    if smoother is not None:
        chain = smoother.chain
    elif known or is_suspect(estimate, robust):
        chain = chain_at(estimate if estimate.problem.arc.processes else _with_processes(estimate, planned()))
    else:
        return None
    if are_coarse(chain.problem.blocks):
        chain = weighed_by_axis(chain)
        noise = _sized(chain, robust, estimate.noise)[0]
        return find_coarse_burns(EventModel(without_burns(chain, known, columns), robust, noise), known)
    noise = estimate.noise
    if smoother is None or not same_editing(robust, estimate.robust):
        chain, noise = _near_the_data(chain, robust, noise, on_step)
    elif not known and smoother.rights == 1:
        return find_events(EventModel(chain, robust, noise, smoother), known)
    return find_events(EventModel(without_burns(chain, known, columns), robust, noise), known)


def _sized(chain: Chain, robust: list[np.ndarray], last: Noise) -> tuple[Noise, Noise]:
    """The noise with process noise, and without."""
    white = white_noise(chain.problem, chain.evaluation, robust)[0]
    noise = Evidence(chain, robust).sized(replace(white, variances=last.variances))
    assert noise is not None
    return noise, white


def _near_the_data(
    chain: Chain, robust: list[np.ndarray], last: Noise, on_step: OnStep
) -> tuple[Chain, Noise]:
    """With its noise sized, and fitted if it is too far off for the linear model to serve."""
    noise, white = _sized(chain, robust, last)
    pairs = zip(chain.residuals, chain.evaluation.per_metre, robust, strict=True)
    misfit = max(
        np.max(np.abs(own[used > 0]) / (reach[used > 0] + 1e-30), initial=0) for own, reach, used in pairs
    )
    if misfit < LINEAR_WITHIN * np.linalg.norm(chain.evaluation.x[:3]):
        return chain, noise
    closer = reduced_dynamic_fit(chain, robust, noise, white, Plan(editor=Editor(np.inf)), on_step)
    assert closer.smoother is not None
    return closer.smoother.chain, closer.noise


def _with_processes(estimate: Estimate, processes: Processes) -> Estimate:
    problem = estimate.problem
    unknowns = replace(problem.unknowns, coefficients=processes.size).holding(PROCESS_NOISE)
    arc = replace(
        problem.arc, model=processes.added_to(problem.model), processes=processes, unknowns=unknowns
    )
    problem = replace(problem, arc=arc, x0=np.pad(problem.x0, (0, processes.size)))
    return replace(
        estimate, problem=problem, evaluation=problem.evaluate(np.pad(estimate.x, (0, processes.size)))
    )
