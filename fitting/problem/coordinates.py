"""The coordinates of the unknown orbit: those that a user sees, and those in which steps are taken."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fitting.measurements.base import Rows
from fitting.problem.unknowns import STATE, STATE_NAMES
from jaxorb._tools.module import Module
from jaxorb._tools.tracing import namespace
from jaxorb._tools.vectors import rtn_axes
from jaxorb.elements import broucke, equinoctial, keplerian
from jaxorb.errors import InputError, unknown_name
from jaxorb.sensitivity.forms import FORMS, retrograde_factor

Six = Float[Rows, " 6"]

ELEMENT_SETS = {
    "cartesian": STATE_NAMES,
    "keplerian": FORMS["keplerian"],
    "equinoctial": FORMS["equinoctial"],
    "ideal": ("tilt_radial", "tilt_along", "G", "C", "S", "F"),
}
_ANGLES = {"keplerian": [0, 0, 0, 1, 1, 1], "equinoctial": [0, 0, 0, 0, 0, 1], "ideal": [0, 0, 0, 0, 0, 1]}


class ElementSet(Module):
    """The `reference` state fixes the retrograde factor of equinoctial elements, and the ideal frame."""

    name: str = eqx.field(static=True)
    reference: Six

    def __check_init__(self) -> None:
        if self.name not in ELEMENT_SETS:
            raise InputError(unknown_name("set of elements", self.name, ELEMENT_SETS))

    @property
    def key(self) -> str:
        """Its name among a problem's values."""
        return "state" if self.name == "cartesian" else "elements"

    def to_state(self, gm: Array, elements: Six) -> Six:
        return elements if self.name == "cartesian" else _to_state(self, gm, elements)

    def from_state(self, gm: Array, state: Six, near: Six | None = None) -> Six:
        """With each angle on the turn of the elements `near`, if they are given."""
        return state if self.name == "cartesian" else _from_state(self, gm, state, near)


@eqx.filter_jit
def _to_state(chosen: ElementSet, gm: Array, elements: Any) -> Array:
    reference = jnp.asarray(chosen.reference)
    if chosen.name == "keplerian":
        return keplerian.to_cartesian(gm, elements)
    if chosen.name == "equinoctial":
        return equinoctial.to_cartesian(gm, elements, retrograde_factor(reference))
    # Deprit (1975): G is the angular momentum, and (C, S) the eccentricity vector times gm / G.
    h, k, momentum, c, s, longitude = elements
    f, g = c * momentum / gm, s * momentum / gm
    tilted = broucke.to_cartesian(
        gm, jnp.stack([momentum**2 / gm / (1 - f**2 - g**2), f, g, h, k, longitude])
    )
    return (tilted.reshape(2, 3) @ rtn_axes(reference[:3], reference[3:])).ravel()


@eqx.filter_jit
def _from_state(chosen: ElementSet, gm: Array, state: Any, near: Any) -> Array:
    reference, angles = jnp.asarray(chosen.reference), jnp.array(_ANGLES[chosen.name])
    if chosen.name == "keplerian":
        elements = keplerian.from_cartesian(gm, state)
        angles = angles.at[5].set(jnp.where(elements[1] < 1, 1, 0))  # a hyperbola's mean anomaly is no angle
    elif chosen.name == "equinoctial":
        elements = equinoctial.from_cartesian(gm, state, retrograde_factor(reference))
    else:
        tilted = (state.reshape(2, 3) @ rtn_axes(reference[:3], reference[3:]).T).ravel()
        p, f, g, h, k, longitude = equinoctial.from_cartesian(gm, tilted)
        speed = jnp.sqrt(gm / p)
        elements = jnp.stack([h, k, p * speed, f * speed, g * speed, broucke.mean_longitude(f, g, longitude)])
    return (
        elements
        if near is None
        else elements - 2 * np.pi * jnp.round((elements - near) / (2 * np.pi)) * angles
    )


def along_energy(x: Any, gm: Any, change: Any) -> Any:
    """The vector `x` after a `change` of coordinates in which the energy is linear.

    The energy sets the drift along the track, so in plain Cartesian coordinates its curvature bends the
    valley of a long arc, and steps along it would have to be tiny. The velocity is stretched to undo that.
    """
    xp = namespace(x, gm, change)
    gm, radius, moved = xp.asarray(gm), xp.linalg.norm(x[:3]), x + change
    position, velocity = moved[:3], moved[3:6]
    gradient, distance = xp.concatenate([gm * x[:3] / radius**3, x[3:6]]), xp.linalg.norm(position)
    kinetic = x[3:6] @ x[3:6] / 2 - gm / radius + change[STATE] @ gradient + gm / distance
    square = velocity @ velocity
    usable = (kinetic > square / 8) & (kinetic < 2 * square)
    kinetic, square = xp.where(usable, kinetic, 0.5), xp.where(usable, square, 1.0)
    return xp.concatenate([position, xp.sqrt(2 * kinetic / square) * velocity, moved[STATE.stop :]])
