"""Averages over an orbit at frozen elements, by quadrature: the first-order secular effect of any force."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxorb._tools.table import AbstractTabulated
from jaxorb._tools.units import ELEMENTS, GM, takes
from jaxorb._tools.vectors import Numbers, as_float, rotate, rtn_axes
from jaxorb.elements.keplerian import ellipse_to_cartesian
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.orbit import inclination_in_radians
from jaxorb.parameters import numbers_in
from jaxorb.rates.base import Perturbation
from jaxorb.rates.gauss import gauss_rates


def orbit_average(quantity: Callable[[Array], Array], elements: ArrayLike, nodes: int = 64) -> Array:
    """The time average of `quantity([a, e, i, node, argp, M])` as M goes round.

    The nodes are equally spaced in eccentric anomaly, which converges geometrically for a smooth quantity.
    """
    if nodes < 1:
        raise InputError(f"nodes is {nodes}; an average needs at least 1.")
    elements = as_float(elements, ELEMENTS, "the elements")
    inclination_in_radians(elements[2])
    anomaly = 2 * np.pi * np.arange(nodes) / nodes
    values = jax.vmap(lambda m: quantity(elements.at[5].set(m)), out_axes=-1)(
        anomaly - elements[1] * np.sin(anomaly)
    )
    return values @ (1 - elements[1] * np.cos(anomaly)) / nodes


@takes(gm=GM, elements=ELEMENTS, t="s")
def average_rates(
    gm: ArrayLike, elements: ArrayLike, force: Perturbation, t: ArrayLike = 0.0, nodes: int = 64
) -> Array:
    """The mean rates of [a, e, i, node, argp] and of M less the mean motion, with `force` as at time `t`."""
    inclination_in_radians(elements[2])  # type: ignore[index]
    return _average_rates(as_float(gm), as_float(elements), force, as_float(t), nodes)


@takes(gm=GM, t="s")
def average_potential(
    gm: ArrayLike, elements: ArrayLike, force: Perturbation, t: ArrayLike = 0.0, nodes: int = 64
) -> Array:
    """The mean disturbing function. `Lagrange().from_partials` turns its gradient into mean rates."""

    def potential(point: Array) -> Array:
        return force.potential(as_float(t), ellipse_to_cartesian(as_float(gm), point)[:3])

    return orbit_average(potential, elements, nodes)


class TimeAveraged(AbstractForce):
    """`force` at a fixed place, averaged over the `period` seconds around each time.

    For a third body, with its orbital period, this is Gauss's ring; averaging that over the satellite's
    orbit is the double average. The window is shifted where it would leave one of the force's tables.
    """

    force: AbstractForce
    period: Numbers = eqx.field(converter=numbers_in("s"))
    samples: int = eqx.field(static=True, default=32)

    def __check_init__(self) -> None:
        if self.samples < 1:
            raise InputError(f"samples is {self.samples}; an average needs at least 1.")
        for table in self._tables():
            excess = self.period - (table.stop - table.start)
            if not isinstance(excess, jax.core.Tracer) and excess > 0:
                raise InputError("the force's tables are shorter than the period to average over.")

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        return jax.vmap(lambda t: self.force.acceleration(t, position, velocity))(self._window(t)).mean(
            axis=0
        )

    def potential(self, t: Array, position: Array) -> Array:
        return jax.vmap(lambda t: self.force.potential(t, position))(self._window(t)).mean()

    def lowest_radius(self) -> Array | float:
        return self.force.lowest_radius()

    def _window(self, t: Array) -> Array:
        for table in self._tables():
            t = jnp.clip(t, table.start + self.period / 2, table.stop - self.period / 2)
        return t + self.period * ((np.arange(self.samples) + 0.5) / self.samples - 0.5)

    def _tables(self) -> list[AbstractTabulated]:
        parts = jax.tree.leaves(self.force, is_leaf=lambda part: isinstance(part, AbstractTabulated))
        return [part for part in parts if isinstance(part, AbstractTabulated)]


@eqx.filter_jit
def _average_rates(gm: Array, elements: Array, force: Perturbation, t: Array, nodes: int) -> Array:
    def rates(point: Array) -> Array:
        position, velocity = ellipse_to_cartesian(gm, point).reshape(2, 3)
        local = rotate(rtn_axes(position, velocity), force.acceleration(t, position, velocity))
        return gauss_rates(gm, point, local)

    return orbit_average(rates, elements, nodes)
