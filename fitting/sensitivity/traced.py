"""A problem's residuals as a pure function, for `jit`, `vmap`, `grad` and `hessian`."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.estimation.minimise import Objective
from fitting.estimation.parameters import ForceParameter, OffsetParameter
from fitting.estimation.problem import Problem
from fitting.measurements.base import OFFSET_COUNT, AbstractMeasurement
from jaxorb.errors import InputError, unknown_name
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import Method, choose_method, run
from jaxorb.vectors import as_float

Observed = Mapping[str, Array | np.ndarray]


class ResidualFunction(eqx.Module):
    """Observed minus computed, by kind of measurement, for the vector: state, parameters, random forces.

    Where the orbit fails to reach an observation, its residual is NaN.
    """

    model: Model
    measurements: dict[str, AbstractMeasurement]
    ends: Array
    method: Method
    #: By kind: 1 where a scalar of the vector acts as an offset, of shape (row, scalar).
    acting: dict[str, np.ndarray]
    offset_columns: np.ndarray  #: (scalar, offset)
    #: By name in the model: the entries that the vector sets, flattened, and the columns that set them.
    targets: dict[str, tuple[np.ndarray, np.ndarray]]

    @staticmethod
    def of(problem: Problem, x: np.ndarray) -> "ResidualFunction":
        """`x` is any vector near those that will be tried. It sizes the solver's storage."""
        if problem.origin:
            raise InputError("the problem's state must be that at its epoch.")
        acting = {block.kind: np.zeros((len(block), problem.scalars)) for block in problem.blocks}
        offset_columns = np.zeros((problem.scalars, OFFSET_COUNT))
        for column, parameter in enumerate(problem.parameters, start=6):
            if isinstance(parameter, OffsetParameter):
                offset_columns[column, parameter.column] = 1
                for block in problem.blocks:
                    acting[block.kind][:, column] = parameter.rows(block)
        ends = as_float(problem.span)
        method = choose_method(Orbit(x[:6]), problem.model, ends, problem.options)
        measurements = {block.kind: block.measurement for block in problem.blocks}
        return ResidualFunction(
            problem.model, measurements, ends, method, acting, offset_columns, _targets(problem)
        )

    @property
    def observed(self) -> dict[str, np.ndarray]:
        """By kind, (row, component). Positions are in the GCRF."""
        return {kind: np.asarray(measurement.observed) for kind, measurement in self.measurements.items()}

    def __call__(
        self, x: Array, model: Model | None = None, observed: Observed | None = None
    ) -> dict[str, Array]:
        """`model` and `observed` stand in for the problem's own. The vector overrides the model's values."""
        x, model, values = as_float(x), self.model if model is None else model, {}
        for name, (entries, columns) in self.targets.items():
            value = model.parameter(name)
            values[name] = value.ravel().at[entries].set(x[columns]).reshape(value.shape)
        trajectory = run(Orbit(x[:6]), model.replace(values), self.ends, self.method)
        scalars = x[: len(self.offset_columns)]
        return {
            kind: measurement.residuals(trajectory, (self.acting[kind] * scalars) @ self.offset_columns)
            for kind, measurement in self._with(observed or {}).items()
        }

    def _with(self, observed: Observed) -> dict[str, AbstractMeasurement]:
        measurements = dict(self.measurements)
        for kind, values in observed.items():
            if kind not in measurements:
                raise InputError(unknown_name("measurement type", kind, measurements))
            if values.shape != (shape := measurements[kind].observed.shape):
                raise InputError(f"the {kind} observations have shape {shape}, not {values.shape}.")
            measurements[kind] = eqx.tree_at(lambda own: own.observed, measurements[kind], values)
        return measurements


class Whitened(eqx.Module):
    """An objective's weighted residuals and priors as one vector, in variables z of unit covariance."""

    residuals: ResidualFunction
    centre: np.ndarray
    axes: np.ndarray  #: the vector is `centre + axes @ z`
    weights: dict[str, np.ndarray]
    prior_rows: np.ndarray  #: the priors' Jacobian, and their residuals at `centre` as one more column

    @staticmethod
    def of(objective: Objective, x: np.ndarray, root: np.ndarray) -> "Whitened":
        """`root` (free, free) is a square root of the covariance at `x`."""
        problem, axes = objective.problem, np.zeros((len(x), root.shape[1]))
        axes[objective.free] = root
        weights = {block.kind: w for block, w in zip(problem.blocks, objective.weights, strict=True)}
        priors = np.concatenate([np.zeros((0, len(x) + 1)), *(prior.rows(x) for prior in objective.priors)])
        return Whitened(ResidualFunction.of(problem, x), x, axes, weights, priors)

    def vector(self, z: Array) -> Array:
        return self.centre + self.axes @ z

    def __call__(self, z: Array, model: Model | None = None, observed: Observed | None = None) -> Array:
        residuals = self.residuals(self.vector(z), model, observed)
        rows = [(residuals[kind] * self.weights[kind]).ravel() for kind in sorted(residuals)]
        return jnp.concatenate([*rows, self.prior_rows[:, -1] - self.prior_rows[:, :-1] @ (self.axes @ z)])

    def slopes(self, kinds: Sequence[str], jacobians: Sequence[np.ndarray]) -> np.ndarray:
        """The derivative (row, z) of a call, from an evaluation's Jacobians for these `kinds`."""
        by_kind = sorted(zip(kinds, jacobians, strict=True), key=lambda pair: pair[0])
        rows = [
            (jacobian * self.weights[kind][..., None]).reshape(-1, jacobian.shape[-1])
            @ self.axes[: jacobian.shape[-1]]
            for kind, jacobian in by_kind
        ]
        return -np.concatenate([*rows, self.prior_rows[:, :-1] @ self.axes])


def _targets(problem: Problem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    pairs: dict[str, list[tuple[int, int]]] = {}
    for column, parameter in enumerate(problem.parameters, start=6):
        if isinstance(parameter, ForceParameter):
            shape = problem.model.parameter(parameter.target).shape
            entry = int(np.ravel_multi_index(parameter.index, shape)) if shape else 0
            pairs.setdefault(parameter.target, []).append((entry, column))
    targets = {name: (np.array(found)[:, 0], np.array(found)[:, 1]) for name, found in pairs.items()}
    if processes := problem.processes:
        # Setting each coefficient to its own column's number shows where in the model it goes.
        numbers = np.zeros((len(processes.names), processes.knots))
        numbers[:, processes.fitted] = np.arange(problem.scalars, problem.size).reshape(len(numbers), -1)
        for name, placed in processes.values(numbers).items():
            targets[name] = np.flatnonzero(placed), placed[placed > 0].astype(int)
    return targets
