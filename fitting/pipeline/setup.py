"""A problem and its strategy, from data and a rough orbit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fitting.estimators.biases import bias_sigma
from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import YEAR
from fitting.measurements.base import Block
from fitting.pipeline.earlier_fit import EarlierFit
from fitting.pipeline.modelling import build_model, with_forces_chosen
from fitting.pipeline.shared import loose_prior, shared_columns, with_shared_estimated, without_absent
from fitting.problem.arc import Arc
from fitting.problem.catalogue import choices_of
from fitting.problem.observations import ErrorModel, Observations, data_span, reached_span
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.processes import Carried, Processes
from fitting.problem.strategy import Strategy
from fitting.problem.unknowns import PROCESS_NOISE, Unknowns
from fitting.scenarios.base import KNOTS_PER_STAGE, AbstractScenario, Case, scenario_for
from jaxorb.errors import InputError, unknown_name, warn
from jaxorb.model import Model
from jaxorb.propagation import TABLE_MARGIN, coverage

MOST_OBSERVATIONS = 5_000_000
LONGEST_SPAN = 300 * YEAR
# Seconds by which the model's tables reach beyond the data, at least.
_MARGIN = 30.0


@dataclass(frozen=True)
class ProblemSetup:
    """`data` holds the settings with every choice spelled out."""

    data: Data
    reference: ReferenceSystem
    scenario: AbstractScenario
    without_priors: Problem
    #: The families of biases whose priors are still to be learned from a first fit.
    unsized: tuple[str, ...] = ()
    #: The user's a priori orbit at the epoch, on which any prior of the state is centred.
    centre: np.ndarray | None = None
    #: From an earlier fit. It replaces any other prior on the same unknowns, which it already holds.
    inherited: Prior | None = None
    carried: Carried | None = None

    @property
    def needs_centre(self) -> bool:
        return bool(self.data.settings.prior.keys() & {"position", "velocity"})

    @cached_property
    def stated_priors(self) -> tuple[Prior, ...]:
        """Those of the settings, whether the user or we chose them."""
        return priors_of(self.data.settings.prior, self.without_priors.unknowns, self._centred)

    @property
    def unshared_priors(self) -> tuple[Prior, ...]:
        """The stated priors without those of shared parameters, which a joint solution counts once."""
        shared = np.array(list(shared_columns(self.data, self.without_priors.unknowns).values()), int)
        priors = (prior.without(shared) for prior in self.stated_priors)
        return tuple(prior for prior in priors if len(prior.columns))

    @cached_property
    def problem(self) -> Problem:
        problem, priors = self.without_priors, self.stated_priors
        if self.inherited is not None:
            priors = (self.inherited, *(prior.without(self.inherited.columns) for prior in priors))
        if self.data.shared:
            priors = (*priors, loose_prior(problem, self.data, priors))
        priors = tuple(prior for prior in priors if len(prior.columns))
        considered = priors_of(self.data.settings.consider, problem.unknowns, self._centred)
        return replace(
            problem, priors=priors, considered=considered, carried=self.carried, strategy=self.strategy
        )

    @property
    def _centred(self) -> np.ndarray:
        if self.centre is None and self.needs_centre:
            raise InputError("a prior on the position or velocity needs an a priori orbit to centre it on.")
        problem = self.without_priors
        return problem.x0 if self.centre is None else problem.start_from(self.centre)

    @property
    def strategy(self) -> Strategy:
        settings, problem = self.data.settings, self.without_priors
        late = tuple(
            p.name for p in problem.unknowns.estimated if p.block in ("burn_times", "burn_durations")
        )
        strategy = Strategy(
            settings.reject, settings.loss, settings.process_noise != "consider", late, self.unsized
        )
        return self.scenario.strategy(strategy, problem)

    def with_biases_sized(self, estimate: Estimate) -> "ProblemSetup":
        found = estimate.x, estimate.root, estimate.noise.scatter
        return self.with_bias_sigmas(
            {name: bias_sigma(estimate.problem, name, *found) for name in self.unsized}
        )

    def with_bias_sigmas(self, sigmas: Mapping[str, Any]) -> "ProblemSetup":
        priors = {name: float(f"{sigmas[name]:.2g}") for name in self.unsized}
        return replace(self, data=self.data.choosing({"prior": priors}), unsized=())


def set_up(
    data: Data,
    reference: ReferenceSystem,
    blocks: Sequence[Block],
    state: np.ndarray,
    also: Sequence[float] = (),
    earlier: EarlierFit | None = None,
    built: Model | None = None,
) -> ProblemSetup:
    """`state` is any state of roughly the right orbit. The model reaches the data and the times `also`.

    Process noise acts from the epoch, and from the time of an `earlier` fit, across any gap to the data.
    """
    fitted, reached = data_span(blocks), reached_span(blocks)
    if earlier is not None:
        since = earlier.guess(reference).time
        fitted = min(fitted[0], since), max(fitted[1], since)
    ends = [fitted[0] - _MARGIN, fitted[1] + _MARGIN, *map(float, reached), 0.0, *also]
    span = min(ends), max(ends)
    if (count := sum(map(len, blocks))) > MOST_OBSERVATIONS:
        raise InputError(
            f"{count} observations are over the limit of {MOST_OBSERVATIONS}. Set start and stop."
        )
    if span[1] - span[0] > LONGEST_SPAN:
        raise InputError("the data and orbits given span more than 300 years. Check their dates.")
    scenario, unsized = scenario_for(Case(data, reference.center, blocks, state)), set[str]()
    data = scenario.with_body(data.choosing({"scenario": scenario.name}))
    if (settings := data.settings).estimate is None:
        unsized = scenario.uncalibrated(blocks).keys() - {*settings.prior, *settings.consider}
        data = scenario.with_unknowns(data, blocks, state)
    data = data.choosing({"process_noise": data.settings.process_noise or "consider"})
    data = scenario.with_tolerance(with_shared_estimated(data) if data.shared else data, span)
    data = with_forces_chosen(
        data.choosing({"epoch": str(reference.epoch), "center": reference.center}), state
    )

    model, processes = build_model(data, reference, state, span, built), None
    data = without_absent(data, model, blocks) if data.shared else data
    settings = data.settings
    first, last = coverage(model)
    if fitted[0] < first - TABLE_MARGIN or fitted[1] > last + TABLE_MARGIN:
        raise InputError(
            f"the model's tables cover {first:.0f} s to {last:.0f} s from its epoch, and the data "
            f"{fitted[0]:.0f} s to {fitted[1]:.0f} s. Build the model for that span."
        )
    if both := settings.consider.keys() & set(settings.estimate or ()):
        raise InputError(f"{min(both)} cannot be both estimated and considered.")
    if unused := {*settings.correlated_sigma, *settings.correlation_time} - {block.kind for block in blocks}:
        warn(f"correlated errors are stated, but no {min(unused)} measurements are fitted.", "setting-unused")
    choices = choices_of((*(settings.estimate or ()), *settings.consider), model, blocks)
    if settings.process_noise != "off":
        processes = scenario.processes(model, state, fitted)
        processes = scenario.with_noise_prior(processes, data, blocks, model, state).covering(span)
        if earlier and (continued := earlier.continued(processes, reference, fitted[1])):
            processes = continued.covering(span)
        model = processes.added_to(model)
    problem = Problem.of(arc_of(data, model, processes), blocks, choices, state)
    blocks_with_errors = (replace(own, errors=_errors_of(own, scenario, data)) for own in problem.blocks)
    problem = replace(problem, blocks=tuple(blocks_with_errors))
    held = [p.name for p in problem.unknowns.parameters if any(map(p.answers_to, settings.consider))]
    return ProblemSetup(
        data, reference, scenario, problem.holding(PROCESS_NOISE, *held), tuple(sorted(unsized))
    )


def _errors_of(block: Observations, scenario: AbstractScenario, data: Data) -> ErrorModel:
    """The scenario's, with what the settings state."""
    errors, settings, kind, count = scenario.errors(block), data.settings, block.kind, block.sigmas.shape[1]
    if kind == "position" and errors.hidden:
        errors = scenario.with_product_error(errors, data)
    if kind not in {*settings.correlated_sigma, *settings.correlation_time}:
        return errors
    sigmas = settings.correlated_sigma.get(kind)
    if sigmas is not None and not np.any(sigmas):
        return errors._replace(knots_per_stage=0)
    if isinstance(sigmas, list) and len(sigmas) != count:
        raise InputError(f"correlated_sigma.{kind} takes one number or {count}, not {len(sigmas)}.")
    if settings.process_noise == "off":
        raise InputError(f"the correlated errors of {kind} need process_noise to be estimate or consider.")
    return errors._replace(
        knots_per_stage=errors.knots_per_stage or KNOTS_PER_STAGE,
        correlated_sigmas=None if sigmas is None else tuple(np.broadcast_to(sigmas, count).tolist()),
        correlation_time=settings.correlation_time.get(kind),
    )


def arc_of(data: Data, model: Model, processes: Processes | None = None) -> Arc:
    settings = data.settings
    tolerance = np.float64(settings.tolerance)
    return Arc(
        model,
        processes=processes,
        tolerance=tolerance,
        formulation=settings.formulation,
        solver=settings.solver,
    )


def priors_of(sigmas: dict[str, float], unknowns: Unknowns, x: np.ndarray) -> tuple[Prior, ...]:
    """Priors about the vector `x`."""
    by_column: dict[int, float] = {}
    for name in sorted(sigmas, key=len):  # a member overrides its family
        if not (columns := unknowns.columns_called(name)):
            known = ["position", "velocity", *(parameter.name for parameter in unknowns.parameters)]
            raise InputError(
                f"a prior is only for what is estimated: {unknown_name('parameter', name, known)}"
            )
        by_column |= dict.fromkeys(columns, sigmas[name])
    columns = list(by_column)
    return (Prior.independent(columns, x[columns], list(by_column.values())),) if columns else ()
