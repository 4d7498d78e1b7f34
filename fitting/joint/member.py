"""One arc of a joint solution. What the other arcs say of the shared parameters acts on it as a prior."""

from dataclasses import dataclass, replace

import numpy as np

from fitting import tuning
from fitting.estimators.elimination import Reduced, eliminated
from fitting.estimators.minimise import evaluated
from fitting.estimators.reduced_dynamic import moved
from fitting.estimators.smoother import Smoother
from fitting.estimators.steps import Optimizer
from fitting.inputs.data import Data
from fitting.jobs.conclusion import Settled, conclude, with_comparisons
from fitting.jobs.fit import Fit
from fitting.jobs.result import Result
from fitting.preparation.shared import shared_columns, shares_even_zonals
from fitting.preparation.starts import Tracking
from fitting.problem.coordinates import along_energy
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, Parameter
from fitting.stages.plan import Estimate
from fitting.stages.solve import dynamic_estimate, reduced_dynamic_fit, smoothed_estimate, solve
from jaxorb.errors import NoAnswerError


@dataclass(frozen=True, eq=False)
class Member:
    """Each step gives a new one, so that any worker can take it."""

    fit: Fit
    settled: Settled
    estimate: Estimate
    #: What its own data say of the shared parameters.
    reduced: Reduced
    #: How far its own unknowns could still lower the sum of squares.
    decrease: float

    @staticmethod
    def of(fit: Fit, settled: Settled, estimate: Estimate) -> "Member":
        if not estimate.converged:
            raise NoAnswerError("its iterations did not settle with the shared parameters in common.")
        columns = shared_columns(settled.setup.data, estimate.problem.unknowns)
        own = np.array(list(columns.values()), int)
        if shares_even_zonals(settled.setup.data):
            estimate = _without_steady_precession(estimate)
        alone = _weighted(estimate, settled.setup.unshared_priors)
        if estimate.smoother is None:
            system = alone.system(estimate.evaluation)
            decrease = system.right @ system.right
        else:
            smoother = _smoother(estimate, alone)
            system, decrease = smoother.last, smoother.cost - smoother.rest
        kept = np.searchsorted(alone.unknowns.free_scalars, own).tolist()
        equations = eliminated(np.c_[system.root, system.right], kept)
        reduced = Reduced(tuple(columns), estimate.x[own], equations)
        return Member(fit, settled, estimate, reduced, float(decrease - np.sum(equations[:, -1] ** 2)))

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
        return float(_weighted(self.estimate, ()).resolution(self.estimate.evaluation))

    def reweighed(self, others: Reduced) -> "Member":
        """With its data edited and its noise sized again, now that it cannot bend the shared parameters."""
        estimate, plan = self.estimate, self.settled.setup.plan(self.fit.optimizer)
        problem, on_step = replace(estimate.problem, priors=self._priors(others)), self.fit.on_step
        if estimate.smoother is None:
            found = solve(problem, estimate.evaluation, plan, on_step)
        else:
            chain = replace(estimate.smoother.chain, problem=problem)
            found = reduced_dynamic_fit(chain, estimate.robust, estimate.noise, estimate.noise, plan, on_step)
        return Member.of(self.fit, self.settled, found)

    def stepped(self, others: Reduced) -> "Member":
        """After its share of one Gauss-Newton step of the whole problem, with the weights held."""
        estimate, on_step = self.estimate, self.fit.on_step
        problem, hidden = _weighted(estimate, self._priors(others)), self.settled.setup.plan().hidden_error
        found = None
        if estimate.smoother is None:
            step = problem.system(estimate.evaluation).step(problem.unknowns.free, len(estimate.x))
            x = along_energy(estimate.x, problem.model.body.gm, step)[0]
            if evaluation := evaluated(problem, x, estimate.evaluation):
                on_step(problem, evaluation.residuals)
                found = dynamic_estimate(problem, evaluation, estimate.robust, estimate.noise, True, hidden)
        elif smoother := moved(
            _smoother(estimate, problem), 1.0, [b.weights for b in problem.blocks], on_step
        ):
            found = smoothed_estimate(smoother.chain, estimate.robust, estimate.noise, True, hidden)
        if found is None:
            raise NoAnswerError("with the shared parameters in common, its orbit does not reach its data.")
        return Member.of(self.fit, self.settled, found)

    def concluded(self) -> Result:
        result = conclude(self.settled, self.estimate, self.fit.history)
        return with_comparisons(result, self.settled.setup, self.fit.tracking)

    def _priors(self, others: Reduced) -> tuple[Prior, ...]:
        """What the others leave open gets a prior that is too loose to matter, and pulls nowhere."""
        own = self.columns
        sigmas = tuning.OPEN_SHARED * self.scales
        rows = np.concatenate([others.equations, np.c_[np.diag(1 / sigmas), np.zeros(len(own))]])
        triangle = eliminated(rows, range(len(own)))
        mean = others.values + np.linalg.solve(triangle[:, :-1], triangle[:, -1])
        shared = [Prior(own, mean, triangle[:, :-1])] if len(own) else []
        return (*shared, *self.settled.setup.unshared_priors)


def fitted_alone(data: Data, optimizer: Optimizer | None) -> Member | Result:
    """The result, if the arc cannot join the others: it has no orbit, or the model does not describe it."""
    fit = Fit(Tracking(data), optimizer, compare=False)
    result = fit.run()
    if not result.converged or result.doubt or fit.settled is None:
        return result
    return Member.of(fit, fit.settled, result.answer()[0])


def _without_steady_precession(estimate: Estimate) -> Estimate:
    """Without the Gauss-Markov part of the once-per-revolution cross-track terms."""
    if estimate.noise.variances is None:
        return estimate
    variances, cross = estimate.noise.variances.copy(), np.s_[-2:, 1]
    variances[cross] = np.minimum(variances[cross], tuning.STEADY_PRECESSION**2)
    return replace(estimate, noise=replace(estimate.noise, variances=variances))


def _weighted(estimate: Estimate, priors: tuple[Prior, ...]) -> Problem:
    """Among other arcs, the weights themselves must allow for correlated residuals."""
    problem = estimate.problem.weighted(estimate.noise.weights(estimate.problem.blocks, estimate.robust))
    return replace(problem, priors=priors)


def _smoother(estimate: Estimate, problem: Problem) -> Smoother:
    assert estimate.smoother is not None and estimate.noise.variances is not None
    chain, weights = replace(estimate.smoother.chain, problem=problem), [b.weights for b in problem.blocks]
    return Smoother(chain, chain.compressed(weights), estimate.noise.variances)
