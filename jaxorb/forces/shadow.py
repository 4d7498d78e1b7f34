"""The central body's conical shadow, and the forces that it eclipses."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxorb._tools.module import Module
from jaxorb._tools.nodes import Nodes, gauss_nodes
from jaxorb._tools.vectors import Numbers, cross, dot, norm, safe_sqrt, sincos, unit
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import numbers_in

_SEARCH_GRID = np.linspace(-1, 1, 257)
# A segment lasts two revolutions at most, so it crosses each cone five times at most.
_MOST_CROSSINGS = 5
_PIECE_NODES = 8
# The arccosine has an infinite slope at 1.
_ALMOST_ONE = np.nextafter(1.0, 0.0)


class Shadow(Module):
    """A sphere of `body_radius` that hides the Sun's disc, both taken as flat discs on the sky."""

    body_radius: Numbers = eqx.field(converter=numbers_in("m"))
    sun_radius: Numbers = eqx.field(converter=numbers_in("m"), default=6.957e8)

    def lit_fraction(self, position: Array, sun: Array) -> Array:
        """The visible part of the Sun's disc, from 0 to 1."""
        return _visible(self._sky(position, sun))[0]

    def projected(self, position: Array, sun: Array) -> Array:
        """The lit fraction along a segment, projected onto the polynomials of its Gauss nodes.

        Its quadrature with any smooth function is then right, however brief the penumbra, and a
        segment need not end at a shadow's edge.
        """
        return _projected(self._sky(position, sun))

    def _sky(self, position: Array, sun: Array) -> Array:
        """The angular radii of the Sun and the body, and the cosine of their separation."""
        to_sun = sun - position
        distance, radius = norm(to_sun), norm(position)
        sizes = jnp.stack([self.sun_radius / distance, jnp.minimum(self.body_radius / radius, 1 - 1e-9)])
        return jnp.concatenate([jnp.arcsin(sizes), (-dot(position, to_sun) / (radius * distance))[None]])


class AbstractSunlit(AbstractForce):
    """A force in proportion to the visible part of the Sun, which is at `sun(t)`."""

    broadcasts: ClassVar[bool] = True
    band_limited: ClassVar[bool] = True

    sun: eqx.AbstractVar[Callable[[Array], Array]]
    shadow: eqx.AbstractVar[Shadow | None]

    @abc.abstractmethod
    def in_sunlight(self, t: Array, position: Array, velocity: Array) -> Array:
        """The acceleration with no shadow."""

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        lit = 1.0 if self.shadow is None else self.shadow.lit_fraction(position, self.sun(t))
        return lit * self.in_sunlight(t, position, velocity)

    def across_segment(self, t: Array, position: Array, velocity: Array) -> Array:
        lit = 1.0 if self.shadow is None else self.shadow.projected(position, self.sun(t))
        return lit * self.in_sunlight(t, position, velocity)

    def sudden_change(self, t: Array, position: Array, velocity: Array, periapsis: Array) -> Array | float:
        if self.shadow is None:
            return 0.0
        clearance = periapsis * jnp.abs(dot(unit(cross(position, velocity)), unit(self.sun(t))))
        eclipses = clearance < self.shadow.body_radius + 0.02 * periapsis
        return eclipses * norm(self.in_sunlight(t, position, velocity))


def _visible(sky: Array) -> tuple[Array, Array]:
    """The lit fraction and its slopes by `sky`. Montenbruck and Gill (2000), (3.92) to (3.94)."""
    a, b, cosine = sky[0], sky[1], jnp.clip(sky[2], -_ALMOST_ONE, _ALMOST_ONE)
    c = jnp.arccos(cosine)
    x = ((c - b) * (c + b) + a**2) / (2 * c)
    # Where the rims do not cross, y is zero and each angle is 0 or pi, so the same formula holds.
    y = safe_sqrt(a**2 - x**2)
    open_angle, body_angle = jnp.arctan2(y, -x), jnp.arctan2(y, c - x)
    disc = np.pi * a**2
    covered = (b**2 * body_angle - c * y) / disc
    slopes = 2 * covered / a, -2 * b * body_angle / disc, -2 * y / (disc * jnp.sqrt(1 - cosine**2))
    return open_angle / np.pi - covered, jnp.stack(slopes)


class _Projection(NamedTuple):
    """The projected fraction, and what its derivative needs."""

    fraction: Array
    basis: Array  # (node, point): interpolates to the points of the quadrature in shade
    slopes: Array  # (3, point + node): by the sky at those points and at the nodes, with their weights


def _project(sky: Array) -> _Projection:
    sun_size, body_size, cosine = lax.stop_gradient(sky)
    cones = sincos(jnp.stack([body_size + sun_size, body_size - sun_size]))[1] - cosine
    # Between two nodes, the distance from the penumbra dips by less than it changes from node to node.
    clear = jnp.min(cones[0]) > jnp.max(jnp.abs(jnp.diff(cones[0])))
    count, points = sky.shape[1], (2 * _MOST_CROSSINGS + 1) * _PIECE_NODES

    def in_sunlight(*_: Array) -> _Projection:
        return _Projection(jnp.ones(count), jnp.zeros((count, points)), jnp.zeros((3, points + count)))

    return lax.cond(clear, in_sunlight, _through_shadow, sky, cones)


def _through_shadow(sky: Array, cones: Array) -> _Projection:
    nodes = gauss_nodes(sky.shape[-1])
    # The fraction is continuous, so moving a bound changes no integral.
    bounds = jnp.concatenate([-np.ones(1), jnp.sort(_crossings(nodes, cones).ravel()), np.ones(1)])
    middle, half = (bounds[1:] + bounds[:-1]) / 2, (bounds[1:] - bounds[:-1]) / 2
    # The sine map smooths the fraction's 3/2 power at the ends of a penumbra.
    piece = gauss_nodes(_PIECE_NODES)
    points = np.sin(np.pi / 2 * piece.points)
    weights = np.pi / 2 * np.cos(np.pi / 2 * piece.points) * piece.weights
    basis = nodes.lagrange((middle[:, None] + half[:, None] * points).ravel())
    lit = (cones[0] @ basis).reshape(-1, _PIECE_NODES).sum(axis=1) > 0
    # With no edge in the segment the fraction is smooth, and its values at the nodes serve.
    edged = bounds[1] < 1
    shaded_weights = (jnp.where(edged & ~lit, half, 0.0)[:, None] * weights).ravel()
    shares = jnp.concatenate([shaded_weights, jnp.broadcast_to(~edged, sky.shape[1:])])
    visible, slopes = _visible(_sampled(basis, sky))
    in_light = jnp.diff(nodes.integral_to(bounds), axis=1) @ (edged & lit).astype(float)
    return _Projection(in_light / nodes.weights + _gathered(basis, shares * visible), basis, shares * slopes)


def _sampled(basis: Array, values: Array) -> Array:
    """From `values` (3, node), those at the points and then at the nodes."""
    return jnp.concatenate([values @ basis, values], axis=1)


def _gathered(basis: Array, weighted: Array) -> Array:
    """The projection onto the nodes of `weighted` values at the points and at the nodes."""
    count, points = basis.shape
    return basis @ weighted[:points] / gauss_nodes(count).weights + weighted[points:]


@jax.custom_jvp
def _projected(sky: Array) -> Array:
    return _project(sky).fraction


@_projected.defjvp
def _projected_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Written out, since differentiating through the branches doubles the time to compile.
    fraction, basis, slopes = _project(*primals)
    return fraction, _gathered(basis, dot(slopes, _sampled(basis, *tangents)))


def _crossings(nodes: Nodes, functions: Array) -> Array:
    """The first roots (function, root) in [-1, 1] of functions given at the nodes; 1 for each not there."""
    values = functions @ (nodes.to_legendre @ legendre.legvander(_SEARCH_GRID, nodes.points.size - 1).T)
    changes = (values[:, 1:] > 0) != (values[:, :-1] > 0)
    cells = np.arange(_SEARCH_GRID.size - 1)

    def following(cell: Array, _: None) -> tuple[Array, Array]:
        found = jnp.min(jnp.where(changes & (cells > cell[:, None]), cells, cells.size), axis=1)
        return found, found

    cell = lax.scan(following, jnp.full(len(functions), -1), None, length=_MOST_CROSSINGS)[1].T
    found, width = cell < cells.size, _SEARCH_GRID[1] - _SEARCH_GRID[0]
    left, right = (jnp.take_along_axis(values, cell + k, axis=1, mode="clip") for k in (0, 1))
    slope, start = jnp.where(found, right - left, 1.0) / width, cell * width - 1
    root = jnp.where(found, start - left / slope, 1.0)
    missed = jnp.einsum("fn,nfr->fr", functions, nodes.lagrange(root.ravel()).reshape(-1, *root.shape))
    return jnp.where(found, jnp.clip(root - missed / slope, start, start + width), 1.0)
