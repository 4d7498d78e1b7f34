"""The process noise of a reduced-dynamic orbit: a density scale, and stochastic empirical accelerations.

Each process is a spline in time. Its coefficients are the sum of white noise, independent from knot to
knot, and first-order Gauss-Markov noise. A stage is the time between two knots.
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from fitting.problem.priors import Prior
from jaxorb._tools.module import Module
from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import namespace, with_entries
from jaxorb.forces.drag import Drag
from jaxorb.forces.random_acceleration import RandomAcceleration
from jaxorb.model import Model
from jaxorb.spline import TimeSpline

#: Beyond so many stages, which is four months in low orbit, the knots are spread wider.
MOST_STAGES = 4096
DENSITY = "density"
#: Of the density's white and Gauss-Markov parts, in a model of the user's. Three such sigmas cover a storm.
DENSITY_SIGMAS = 0.05, 0.25
ACCELERATIONS = ("radial", "along", "cross", "along_cos", "along_sin", "cross_cos", "cross_sin")
#: The name in a model of the force that holds the accelerations.
RANDOM = "random"
DENSITY_PATH, _ACCELERATION_PATH = "drag.variation.coefficients", f"{RANDOM}.components.coefficients"
_USUAL_KNOTS = 256  # that a model has room for
# Once the splines are not zero, their knots shorten the solver's segments. Running out compiles all again.
_FEWEST_SEGMENTS = 128
_FEWEST_CELLS, _MOST_CELLS, _CELLS_PER_REVOLUTION = 16, 200_000, 32


class Processes(Module):
    """Knot k lies at `start + k * spacing`. Those in `fitted` reach the data; the rest only predict."""

    names: tuple[str, ...] = eqx.field(static=True)
    start: Any
    spacing: Any
    knots: int = eqx.field(static=True)
    fitted: range = eqx.field(static=True)
    period: Any  #: of the orbit
    correlation_time: Any  #: of the Gauss-Markov part
    #: The Cd that the density's coefficients multiply, where Cd is an unknown. Were it the estimate itself,
    #: a larger Cd would make every change of drag cheaper, and the two would drift apart.
    drag_scale: Any = None
    #: (process, 2): the likely sizes of the white and Gauss-Markov parts, from what the model leaves out.
    prior_sigmas: Any = None
    #: Whether that is known. If not, there is no process noise unless the data show some.
    has_prior: bool = eqx.field(static=True, default=False)
    #: Whether experience serves better than the data, so that the prior's sizes are held.
    is_known: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        for name in ("start", "spacing", "period", "correlation_time"):
            if isinstance(value := getattr(self, name), float | int):  # which would compile a program again
                setattr(self, name, np.float64(value))

    @staticmethod
    def plan(
        model: Model,
        period: float,
        data: tuple[float, float],
        correlation_time: float,
        revolutions: float,
    ) -> "Processes":
        """With knots so many `revolutions` apart, over the times of the `data`."""
        names = ((DENSITY,) if isinstance(model.forces.get("drag"), Drag) else ()) + ACCELERATIONS
        length = max(data[1] - data[0], 1.0)
        period = min(period, 4 * length)
        spacing = max(min(period * revolutions, length / 4), length / MOST_STAGES)
        empty = Processes(names, 0.0, spacing, 0, range(0), period, max(correlation_time, 4 * period))
        return empty.over(*data)

    def over(self, first: float, last: float) -> "Processes":
        """With fitted stages from the time `first` to `last` or just beyond, and no others."""
        knots = max(math.ceil((last - first) / self.spacing), 1) + 3
        return replace(self, start=first - self.spacing, knots=knots, fitted=range(knots))

    def with_stages(self, count: int) -> "Processes":
        """With so many fitted stages from its first one on, and no others."""
        return replace(self, start=self.time_of(-1), knots=count + 3, fitted=range(count + 3))

    def covering(self, span: tuple[float, float]) -> "Processes":
        """With more knots on either side, if `span` needs them."""
        earlier = max(math.ceil((self.start - span[0]) / self.spacing) + 1, 0)
        start, fitted = self.start - earlier * self.spacing, self.fitted
        knots = max(math.ceil((span[1] - start) / self.spacing) + 2, self.knots + earlier)
        return replace(
            self, start=start, knots=knots, fitted=range(fitted.start + earlier, fitted.stop + earlier)
        )

    @property
    def prior_variances(self) -> Any:
        """Without a prior, only those of the density."""
        if self.prior_sigmas is None:
            return np.outer(np.array(self.names) == DENSITY, DENSITY_SIGMAS) ** 2
        return self.prior_sigmas**2

    def with_prior(
        self, accelerations: np.ndarray, density: Any = DENSITY_SIGMAS, is_known: bool = False
    ) -> "Processes":
        """Of the `accelerations` (process, 2), and of the `density` (2,) if that is a process."""
        sigmas = np.vstack([density, accelerations])[-len(self.names) :]
        return replace(self, prior_sigmas=sigmas, has_prior=True, is_known=is_known)

    @property
    def size(self) -> int:
        """How many coefficients a fit holds."""
        return len(self.names) * len(self.fitted)

    @property
    def stages(self) -> int:
        """How many are fitted. Stages are counted from the first of these."""
        return len(self.fitted) - 3

    def time_of(self, stages: Any) -> Any:
        """When each begins."""
        return self.start + (self.fitted.start + 1 + stages) * self.spacing

    def stage_of(self, times: Any) -> Any:
        return namespace(times, self.start).floor((times - self.time_of(0)) / self.spacing).astype(int)

    def fitted_stage_of(self, times: Any) -> Any:
        """For times inside the fitted stages, or on their ends."""
        return self.stage_of(times).clip(0, self.stages - 1)

    def cells(self, stages: int) -> int:
        """Into how many parts each of so many stages is cut, to integrate the orbit's response."""
        wanted = min(_CELLS_PER_REVOLUTION * self.spacing / self.period, _MOST_CELLS / stages)
        return max(_FEWEST_CELLS, math.ceil(wanted))

    @property
    def decay(self) -> Any:
        """Of the Gauss-Markov part, from one knot to the next."""
        return math.e ** (-self.spacing / self.correlation_time)

    def step_sigmas(self, variances: Any) -> Any:
        """(process, 2): of what is new at each knot, in the white and Gauss-Markov parts."""
        return (variances * (1 - np.array([0.0, 1.0]) * self.decay**2)) ** 0.5

    def kernels(self, knots: np.ndarray) -> Any:
        """The covariances (2, knot, knot) of the white and Gauss-Markov parts, for unit variance."""
        markov = self.decay ** np.abs(knots - knots[:, None])
        return namespace(markov).stack([np.eye(len(knots)), markov])

    @property
    def end_kernels(self) -> Any:
        """Those of a stage's four coefficients, and of the Gauss-Markov parts of the last and the first."""
        return with_entries(self.kernels(np.array([0, 1, 2, 3, 3, 0])), np.s_[0, 4:], 0.0)

    def stage_root(self, variances: Any) -> Any:
        """A root of the a priori covariance of those six, each of which holds every process."""
        xp = namespace(variances, self.spacing)
        roots = xp.linalg.cholesky(xp.tensordot(variances, self.end_kernels, 1))
        return xp.einsum("pij,pq->ipjq", roots, np.eye(len(roots))).reshape(6 * len(roots), -1)

    def added_to(self, model: Model) -> Model:
        """The model with every process present and zero."""
        model = Model(model.body, model.forces, model.instant, max(model.max_segments or 0, _FEWEST_SEGMENTS))
        size = padded_count(self.knots, _USUAL_KNOTS)
        added = {RANDOM: RandomAcceleration(TimeSpline(self.start, self.spacing, np.zeros((7, size))))}
        if DENSITY not in self.names:
            return model.with_forces(**added)
        variation = TimeSpline(self.start, self.spacing, np.zeros(size))
        drag = eqx.tree_at(lambda force: force.variation, model.drag, variation, is_leaf=lambda x: x is None)
        return model.with_forces(drag=drag, **added)

    def values(self, coefficients: Any, knots: range | None = None, factors: Any = 1.0) -> dict[str, Any]:
        """What `Model.replace` takes, for `coefficients` (process, knot) of these `knots`, or of all."""
        knots = knots or range(self.knots)
        zeros = np.zeros((len(self.names), padded_count(self.knots, _USUAL_KNOTS)))
        padded = with_entries(zeros, np.s_[:, knots.start : knots.stop], (coefficients.T * factors).T)
        density = {DENSITY_PATH: padded[0]} if DENSITY in self.names else {}
        return {**density, _ACCELERATION_PATH: padded[-len(ACCELERATIONS) :]}

    def directions(self) -> list[dict[str, np.ndarray]]:
        """For each process, the change that raises it by one at all times."""
        return [self.values(np.outer(row, np.ones(self.knots))) for row in np.eye(len(self.names))]


class Carried(eqx.Module):
    """What the filter of an earlier fit hands on, besides its prior on the scalars."""

    #: On the first stage's process noise, given the scalars. Its columns are those of `Problem.opening`.
    prior: Prior
    #: (process, 2): the sum of squares of the noise so far, and how many of its values the data fixed.
    squares: np.ndarray
    freedom: np.ndarray
    stages: int


def bumps(places: Any) -> Any:
    """The four cubic B-splines (..., 4) of a stage, at these shares of its length."""
    apart = abs(places[..., None] + 1 - np.arange(4))
    return ((2 - apart).clip(0) ** 3 - 4 * (1 - apart).clip(0) ** 3) / 6
