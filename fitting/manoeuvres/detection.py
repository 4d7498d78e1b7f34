"""The search for burns and steps after any fit, with or without process noise of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fitting.estimators.correlated_sizes import with_lasting_errors
from fitting.estimators.editing import readmitted, same_editing
from fitting.estimators.estimate import Estimate
from fitting.estimators.minimise import Minimiser, OnStep
from fitting.estimators.noise import Noise, white_noise
from fitting.estimators.process_noise import Evidence
from fitting.estimators.rounds import FitState, chain_at, estimate_from
from fitting.manoeuvres.burn_search import Search, find_events
from fitting.manoeuvres.dynamic_search import is_suspect
from fitting.manoeuvres.event_model import EventModel, Findings, without_burns
from fitting.manoeuvres.events import TrialBurn
from fitting.problem.chain import Chain
from fitting.problem.processes import Processes
from fitting.problem.strategy import Strategy

#: The misfit, as a share of the radius, within which the linear model serves for a search.
LINEAR_WITHIN = 1e-4


def detect_events(
    search: Search,
    estimate: Estimate,
    planned: Callable[[], Processes],
    known: Sequence[TrialBurn],
    columns: Sequence[int],
    on_step: OnStep,
    progress: Callable[[str], None],
) -> Findings | None:
    """None if nothing is suspect. The `planned` processes serve where the estimate's problem has none.

    The `known` burns are in the model already, with these `columns` of the vector.
    """
    robust, smoother = readmitted(estimate.problem, estimate.robust), estimate.smoother
    if smoother is not None:
        chain = smoother.chain
    elif known or is_suspect(estimate, robust):
        problem, at = estimate.problem, estimate.evaluation
        if not problem.arc.processes:
            problem = problem.with_processes(planned())
            at = problem.evaluate(np.r_[at.x, problem.x0[len(at.x) :]])
        chain = chain_at(
            problem, FitState(at, estimate.robust, estimate.noise._replace(variances=None, correlated=None))
        )
    else:
        return None
    noise = estimate.noise
    if search.weighed:
        chain, noise, _ = _sized(search.weighed(chain), robust, noise)
    elif smoother is None or not same_editing(robust, estimate.robust):
        chain, noise = _near_the_data(chain, robust, noise, on_step)
    elif not known and smoother.rights == 1:
        return find_events(search, EventModel(chain, robust, noise, smoother), known, progress)
    return find_events(
        search, EventModel(without_burns(chain, known, columns), robust, noise), known, progress
    )


def _sized(chain: Chain, robust: list[np.ndarray], last: Noise) -> tuple[Chain, Noise, Noise]:
    """With any lasting errors; and the noise with process noise, and without."""
    white = white_noise(chain.problem, chain.evaluation, robust)
    chain, start = with_lasting_errors(chain.without_errors(), robust, white)
    return chain, Evidence(chain, robust).sized(start._replace(variances=last.variances))[0], white


def _near_the_data(
    chain: Chain, robust: list[np.ndarray], last: Noise, on_step: OnStep
) -> tuple[Chain, Noise]:
    """With its noise sized, and fitted if it is too far off for the linear model to serve."""
    chain, noise, white = _sized(chain, robust, last)
    pairs = zip(chain.residuals, chain.evaluation.per_metre, robust, strict=True)
    misfit = max(
        np.max(np.abs(own[used > 0]) / (reach[used > 0] + 1e-30), initial=0) for own, reach, used in pairs
    )
    if misfit < LINEAR_WITHIN * np.linalg.norm(chain.evaluation.x[:3]):
        return chain, noise
    unedited = replace(chain.problem, strategy=Strategy(reject=np.inf))
    closer = estimate_from(unedited, FitState.of(chain, robust, noise, white), Minimiser(on_step=on_step))
    assert closer.smoother is not None
    return closer.smoother.chain, closer.noise
