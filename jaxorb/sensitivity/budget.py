"""A force budget: how large each force is, and how far the orbit moves without it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.programs import program
from jaxorb._tools.tracing import known
from jaxorb._tools.units import STATE, in_unit
from jaxorb._tools.vectors import Numbers, as_float, norm
from jaxorb.environment.epoch import as_seconds
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import Method, Options, attempt, check_suited, run, seconds_from_start
from jaxorb.sensitivity.linearised import CHUNK, chunks
from jaxorb.trajectory import Trajectory

CENTRAL = "point mass"
_SAMPLES = 4 * CHUNK


class ForceSize(NamedTuple):
    """Of an acceleration, in m/s^2."""

    rms: float
    largest: float


class ForceBudget(NamedTuple):
    """`sizes` run from the largest force to the smallest, and start with the central body's point mass."""

    times: np.ndarray
    sizes: dict[str, ForceSize]
    #: By force: the distance in m at each time between the orbits with it and without it.
    displacements: dict[str, np.ndarray]


def force_sizes(model: Model, times: np.ndarray, states: np.ndarray) -> dict[str, ForceSize]:
    """Each force's size at `states` (n, 6), largest first. `times` (n,) count from the model's epoch.

    Nothing is propagated, so this is quick.
    """
    times = np.asarray(as_seconds(times, model.seconds_to), float)
    states = np.asarray(in_unit(states, STATE, "a state"), float)
    if times.ndim != 1 or not times.size or states.shape != (times.size, 6):
        raise InputError(f"give n times and n states of six numbers, not {times.shape} and {states.shape}.")
    parts = [np.asarray(_magnitudes(model, times[rows], states[rows].T)) for rows in chunks(len(times))]
    magnitudes = np.concatenate(parts, axis=1)[:, : len(times)]
    sizes = {
        name: ForceSize(float(np.sqrt(np.mean(row**2))), float(row.max()))
        for name, row in zip([CENTRAL, *sorted(model.forces)], magnitudes, strict=True)
    }
    return dict(sorted(sizes.items(), key=lambda item: -item[1].rms))


def force_budget(orbit: Orbit, model: Model, span: float, **options: Any) -> ForceBudget:
    """Propagate with every force, and then without each in turn, from the same osculating state.

    One compiled program serves all the runs. Keywords are those of `propagate`. Call it outside `jit`.
    """
    check_suited(orbit, model)
    if np.ndim(span := seconds_from_start(span, orbit, model, "span")):
        raise InputError("the span of a force budget is one number of seconds.")
    ends, times = as_float(span), np.linspace(0.0, span, _SAMPLES)

    def states_without(left_out: str | None) -> np.ndarray:
        weights = {name: np.array(float(name != left_out)) for name in model.forces}
        return attempt(
            orbit,
            model,
            ends,
            Options(**options),
            lambda how: _weighted_run(orbit, model, weights, times, how),
        )[1]

    states, offset = np.asarray(states_without(None)), 0.0
    if orbit.instant is not None and model.instant is not None:
        offset = float(np.sum(np.asarray(known(orbit.instant)) - np.asarray(known(model.instant))))
    sizes = force_sizes(model, times + offset, states)
    displacements = {
        name: np.linalg.norm((np.asarray(states_without(name)) - states)[:, :3], axis=1)
        for name in sizes
        if name != CENTRAL
    }
    return ForceBudget(times, sizes, displacements)


@program
def _magnitudes(model: Model, times: Array, states: Array) -> Array:
    position, velocity = states[:3], states[3:]
    # The base class's method, since a force's own may take the points for the nodes of a segment.
    accelerations = (
        AbstractForce.across_segment(model.forces[name], times, position, velocity)
        for name in sorted(model.forces)
    )
    return jnp.stack([model.body.gm / norm(position) ** 2, *map(norm, accelerations)])


@program
def _weighted_run(
    orbit: Orbit, model: Model, weights: dict[str, Array], times: Array, method: Method
) -> tuple[Trajectory, Array]:
    weighted = {name: _Weighted(force, weights[name]) for name, force in model.forces.items()}
    trajectory = run(orbit, model.with_forces(**weighted), times[-1], method)
    return trajectory, trajectory.state(times)


class _Weighted(AbstractForce):
    """`force` times `weight`. The solver plans its segments as it would for `force` itself."""

    force: AbstractForce
    weight: Numbers = eqx.field(converter=as_float)

    @property
    def band_limited(self) -> bool:  # type: ignore[override]
        return self.force.band_limited

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.weight * self.force.acceleration(t, position, velocity)

    def potential(self, t: Array, position: Array) -> Array:
        return self.weight * self.force.potential(t, position)

    def across_segment(self, t: Array, position: Array, velocity: Array) -> Array:
        return self.weight * self.force.across_segment(t, position, velocity)

    def approximation(self, t: Array) -> AbstractForce | None:
        approximation = self.force.approximation(t)
        if approximation is self.force:
            return self
        return None if approximation is None else _Weighted(approximation, self.weight)

    def breakpoints(self) -> Array:
        return self.force.breakpoints()

    def waves_per_revolution(self, radius: Array, negligible: Array) -> Array | float:
        return self.force.waves_per_revolution(radius, negligible)

    def sudden_change(self, t: Array, position: Array, velocity: Array, periapsis: Array) -> Array | float:
        return self.force.sudden_change(t, position, velocity, periapsis)

    def shortest_period(self) -> Array | float:
        return self.force.shortest_period()

    def lowest_radius(self) -> Array | float:
        return self.force.lowest_radius()
