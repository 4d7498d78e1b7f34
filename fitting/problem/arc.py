"""One object's orbit as a function of the vector of unknowns."""

from functools import cache, cached_property, partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fitting.measurements.base import Rows
from fitting.problem.processes import DENSITY_PATH, Processes
from fitting.problem.responses import Responses
from fitting.problem.unknowns import STATE, Unknowns
from jaxorb._tools.module import Module
from jaxorb._tools.tracing import namespace, with_entries
from jaxorb._tools.vectors import as_float
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import DEFAULT_TOLERANCE, Options, propagate
from jaxorb.sensitivity.linearised import Run, linearise
from jaxorb.trajectory import Trajectory

Vector = Float[Rows, " unknown"]
Span = tuple[Any, Any]


class Shifted(Module):
    """A trajectory from the time `origin`, read at seconds from the model's epoch."""

    trajectory: Trajectory
    origin: Any

    def state(self, t: Any) -> Float[Array, "*time 6"]:
        return self.trajectory.state(jnp.asarray(t) - self.origin)

    def position(self, t: Any) -> Float[Array, "*time 3"]:
        return self.state(t)[..., :3]

    def velocity(self, t: Any) -> Float[Array, "*time 3"]:
        return self.state(t)[..., 3:]


class Arc(Module):
    """Times count from the model's epoch. The state in the vector is that at `origin`."""

    model: Model
    unknowns: Unknowns = eqx.field(static=True, default=Unknowns())
    processes: Processes | None = None
    origin: Any = np.float64(0.0)
    tolerance: Any = np.float64(DEFAULT_TOLERANCE)
    formulation: str | None = eqx.field(static=True, default=None)
    solver: str = eqx.field(static=True, default="collocation")
    #: The solver's storage in a traced run, which cannot grow it.
    capacity: int | None = eqx.field(static=True, default=None)
    #: `Processes.cells`, where traced code needs the responses to the process noise.
    cells: int = eqx.field(static=True, default=0)

    @property
    def options(self) -> Options:
        return Options(self.tolerance, self.formulation, self.solver)

    def model_at(self, x: Vector, coefficients: np.ndarray | None = None) -> Model:
        """The model with the values in `x`. `coefficients` (process, knot) overrides its process noise."""
        values: dict[str, Any] = {}
        for parameter, column in self.unknowns.forces.items():
            target = parameter.target
            whole = values[target] if target in values else self.model.parameter(target)
            values[target] = with_entries(whole, parameter.index, x[column])
        return self.model.replace(values | self.process_values(x, coefficients))

    def process_values(self, x: Vector, coefficients: np.ndarray | None = None) -> dict[str, Any]:
        """The process noise of `x`, or these `coefficients` at all knots, as `Model.replace` takes it."""
        if self.processes is None:
            return {}
        if coefficients is not None:
            return self.processes.values(coefficients, None, self.process_factors(x))
        fitted = x[self.unknowns.scalars :].reshape(len(self.processes.names), -1)
        return self.processes.values(fitted, self.processes.fitted, self.process_factors(x))

    def process_factors(self, x: Vector) -> Any:
        """For each process, the model's coefficients over the vector's."""
        assert self.processes is not None
        ones, scale = np.ones(len(self.processes.names)), self.processes.drag_scale
        return (
            ones
            if scale is None or self.cd_column is None
            else with_entries(ones, 0, scale / x[self.cd_column])
        )

    @property
    def cd_column(self) -> int | None:
        """That of Cd or, failing it, of the density's scale, which multiplies the drag alike."""
        columns = {own.target.removeprefix("drag."): k for own, k in self.unknowns.forces.items()}
        return columns.get("cd", columns.get("density_scale"))

    def with_model_values(self, x: Vector) -> Vector:
        """`x` with the force parameters that the model itself holds."""
        for parameter, column in self.unknowns.forces.items():
            whole = self.model.parameter(parameter.target)
            x = with_entries(x, column, namespace(whole).asarray(whole)[parameter.index])
        return x

    def trajectory(self, x: Vector, span: Span) -> Shifted:
        """For traced code. Where the orbit ends early, its states are NaN."""
        options = self.options._replace(max_segments=self.capacity, throw=False)
        ends = span[0] - self.origin, span[1] - self.origin
        return Shifted(propagate(self._orbit(x), self.model_at(x), ends, **options._asdict()), self.origin)

    def motion(
        self,
        x: np.ndarray,
        span: Span,
        model: Model | None = None,
        throw: bool = True,
        near: "LinearisedTrajectory | None" = None,
    ) -> "LinearisedTrajectory":
        """For the host: the orbit with its partials. If it ends early, `throw` raises `PropagationError`.

        A motion `near` this one, over the same span, makes it quicker.
        """
        directions: list[Any] = []
        model = model or self.model_at(x)
        zeros_of = cache(lambda target: np.zeros(self.model.parameter(target).shape))
        for parameter, column in self.unknowns.forces.items():
            zeros = zeros_of(parameter.target)
            directions.append({parameter.target: with_entries(zeros, parameter.index, 1.0)})
            if self.processes and self.processes.drag_scale is not None and column == self.cd_column:
                directions[-1][DENSITY_PATH] = -np.asarray(model.parameter(DENSITY_PATH)) / x[column]
        directions += self.processes.directions() if self.processes else []
        ends, options = (span[0] - self.origin, span[1] - self.origin), self.options._replace(throw=throw)
        run = linearise(self._orbit(x), model, ends, directions, options, near.run if near else None)
        if not run.complete:
            span = run.reached[0] + self.origin, run.reached[1] + self.origin
        return LinearisedTrajectory(self, x, run, (float(span[0]), float(span[1])))

    def _orbit(self, x: Vector) -> Orbit:
        xp = namespace(self.origin, self.model.instant)
        whole = xp.floor(self.origin)
        return Orbit(
            x[STATE], as_float(xp.asarray(self.model.instant) + xp.stack([whole, self.origin - whole]))
        )


class LinearisedTrajectory:
    """The orbit of the vector `x`, with the partials of its state."""

    def __init__(self, arc: Arc, x: np.ndarray, run: Run, span: tuple[float, float]):
        self.arc, self.x, self.run, self.span = arc, x, run, span

    def at(self, times: np.ndarray, with_processes: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """States (n, 6) and their partials (n, 6, column): by the scalars, or by the whole vector."""
        states, by_direction = self.run.at(times - self.arc.origin)
        partials = self.by_unknown(by_direction)
        if not with_processes:
            return states, partials
        effects = self.responses.by_coefficient(times).reshape(len(times), 6, -1)
        return states, np.concatenate([partials, partials[..., STATE] @ effects], axis=-1)

    def by_unknown(self, by_direction: np.ndarray) -> np.ndarray:
        """Derivatives along the run's directions, on the last axis, as those by the state and parameters."""
        unknowns = self.arc.unknowns
        columns = np.r_[STATE, list(unknowns.forces.values())].astype(int)
        partials = np.zeros((*by_direction.shape[:-1], unknowns.scalars))
        partials[..., columns] = by_direction[..., : len(columns)]
        return partials

    @cached_property
    def responses(self) -> Responses:
        arc, processes, run = self.arc, self.arc.processes, self.run
        assert processes is not None
        first, last = processes.stage_of(np.array(self.span))
        stages = np.arange(min(first, 0), max(last + 1, processes.stages))
        return Responses(
            processes,
            partial(_partials, run, arc.origin),
            stages,
            processes.cells(len(stages)),
            self.span,
            arc.origin,
            arc.process_factors(self.x),
        )


def _partials(run: Run, origin: float, times: np.ndarray) -> np.ndarray:
    return run.at(times - origin)[1]
