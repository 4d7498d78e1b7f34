"""One arc of a joint solution. What the other arcs say of the shared parameters acts on it as a prior."""

from dataclasses import dataclass, replace

import numpy as np

from fitting.estimators.elimination import Reduced, eliminated
from fitting.estimators.estimate import Estimate
from fitting.estimators.noise import Noise
from fitting.estimators.rounds import FitState, estimate_from, fit_on_host
from fitting.estimators.steps import Optimizer
from fitting.inputs.data import Data
from fitting.jobs.conclusion import FinalModel, conclude, with_comparisons
from fitting.jobs.fit import Fit
from fitting.jobs.result import Result
from fitting.pipeline.shared import STEADY_PRECESSION, shared_columns, shares_even_zonals
from fitting.pipeline.starts import Dataset
from fitting.problem.priors import Prior
from fitting.problem.unknowns import STATE, Parameter
from jaxorb.errors import NoAnswerError

#: The a priori sigma, in declared scales, that an arc gives to what the other arcs leave open.
OPEN_SHARED = 1e4


@dataclass(frozen=True, eq=False)
class JointArc:
    """Each step gives a new one, so that any worker can take it."""

    fit: Fit
    settled: FinalModel
    estimate: Estimate
    #: What its own data say of the shared parameters.
    reduced: Reduced
    #: How far its own unknowns could still lower the sum of squares.
    decrease: float

    @staticmethod
    def of(fit: Fit, settled: FinalModel, estimate: Estimate) -> "JointArc":
        if not estimate.converged:
            raise NoAnswerError("its iterations did not settle with the shared parameters in common.")
        columns = shared_columns(settled.setup.data, estimate.problem.unknowns)
        own = np.array(list(columns.values()), int)
        if shares_even_zonals(settled.setup.data):
            estimate = _without_steady_precession(estimate)
        alone = replace(estimate.problem, priors=settled.setup.unshared_priors)
        found = _state(estimate).objective(alone, fit.on_step).reduce(_state(estimate).y, estimate.evaluation)
        system, decrease = found.system, found.system.right @ found.system.right + found.local
        kept = np.searchsorted(alone.unknowns.free_scalars, own).tolist()
        equations = eliminated(np.c_[system.root, system.right], kept)
        reduced = Reduced(tuple(columns), estimate.x[own], equations)
        return JointArc(fit, settled, estimate, reduced, float(decrease - np.sum(equations[:, -1] ** 2)))

    @property
    def columns(self) -> np.ndarray:
        """Of the shared parameters in its vector."""
        return np.array(
            list(shared_columns(self.settled.setup.data, self.estimate.problem.unknowns).values()), int
        )

    @property
    def parameters(self) -> list[Parameter]:
        return [self.estimate.problem.unknowns.parameters[k - STATE.stop] for k in self.columns]

    @property
    def scales(self) -> np.ndarray:
        """How far off each could plausibly be."""
        return self.estimate.problem.scales[self.columns - STATE.stop]

    @property
    def resolution(self) -> float:
        problem = self.estimate.problem
        return float(
            problem.weighted(_state(self.estimate).weights(problem)).resolution(self.estimate.evaluation)
        )

    def reweighed(self, others: Reduced) -> "JointArc":
        """With its data edited and its noise sized again, now that it cannot bend the shared parameters."""
        estimate, minimiser = self.estimate, self.fit.minimiser(self.settled.setup)
        problem = replace(estimate.problem, priors=self._priors(others))
        if estimate.smoother is None:
            found = fit_on_host(problem, estimate.evaluation, minimiser)
        else:
            found = estimate_from(problem, _state(estimate), minimiser)
        return JointArc.of(self.fit, self.settled, found)

    def stepped(self, others: Reduced) -> "JointArc":
        """After its share of one Gauss-Newton step of the whole problem, with the weights held."""
        problem, state = replace(self.estimate.problem, priors=self._priors(others)), _state(self.estimate)
        objective = state.objective(problem, self.fit.on_step)
        y = objective.moved(state.y, objective.reduce(state.y, state.at).gauss_newton)
        at, reaches = objective.linearise(y)
        if not reaches:
            raise NoAnswerError("with the shared parameters in common, its orbit does not reach its data.")
        found = state.moved(y, at)._replace(converged=True).estimate(problem, bool(state.sized))
        return JointArc.of(self.fit, self.settled, replace(found, noise=self.estimate.noise))

    def concluded(self) -> Result:
        result = conclude(self.settled, self.estimate, self.fit.history)
        return with_comparisons(result, self.settled.setup, self.fit.tracking)

    def _priors(self, others: Reduced) -> tuple[Prior, ...]:
        """What the others leave open gets a prior that is too loose to matter, and pulls nowhere."""
        own = self.columns
        sigmas = OPEN_SHARED * self.scales
        rows = np.concatenate([others.equations, np.c_[np.diag(1 / sigmas), np.zeros(len(own))]])
        triangle = eliminated(rows, range(len(own)))
        mean = others.values + np.linalg.solve(triangle[:, :-1], triangle[:, -1])
        shared = [Prior(own, mean, triangle[:, :-1])] if len(own) else []
        return (*shared, *self.settled.setup.unshared_priors)


def fitted_alone(data: Data, optimizer: Optimizer | None) -> JointArc | Result:
    """The result, if the arc cannot join the others: it has no orbit, or the model does not describe it."""
    fit = Fit(Dataset(data), optimizer, compare=False)
    result = fit.run()
    if not result.converged or result.doubt or fit.settled is None:
        return result
    return JointArc.of(fit, fit.settled, result.answer()[0])


def _without_steady_precession(estimate: Estimate) -> Estimate:
    """Without the Gauss-Markov part of the once-per-revolution cross-track terms."""
    if estimate.noise.variances is None:
        return estimate
    variances, cross = estimate.noise.variances.copy(), np.s_[-2:, 1]
    variances[cross] = np.minimum(variances[cross], STEADY_PRECESSION**2)
    return replace(estimate, noise=estimate.noise._replace(variances=variances))


def _state(estimate: Estimate) -> FitState:
    """Among other arcs, the weights themselves must allow for correlated residuals."""
    noise = estimate.noise
    if estimate.smoother:
        return FitState.of(estimate.smoother.chain, estimate.robust, noise, noise)
    return FitState(
        estimate.evaluation, estimate.robust, Noise(noise.scales * noise.inflation, noise.inflation**0)
    )
