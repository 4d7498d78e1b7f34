"""Residuals and their Jacobian, as functions of one vector: state, parameters, then process coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.estimation.parameters import ForceParameter, OffsetParameter, Parameter
from fitting.estimation.processes import Processes, Responses
from fitting.measurements.base import OFFSET_COUNT, AbstractMeasurement, Block
from jaxorb.environment.epoch import Epoch
from jaxorb.linearised import Linearised, chunks, linearise
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.programs import program
from jaxorb.propagation import Options
from jaxorb.trajectory import Trajectory

#: Seconds of trajectory on each side of station measurements, for light time and time biases.
MARGIN = 30.0
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Problem:
    """Times count from `epoch`, which is the model's. The state in the vector is that at `origin`."""

    model: Model
    epoch: Epoch
    blocks: tuple[Block, ...]
    parameters: tuple[Parameter, ...]
    options: Options
    processes: Processes | None = None
    origin: float = 0.0

    @property
    def scalars(self) -> int:
        """Where the process coefficients begin."""
        return 6 + len(self.parameters)

    @property
    def size(self) -> int:
        return self.scalars + (self.processes.size if self.processes else 0)

    @property
    def span(self) -> tuple[float, float]:
        """What the trajectory must cover."""
        first, last = data_span(self.blocks)
        margin = MARGIN * any(block.kind != "position" for block in self.blocks)
        return min(first - margin, self.origin), max(last + margin, self.origin)

    def start(self, state: np.ndarray) -> np.ndarray:
        x = np.zeros(self.size)
        x[: self.scalars] = [*state, *(parameter.start for parameter in self.parameters)]
        return x

    def within(self, first: float, last: float) -> "Problem":
        """The problem with the observations of these times alone."""
        times = (np.asarray(block.measurement.times) for block in self.blocks)
        blocks = (block.take((t >= first) & (t <= last)) for block, t in zip(self.blocks, times, strict=True))
        return replace(self, blocks=tuple(block for block in blocks if len(block)))

    def model_at(self, x: np.ndarray, coefficients: np.ndarray | None = None) -> Model:
        """The model with the values in `x`. `coefficients` (process, knot) overrides the processes."""
        values: dict[str, np.ndarray] = {}
        for column, parameter in self._force_parameters:
            value = values.setdefault(parameter.target, np.array(self.model.parameter(parameter.target)))
            value[parameter.index] = x[column]
        if self.processes and coefficients is None:
            coefficients = np.zeros((len(self.processes.names), self.processes.knots))
            coefficients[:, self.processes.fitted] = x[self.scalars :].reshape(len(coefficients), -1)
        if self.processes and coefficients is not None:
            values |= self.processes.values(coefficients)
        return self.model.replace(values)

    def motion(self, x: np.ndarray, span: tuple[float, float], model: Model | None = None) -> "Motion":
        """The orbit of `x` over `span`, with its derivatives. Raises `PropagationError` if it ends early."""
        directions = []
        for _, parameter in self._force_parameters:
            change = np.zeros(self.model.parameter(parameter.target).shape)
            change[parameter.index] = 1
            directions.append({parameter.target: change})
        directions += self.processes.directions() if self.processes else []
        orbit = Orbit(x[:6], self.epoch + self.origin)
        ends = span[0] - self.origin, span[1] - self.origin
        run = linearise(orbit, model or self.model_at(x), ends, list(directions), self.options)
        if np.asarray(run.trajectory.legs.status).any():
            before, after = np.asarray(run.trajectory.legs.edges)[:, -1] + self.origin
            span = float(before), float(after)
        return Motion(self, run, span)

    def evaluate(
        self, x: np.ndarray, with_processes: bool = True, motion: "Motion | None" = None
    ) -> "Evaluation":
        """Without processes, their columns of the Jacobian are left out."""
        motion = motion or self.motion(x, self.span)
        knots = self.processes.fitted if self.processes and with_processes else None
        parts = [
            [self._rows(block.take(slice(k, k + _ROWS_AT_ONCE)), x, motion, knots) for k in _starts(block)]
            for block in self.blocks
        ]
        residuals, jacobians, reach = (
            [np.concatenate([p[k] for p in part]) for part in parts] for k in range(3)
        )
        return Evaluation(x, residuals, jacobians, reach, motion)

    @cached_property
    def _force_parameters(self) -> list[tuple[int, ForceParameter]]:
        return [(k, p) for k, p in enumerate(self.parameters, start=6) if isinstance(p, ForceParameter)]

    def _rows(
        self, block: Block, x: np.ndarray, motion: "Motion", knots: range | None
    ) -> tuple[np.ndarray, ...]:
        states, partials = motion.at(np.asarray(block.measurement.times), knots)
        if block.kind == "position":
            return (
                np.asarray(block.measurement.observed) - states[:, :3],
                partials[:, :3],
                np.ones((len(block), 3)),
            )
        acting = [
            (k, p, p.rows(block)) for k, p in enumerate(self.parameters, 6) if isinstance(p, OffsetParameter)
        ]
        offsets = np.zeros((len(block), OFFSET_COUNT))
        for column, parameter, rows in acting:
            offsets[rows, parameter.column] += x[column]
        parts = [
            _observe(
                block.take(rows).measurement, motion.run.trajectory, np.array(self.origin), offsets[rows]
            )
            for rows in chunks(len(block))
        ]
        residuals, slopes = (np.concatenate([part[k] for part in parts])[: len(block)] for k in range(2))
        jacobian = slopes[..., :6] @ partials
        for column, parameter, rows in acting:
            jacobian[rows, :, column] = slopes[rows, :, 6 + parameter.column]
        return (
            residuals,
            jacobian,
            np.linalg.norm(slopes[..., :3], axis=-1) + 1e-3 * np.linalg.norm(slopes[..., 3:6], axis=-1),
        )


class Motion:
    """An orbit with the derivatives of its state by every entry of the problem's vector."""

    def __init__(self, problem: Problem, run: Linearised, span: tuple[float, float]):
        self.problem, self.run, self.span = problem, run, span
        self._responses: dict[range, Responses] = {}

    def at(self, times: np.ndarray, knots: range | None = None) -> tuple[np.ndarray, np.ndarray]:
        """States (n, 6) and partials (n, 6, column), with a column for each of `knots` of each process."""
        problem = self.problem
        states, by_direction = self.run.at(times - problem.origin)
        columns = [*range(6), *(column for column, _ in problem._force_parameters)]
        partials = np.zeros((len(times), 6, problem.scalars))
        partials[..., columns] = by_direction[..., : len(columns)]
        if knots is None or problem.processes is None:
            return states, partials
        if knots not in self._responses:
            self._responses[knots] = Responses(problem.processes, self.run, self.span, problem.origin, knots)
        responses = self._responses[knots].at(times, by_direction).reshape(len(times), 6, -1)
        return states, np.concatenate([partials, responses], axis=-1)


@dataclass(frozen=True)
class Evaluation:
    """One array for each block."""

    x: np.ndarray
    residuals: list[np.ndarray]  #: (n, k): observed minus computed
    jacobians: list[np.ndarray]  #: (n, k, column): of the computed values
    per_metre: list[np.ndarray]  #: (n, k): the change that an error of one metre in the orbit makes
    motion: Motion

    def after(self, step: np.ndarray) -> list[np.ndarray]:
        """The residuals that the linear model expects after `step`."""
        return [r - j @ step[: j.shape[-1]] for r, j in zip(self.residuals, self.jacobians, strict=True)]


def data_span(blocks: tuple[Block, ...] | list[Block]) -> tuple[float, float]:
    times = [np.asarray(block.measurement.times) for block in blocks]
    return min(float(t[0]) for t in times), max(float(t[-1]) for t in times)


def _starts(block: Block) -> range:
    return range(0, len(block), _ROWS_AT_ONCE)


class _Nudged(eqx.Module):
    """A trajectory whose state is moved by `nudge` (6,) at each row's time."""

    trajectory: Trajectory
    origin: Array
    times: Array
    nudge: Array

    def state(self, t: Array) -> Array:
        drift = (t - self.times)[:, None] * jnp.concatenate([self.nudge[3:], np.zeros(3)])
        return self.trajectory.state(t - self.origin) + self.nudge + drift


@program
def _observe(
    measurement: AbstractMeasurement, trajectory: Trajectory, origin: Array, offsets: Array
) -> tuple[Array, Array]:
    """Residuals (n, k), and the computed values' slopes (n, k, 12) by the state there and the offsets."""

    def residuals(change: Array) -> tuple[Array, Array]:
        nudged = _Nudged(trajectory, origin, jnp.asarray(measurement.times), change[:6])
        values = measurement.residuals(nudged, offsets + change[6:])
        return -values, values

    slopes, values = jax.jacfwd(residuals, has_aux=True)(jnp.zeros(6 + OFFSET_COUNT))
    return values, slopes
