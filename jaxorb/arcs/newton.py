"""Newton's method on the collocation equations of many segments at once, in multiple-shooting form."""

from typing import NamedTuple

import numpy as np

from jaxorb.arcs.forces import Forces, Sample
from jaxorb.arcs.mesh import COUNT, INTEGRATE, NODES, Mesh, lengths
from jaxorb.arcs.rough import CentralField

_MOST_STEPS, _MOST_ITERATIONS, _MOST_SEGMENTS = 16, 60, 4096
# Forces are taken as linear within sqrt(tolerance times this share of the radius) of their samples.
_LINEAR_SCALE = 1.5e-3
# A gradient serves within this share of the radius, where it leaves the partials right to about as much.
_GRADIENT_REACH = 2e-6
# Perturbations over this share of the central pull are strong. J2's is at most 3e-3 about the Earth.
_STRONG = 4e-3


class Gradient(NamedTuple):
    positions: np.ndarray  #: where it was taken
    slopes: np.ndarray
    scales: np.ndarray  #: the distance over which it changes: the radius, or less near a planet


class Window(NamedTuple):
    """A solved stretch of the orbit. Its columns are the state, and then the state's derivatives."""

    mesh: Mesh
    series: np.ndarray  #: (segment, column, 6, term)
    end: np.ndarray  #: (column, 6)
    gradient: Gradient
    sample: Sample


def solve_window(
    mesh: Mesh, start: np.ndarray, field: CentralField, forces: Forces, gradient: Gradient | None = None
) -> Window | None:
    """From the guess `mesh` and the columns `start` (column, 6). None if it does not converge."""
    last = np.inf
    for _ in range(_MOST_STEPS):
        sample, position = forces.sample(mesh), mesh.states[:, :3]
        pushes, central = sum(sample.accelerations.values(), 0 * position), field.point_mass(position)
        if not np.isfinite(pushes).all():
            return None
        longest = np.minimum(sample.longest, 1.5 * field.longest(mesh.states))
        parts = np.maximum(
            np.ceil(2 * np.abs(mesh.halves) / longest), 1 + (forces.roughness(mesh, sample, central) > 1)
        )
        if not parts.sum() <= _MOST_SEGMENTS:
            return None
        if gradient and _apart(mesh, gradient.positions, gradient.scales) > _GRADIENT_REACH:
            gradient = None
        # The centre's gradient alone would steer neither an encounter nor the Moon.
        if not gradient and (field.planets or np.median(lengths(pushes) / lengths(central)) > _STRONG):
            gradient = _gradient(mesh, sample, field, forces)
        slopes = _whole(field, mesh, gradient.slopes) if gradient else field.gradient(position, oblate=True)
        moved = _step(mesh, start[:1], central + pushes, slopes, None, 1e-7)[0]
        scales = gradient.scales if gradient else moved.radii
        size = _apart(moved, position, scales)
        if parts.max() > 1:
            mesh, last, gradient = (moved if size < 0.1 else mesh).split(parts.astype(int)), np.inf, None
            continue
        if not size < min(0.3, last):
            return None
        if _apart(moved, position, np.sqrt(scales)) ** 2 < _LINEAR_SCALE * float(forces.budget.tolerance):
            gradient = gradient or _gradient(mesh, sample, field, forces)
            return _finish(mesh, moved, start, field, forces, gradient, sample)
        mesh, last = moved, size
    return None


def _finish(
    sampled: Mesh,
    mesh: Mesh,
    start: np.ndarray,
    field: CentralField,
    forces: Forces,
    gradient: Gradient,
    sample: Sample,
) -> Window | None:
    """The last step, with the forces continued from `sampled`, and the variational equations."""

    def acceleration(mesh: Mesh) -> np.ndarray:
        change = np.einsum("sijn,sjn->sin", gradient.slopes, mesh.states - sampled.states)
        return field.point_mass(mesh.states[:, :3]) + sum(sample.accelerations.values(), change)

    slopes, forcing = _whole(field, mesh, gradient.slopes), forces.forcing(sampled, sample, mesh)
    mesh, starts, changes = _step(mesh, start, acceleration(mesh), slopes, forcing, 1e-12)
    pulls = _product(slopes, changes)
    pulls[:, 6:] += forcing
    rates = np.concatenate([changes[:, :, 3:], pulls], axis=2)
    rates = np.concatenate(
        [np.concatenate([mesh.states[:, 3:], acceleration(mesh)], axis=1)[:, None], rates], axis=1
    )
    rates *= mesh.halves[:, None, None, None]
    starts, series = np.concatenate([mesh.starts[:, None], starts], axis=1), rates @ NODES.to_integral_series
    series[..., 0] += starts
    end = starts[-1] + rates[-1] @ INTEGRATE[:, -1]
    return Window(mesh, series, end, gradient, sample) if np.isfinite(series).all() else None


def _gradient(mesh: Mesh, sample: Sample, field: CentralField, forces: Forces) -> Gradient:
    slopes, scales = forces.gradient(mesh, sample), mesh.radii
    if field.planets:
        tide = np.abs(slopes[:, :, :3]).max(axis=(1, 2)) * scales**3 / field.gm
        scales = scales / np.sqrt(1 + tide)
    return Gradient(mesh.states[:, :3], slopes, scales)


def _apart(mesh: Mesh, positions: np.ndarray, scales: np.ndarray) -> float:
    return float(np.max(lengths(mesh.states[:, :3] - positions) / scales))


def _whole(field: CentralField, mesh: Mesh, perturbing: np.ndarray) -> np.ndarray:
    slopes = perturbing.copy() if perturbing[:, :, 3:].any() else perturbing[:, :, :3].copy()
    slopes[:, :, :3] += field.gradient(mesh.states[:, :3], oblate=False)
    return slopes


def _product(slopes: np.ndarray, changes: np.ndarray) -> np.ndarray:
    return np.einsum("sijn,scjn->scin", slopes, changes[:, :, : slopes.shape[2]])


def _step(
    mesh: Mesh,
    start: np.ndarray,
    acceleration: np.ndarray,
    slopes: np.ndarray,
    forcing: np.ndarray | None,
    accuracy: float,
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The corrected mesh, and the other columns of `start` at each segment's start and at its nodes."""
    half, count = mesh.halves[:, None, None], len(mesh.states)
    reached = mesh.starts[..., None] + half * (
        np.concatenate([mesh.states[:, 3:], acceleration], axis=1) @ INTEGRATE
    )
    # Columns: the defect, each component of the segment's own start, and each forcing.
    given = np.zeros((count, 7 + (0 if forcing is None else forcing.shape[1]), 6, COUNT + 1))
    given[:, 0, :, :-1], given[:, 1:7] = reached[..., :-1] - mesh.states, np.eye(6)[..., None]
    given[:-1, 0, :, -1] = reached[:-1, :, -1] - mesh.starts[1:]
    if forcing is not None:
        given[:, 7:, 3:] = half[..., None] * (forcing @ INTEGRATE)
    local = _respond(given, slopes * half[..., None], half[..., None], accuracy)

    mix = np.zeros((count, len(start), given.shape[1]))
    mix[:, 0, 0], mix[:, 7:, 7:] = 1, np.eye(given.shape[1] - 7)
    carried = start - np.eye(len(start), 1) * mesh.starts[0]
    for own, ends in zip(mix, local[..., -1], strict=True):
        own[:, 1:7] = carried
        carried = own @ ends
    changes = (mix @ local.reshape(count, given.shape[1], -1)).reshape(count, len(start), 6, -1)[..., :-1]
    return (
        Mesh(mesh.edges, mesh.starts + mix[:, 0, 1:7], mesh.states + changes[:, 0]),
        mix[:, 1:, 1:7],
        changes[:, 1:],
    )


def _respond(given: np.ndarray, slopes: np.ndarray, half: np.ndarray, accuracy: float) -> np.ndarray:
    """The linear equations of every segment and column, by Picard's iteration."""
    found = given.copy()

    def integral(rates: np.ndarray) -> np.ndarray:
        # Each segment's product is too small for BLAS's threads, which stall on a busy machine.
        return (rates.reshape(len(rates), -1, COUNT) @ INTEGRATE).reshape(*rates.shape[:-1], -1)

    for iteration in range(_MOST_ITERATIONS):
        last = found[:, 1:4, :3, -1].copy()
        found[:, :, :3] = given[:, :, :3] + half * integral(found[:, :, 3:, :-1])
        found[:, :, 3:] = given[:, :, 3:] + integral(_product(slopes, found[..., :-1]))
        if iteration > 1 and np.abs(found[:, 1:4, :3, -1] - last).max() < accuracy:
            return found
    return np.nan * found
