"""One arc of a joint solution. What the other arcs say of the shared parameters acts on it as a prior."""

from dataclasses import dataclass, replace

import numpy as np

from fitting.estimators.elimination import Reduced, eliminated, on_columns
from fitting.estimators.estimate import Estimate
from fitting.estimators.noise import Noise, white_noise
from fitting.estimators.rounds import FitState, estimate_from, fit_on_host
from fitting.estimators.steps import Optimizer
from fitting.inputs.data import Data
from fitting.jobs.conclusion import FinalModel, conclude, with_comparisons
from fitting.jobs.fit import Fit
from fitting.jobs.result import Result
from fitting.pipeline.shared import STEADY_PRECESSION, shared_columns, shares_even_zonals
from fitting.pipeline.starts import Dataset
from fitting.problem.linear_system import ReducedSystem
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, Parameter
from jaxorb.errors import NoAnswerError

#: The a priori sigma, in declared scales, that an arc gives to what the other arcs leave open.
OPEN_SHARED = 1e4


@dataclass(frozen=True, eq=False)
class JointArc:
    """Each step gives a new one, so that any worker can take it."""

    fit: Fit
    settled: FinalModel
    problem: Problem  #: with no prior on the shared parameters
    state: FitState
    noise: Noise  #: as it is reported
    #: What its own data say of the shared parameters.
    reduced: Reduced
    #: The rest of its linear model, whose changes are by a step of the shared parameters.
    following: ReducedSystem

    @staticmethod
    def of(fit: Fit, settled: FinalModel, estimate: Estimate) -> "JointArc":
        if not estimate.converged:
            raise NoAnswerError("its iterations did not settle with the shared parameters in common.")
        if shares_even_zonals(settled.setup.data):
            estimate = _without_steady_precession(estimate)
        alone = replace(estimate.problem, priors=settled.setup.unshared_priors)
        return JointArc._at(fit, settled, alone, _state(estimate), estimate.noise)

    @staticmethod
    def _at(fit: Fit, settled: FinalModel, problem: Problem, state: FitState, noise: Noise) -> "JointArc":
        columns = shared_columns(settled.setup.data, problem.unknowns)
        own = np.array(list(columns.values()), int)
        whole = state.objective(problem, fit.on_step).reduce(state.y, state.at)
        following = on_columns(whole, np.searchsorted(problem.unknowns.free_scalars, own).tolist())
        equations = np.c_[following.system.root, following.system.right]
        reduced = Reduced(tuple(columns), state.at.x[own], equations)
        return JointArc(fit, settled, problem, state, noise, reduced, following)

    @property
    def columns(self) -> np.ndarray:
        """Of the shared parameters in its vector."""
        return np.array(list(shared_columns(self.settled.setup.data, self.problem.unknowns).values()), int)

    @property
    def parameters(self) -> list[Parameter]:
        return [self.problem.unknowns.parameters[k - STATE.stop] for k in self.columns]

    @property
    def scales(self) -> np.ndarray:
        """How far off each could plausibly be."""
        return self.problem.scales[self.columns - STATE.stop]

    def reweighed(self, others: Reduced) -> "JointArc":
        """With its data edited and its noise sized again, now that it cannot bend the shared parameters."""
        minimiser = self.fit.minimiser(self.settled.setup)
        problem = replace(self.problem, priors=self._priors(others))
        if self.state.noisy:
            return JointArc.of(self.fit, self.settled, estimate_from(problem, self.state, minimiser))
        return JointArc.of(self.fit, self.settled, fit_on_host(problem, self.state.at, minimiser))

    def moved_to(self, shared: np.ndarray) -> "JointArc":
        """With these values of its shared parameters, which its own unknowns follow. The weights are held."""
        objective = self.state.objective(self.problem, self.fit.on_step)
        y = objective.moved(self.state.y, self.following.changes @ np.r_[1.0, shared - self.reduced.values])
        at, reaches = objective.linearise(y)
        if not reaches:
            raise NoAnswerError("with the shared parameters in common, its orbit does not reach its data.")
        return JointArc._at(self.fit, self.settled, self.problem, self.state.moved(y, at), self.noise)

    def concluded(self, others: Reduced) -> Result:
        problem, state = replace(self.problem, priors=self._priors(others)), self.state
        estimate = replace(state.estimate(problem, bool(state.sized)), noise=self.noise, converged=True)
        result = conclude(self.settled, estimate, self.fit.history)
        return with_comparisons(result, self.settled.setup, self.fit.dataset)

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
    if noise.correlated:
        noise = white_noise(estimate.problem, estimate.evaluation, estimate.robust)
    return FitState(
        estimate.evaluation, estimate.robust, Noise(noise.scales * noise.inflation, noise.inflation**0)
    )
