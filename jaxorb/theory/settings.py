"""Choices and checks for an averaged run, made on the host from whatever is not traced."""

import dataclasses
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxorb.errors import InputError, JaxorbWarning
from jaxorb.forces.harmonics import Harmonics
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.rates import singularities
from jaxorb.rates.averaged import HIGHEST_ZONAL, Averaged
from jaxorb.solvers.collocation import Collocation
from jaxorb.tracing import known
from jaxorb.vectors import as_float, dot, norm

FIRST_CAPACITY = 1024
#: Quadrature nodes below each eccentricity. Drag near periapsis is what needs the most.
_NODES = ((0.03, 32), (0.15, 64), (0.75, 128), (1.0, 256))
_NODES_IF_TRACED = 128
#: Second-order theory leaves more error than this for each radian of a low orbit; steps need be no finer.
_METRES_PER_RADIAN = 0.1


def suited(formulation: Averaged, orbit: Orbit, model: Model) -> Averaged:
    """`formulation` with its nodes chosen, once the orbit and the forces are seen to allow averaging."""
    if orbit.state.shape != (6,):
        raise InputError("mean elements are found for one orbit at a time. For many, use jax.vmap.")
    state, gm, nodes = known(orbit.state), known(model.body.gm), _NODES_IF_TRACED
    if state is not None and gm is not None:
        formulation.check(float(gm), state)
        _check_jumps(model, float(gm), state)
        e = singularities.eccentricity(float(gm), state)
        nodes = next(count for limit, count in _NODES if e < limit)
    for force in model.forces.values():
        given = known(force.coefficients) if isinstance(force, Harmonics) else np.zeros((2, 1, 1))
        if given is None or given[:, :, 1:].any() or given[:, HIGHEST_ZONAL + 1 :].any():
            warnings.warn(
                f"averaging keeps only the gravity field's zonal terms, to degree {HIGHEST_ZONAL}. That "
                "leaves out resonance with the body's spin, which geosynchronous and 12-hour orbits need.",
                JaxorbWarning,
                stacklevel=3,
            )
    return dataclasses.replace(formulation, nodes=formulation.nodes or nodes)


def averaged_settings(
    orbit: Orbit,
    model: Model,
    ends: Array,
    tolerance: ArrayLike,
    formulation: Averaged,
    solver: diffrax.AbstractSolver,
) -> tuple[Array, Averaged, diffrax.AbstractSolver]:
    """The tolerance, formulation and solver to run. Collocation is tied to the revolution, so gives way."""
    formulation = suited(formulation, orbit, model)
    useful = _useful_tolerance(as_float(tolerance), model.body.gm, orbit.state, ends)
    return useful, formulation, diffrax.Dopri8() if isinstance(solver, Collocation) else solver


def _check_jumps(model: Model, gm: float, state: np.ndarray) -> None:
    period = 2 * np.pi * gm / (2 * gm / np.linalg.norm(state[:3]) - state[3:] @ state[3:]) ** 1.5
    for name, force in model.forces.items():
        times = known(force.breakpoints())
        if times is not None and np.any(np.diff(np.unique(times)) < period):
            raise InputError(
                f'the force "{name}" switches twice in a revolution, so cannot be averaged. Use "ideal".'
            )


@jax.jit
def _useful_tolerance(tolerance: Array, gm: Array, state: Array, ends: Array) -> Array:
    mean_motion = (2 * gm / norm(state[:3]) - dot(state[3:], state[3:])) ** 1.5 / gm
    return jax.lax.stop_gradient(jnp.fmax(tolerance, _METRES_PER_RADIAN * mean_motion * jnp.abs(ends).max()))
