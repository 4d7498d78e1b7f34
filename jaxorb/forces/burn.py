"""Manoeuvres, impulsive and finite.

The thrust rises and falls over 20 ms, and segments end on both sides of each ramp. So the acceleration is
a polynomial in time on every segment and has no jump, and its derivatives by the time and the length of the
burn are ordinary ones, which any solver gets right. The ramps keep the total and the mean time of the burn.
"""

from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxorb._tools.units import takes
from jaxorb._tools.vectors import RTN_AXES, Numbers, as_float, cross, rotate_back, rtn_axes, spread, unit
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.base import AbstractForce
from jaxorb.parameters import parameter

# Shorter ramps would let the rounding of t show in the derivatives.
_RAMP = 0.02
_SHORTEST = 3 * _RAMP

Axes = Literal["local", "velocity", "inertial"]


def _components(burn: "Burn") -> tuple[str, ...]:
    return RTN_AXES if burn.axes == "local" else ("x", "y", "z")


class Burn(AbstractForce):
    """A change of velocity `delta_v` (m/s), spread evenly over `duration` seconds from `ignition`.

    The `axes` are "local" (RTN, which turns with the orbit), "velocity" (CCSDS's TNW: along
    the velocity, inward, cross) or "inertial". With no duration the burn is an impulse, which takes 60 ms
    centred on `ignition`.
    """

    broadcasts: ClassVar[bool] = True
    ramped: ClassVar[bool] = True

    delta_v: Numbers = parameter("m/s", 100.0, entries=_components, family="burns")
    ignition: Numbers = parameter("s", 100.0, family="burn_times")
    duration: Numbers = parameter("s", 100.0, family="burn_durations", default=0.0)
    axes: Axes = eqx.field(static=True, default="local")

    def __check_init__(self) -> None:
        if self.axes not in get_args(Axes):
            raise InputError(unknown_name("kind of axes", self.axes, get_args(Axes)))
        if self.delta_v.shape != (3,):
            raise InputError(f"delta_v takes 3 numbers, not shape {self.delta_v.shape}.")
        if not isinstance(self.duration, jax.core.Tracer) and not np.asarray(self.duration) >= 0:
            raise InputError(f"a burn cannot last {self.duration} s. Give its start and a positive duration.")

    @staticmethod
    @takes(thrust="N", mass="kg", ignition="s", duration="s")
    def from_thrust(
        thrust: ArrayLike, mass: ArrayLike, ignition: ArrayLike, duration: ArrayLike, axes: Axes = "local"
    ) -> "Burn":
        """The vector `thrust` in N, acting on a constant `mass` in kg."""
        return Burn(as_float(thrust) / mass * duration, as_float(ignition), as_float(duration), axes)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        begin, length = self._window()
        level = _ramp(t - begin) * _ramp(length - (t - begin)) / (length - _RAMP)
        direction = spread(self.delta_v, position)
        if self.axes == "local":
            direction = rotate_back(rtn_axes(position, velocity), direction)
        elif self.axes == "velocity":
            ahead, normal = unit(velocity), unit(cross(position, velocity))
            direction = rotate_back(jnp.stack([ahead, cross(normal, ahead), normal]), direction)
        return level * direction

    def approximation(self, t: Array) -> "Burn":
        return self

    def breakpoints(self) -> Array:
        begin, length = self._window()
        return begin + jnp.array([0.0, _RAMP, length - _RAMP, length])

    def _window(self) -> tuple[Array, Array]:
        length = jnp.maximum(self.duration + _RAMP, _SHORTEST)
        begin = self.ignition - (length - self.duration) / 2
        # The state at the epoch comes before a burn that starts there, not part-way through its ramp.
        shift = jnp.where(self.ignition >= 0, jnp.maximum(-begin, 0.0), jnp.minimum(-begin - length, 0.0))
        under_way = (self.ignition < 0) & (self.ignition + self.duration > 0)
        return begin + jax.lax.stop_gradient(jnp.where(under_way, 0.0, shift)), length


def _ramp(elapsed: Array) -> Array:
    u = jnp.clip(elapsed / _RAMP, 0.0, 1.0)
    return u**3 * (10 + u * (6 * u - 15))
