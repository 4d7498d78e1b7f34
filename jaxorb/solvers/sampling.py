"""All that the solver asks of the forces: their hints at a window's start, and their values at its nodes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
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


class Part(NamedTuple):
    """What Picard's iteration leaves out of one force, by segment along the first axis."""

    value: Array  #: (segment, 3, node)
    slopes: Array | None  #: (segment, by, of, node)
    clearance: Array | None  #: (segment, node): the least height above another body


class Sample(NamedTuple):
    """The same of all forces."""

    plane: Plane
    rough: Array  #: the part of its value that is not band-limited
    noise: Array  #: the rounding error in that part
    clearance: Array
    longest: Array  #: the longest segment that can follow the forces there


def finest(
    forces: Sequence[AbstractForce], setting: Setting, nodes: int, state: Array
) -> tuple[Array, Array]:
    """The `angles` and `periapsis` of `Limits`, for a window that starts from `state`."""
    conic = conic_of(setting.gm, setting.lowest_radius, state)
    angles = (resolvable(force, setting.budget, nodes, conic) for force in forces)
    return functools.reduce(jnp.minimum, angles, Limits.strictest([]).angles), conic.periapsis


def longest(forces: Sequence[AbstractForce], setting: Setting, nodes: int, t: Array, state: Array) -> Array:
    """The `seconds` of `Limits`, for a segment that starts from `state`."""
    conic = conic_of(setting.gm, setting.lowest_radius, state)
    each = (followable(force, setting.budget, nodes, t, state, conic) for force in forces)
    return functools.reduce(jnp.minimum, each, jnp.array(np.inf))


def sample(
    splits: Sequence[Split], setting: Setting, times: Array, states: Array, count: Array, with_slopes: bool
) -> tuple[list[Part], Array]:
    """At the first `count` segments of `times` (segment, node) and `states` (segment, 6, node).

    It gives each force's part, and `Sample.longest`.
    """

    def part(force: AbstractForce, inner: AbstractForce | None, t: Array, state: Array) -> Part:
        def left_out(position: Array, velocity: Array) -> Array:
            whole = jnp.broadcast_to(force.across_segment(t, position, velocity), position.shape).astype(
                float
            )
            return whole if inner is None else whole - inner.across_segment(t, position, velocity)

        heights = list(force.clearances(t, state[:3]).values())
        clearance = functools.reduce(jnp.minimum, heights) if heights else None
        if not with_slopes:
            return Part(left_out(state[:3], state[3:]), None, clearance)
        plane = tangent_plane(left_out, state)
        return Part(plane.value, plane.slopes, clearance)

    forces, nodes = [force for force, _ in splits], times.shape[1]
    parts = each_row(lambda *point: [part(*split, *point) for split in splits], count, times, states)
    return parts, jax.vmap(functools.partial(longest, forces, setting, nodes))(times[:, 0], states[..., 0])


def together(
    forces: Sequence[AbstractForce], parts: Sequence[Part], longest: Array, states: Array, with_slopes: bool
) -> Sample:
    xp, (segments, _, nodes) = namespace(parts), states.shape
    none = xp.zeros((segments, 3, nodes))
    sloped = (own.slopes for own in parts if own.slopes is not None)
    slopes = sum(sloped, xp.zeros((segments, 6, 3, nodes))) if with_slopes else None
    rough = [(force, own.value) for force, own in zip(forces, parts, strict=True) if not force.band_limited]
    noises = (force.rounding * xp.abs(value).max(axis=(1, 2)) for force, value in rough if force.rounding)
    heights = (own.clearance for own in parts if own.clearance is not None)
    return Sample(
        Plane(states, sum((own.value for own in parts), none), slopes),
        sum((value for _, value in rough), none),
        sum(noises, xp.zeros(segments)),
        functools.reduce(xp.minimum, heights, xp.full((segments, nodes), np.inf)),
        longest,
    )
