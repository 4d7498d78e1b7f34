"""What `least_squares` and `solve` return."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int


class SolverStatus(enum.IntEnum):
    """How a traced fit ended. It is an integer, which survives `jit` and `vmap`."""

    CONVERGED = 0
    #: The steps ran out, or no step lowered the loss.
    UNSETTLED = 1
    #: The data cannot tell some of the unknowns apart.
    UNDER_DETERMINED = 2
    #: At the start: an observation is not finite, or the orbit does not reach one.
    NOT_FINITE = 3


class Solution(NamedTuple):
    """Unless it has `converged`, its `values` are the best that were found and its `covariance` is NaN."""

    values: dict[str, Array]
    #: In the order of `problem.names`, with the share of any considered parameters.
    covariance: Float[Array, "free free"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]  #: a `SolverStatus`


class FitSolution(NamedTuple):
    """A `Solution` of the default fit. Its `covariance` is that of `fit`."""

    values: dict[str, Array]
    covariance: Float[Array, "free free"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    used: dict[str, Bool[Array, " row"]]  #: by kind: False for a row that was rejected, or had no weight
    process_noise: Bool[Array, ""]  #: whether there is any


def status_of(cost: Any, full_rank: Any, settled: Any) -> Array:
    causes = [SolverStatus.NOT_FINITE, SolverStatus.UNDER_DETERMINED, SolverStatus.UNSETTLED]
    failures = [~jnp.isfinite(cost), ~full_rank, ~settled]
    return jnp.select(failures, list(map(int, causes)), int(SolverStatus.CONVERGED))
