"""Deprit's (1975) ideal elements, regular at any inclination and eccentricity.

The ideal frame follows the orbital plane and never turns about its normal. Equation numbers are Deprit's.
"""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.vectors import cross, dot, norm, rotate, rotate_back, rtn_axes, sincos, spread
from jaxorb.errors import InputError
from jaxorb.rates.base import AbstractFormulation, Perturbation

# Beyond this the mean longitude is a poor variable, and at e = 1 it ceases to exist.
_HIGHEST_ECCENTRICITY = 0.9


class Plane(NamedTuple):
    """The satellite's place in the ideal frame. `x` and `y` are zero where the angle is theta."""

    cosine: Array
    sine: Array
    radius: Array
    x: Array
    y: Array
    eta: Array


class Ideal(AbstractFormulation):
    """The frame's quaternion (4), G, C, S, an angle, and a flag that says which angle it is.

    With the flag at 0 the angle is the mean longitude F, and at 1 the true longitude theta, which also
    serves open orbits. `renew` switches between them, so one compiled program holds any conic.
    """

    broadcasts: ClassVar[bool] = True
    fed_back: ClassVar[slice] = slice(7, 8)

    #: Rows: the ideal frame's axes at time zero.
    base: Array | None = None

    def start(self, gm: Array, state: Array) -> tuple[Self, Array]:
        position, velocity = state[:3], state[3:]
        radius, momentum = norm(position), norm(cross(position, velocity))
        shape = jnp.stack([momentum, momentum / radius - gm / momentum, -dot(position, velocity) / radius])
        # The base is held and the quaternion carries the frame's derivatives, which halves their cost.
        axes = rtn_axes(position, velocity)
        base = lax.stop_gradient(axes)
        turn = rotate(base[..., None], axes.T).T
        size = jnp.sqrt(1 + turn[0, 0] + turn[1, 1] + turn[2, 2])
        skew = jnp.stack([size**2, turn[1, 2] - turn[2, 1], turn[2, 0] - turn[0, 2], turn[0, 1] - turn[1, 0]])
        y = jnp.concatenate([skew / (2 * size), shape, np.array([0.0, 1.0])])
        started = eqx.tree_at(lambda s: s.base, self, base, is_leaf=lambda x: x is None)
        return started, _with_angle(gm, y, y[7], y[8], y[7])

    def check(self, gm: float, state: np.ndarray) -> None:
        momentum = np.linalg.norm(np.cross(state[:3], state[3:]))
        if momentum**2 < 1e-8 * gm * np.linalg.norm(state[:3]):
            raise InputError('ideal elements are singular on a straight fall or rise. Use "cowell".')

    def cartesian(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        return _state(gm, y, _plane(gm, y), self._axes(y))

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        """Equations (9), (51) to (54), (76), (77) and (101)."""
        l0, l1, l2, l3, momentum, c, s, _, flag = y
        plane, axes = _plane(gm, y), self._axes(y)
        cosine, sine, radius, _, _, eta = plane
        # XLA stores a quotient, but would work the bare acceleration out again for every rate.
        push = force.acceleration(t, *_state(gm, y, plane, axes)) / momentum
        along_x, along_y, normal = (momentum * dot(axis, push) for axis in axes)
        radial, transverse = along_x * cosine + along_y * sine, along_y * cosine - along_x * sine
        p = momentum**2 / gm
        stretched = (1 + radius / p) * transverse
        c_rate, s_rate = radial * sine + stretched * cosine, stretched * sine - radial * cosine
        u, v = radius / momentum * cosine, radius / momentum * sine
        drift = p * (c * s_rate - c_rate * s) / (gm * (1 + eta)) + 2 * eta * (u * s_rate - v * c_rate)
        angle_rate = jnp.where(flag < 0.5, gm**2 * (eta / momentum) ** 3 + drift, momentum / radius**2)
        u, v = u * normal / 2, v * normal / 2
        turning = [-(l1 * u + l2 * v), l0 * u - l3 * v, l0 * v + l3 * u, l1 * v - l2 * u]
        return jnp.stack([*turning, radius * transverse, c_rate, s_rate, angle_rate, jnp.zeros_like(flag)])

    def renew(self, gm: Array, t: Array, y: Array) -> Array:
        def switched() -> Array:
            cosine, sine, *_ = _plane(gm, y)
            return _with_angle(gm, y, jnp.arctan2(sine, cosine), cosine, sine)

        return lax.cond(_is_round(gm, y) == (y[8] < 0.5), lambda: y, switched)

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        sine, cosine = sincos(y0[7])
        true_rate = (gm / y0[4] + y0[5] * cosine + y0[6] * sine) ** 2 / y0[4]
        rate = jnp.where(y0[8] < 0.5, _mean_motion(gm, y0), true_rate)
        return spread(y0, t[None]) + spread(np.eye(9)[7], t[None]) * (rate * (t - t0))

    def two_body_feedback(self, gm: Array, before: Array, after: Array, rates: Array) -> Array:
        change = jnp.where(before[8] < 0.5, _mean_motion(gm, after) - _mean_motion(gm, before), 0.0)
        return rates + np.eye(9)[7, :, None] * change

    def metres_per_unit(self, gm: Array, t: Array, y: Array) -> Array:
        momentum = y[4]
        sine, cosine = sincos(y[7])
        radius = momentum / (gm / momentum + y[5] * cosine + y[6] * sine)
        size = jnp.where(y[8] < 0.5, momentum**2 / (gm * _shape(gm, y)[2] ** 2), radius)
        by_shape = 2 * size**2 / momentum
        return jnp.stack(
            [2 * size] * 4 + [2 * size / momentum, by_shape, by_shape, size, jnp.ones_like(size)]
        )

    def error_growth(self, gm: Array, t: Array, y: Array, horizon: Array) -> Array:
        """Only an error in the energy grows, and C and S enter the energy in proportion to e."""
        eccentricity = jnp.hypot(y[5], y[6]) * y[4] / gm
        closure = jnp.maximum(jnp.abs(1 - eccentricity**2), 0.01)
        growth = 1.5 * horizon * gm**2 * jnp.sqrt(closure) ** 3 / y[4] ** 3 * (1 + eccentricity) ** 3
        by_shape = growth * (eccentricity + 0.01)
        return 1 + np.eye(9)[4] * growth + np.eye(9)[5:7].sum(0) * by_shape + np.eye(9)[7] * y[8] * by_shape

    def _axes(self, y: Array) -> list[Array]:
        """The ideal frame's axes in inertial components."""
        assert self.base is not None, "call start() first"
        l0, l1, l2, l3 = y[:4]
        k = 2 / (l0**2 + l1**2 + l2**2 + l3**2)
        columns = (
            (1 - k * (l2**2 + l3**2), k * (l1 * l2 + l0 * l3), k * (l1 * l3 - l0 * l2)),
            (k * (l1 * l2 - l0 * l3), 1 - k * (l1**2 + l3**2), k * (l2 * l3 + l0 * l1)),
            (k * (l1 * l3 + l0 * l2), k * (l2 * l3 - l0 * l1), 1 - k * (l1**2 + l2**2)),
        )
        base = spread(self.base, y[None])
        return [rotate_back(base, column) for column in columns]  # type: ignore[arg-type]


def _is_round(gm: Array, y: Array) -> Array:
    return (y[5] ** 2 + y[6] ** 2) * (y[4] / gm) ** 2 <= _HIGHEST_ECCENTRICITY**2


def _shape(gm: Array, y: Array) -> tuple[Array, Array, Array]:
    """X, Y and eta; those of a circle where the angle is theta, which makes F and theta the same."""
    scale = jnp.where(y[8] < 0.5, y[4] / gm, 0.0)
    x, z = scale * y[5], scale * y[6]
    return x, z, jnp.sqrt(1 - x**2 - z**2)


def _mean_motion(gm: Array, y: Array) -> Array:
    return gm**2 * (_shape(gm, y)[2] / y[4]) ** 3


def _with_angle(gm: Array, y: Array, theta: Array, cosine: Array, sine: Array) -> Array:
    """`y` with the angle and flag that suit its eccentricity, for the true longitude `theta`."""
    flag = jnp.where(_is_round(gm, y), 0.0, 1.0)
    x, z, eta = _shape(gm, y.at[8].set(flag))
    outward, inward = x * sine - z * cosine, x * cosine + z * sine
    angle = theta - 2 * jnp.arctan(outward / (1 + eta + inward)) - eta * outward / (1 + inward)
    return jnp.concatenate([y[:7], jnp.stack([angle, flag])])


def _plane(gm: Array, y: Array) -> Plane:
    x, z, eta = _shape(gm, y)
    sine, cosine = _eccentric_longitude(y[7], x, z)
    lead = (x * sine - z * cosine) / (1 + eta)
    nearness = 1 - x * cosine - z * sine
    cosine, sine = (cosine - x + lead * z) / nearness, (sine - z - lead * x) / nearness
    return Plane(cosine, sine, y[4] / (gm / y[4] + y[5] * cosine + y[6] * sine), x, z, eta)


def _state(gm: Array, y: Array, plane: Plane, axes: list[Array]) -> tuple[Array, Array]:
    position = plane.radius * (plane.cosine * axes[0] + plane.sine * axes[1])
    velocity = (gm / y[4] * plane.cosine + y[5]) * axes[1] - (gm / y[4] * plane.sine + y[6]) * axes[0]
    return position, velocity


@jax.custom_jvp
def _eccentric_longitude(mean: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Sine and cosine of the root phi of (82): F = phi - X sin phi + Y cos phi, by Halley's method."""

    def step(lead: Array, sine: Array, cosine: Array) -> Array:
        curvature, slope = x * sine - y * cosine, 1 - x * cosine - y * sine
        return (
            (curvature - lead)
            * slope
            / jnp.maximum(slope**2 + (curvature - lead) * curvature / 2, slope**2 / 2)
        )

    def improve(carry: Any) -> Any:
        lead = carry[0] + step(*carry[:3])
        return lead, *sincos(mean + lead), carry[3] + 1

    def is_far(carry: Any) -> Array:
        return jnp.any(jnp.abs(x * carry[1] - y * carry[2] - carry[0]) > 1e-6) & (carry[3] < 12)

    # This start is good to about e^4, so a near-circular orbit skips the loop.
    sine, cosine = sincos(mean)
    lead = (x * sine - y * cosine) / jnp.sqrt(1 - 2 * (x * cosine + y * sine) + x**2 + y**2)
    lead, sine, cosine, _ = lax.while_loop(is_far, improve, (lead, *sincos(mean + lead), jnp.array(0)))
    last = step(lead, sine, cosine)
    return sine + last * (cosine - last / 2 * sine), cosine - last * (sine + last / 2 * cosine)


@_eccentric_longitude.defjvp
def _eccentric_longitude_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    _, x, y = primals
    sine, cosine = both = _eccentric_longitude(*primals)
    change = (tangents[0] + sine * tangents[1] - cosine * tangents[2]) / (1 - x * cosine - y * sine)
    return both, (cosine * change, -sine * change)
