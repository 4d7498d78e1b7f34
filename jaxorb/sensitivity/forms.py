"""The coordinates in which a change of state, a derivative or a covariance can be given."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxorb._tools.programs import program
from jaxorb._tools.vectors import rtn_axes
from jaxorb.elements import equinoctial, keplerian
from jaxorb.errors import InputError, unknown_name
from jaxorb.sensitivity.linearised import chunks

#: Each form's components. "local" resolves position and inertial velocity on the RTN axes, as
#: the RTN frame of a CCSDS covariance does.
FORMS = {
    "inertial": ("x", "y", "z", "vx", "vy", "vz"),
    "local": ("radial", "along", "cross", "v_radial", "v_along", "v_cross"),
    "keplerian": ("a", "e", "i", "node", "argp", "mean_anomaly"),
    "equinoctial": ("p", "f", "g", "h", "k", "longitude"),
}
_ANGLES = {"keplerian": [False] * 3 + [True] * 3, "equinoctial": [False] * 5 + [True]}
# Polar and sun-synchronous orbits stay well clear of this change of convention.
_RETROGRADE_COSINE = -0.5


def components(form: str) -> tuple[str, ...]:
    if form not in FORMS:
        raise InputError(unknown_name("form", form, FORMS))
    return FORMS[form]


def difference(form: str, gm: Array, reference: Array, state: Array) -> Array:
    """`state` (6,) less `reference` (6,), in `form`."""
    if form == "inertial":
        return state - reference
    if form == "local":
        return ((state - reference).reshape(2, 3) @ rtn_axes(reference[:3], reference[3:]).T).ravel()
    both = _elements(form, gm, jnp.stack([reference, state], axis=1), retrograde_factor(reference))
    change = both[:, 1] - both[:, 0]
    # A hyperbola's mean anomaly is no angle, but is never half a turn off in a small change.
    return change - 2 * np.pi * jnp.round(change / (2 * np.pi)) * np.array(_ANGLES[form])


def displaced(form: str, gm: Array, reference: Array, change: Array) -> Array:
    """The state whose `difference` from `reference` is `change`."""
    if form == "inertial":
        return reference + change
    if form == "local":
        return reference + (change.reshape(2, 3) @ rtn_axes(reference[:3], reference[3:])).ravel()
    elements = _elements(form, gm, reference, retrograde_factor(reference)) + change
    if form == "keplerian":
        return keplerian.to_cartesian(gm, elements)
    return equinoctial.to_cartesian(gm, elements, retrograde_factor(reference))


def into_form(form: str, gm: Array, states: np.ndarray) -> np.ndarray:
    """The matrices (n, 6, 6) that take small inertial changes of `states` (n, 6) into `form`."""
    if components(form) == FORMS["inertial"]:
        return np.tile(np.eye(6), (len(states), 1, 1))
    if form == "keplerian":
        _check_keplerian(float(gm), states)
    parts = [np.asarray(_jacobians(form, gm, states[rows])) for rows in chunks(len(states))]
    return np.concatenate([np.zeros((0, 6, 6)), *parts])[: len(states)]


def out_of_form(form: str, gm: Array, state: np.ndarray) -> np.ndarray:
    """The matrix that takes a small change in `form` to an inertial one. It exists at e = 0 and i = 0."""
    if components(form) == FORMS["inertial"]:
        return np.eye(6)
    return np.asarray(_inverse_jacobian(form, gm, state))


def _check_keplerian(gm: float, states: np.ndarray) -> None:
    position, momentum = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    eccentricity = (
        np.cross(states[:, 3:], momentum) / gm - position / np.linalg.norm(position, axis=1)[:, None]
    )
    tilt = np.linalg.norm(momentum[:, :2], axis=1) / np.linalg.norm(momentum, axis=1)
    if np.any(np.minimum(np.linalg.norm(eccentricity, axis=1), tilt) < 1e-10):
        raise InputError(
            'Keplerian elements have no derivatives on a circular or equatorial orbit. Use "equinoctial".'
        )


def retrograde_factor(state: Array) -> Array:
    return jnp.where(rtn_axes(state[:3], state[3:])[2, 2] < _RETROGRADE_COSINE, -1.0, 1.0)


def _elements(form: str, gm: Array, states: Array, factor: Array) -> Array:
    if form == "keplerian":
        return keplerian.from_cartesian(gm, states)
    return equinoctial.from_cartesian(gm, states, factor)


@program
def _jacobians(form: str, gm: Array, states: Array) -> Array:
    return jax.vmap(lambda state: jax.jacfwd(difference, 3)(form, gm, state, state))(states)


@program
def _inverse_jacobian(form: str, gm: Array, state: Array) -> Array:
    return jax.jacfwd(displaced, 3)(form, gm, state, jnp.zeros(6))
