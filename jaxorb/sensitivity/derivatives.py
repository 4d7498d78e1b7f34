"""First and second derivatives of an orbit over time, by its first state and its force parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

import jaxorb.sensitivity.forms as forms
from jaxorb._tools.programs import program
from jaxorb._tools.units import in_unit
from jaxorb._tools.vectors import as_float
from jaxorb.errors import InputError, unknown_name
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import Method, Options, attempt, check_suited, run, seconds_from_start
from jaxorb.sensitivity.linearised import linearise
from jaxorb.trajectory import Trajectory


@dataclass(frozen=True)
class Partials:
    """`matrix` (time, row, column) holds the derivative of each of `rows` by each of `columns`.

    The columns of the first state end in a zero, as in "a0".
    """

    times: np.ndarray
    states: np.ndarray  #: inertial, whatever the form
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    matrix: np.ndarray

    @property
    def transition(self) -> np.ndarray:
        """The state transition matrices, (time, 6, 6)."""
        return self.matrix[..., :6]

    def of(self, row: str, by: str) -> np.ndarray:
        """One derivative over time, such as `of("along", by="cd")`."""
        for name, known in ((row, self.rows), (by, self.columns)):
            if name not in known:
                raise InputError(unknown_name("component", name, known))
        return self.matrix[:, self.rows.index(row), self.columns.index(by)]

    def covariance(self, initial: ArrayLike) -> np.ndarray:
        """The covariances (time, 6, 6) that follow from the covariance of the `columns`."""
        roots = self.matrix @ covariance_root(initial, self.columns)
        return roots @ roots.swapaxes(1, 2)


def partials(
    orbit: Orbit,
    model: Model,
    times: ArrayLike,
    parameters: Sequence[str] = (),
    *,
    form: str = "inertial",
    initial_form: str | None = None,
    **options: Any,
) -> Partials:
    """Derivatives at `times`, in `form`, by the first state in `initial_form` and then by `parameters`.

    The forms are "inertial", "local" (RTN), "keplerian" and "equinoctial"; `initial_form` defaults to `form`.
    Parameters are names that `Model.replace` takes, and an array gives a column for each entry. Other
    keywords are those of `propagate`. Inside `jit`, apply `jax.jacfwd` to `propagate` instead.
    """
    initial_form, (seconds, span) = initial_form or form, checked_times(orbit, model, times)
    rows = forms.components(form)
    columns = [f"{name}0" for name in forms.components(initial_form)]
    directions = []
    for name in parameters:
        shape = model.parameter(name).shape
        for index in np.ndindex(shape):
            directions.append({name: np.zeros(shape)})
            directions[-1][name][index] = 1
            columns.append(f"{name}{list(index) or ''}")
    states, matrix = linearise(orbit, model, span, list(directions), Options(**options)).at(seconds)
    matrix[..., :6] = matrix[..., :6] @ forms.out_of_form(
        initial_form, model.body.gm, np.asarray(orbit.state)
    )
    return Partials(
        seconds, states, rows, tuple(columns), forms.into_form(form, model.body.gm, states) @ matrix
    )


def second_partials(
    orbit: Orbit,
    model: Model,
    times: ArrayLike,
    parameters: Sequence[str] = (),
    *,
    form: str = "inertial",
    initial_form: str | None = None,
    **options: Any,
) -> np.ndarray:
    """The second derivatives (time, row, column, column), with the rows and columns of `partials`."""
    seconds, span = checked_times(orbit, model, times)
    response = Response(orbit, model, seconds, tuple(parameters), form, initial_form or form)
    ends = as_float(span)
    return np.asarray(
        attempt(orbit, model, ends, Options(**options), lambda m: _second(response, ends, m))[1]
    )


class Response(eqx.Module):
    """An orbit at `times`, as a function of one vector of changes to its first state and parameters."""

    orbit: Orbit
    model: Model
    times: np.ndarray
    parameters: tuple[str, ...] = eqx.field(static=True)
    form: str = eqx.field(static=True)
    initial_form: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        forms.components(self.form), forms.components(self.initial_form)

    @property
    def size(self) -> int:
        return 6 + sum(self.model.parameter(name).size for name in self.parameters)

    def trajectory(self, change: Array, ends: Array, method: Method) -> Trajectory:
        state = forms.displaced(self.initial_form, self.model.body.gm, self.orbit.state, change[:6])
        values, start = {}, 6
        for name in self.parameters:
            value = self.model.parameter(name)
            values[name] = value + change[start : start + value.size].reshape(value.shape)
            start += value.size
        return run(Orbit(state, self.orbit.instant), self.model.replace(values), ends, method)

    def differences(self, references: Array, states: Array) -> Array:
        """(time, 6), in `form`."""
        return jax.vmap(lambda *pair: forms.difference(self.form, self.model.body.gm, *pair))(
            references, states
        )


def checked_times(orbit: Orbit, model: Model, times: Any) -> tuple[np.ndarray, tuple[float, float]]:
    """`times_and_span` of a run, whose orbit and model are checked as `propagate` checks them."""
    check_suited(orbit, model)
    return times_and_span(seconds_from_start(times, orbit, model))


def times_and_span(times: ArrayLike) -> tuple[np.ndarray, tuple[float, float]]:
    """`times` as a vector of seconds, and the span from the epoch that covers them."""
    seconds = np.atleast_1d(np.asarray(in_unit(times, "s", "a time"), dtype=float))
    if seconds.ndim != 1 or not seconds.size or not np.isfinite(seconds).all():
        raise InputError("times must be one finite number of seconds, or a list of them.")
    return seconds, (min(float(seconds.min()), 0.0), max(float(seconds.max()), 0.0))


def covariance_root(covariance: ArrayLike, names: Sequence[str]) -> np.ndarray:
    """A matrix L with L L^T = `covariance`, which may be singular."""
    matrix = np.asarray(in_unit(covariance, None, "the covariance"), dtype=float)
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(
            f"the covariance must be finite, with a row and a column for each of {', '.join(names)}."
        )
    sigmas = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(sigmas > 0, sigmas, 1.0)
    correlation = matrix / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-9 or np.abs(correlation - correlation.T).max() > 1e-9:
        raise InputError("the covariance must be symmetric and positive semi-definite.")
    return sigmas[:, None] * vectors * np.sqrt(np.maximum(values, 0))


@program
def _second(response: Response, ends: Array, method: Method) -> tuple[Trajectory, Array]:
    def moved(change: Array) -> tuple[Array, Trajectory]:
        trajectory = response.trajectory(change, ends, method)
        states = trajectory.state(response.times)
        return response.differences(lax.stop_gradient(states), states), trajectory

    second, trajectory = jax.jacfwd(jax.jacfwd(moved, has_aux=True), has_aux=True)(jnp.zeros(response.size))
    return trajectory, second
