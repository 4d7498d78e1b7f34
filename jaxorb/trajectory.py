"""What `propagate` returns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxorb._tools.programs import program
from jaxorb._tools.tracing import known, nan_unless
from jaxorb._tools.vectors import as_float
from jaxorb.elements import keplerian
from jaxorb.environment.dated import AbstractDated
from jaxorb.environment.epoch import Epoch, as_seconds
from jaxorb.errors import InputError
from jaxorb.rates.base import AbstractFormulation
from jaxorb.solvers.segments import Segments, sum_series

Times = ArrayLike | list[float] | Epoch | str


class Trajectory(AbstractDated):
    """The motion over a span, which can be read at any times in it, in any order.

    Times are seconds from the orbit's epoch, durations or epochs. A time outside the span is an error;
    under `jit` or `vmap`, where nothing can be raised, it gives NaN, and so do its derivatives.
    """

    formulation: AbstractFormulation
    gm: Array
    #: One run, or a backward and a forward one, along the first axis.
    legs: Segments
    instant: Array | None

    @property
    def status(self) -> Array:
        """A `Status`, as an integer."""
        return jnp.max(self.legs.status, axis=-1)

    @property
    def span(self) -> tuple[Array, Array]:
        """The earliest and latest times reached. After an impact, one of them is its time."""
        ends = self.legs.edges[..., -1]
        return jnp.minimum(ends.min(axis=-1), 0.0), jnp.maximum(ends.max(axis=-1), 0.0)

    def state(self, t: Times) -> Float[Array, "*time 6"]:
        """Position and velocity."""
        return _state(self, self._seconds(t))

    __call__ = state

    def position(self, t: Times) -> Float[Array, "*time 3"]:
        return self.state(t)[..., :3]

    def velocity(self, t: Times) -> Float[Array, "*time 3"]:
        return self.state(t)[..., 3:]

    def elements(self, t: Times) -> Float[Array, "*time 6"]:
        """Osculating a, e, i, node, argp and mean anomaly."""
        return keplerian.from_cartesian(self.gm, self.state(t).T).T

    def variables(self, t: Times) -> Float[Array, "*time variable"]:
        """The formulation's own variables."""
        seconds = self._seconds(t)
        return _variables(self.legs, seconds.ravel()).T.reshape(*seconds.shape, -1)

    def _seconds(self, t: Times) -> Array:
        if self.legs.count.ndim > 1:
            raise InputError("this is a batch of trajectories. Read it under jax.vmap, as it was made.")
        seconds = as_float(as_seconds(t, self.seconds_to))
        times, edges = known(seconds), known(self.legs.edges)
        if times is not None and edges is not None:
            first, last = min(edges.min(), 0.0), max(edges.max(), 0.0)
            if np.any(outside := ~within(times, first, last)):
                raise InputError(
                    f"the time {times[outside].flat[0]:.9g} s is outside the trajectory, which runs from "
                    f"{first:.9g} s to {last:.9g} s. Propagate over a longer span."
                )
        return seconds


def within(t: Array | np.ndarray, first: Array | float, last: Array | float) -> Array | np.ndarray:
    margin = 1e-6 + 1e-14 * (last - first)
    return (t >= first - margin) & (t <= last + margin)


def _variables(legs: Segments, t: Array) -> Array:
    index, x = jax.vmap(lambda leg: leg.locate(t))(legs)
    count, capacity = legs.coefficients.shape[:2]
    backward = t < 0
    index = jnp.where(backward, index[0], (count - 1) * capacity + index[-1])
    series = legs.coefficients.reshape(-1, *legs.coefficients.shape[2:])
    return sum_series(series, index, jnp.where(backward, x[0], x[-1]))


@program
def _state(trajectory: Trajectory, times: Array) -> Array:
    inside = within(times.ravel(), *trajectory.span)
    # Far outside its segment a series overflows, which would spoil a gradient even if masked.
    t = jnp.where(inside, times.ravel(), 0.0)
    y = _variables(trajectory.legs, t)
    state = jnp.concatenate(trajectory.formulation.cartesian_at(trajectory.gm, t, y))
    return nan_unless(inside, state + jnp.where(inside, 0.0, times.ravel())).T.reshape(*times.shape, 6)
