"""Levenberg-Marquardt on many mean orbits side by side, in one `vmap` of a fixed size."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.initial.mean_orbit import MeanOrbits, Planet, mean_position
from fitting.initial.sightings import DIRECTION, DOPPLER, RANGE, RANGE_RATE, Sightings
from jaxorb._tools.devices import on_all_cores
from jaxorb._tools.programs import program
from jaxorb._tools.vectors import dot, norm

BATCH, ROWS = 32, 48
MOST_ECCENTRIC = 0.985
_BELOW_HORIZON = -0.03  # sine of the elevation
_SOFT = 3.0  # tolerances, beyond which a residual counts in proportion and not as its square


class Corrected(NamedTuple):
    orbits: MeanOrbits
    misfit: np.ndarray  # like an RMS in tolerances, but gentle with outliers
    typical: np.ndarray  # the upper quartile of the residuals, in tolerances
    state: np.ndarray  # (n, 6) at each orbit's time
    ends: np.ndarray  # (n, 3, 3): positions at the start, middle and end of the data

    def take(self, rows: np.ndarray) -> "Corrected":
        return Corrected(self.orbits.take(rows), *(field[rows] for field in self[1:]))


def differential_correction(
    planet: Planet, orbits: MeanOrbits, data: Sightings, iterations: int
) -> Corrected:
    """Each orbit moved toward the nearest best fit of `data`, which has `ROWS` rows."""
    count, rates = len(orbits.time), bool((data.kind >= RANGE_RATE).any())
    batches = np.minimum(np.arange(-(-count // BATCH) * BATCH), count - 1).reshape(-1, BATCH)
    numbers, limit = jax.tree.map(np.asarray, (planet, iterations))

    def corrected(rows: np.ndarray) -> Any:
        return jax.device_get(_correct_batch(numbers, orbits.take(rows), data, limit, rates))

    results = [corrected(batches[0]), *on_all_cores(corrected, batches[1:])]  # the first compiles for all
    elements, misfit, sizes, probes = (np.concatenate(field)[:count] for field in zip(*results, strict=True))
    state = np.hstack([probes[:, 0], probes[:, 2] - probes[:, 1]])
    typical = np.quantile(sizes, 0.75, axis=1)
    return Corrected(orbits._replace(elements=elements), misfit, typical, state, probes[:, 3:])


@program
def _correct_batch(
    planet: Planet, orbits: MeanOrbits, data: Sightings, iterations: int, rates: bool
) -> tuple[Array, ...]:
    return jax.vmap(lambda orbit: _correct_one(planet, orbit, data, iterations, rates))(orbits)


def _correct_one(
    planet: Planet, orbit: MeanOrbits, data: Sightings, iterations: int, rates: bool
) -> tuple[Array, ...]:
    def linearised(elements: Array) -> tuple[Array, ...]:
        def twice(x: Array) -> tuple[Array, Array]:
            return (_residuals(planet, x, orbit, data, rates),) * 2

        jacobian, residuals = jax.jacfwd(twice, has_aux=True)(elements)
        squares = jnp.sum(residuals**2, axis=0)
        softening = jnp.sqrt(1 + squares / _SOFT**2)
        cost = 2 * _SOFT**2 * jnp.mean(softening - 1)
        weighted = jacobian / softening[:, None]
        normal = jnp.einsum("cni,cnj->ij", weighted, jacobian)
        gradient = jnp.einsum("cni,cn->i", weighted, residuals)
        return elements, cost, squares, normal, gradient

    def unfinished(carry: tuple) -> Array:
        best, trial, _, count = carry
        return (count == 0) | ((count < iterations) & (jnp.abs(trial - best[0]).max() > 1e-9))

    def step(carry: tuple) -> tuple:
        best, trial, damping, count = carry
        tried = linearised(trial)
        better = (tried[1] < best[1]) & (trial[1] ** 2 + trial[2] ** 2 < MOST_ECCENTRIC**2)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best)
        damping = jnp.clip(damping * jnp.where(better, 0.15, 8.0), 1e-13, 1e3)
        elements, _, _, normal, gradient = best
        # The elements are all of order one. Only log a, which time amplifies, needs a scale of its own.
        scale = jnp.full(6, jnp.trace(normal[1:, 1:]) / 5).at[0].max(normal[0, 0])
        change = jnp.linalg.solve(normal + damping * jnp.diag(scale), -gradient)
        return best, elements + change / jnp.maximum(1.0, jnp.abs(change).max() / 0.3), damping, count + 1

    first = jnp.asarray(orbit.elements)
    nothing = (first, jnp.array(jnp.inf), jnp.full(ROWS + 1, jnp.inf), jnp.eye(6), jnp.zeros(6))
    elements, cost, squares, *_ = jax.lax.while_loop(unfinished, step, (nothing, first, jnp.array(1e-2), 0))[
        0
    ]
    times = data.time - orbit.time
    probes = jnp.array([0.0, -0.5, 0.5, times.min(), times.mean(), times.max()])
    positions = mean_position(planet, elements, jnp.asarray(orbit.axes), probes).T
    return elements, jnp.sqrt(cost), jnp.sqrt(jnp.minimum(squares[:-1], 1e300)), positions


def _residuals(planet: Planet, elements: Array, orbit: MeanOrbits, data: Sightings, rates: bool) -> Array:
    """(3, ROWS + 1), in tolerances. Being below the horizon, or (last) under the ground, counts too."""
    path = partial(mean_position, planet, elements, jnp.asarray(orbit.axes))
    t = jnp.asarray(data.time - orbit.time)
    position, velocity = jax.jvp(path, (t,), (jnp.ones_like(t),))
    sight = position - data.site.T
    distance = norm(sight)
    direction, scalar = sight / distance, distance - data.value[:, 0]
    if rates:
        rate = dot(direction, velocity - data.site_velocity.T) - data.value[:, 0]
        doppler = data.kind == DOPPLER
        alike = doppler[:, None] & doppler & (data.station[:, None] == data.station)
        rate -= (alike / jnp.maximum(alike.sum(axis=1), 1)[:, None]) @ rate
        scalar = jnp.where(data.kind == RANGE, scalar, rate)
    hidden = 300 * jnp.minimum(dot(direction, jnp.asarray(data.up).T) - _BELOW_HORIZON, 0.0)
    rows = jnp.where(
        data.kind == DIRECTION,
        (direction - data.value.T) / data.tolerance,
        jnp.stack([scalar / data.tolerance, hidden, jnp.zeros_like(hidden)]),
    )
    periapsis = jnp.exp(elements[0]) * (1 - jnp.sqrt(elements[1] ** 2 + elements[2] ** 2 + 1e-18))
    # An object seen for less than an hour may well be on its way down.
    buried = 1000 * jnp.minimum(periapsis / planet.radius - 1, 0.0) * (jnp.ptp(t) > 3600)
    return jnp.concatenate([rows, jnp.full((3, 1), buried)], axis=1)
