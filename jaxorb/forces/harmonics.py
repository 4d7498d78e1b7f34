"""A gravity field in spherical harmonics, regular over the poles.

Each Cartesian derivative of a harmonic series is another series, one degree higher (Cunningham 1970).
So one routine sums the potential, the acceleration and every derivative of them.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxorb._tools.vectors import Numbers, as_float, dot, rotate, rotate_back, stored
from jaxorb.environment.gravity_field import GravityField
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.parameters import Entry, numbers_in, parameter

_COEFFICIENT = re.compile(r"([cs])(?:(\d)(\d)|(\d+)_(\d+))|j(\d+)")
# A tile of this many degrees and orders, at the nodes of a segment, stays in a processor's first cache.
_WIDEST_TILE = 8

# Partial derivatives, each named by its axes in alphabetical order, such as "xz". The potential is "".
_Names = tuple[str, ...]
_Pair = tuple[Array, Array]
_Carry = tuple[Array, Array, Array, _Pair]


def _coefficient_names(field: "Harmonics") -> list[str]:
    """Empty for the terms that have no effect, those of degree under 2, and C20."""
    return [
        f"{'cs'[sine]}{n}{'_' * (n > 9)}{m}" if sine <= m <= n and n > 1 and (n, m) != (2, 0) else ""
        for sine, n, m in np.ndindex(field.coefficients.shape)
    ]


class Harmonics(AbstractForce):
    """The field beyond the point mass. `rotation(t)` is the matrix from inertial to body-fixed axes.

    `coefficients` (2, degree + 1, degree + 1) holds the fully normalised C and S by degree and order.
    C20 is left out of it and stands apart as `j2`, so that it can be estimated alone. The others have
    names too: `c22`, `s22` and, from degree 10, `c10_5`. The zonals `j3`, `j4` and so on are unnormalised.
    """

    broadcasts: ClassVar[bool] = True
    band_limited: ClassVar[bool] = True

    gm: Numbers = parameter("m^3/s^2", 1e-5, relative=True)
    radius: Numbers = eqx.field(converter=numbers_in("m"))
    j2: Numbers = parameter("", 1e-5)
    coefficients: Numbers = parameter("", 1e-5, entries=_coefficient_names)
    rotation: Callable[[Array], Array]

    @staticmethod
    def from_field(field: GravityField, rotation: Callable[[Array], Array]) -> "Harmonics":
        size = max(field.c.shape[0], 3)
        coefficients = np.zeros((2, size, size))
        coefficients[:, : field.c.shape[0], : field.c.shape[1]] = field.c, field.s
        j2 = -np.sqrt(5) * coefficients[0, 2, 0]
        coefficients[0, (0, 2), 0] = 0
        return Harmonics(field.gm, field.radius, j2, coefficients, rotation)

    @classmethod
    def named_entry(cls, name: str) -> Entry | None:
        if not (found := _COEFFICIENT.fullmatch(name)):
            return None
        if found[6]:
            degree = int(found[6])
            return Entry("coefficients", (0, degree, 0), -math.sqrt(2 * degree + 1)) if degree > 2 else None
        sine, degree, order = int(found[1] == "s"), int(found[2] or found[4]), int(found[3] or found[5])
        if (sine, degree, order) == (0, 2, 0):
            return Entry("j2", (), -1 / math.sqrt(5))
        return (
            Entry("coefficients", (sine, degree, order)) if sine <= order <= degree and degree > 1 else None
        )

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        matrix = self.rotation(t)
        fixed = harmonic_gradient(self.coefficients, rotate(matrix, position) / self.radius)
        oblateness = J2(self.j2, self.gm, self.radius, matrix[2]).acceleration(t, position, velocity)
        return self.gm / self.radius**2 * rotate_back(matrix, fixed) + oblateness

    def potential(self, t: Array, position: Array) -> Array:
        matrix = self.rotation(t)
        series = harmonic_potential(self.coefficients, rotate(matrix, position) / self.radius)
        oblateness = J2(self.j2, self.gm, self.radius, matrix[2]).potential(t, position)
        return self.gm / self.radius * series + oblateness

    def approximation(self, t: Array) -> J2:
        return J2(self.j2, self.gm, self.radius, self.rotation(t)[2])

    def waves_per_revolution(self, radius: Array, negligible: Array) -> Array:
        return finest_degree(self.coefficients, radius / self.radius, negligible * radius**2 / self.gm)

    @property
    def most_waves(self) -> int:
        return self.coefficients.shape[-1] - 1


def finest_degree(coefficients: Numbers, distance: Array, negligible: Array) -> Array:
    """The last degree whose pull at `distance`, in radii, is over `negligible` times the point mass's."""
    degree = np.arange(coefficients.shape[1], dtype=float)
    size = jnp.exp(-degree * jnp.log(distance)) * (degree + 1)
    return jnp.max(jnp.where(size**2 * jnp.sum(coefficients**2, axis=(0, 2)) > negligible**2, degree, 0.0))


def harmonic_gradient(coefficients: Array, position: Array) -> Array:
    """The gradient (3, ...) of `harmonic_potential`; times GM / R^2 it is an acceleration."""
    return _partials(("x", "y", "z"), *_as_batch(coefficients, position)).reshape(position.shape)


def harmonic_potential(coefficients: Array, position: Array) -> Array:
    """The sum of r^-(n+1) Pnm (Cnm cos m lon + Snm sin m lon), at `position` (3,) or (3, k) in radii.

    `coefficients` is (2, n, m) with as many orders as degrees, or (2, n, m, k) to differ by point.
    """
    return _partials(("",), *_as_batch(coefficients, position)).reshape(position.shape[1:])


def _as_batch(coefficients: Array, position: Array) -> tuple[Array, Array]:
    return coefficients.reshape(*coefficients.shape[:3], -1), position.reshape(3, -1)


def _evaluate(names: _Names, coefficients: Array, position: Array) -> Array:
    """The potential's partial derivatives (name, point), for `coefficients` (2, n, m, point or 1)."""
    given, depth = coefficients.shape[1], max(map(len, names))
    bands = math.ceil((given + depth) / _WIDEST_TILE)
    size = bands * math.ceil((given + depth) / bands)
    # Margins of zeros let each derivative read its neighbours by slicing, which vectorises.
    padded = jnp.pad(coefficients, [(0, 0), (depth, size - given), (depth, size - given + depth), (0, 0)])

    @functools.cache
    def series(name: str) -> Array:
        return _differentiate(series(name[:-1]), name[-1], depth - len(name) + 1) if name else padded

    def trimmed(name: str) -> Array:
        margin = depth - len(name)
        return series(name)[:, margin:, margin : margin + size]

    return _sum_series(jnp.stack([trimmed(name) for name in names]), position, bands)


def _differentiate(series: Array, axis: str, margin: int) -> Array:
    """The series (2, n, m, point) of a derivative along `axis`.

    Degrees and orders start from -`margin`. The result is one shorter there, and at the last order.
    """
    n = np.arange(series.shape[1] - 1.0)[:, None, None] - margin
    orders = np.arange(series.shape[2], dtype=float)[:, None] - margin

    def term(step: int) -> Array:
        """What order m gives to order m + `step`, one degree higher."""
        source = slice(1 - step, len(orders) - 1 - step)
        m = orders[source]
        square = {
            1: (n + m + 1) * (n + m + 2) * np.where(m == 0, 2, 1) / 4,
            0: (n + m + 1) * (n - m + 1),
            -1: (n - m + 1) * (n - m + 2) * np.where(m == 1, 2, m > 0) / 4,
        }[step]
        factor = np.sqrt(np.where((m >= 0) & (m <= n), square * (2 * n + 1) / (2 * n + 3), 0))
        # S has no order zero.
        values = series[:, :-1, source] * np.stack([m >= 0, m > 0])[:, None]
        return values * factor

    if axis == "z":
        return -term(0)
    if axis == "x":
        return term(-1) - term(1)
    return (term(-1) + term(1))[::-1] * np.array([1.0, -1.0])[:, None, None, None]


def _recurrence(size: int) -> np.ndarray:
    """The two factors of the recurrence in degree for Pnm / cos^m(latitude), and its seeds: (3, n, m, 1)."""
    n, m = np.arange(size, dtype=float)[:, None], np.arange(size, dtype=float)[None]
    gap = np.where(m < n, (n - m) * (n + m), np.inf)
    first = np.sqrt(np.abs((2 * n + 1) * (2 * n - 1)) / gap)
    second = np.sqrt(np.abs((2 * n + 1) * (n + m - 1) * (n - m - 1) / (2 * n - 3)) / gap)
    seeds = np.cumprod([1.0] + [np.sqrt((2 * k + 1) / (2 * k) * (1 + (k == 1))) for k in range(1, size)])
    return np.stack([first, second, np.diag(seeds)])[..., None]


def _sum_series(series: Array, position: Array, bands: int) -> Array:
    """k series (k, 2, n, m, point or 1) summed at `position` (3, point), giving (k, point).

    Degrees and orders are each cut into `bands`. The square tiles that hold the triangle of terms are
    summed in order of degree, one band of orders after another. The recurrence restarts from its seeds.
    """
    width = series.shape[2] // bands
    orders, degrees = np.triu_indices(bands)
    inverse_square = 1 / dot(position, position)
    x, y, z = position * inverse_square

    def tiles(values: Numbers) -> Numbers:
        cut = values.reshape(-1, bands, width, bands, width, values.shape[-1]).transpose(1, 3, 0, 2, 4, 5)
        return cut[degrees, orders].reshape(-1, *values.shape[:-3], width, width, values.shape[-1])

    def add_tile(carry: _Carry, tile: tuple[Array, ...]) -> tuple[_Carry, None]:
        (total, last, earlier, wave), (terms, factors, ends_band) = carry, tile
        cosine = sine = jnp.zeros(())
        for n in range(width):
            value = factors[0, n] * z * last - factors[1, n] * inverse_square * earlier + factors[2, n]
            # Otherwise the recurrence would run again for each series.
            last, earlier = stored(value), last
            cosine, sine = cosine + terms[:, 0, n] * last, sine + terms[:, 1, n] * last
        total = total + cosine * wave[0] + sine * wave[1]
        return (total, last, earlier, _turned(wave, stride, ends_band)), None

    # The wave of order m is (x + iy)^m / r^(2m + 1). The first band's powers come from repeated squares.
    exponents = np.arange(width + 1)[:, None]
    zero = jnp.zeros((width, x.size))
    powers, square = (jnp.ones_like(x), jnp.zeros_like(x)), (x, y)
    for bit in range(width.bit_length()):
        powers, square = _turned(powers, square, exponents & 2**bit > 0), _turned(square, square, True)
    real, imaginary = map(stored, powers)
    inverse, stride = jnp.sqrt(inverse_square), (real[-1], imaginary[-1])
    wave = (real[:-1] * inverse, imaginary[:-1] * inverse)
    start: _Carry = (jnp.zeros((len(series), *zero.shape)), zero, zero, wave)
    given = (tiles(series), as_float(tiles(_recurrence(bands * width))), degrees == bands - 1)
    total = lax.scan(add_tile, start, given)[0][0]
    # Written out, since XLA would hand a sum to its library, which is slower at this size.
    return sum((total[:, m] for m in range(1, width)), total[:, 0])


def _turned(wave: _Pair, by: _Pair, where: Numbers) -> _Pair:
    """The complex product of two pairs `where` that is true, and elsewhere `wave`."""
    real, imaginary = jnp.where(where, by[0], 1.0), jnp.where(where, by[1], 0.0)
    return wave[0] * real - wave[1] * imaginary, wave[0] * imaginary + wave[1] * real


_partials = jax.custom_jvp(_evaluate, nondiff_argnums=(0,))


def _partials_jvp(names: _Names, primals: _Pair, tangents: _Pair) -> _Pair:
    if isinstance(tangents[1], SymbolicZero):
        return _partials(names, *primals), _evaluate(names, tangents[0], primals[1])
    further = [["".join(sorted(name + axis)) for name in names] for axis in "xyz"]
    # Laplace's equation, zz = -xx - yy, leaves only 2d + 1 derivatives of order d to be summed.
    needed = tuple(sorted({*names, *(name for row in further for name in row if "zz" not in name)}))
    sums = dict(zip(needed, _partials(needed, *primals), strict=True))

    def value(name: str) -> Array:
        if name in sums:
            return sums[name]
        return -sums["".join(sorted(name[:-2] + "xx"))] - sums["".join(sorted(name[:-2] + "yy"))]

    change = dot(jnp.array([[value(name) for name in row] for row in further]), tangents[1])
    if not isinstance(tangents[0], SymbolicZero):
        change = change + _evaluate(names, tangents[0], primals[1])
    return jnp.stack([sums[name] for name in names]), change


_partials.defjvp(_partials_jvp, symbolic_zeros=True)
