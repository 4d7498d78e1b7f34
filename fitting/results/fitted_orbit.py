"""An estimate carried to any time, with its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fitting.estimators.stage_covariance import StageCovariances
from fitting.pipeline.setup import LONGEST_SPAN
from fitting.problem.arc import Arc, LinearisedTrajectory
from fitting.problem.processes import Processes, bumps
from fitting.problem.unknowns import STATE
from jaxorb.errors import InputError
from jaxorb.model import Model
from jaxorb.propagation import failure
from jaxorb.trajectory import Trajectory

Span = tuple[float, float]
_MOST_TIMES = 1024  # at once


@dataclass(frozen=True, eq=False)
class FittedOrbit:
    """Beyond the data, the process noise fades to zero and its uncertainty adds to the estimate's."""

    arc: Arc
    x: np.ndarray
    root: np.ndarray  #: of the covariance of the state and the parameters
    stages: StageCovariances | None  #: where the data showed process noise
    #: Gives the model, without process noise or fitted values, over any span.
    build: Callable[[Span], Model]
    #: The orbit stops short of this if it comes down first.
    wanted: Span
    #: That of the fit, which serves if it reaches.
    known: LinearisedTrajectory | None = None

    @property
    def processes(self) -> Processes:
        assert self.arc.processes is not None
        return self.arc.processes

    @cached_property
    def coefficients(self) -> np.ndarray | None:
        """Of the process noise: (process, knot)."""
        if self.stages is None:
            return None
        fitted, fade = self.processes.fitted, self.processes.decay
        before = np.outer(self.stages.markov[0], fade ** np.arange(fitted.start, 0, -1))
        after = np.outer(self.stages.markov[1], fade ** np.arange(1, self.processes.knots - fitted.stop + 1))
        return np.hstack([before, self.x[self.arc.unknowns.scalars :].reshape(len(before), -1), after])

    @cached_property
    def model(self) -> Model:
        return self.arc.model_at(self.x, self.coefficients)

    @cached_property
    def motion(self) -> LinearisedTrajectory:
        if self.known and self.known.span[0] <= self.wanted[0] and self.wanted[1] <= self.known.span[1]:
            return self.known
        return self.arc.motion(
            self.x, _union(self.wanted, self.known.span if self.known else (0.0, 0.0)), self.model, False
        )

    @property
    def span(self) -> Span:
        return self.motion.span

    @property
    def trajectory(self) -> Trajectory:
        return self.motion.run.trajectory

    def over(self, span: Span) -> "FittedOrbit":
        """With the model's tables and the process noise carried on over `span`. Nothing is propagated yet."""
        if self.wanted[0] <= span[0] and span[1] <= self.wanted[1]:
            return self
        span = _union(span, self.wanted)
        if span[1] - span[0] > LONGEST_SPAN:
            raise InputError("a span of more than 300 years is over the limit.")
        model, processes = self.build(span), self.arc.processes
        if processes is not None:
            processes = processes if self.stages is None else processes.covering(span)
            model = processes.added_to(model)
        return replace(self, arc=replace(self.arc, model=model, processes=processes), wanted=span, known=None)

    def covering(self, span: Span) -> "FittedOrbit":
        """The same, but it raises `PropagationError` if the orbit does not last over `span`."""
        orbit = self.over(span)
        if span[0] < orbit.span[0] or span[1] > orbit.span[1]:
            raise failure(orbit.trajectory, orbit.model)
        return orbit

    def states(self, times: np.ndarray) -> np.ndarray:
        return self.motion.run.at(times)[0]

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """GCRF states (n, 6) and their covariances (n, 6, 6), at seconds from the epoch."""
        states, covariances = np.zeros((len(times), 6)), np.zeros((len(times), 6, 6))
        for rows in (slice(start, start + _MOST_TIMES) for start in range(0, len(times), _MOST_TIMES)):
            states[rows], partials = self.motion.at(times[rows])
            roots = self.spread(times[rows], partials)
            covariances[rows] = roots @ roots.swapaxes(1, 2)
        return states, covariances

    def spread(self, times: np.ndarray, partials: np.ndarray) -> np.ndarray:
        """Roots (n, k, column) of the covariance of what has these `partials` (n, k, scalar)."""
        if self.stages is None:
            return partials @ self.root
        stages = self._stage_of(times)
        within = self.motion.responses.within(times, stages).reshape(len(times), 6, -1)
        return self._through_stages(
            stages, np.concatenate([partials, partials[..., STATE] @ within], axis=-1)
        )

    def process_noise(
        self, times: np.ndarray, mix: np.ndarray, by_scalars: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values (n, k) of sums of the processes with the weights `mix` (n, k, process), and the sigmas
        of what has those as its partials by the processes, and these `by_scalars` (n, k, scalar).
        """
        assert self.coefficients is not None
        processes, stages = self.processes, self._stage_of(times)
        weights = bumps((times - processes.time_of(stages)) / processes.spacing)
        knots = np.clip(processes.fitted.start + stages[:, None] + np.arange(4), 0, processes.knots - 1)
        local = weights[:, None, :, None] * mix[:, :, None]
        slopes = np.concatenate([by_scalars, local.reshape(*mix.shape[:2], -1)], axis=-1)
        values = np.einsum("nkip,pni->nk", local, self.coefficients[:, knots])
        return values, np.linalg.norm(self._through_stages(stages, slopes), axis=-1)

    def _stage_of(self, times: np.ndarray) -> np.ndarray:
        first, roots = self._roots
        return np.clip(self.processes.stage_of(np.nan_to_num(times)), first, first + len(roots) - 1)

    def _through_stages(self, stages: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        first, roots = self._roots
        found = np.zeros((*slopes.shape[:2], max(root.shape[1] for root in roots)))
        for stage in np.unique(stages):
            root = roots[stage - first][: slopes.shape[-1]]
            found[stages == stage, :, : root.shape[1]] = slopes[stages == stage] @ root
        return found

    @cached_property
    def _roots(self) -> tuple[int, list[np.ndarray]]:
        """The first stage of the span, and the roots from there on."""
        assert self.stages is not None
        first, last = self.processes.stage_of(np.array(self.span)).tolist()
        return min(first, 0), self.stages.carried_on(self.processes, self.motion.responses, first, last)


def _union(first: Span, second: Span) -> Span:
    return min(first[0], second[0]), max(first[1], second[1])
