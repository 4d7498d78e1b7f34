"""Refusals of orbits that a set of variables cannot hold. Each names a set that can."""

import numpy as np

from jaxorb.errors import InputError

#: Below this eccentricity or sine of the inclination, rounding error swamps the angles.
_NEARLY_ZERO = 1e-5


def require_plane(name: str, state: np.ndarray) -> None:
    position, velocity = np.reshape(state, (2, 3))
    if np.linalg.norm(np.cross(position, velocity)) <= 1e-9 * np.linalg.norm(position) * np.linalg.norm(
        velocity
    ):
        raise InputError(f'{name} are singular for motion along a radius. Use "cowell".')


def require_ellipse(name: str, gm: float, state: np.ndarray) -> None:
    require_plane(name, state)
    if (e := eccentricity(gm, state)) > 1 - _NEARLY_ZERO:
        raise InputError(f'{name} hold only ellipses, and e is {e:.6g}. Use "equinoctial" or "cowell".')


def require_periapsis(name: str, gm: float, state: np.ndarray) -> None:
    if (e := eccentricity(gm, state)) < _NEARLY_ZERO:
        raise InputError(f'{name} are singular at e = 0, and e is {e:.2g}. Use "ideal" or "equinoctial".')


def require_keplerian(name: str, gm: float, state: np.ndarray) -> None:
    require_ellipse(name, gm, state)
    require_periapsis(name, gm, state)
    x, y, z = np.cross(state[:3], state[3:])
    if np.hypot(x, y) < _NEARLY_ZERO * abs(z):
        raise InputError(
            f"{name} are singular at i = {0 if z > 0 else 180} degrees, as in this orbit. "
            'Use "ideal" or "equinoctial".'
        )


def eccentricity(gm: float, state: np.ndarray) -> float:
    position, velocity = np.reshape(state, (2, 3))
    laplace = np.cross(velocity, np.cross(position, velocity))
    return float(np.linalg.norm(laplace / gm - position / np.linalg.norm(position)))
