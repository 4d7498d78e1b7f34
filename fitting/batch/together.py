"""Several default fits in one traced call. The host prepares each, and then looks for burns and judges it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fitting.estimators.correlated_sizes import is_present
from fitting.estimators.estimate import Estimate
from fitting.estimators.many import solve_many
from fitting.estimators.minimise import Minimiser
from fitting.estimators.noise import Noise
from fitting.estimators.rounds import FitState
from fitting.estimators.solve import TracedFit
from fitting.inputs.data import Data
from fitting.jobs.fit import Fit
from fitting.jobs.prepare import prepared, with_default_strategy
from fitting.jobs.result import Result
from fitting.pipeline.starts import Dataset
from fitting.problem.correlated import CorrelatedSizes, most_components
from fitting.problem.problem import Problem
from fitting.problem.stack import in_groups
from fitting.results.outcome import Iteration
from jaxorb.errors import NoAnswerError, collected_warnings

_USUAL_STAGES = 32  # a day in low orbit
#: A fit's result, or the error that ended it. None if it needs a new start, or a search for large burns.
Outcome = Result | Exception | None


def fit_together(fits: Mapping[str, Data], width: int, devices: Sequence[Any]) -> dict[str, Outcome]:
    outcomes, members = dict[str, Outcome](), dict[str, _Member]()
    with jax.default_device(jax.devices("cpu")[0]):  # where the host's many small programs are quickest
        for name, data in fits.items():
            try:
                members[name] = _Member(data)
            except Exception as error:
                outcomes[name] = _unless_flagged(error)
        for names, problems, minimiser in _groups(members):
            try:
                found = solve_many(problems, minimiser, width, devices)
            except Exception as error:
                outcomes |= dict.fromkeys(names, error)
                continue
            for name, problem, traced in zip(names, problems, found, strict=True):
                try:
                    outcomes[name] = members[name].finished(problem, traced)
                except Exception as error:
                    outcomes[name] = _unless_flagged(error)
    return outcomes


def _unless_flagged(error: Exception) -> Exception | None:
    return None if isinstance(error, NoAnswerError) else error


class _Member:
    def __init__(self, data: Data):
        with collected_warnings() as self.notes:
            self.fit = Fit(dataset := Dataset(data))
            self.start, plain, problem = prepared(dataset)
            self.setup, self.problem = with_default_strategy(dataset, self.start, plain, problem)

    def finished(self, padded: Problem, traced: TracedFit) -> Result | None:
        """From the `traced` fit of its `padded` problem."""
        if not traced.state.converged:
            return None
        setup = self.setup.with_bias_sigmas(traced.bias_sigmas)
        self.fit.history += [Iteration(sum(map(len, self.problem.blocks)), {}, {})] * int(
            traced.state.steps + 1
        )
        with collected_warnings() as notes:
            result = self.fit.finish_from(setup, self.start, _on_host(setup.problem, padded, traced))
        warnings = list(dict.fromkeys(self.notes + notes + result.warnings))
        return replace(result, warnings=warnings) if result.converged and not result.doubt else None


def _groups(members: Mapping[str, _Member]) -> Iterator[tuple[list[str], list[Problem], Minimiser]]:
    """Each with its problems in one shape. Padding would make a cheap fit as dear as one far longer."""
    alike: dict[Any, list[str]] = {}
    for name, member in members.items():
        settings, more = member.setup.data.settings, member.problem.strategy.additions
        minimiser = Minimiser(*member.fit.minimiser(member.setup)[:2])
        stages = max(more.processes.stages, _USUAL_STAGES) if more and more.processes else 0
        key = minimiser, settings.scenario, settings.degree, "drag" in member.problem.model.forces, stages
        alike.setdefault(key, []).append(name)
    for (minimiser, *_), names in alike.items():
        for places, problems in in_groups([members[name].problem for name in names]):
            yield [names[k] for k in places], problems, minimiser


def _on_host(problem: Problem, padded: Problem, traced: TracedFit) -> Estimate:
    """The estimate of the host's `problem`, at the vector and with the weights that were `traced`."""
    found, unknowns, kinds = traced.state, problem.unknowns, [block.kind for block in padded.blocks]
    own = np.array([kinds.index(block.kind) for block in problem.blocks])
    x = problem.x0.copy()
    x[: unknowns.scalars] = traced.x[unknowns.places_in(padded.unknowns)]
    robust = [found.robust[k][: len(block)] for k, block in zip(own, problem.blocks, strict=True)]
    white = Noise(found.white.scales[own], found.white.inflation[own])
    if not found.sized:
        return FitState(problem.evaluate(x), robust, white, converged=np.True_).estimate(problem, False)
    processes, noise, sizes = problem.arc.processes, found.noise, found.noise.correlated
    assert processes is not None
    coefficients = traced.x[padded.unknowns.scalars :].reshape(len(processes.names), -1)
    x[unknowns.scalars :] = coefficients[:, : len(processes.fitted)].ravel()
    if sizes is not None:
        variances = sizes.variances[own, : most_components(problem.blocks)]
        sizes = CorrelatedSizes(variances, sizes.times[own], sizes.inertial[own])
        sizes = sizes if is_present(sizes).any() else None
    noise = Noise(noise.scales[own], noise.inflation[own], noise.variances, sizes, noise.beyond)
    state = FitState(
        problem.with_drag_scale(found.drag_scale).evaluate(x),
        robust,
        white,
        noise,
        found.markov[: processes.stages],
        None,
        found.drag_scale,
        np.True_,
        found.noisy,
        converged=np.True_,
    )
    state = state._replace(errors=state.chain(problem).errors)
    if found.noisy and len(state.errors):
        # The lasting errors are linear, and have other places here, so they are solved for again.
        step = state.smoother(problem).means[..., -1:]
        state = state._replace(errors=state.chain(problem).changes(step)[-len(state.errors) :, 0])
    return state.estimate(problem, True)
