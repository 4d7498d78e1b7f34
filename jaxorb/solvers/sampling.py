"""All that the solver asks of the forces: their hints at a window's start, and their values at its nodes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.tracing import namespace
from jaxorb.forces.base import AbstractForce
from jaxorb.solvers.linking import each_row
from jaxorb.solvers.picard import Budget
from jaxorb.solvers.plane import Plane, tangent_plane
from jaxorb.solvers.segment_length import Limits, conic_of, followable, resolvable

#: A force, and the part of it that Picard's iteration evaluates for itself.
Split = tuple[AbstractForce, AbstractForce | None]


class Setting(NamedTuple):
    """What the forces' hints are weighed against."""

    gm: Array
    lowest_radius: Array
    budget: Budget


class Sample(NamedTuple):
    """What Picard's iteration leaves out, by segment along the first axis."""

    value: Array  #: (segment, 3, node)
    slopes: Array | None  #: (segment, by, of, node)
    rough: Array  #: the part of `value` that is not band-limited
    noise: Array  #: the rounding error in that part
    longest: Array  #: the longest segment that can follow the forces there
    clearance: Array  #: (segment, node): the least height above another body


def survey(forces: Sequence[AbstractForce], setting: Setting, nodes: int, t: Array, state: Array) -> Limits:
    """The limits on the segments of a window that starts from `state`."""
    conic = conic_of(setting.gm, setting.lowest_radius, state)
    longest, angles = jnp.array(np.inf), Limits.none().angles
    for force in forces:
        longest = jnp.minimum(longest, followable(force, setting.budget, nodes, t, state, conic.periapsis))
        angles = jnp.minimum(angles, resolvable(force, setting.budget, nodes, conic))
    return Limits(longest, angles, conic.periapsis)


def sample(
    splits: Sequence[Split], setting: Setting, times: Array, states: Array, count: Array, with_slopes: bool
) -> Sample:
    """At the first `count` segments of `times` (segment, node) and `states` (segment, 6, node)."""

    def at_one_segment(t: Array, state: Array) -> Sample:
        periapsis = conic_of(setting.gm, setting.lowest_radius, state[:, 0]).periapsis
        parts = []
        for force, inner in splits:

            def left_out(position: Array, velocity: Array, force: Any = force, inner: Any = inner) -> Array:
                whole = jnp.broadcast_to(force.across_segment(t, position, velocity), position.shape)
                part = 0.0 if inner is None else inner.across_segment(t, position, velocity)
                return (whole - part).astype(float)

            if with_slopes:
                plane = tangent_plane(left_out, state)
            else:
                plane = Plane(state, left_out(state[:3], state[3:]), None)
            rough = jnp.zeros_like(plane.value) if force.band_limited else plane.value
            noise = force.rounding * jnp.max(jnp.abs(rough)) if force.rounding else jnp.zeros(())
            longest = followable(force, setting.budget, t.size, t[0], state[:, 0], periapsis)
            heights = force.clearances(t, state[:3]).values()
            clearance = functools.reduce(jnp.minimum, heights, jnp.full(t.size, np.inf))
            parts.append(Sample(plane.value, plane.slopes, rough, noise, longest, clearance))
        return together(parts)

    return each_row(at_one_segment, count, empty_sample(*times.shape, with_slopes), times, states)


def empty_sample(segments: int, nodes: int, with_slopes: bool) -> Sample:
    none, unlimited = np.zeros((segments, 3, nodes)), np.full((segments, nodes), np.inf)
    slopes = np.zeros((segments, 6, 3, nodes)) if with_slopes else None
    return Sample(none, slopes, none, np.zeros(segments), unlimited[:, 0], unlimited)  # type: ignore[arg-type]


def together(samples: Sequence[Sample]) -> Sample:
    """The sample of a sum of forces."""
    xp = namespace(samples)
    joins = xp.add, xp.add, xp.add, xp.add, xp.minimum, xp.minimum
    return Sample._make(
        None if parts[0] is None else functools.reduce(join, parts)
        for join, parts in zip(joins, zip(*samples, strict=True), strict=True)
    )
