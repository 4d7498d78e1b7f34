"""What the stages are told, and what they give."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fitting.estimators.covariance import consider_root
from fitting.estimators.smoother import Smoother
from fitting.estimators.stage_covariance import StageCovariances
from fitting.estimators.steps import Optimizer, Point, optimizer_named
from fitting.problem.dense import process_prior
from fitting.problem.partials import Evaluation
from fitting.problem.problem import Problem
from fitting.problem.unknowns import PROCESS_NOISE
from fitting.stages.editing import Editor
from fitting.stages.noise import Noise, white_noise
from fitting.tuning import CLOSE_ENOUGH


@dataclass(frozen=True)
class Plan:
    """How to solve a problem."""

    optimizer: Optimizer = field(default_factory=lambda: optimizer_named("lm"))
    editor: Editor = field(default_factory=Editor)
    most_steps: int | None = None
    #: False: any process noise is only considered.
    estimate_processes: bool = True
    #: Parameters that wait for the process noise, without which they would follow any fault of the model.
    late: tuple[str, ...] = ()
    #: The RMS in m of an error of the data that is itself an orbit, and so leaves no residual.
    hidden_error: float = 0.0
    #: The least factor on the noise of a dynamic fit for its correlation.
    least_inflation: float = 1.0
    #: The distance to the minimum, in sigmas, at which a dynamic fit stops.
    close_enough: float = CLOSE_ENOUGH

    def weigh(
        self,
        problem: Problem,
        evaluation: Evaluation,
        robust: list[np.ndarray] | None = None,
        noise: Noise | None = None,
    ) -> tuple[list[np.ndarray], Noise]:
        """New robust weights and noise from the linear model at `evaluation`, which costs no propagation."""
        known = noise or Noise.nominal(problem.blocks)

        def residuals(robust: list[np.ndarray]) -> list[np.ndarray]:
            weighted = known.applied(problem, robust)
            return evaluation.after(
                weighted.system(evaluation).step(weighted.unknowns.free, len(evaluation.x))
            )

        robust = self.editor.edit(problem.blocks, evaluation, residuals, robust, float(problem.arc.tolerance))
        return robust, white_noise(problem, evaluation, robust)[0]


@dataclass(frozen=True)
class Estimate:
    """`root` and `formal_root` are square roots of the covariance of the state and the parameters."""

    problem: Problem  #: with the weights that the stages settled on. It holds any process noise.
    evaluation: Evaluation
    robust: list[np.ndarray]  #: for each observation, a weight from 0 (rejected) to 1
    noise: Noise
    converged: bool
    root: np.ndarray
    formal_root: np.ndarray
    hidden_root: np.ndarray  #: the columns of `root` for an error of the data that is itself an orbit
    stages: StageCovariances | None = None  #: where the data show process noise
    smoother: Smoother | None = None  #: where that is estimated

    @property
    def x(self) -> np.ndarray:
        return self.evaluation.x

    @cached_property
    def dense(self) -> tuple[Problem, Evaluation]:
        """With a column for every process-noise coefficient. Its size grows as the square of the arc."""
        problem = self.problem
        if self.stages is None:
            return problem, self.evaluation
        prior = process_prior(problem, self.stages.variances)
        if self.smoother is None:
            problem = replace(problem, considered=(*problem.considered, prior))
        else:
            problem = problem.with_unknowns(problem.unknowns.freeing(PROCESS_NOISE))
            problem = replace(problem, priors=(*problem.priors, prior))
        return replace(problem, carried=None), problem.evaluate(self.x, True, self.evaluation.motion)

    def dense_root(self) -> np.ndarray:
        """Of the covariance of the whole vector."""
        problem, evaluation = self.dense
        weights = self.noise.weights(problem.blocks, self.robust)
        root = consider_root(problem, Point(evaluation, problem.system(evaluation)), weights)
        return np.c_[root, np.pad(self.hidden_root, ((0, len(root) - len(self.hidden_root)), (0, 0)))]

    def for_tracing(self) -> Problem:
        """The problem, starting at this estimate, with nothing that only the covariance needs."""
        problem, evaluation = self.dense if self.smoother else (self.problem, self.evaluation)
        return replace(problem, considered=()).starting_at(evaluation)
