"""Ideal elements with something other than a quaternion for the frame's attitude."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.vectors import rotate_back, rtn_axes, spread
from jaxorb.rates.base import AbstractFormulation, Perturbation
from jaxorb.rates.ideal import Ideal

_QUATERNION = 4


class AbstractAttitude(AbstractFormulation):
    """The attitude's variables, then the in-plane ones of `Ideal`.

    The attitude is that of the ideal frame in a fixed `base` frame, which `start` places so that the run
    begins at `first_attitude`, far from the form's singularity.
    """

    broadcasts: ClassVar[bool] = True
    first_attitude: eqx.AbstractClassVar[tuple[float, ...]]

    base: Array | None = None

    @abc.abstractmethod
    def axes(self, attitude: Array) -> Array:
        """Rows: the ideal frame's axes in the base frame."""

    @abc.abstractmethod
    def turning(self, attitude: Array, about_x: Array, about_y: Array) -> Array:
        """The attitude's rates when the frame turns about its own axes at (r N / G) (cos, sin)(theta)."""

    def start(self, gm: Array, state: Array) -> tuple[Self, Array]:
        y = Ideal().start(gm, state)[1]
        attitude = jnp.array(self.first_attitude)
        started = dataclasses.replace(self, base=self.axes(attitude).T @ rtn_axes(state[:3], state[3:]))
        return started, jnp.concatenate([attitude, y[_QUATERNION:]])

    def check(self, gm: float, state: np.ndarray) -> None:
        Ideal().check(gm, state)

    def cartesian(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        return self._in_place(y).cartesian(gm, t, self._unturned(y))

    def rates(self, gm: Array, t: Array, y: Array, force: Perturbation) -> Array:
        rates = self._in_place(y).rates(gm, t, self._unturned(y), force)
        # At the identity, the quaternion's vector part changes at half the angular velocity.
        turning = self.turning(y[: self._size], 2 * rates[1], 2 * rates[2])
        return jnp.concatenate([turning, rates[_QUATERNION:]])

    def renew(self, gm: Array, t: Array, y: Array) -> Array:
        return self._joined(y[: self._size], Ideal().renew(gm, t, self._unturned(y)))

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        return self._joined(spread(y0[: self._size], t[None]), Ideal().guess(gm, t0, self._unturned(y0), t))

    def two_body_feedback(self, gm: Array, before: Array, after: Array, rates: Array) -> Array:
        fed_back = Ideal().two_body_feedback(gm, *(self._unturned(y) for y in (before, after, rates)))
        return self._joined(rates[: self._size], fed_back)

    def metres_per_unit(self, gm: Array, t: Array, y: Array) -> Array:
        metres = Ideal().metres_per_unit(gm, t, self._unturned(y))
        return self._joined(metres[0] / 2, metres)

    def error_growth(self, gm: Array, t: Array, y: Array, horizon: Array) -> Array:
        growth = Ideal().error_growth(gm, t, self._unturned(y), horizon)
        return self._joined(growth[0], growth)

    @property
    def _size(self) -> int:
        return len(self.first_attitude)

    def _in_place(self, y: Array) -> Ideal:
        """`Ideal` with the present ideal frame as its base, where its quaternion is the identity."""
        assert self.base is not None, "call start() first"
        base = spread(self.base, y[None])
        return Ideal(jnp.stack([rotate_back(base, axis) for axis in self.axes(y[: self._size])]))

    def _unturned(self, y: Array) -> Array:
        identity = jnp.zeros((_QUATERNION, *y.shape[1:])).at[0].set(1.0)
        return jnp.concatenate([identity, y[self._size :]])

    def _joined(self, attitude: Array, ideal: Array) -> Array:
        attitude = jnp.broadcast_to(attitude, (self._size, *ideal.shape[1:]))
        return jnp.concatenate([attitude, ideal[_QUATERNION:]])
