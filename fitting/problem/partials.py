"""Residuals and their partials on the host, by the chain rule in chunks of a fixed size.

That is `jacfwd` of the problem's residuals, in programs that no count of rows or biases compiles again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.measurements.base import OFFSET_COUNT, AbstractMeasurement, reach_of, rows_of
from fitting.measurements.position import Position
from fitting.problem.arc import Arc, LinearisedTrajectory, Shifted
from fitting.problem.observations import NONE, Observations
from fitting.problem.unknowns import STATE
from jaxorb._tools.programs import program
from jaxorb.body import Body
from jaxorb.environment.epoch import Epoch
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.parameters import declarations
from jaxorb.propagation import Options
from jaxorb.sensitivity.linearised import CHUNK, chunks, linearise
from jaxorb.trajectory import Trajectory

_ROWS_AT_ONCE = 4096
# An error of 1 m in a low orbit goes with one of 1 mm/s.
_MEAN_MOTION = 1e-3


@dataclass(frozen=True)
class HostLinearisation:
    """One array for each block of observations."""

    x: np.ndarray
    residuals: list[np.ndarray]  #: (n, k): observed minus computed
    jacobians: list[np.ndarray]  #: (n, k, column): of the computed values
    per_metre: list[np.ndarray]  #: (n, k): the change that an error of one metre in the orbit makes
    states: list[np.ndarray]  #: (n, 6): at the rows' times
    motion: LinearisedTrajectory
    times: list[np.ndarray]

    @cached_property
    def by_noise(self) -> tuple[list[np.ndarray], np.ndarray]:
        """What `Responses.on_observations` gives."""
        return self.motion.responses.on_observations(self.times, self.jacobians)

    def rescaled(self, old: Arc, new: Arc) -> "HostLinearisation":
        """For another scale of the drag, while the process noise is zero."""
        return replace(self, motion=LinearisedTrajectory(new, self.x, self.motion.run, self.motion.span))


def evaluate(
    blocks: Sequence[Observations], x: np.ndarray, motion: LinearisedTrajectory, with_processes: bool
) -> HostLinearisation:
    """The Jacobians have columns for the scalars, and on request for the process noise."""
    parts = [
        [
            _rows(block.take(slice(k, k + _ROWS_AT_ONCE)), x, motion, with_processes)
            for k in range(0, len(block), _ROWS_AT_ONCE)
        ]
        for block in blocks
    ]
    residuals, jacobians, reaches, states = (
        [np.concatenate([p[k] for p in part]) for part in parts] for k in range(4)
    )
    return HostLinearisation(
        x, residuals, jacobians, reaches, states, motion, [block.times for block in blocks]
    )


def compile_ahead(measurements: Sequence[AbstractMeasurement], body: Body, epoch: Epoch) -> None:
    """What `evaluate` will need for these measurements, before any orbit is known."""
    anywhere = Orbit(np.array([2.0, 0, 0, 0, 1e-4, 0]) * float(body.radius), epoch)
    run = linearise(anywhere, Model(body), (0.0, 0.0), (), Options())
    rest, states = (np.zeros((CHUNK, OFFSET_COUNT)), np.array(0.0)), _AtTags(np.zeros((CHUNK, 6)))
    ours = (own for own in measurements if _reads_one_instant(own) and type(own) is not Position)
    _at_one_instant.prepare(
        [(rows_of(own, np.zeros(CHUNK, int)), *rest, run.trajectory if own.reach else states) for own in ours]
    )


def _reads_one_instant(measurement: AbstractMeasurement) -> bool:
    """Ours do, at each row's time. A user's, or one from another planet, follows the true tangents."""
    ours = type(measurement).__module__.startswith("fitting.") and not declarations(measurement)
    return ours and reach_of(measurement) == measurement.reach


def _rows(
    block: Observations, x: np.ndarray, motion: LinearisedTrajectory, with_processes: bool
) -> tuple[np.ndarray, ...]:
    states, partials = motion.at(block.times, with_processes)
    if type(block.measurement) is Position:  # its chain rule needs no program
        return (
            np.asarray(block.measurement.observed) - states[:, :3],
            partials[:, :3],
            np.ones((len(block), 3)),
            states,
        )
    unknowns, run, origin = motion.arc.unknowns, motion.run, np.array(motion.arc.origin)
    measurement, offsets = block.measurement_at(unknowns, x), block.offsets(x)

    def in_chunks(function: Any, *orbit: Any) -> Any:
        parts = [
            function(rows_of(measurement, rows), offsets[rows], origin, *orbit or [_AtTags(states[rows])])
            for rows in chunks(len(block))
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(block)], *parts)

    if _reads_one_instant(measurement):
        residuals, by_state, by_offset = in_chunks(
            _at_one_instant, *[run.trajectory] if measurement.reach else []
        )
        jacobian = by_state @ partials
    else:
        residuals, by_direction, by_offset, by_field = in_chunks(
            _along_tangents, run.trajectory, run.tangents
        )
        by_state = by_direction[..., STATE] @ np.linalg.inv(partials[..., STATE])
        jacobian = np.concatenate(
            [motion.by_unknown(by_direction), by_state @ partials[..., unknowns.scalars :]], -1
        )
        for parameter, column in block.own_parameters(unknowns).items():
            jacobian[..., column] = by_field[parameter.field][(..., *parameter.index)]
    rows, offset, term = np.nonzero(block.acting != NONE)
    slopes = by_offset[rows, :, offset] * block.factors[rows, offset, term, None]
    np.add.at(jacobian.swapaxes(1, 2), (rows, block.acting[rows, offset, term]), slopes)
    return residuals, jacobian, per_metre(by_state), states


def per_metre(by_state: np.ndarray) -> np.ndarray:
    """The change that an error of one metre in the orbit makes, from the partials (..., 6) by its state."""
    return np.linalg.norm(by_state.reshape(*by_state.shape[:-1], 2, 3), axis=-1) @ [1.0, _MEAN_MOTION]


class _AtTags(eqx.Module):
    """All that a measurement without `reach` reads of a trajectory. So no arc's length compiles it again."""

    states: Any

    def state(self, t: Any) -> Array:
        return self.states


class _Nudged(eqx.Module):
    """A trajectory whose state is moved by `nudge` (6,) at each row's time."""

    orbit: Shifted
    times: Array
    nudge: Array

    def state(self, t: Any) -> Array:
        drift = (t - self.times)[:, None] * jnp.concatenate([self.nudge[3:], np.zeros(3)])
        return self.orbit.state(t) + self.nudge + drift


@program
def _at_one_instant(
    measurement: AbstractMeasurement, offsets: Array, origin: Array, trajectory: Trajectory
) -> tuple[Array, Array, Array]:
    """Residuals (n, k), and the computed values' partials (n, k, 6) by the state there and by the offsets."""

    def residuals(change: Array) -> tuple[Array, Array]:
        nudged = _Nudged(Shifted(trajectory, origin), jnp.asarray(measurement.times), change[:6])
        values = measurement.residuals(nudged, offsets + change[6:])
        return -values, values

    slopes, values = jax.jacfwd(residuals, has_aux=True)(jnp.zeros(6 + OFFSET_COUNT))
    return values, slopes[..., :6], slopes[..., 6:]


@program
def _along_tangents(
    measurement: AbstractMeasurement,
    offsets: Array,
    origin: Array,
    trajectory: Trajectory,
    tangents: Trajectory,
) -> tuple[Any, ...]:
    """Residuals, and the computed values' partials by each direction, each offset and each declared field."""
    fields = {name: getattr(measurement, name) for name in declarations(measurement)}

    def excess(trajectory: Trajectory, change: Any = 0.0, fields: dict[str, Array] = fields) -> Array:
        changed = eqx.tree_at(
            lambda own: [getattr(own, name) for name in fields], measurement, list(fields.values())
        )
        return -changed.residuals(Shifted(trajectory, origin), offsets + change)

    values, by_direction = jax.vmap(
        lambda tangent: eqx.filter_jvp(excess, (trajectory,), (tangent,)), out_axes=(None, -1)
    )(tangents)
    return -values, by_direction, *jax.jacfwd(excess, (1, 2))(trajectory, jnp.zeros(OFFSET_COUNT), fields)
