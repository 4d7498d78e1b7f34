"""What the formulations in Keplerian elements, and in their close relatives, have in common."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb.elements import keplerian
from jaxorb.errors import InputError, unknown_name
from jaxorb.rates import singularities
from jaxorb.rates.base import AbstractFormulation


class AbstractClassical(AbstractFormulation):
    """Six variables that map to [a, e, i, node, argp, M]. Singular at e = 0, e >= 1, i = 0 and i = 180."""

    @abc.abstractmethod
    def to_keplerian(self, gm: Array, t: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def from_keplerian(self, gm: Array, t: Array, elements: Array) -> Array: ...

    def start(self, gm: Array, state: Array) -> tuple[Self, Array]:
        return self, self.from_keplerian(gm, jnp.zeros(()), keplerian.from_cartesian(gm, state))

    def cartesian(self, gm: Array, t: Array, y: Array) -> tuple[Array, Array]:
        state = keplerian.ellipse_to_cartesian(gm, self.to_keplerian(gm, t, y))
        return state[:3], state[3:]

    def check(self, gm: float, state: np.ndarray) -> None:
        singularities.require_keplerian(f"{type(self).__name__}'s equations", gm, state)

    def guess(self, gm: Array, t0: Array, y0: Array, t: Array) -> Array:
        a, e, i, node, argp, anomaly = self.to_keplerian(gm, t0, y0)
        later = jnp.broadcast_arrays(a, e, i, node, argp, anomaly + mean_motion(gm, a) * (t - t0))
        return self.from_keplerian(gm, t, jnp.stack(later))


class AbstractWithSixth(AbstractClassical):
    """Keplerian elements whose `sixth` is chosen by name from `sixths`."""

    sixths: ClassVar[tuple[str, ...]]

    sixth: str = eqx.field(static=True, default="M")

    def __check_init__(self) -> None:
        if self.sixth not in self.sixths:
            raise InputError(unknown_name("sixth element", self.sixth, self.sixths))

    def to_keplerian(self, gm: Array, t: Array, y: Array) -> Array:
        return with_mean_anomaly(self.sixth, gm, t, y)

    def from_keplerian(self, gm: Array, t: Array, elements: Array) -> Array:
        return with_sixth(self.sixth, gm, t, elements)


def mean_motion(gm: Array, a: Array) -> Array:
    return jnp.sqrt(gm / a) / a


def with_mean_anomaly(sixth: str, gm: Array, t: Array, y: Array) -> Array:
    """[a, e, i, node, argp, M] from a set whose `sixth` element is "M", "tau", "chi" or "epsilon".

    M = n (t - tau) = n t + chi. With epsilon = chi + varpi, the fifth element is varpi = node + argp.
    """
    a, e, i, node, fifth, last = y
    n = mean_motion(gm, a)
    if sixth == "epsilon":
        return jnp.stack([a, e, i, node, fifth - node, n * t + last - fifth])
    return jnp.stack([a, e, i, node, fifth, {"M": last, "tau": n * (t - last), "chi": n * t + last}[sixth]])


def with_sixth(sixth: str, gm: Array, t: Array, elements: Array) -> Array:
    """The inverse of `with_mean_anomaly`."""
    a, e, i, node, argp, anomaly = elements
    n = mean_motion(gm, a)
    chi = anomaly - n * t
    if sixth == "epsilon":
        return jnp.stack([a, e, i, node, node + argp, node + argp + chi])
    return jnp.stack([a, e, i, node, argp, {"M": anomaly, "tau": -chi / n, "chi": chi}[sixth]])
