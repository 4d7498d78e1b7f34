"""What the solid and pole tides add to the Earth's field: IERS Conventions (2010), sections 6.2 to 6.5.

Each function returns the normalised C - iS. The permanent tide is included, so the static field must
be tide-free.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxorb.environment.tidal_series import tables
from jaxorb.errors import InputError


@dataclass(frozen=True)
class LoveNumbers:
    """Love numbers by order, by default those of the anelastic Earth (table 6.3)."""

    k2: Sequence[float] = (0.30190, 0.29830, 0.30102)
    k2_imaginary: Sequence[float] = (0.0, -0.00144, -0.00130)
    k2_plus: Sequence[float] = (-0.00089, -0.00080, -0.00057)
    k3: Sequence[float] = (0.093, 0.093, 0.093, 0.094)

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            orders = 4 if name == "k3" else 3
            if np.shape(values) != (orders,) or not np.isfinite(values).all():
                raise InputError(f"{name} needs {orders} finite numbers, one for each order, not {values}.")

    @staticmethod
    def elastic(k2: float) -> "LoveNumbers":
        """One real `k2` for all orders, and nothing else."""
        return LoveNumbers((k2,) * 3, (0.0,) * 3, (0.0,) * 3, (0.0,) * 4)


def raised_by(position: np.ndarray, mass_ratio: float, love: LoveNumbers) -> np.ndarray:
    """(n, 5, 5): eqs. 6.6 and 6.7 for a body at ITRF `position` (n, 3), in Earth radii."""
    distance = np.linalg.norm(position, axis=1)
    x, y, z = position.T / distance
    w = x - 1j * y
    # Normalised Legendre functions times exp(-i m longitude), as polynomials in the direction.
    second = np.sqrt([5 / 4, 15, 15 / 4]) * np.array([3 * z**2 - 1, z * w, w**2]).T
    third = np.array([5 * z**3 - 3 * z, (5 * z**2 - 1) * w, z * w**2, w**3]).T
    third *= np.sqrt([7 / 4, 21 / 8, 105 / 4, 35 / 8])
    second *= mass_ratio / (5 * distance[:, None] ** 3)
    change = np.zeros((len(position), 5, 5), complex)
    change[:, 2, :3] = (np.array(love.k2) + 1j * np.array(love.k2_imaginary)) * second
    change[:, 3, :4] = np.array(love.k3) * third * mass_ratio / (7 * distance[:, None] ** 4)
    change[:, 4, :3] = np.array(love.k2_plus) * second
    return change


def frequency_dependence(arguments: np.ndarray) -> np.ndarray:
    """(n, 3): eqs. 6.8 for degree 2 by order, from Doodson's `arguments` (n, 6)."""
    series = tables()["love_corrections"]
    waves = (series[:, 6] + 1j * series[:, 7]) * np.exp(1j * (arguments @ series[:, :6].T))
    return waves @ (series[:, :1] == np.arange(3)) * np.array([1, -1j, 1])


def solid_pole_tide(m1: np.ndarray, m2: np.ndarray) -> np.ndarray:
    """Degree 2, order 1, from the wobble in arcseconds (section 6.4)."""
    return -1.333e-9 * ((m1 + 0.0115 * m2) - 1j * (m2 - 0.0115 * m1))


def ocean_pole_tide(m1: np.ndarray, m2: np.ndarray) -> np.ndarray:
    """Degree 2, order 1, which holds nine tenths of that tide's variance (eq. 6.24)."""
    return -2.1778e-10 * (m1 - 0.01724 * m2) + 1.7232e-10j * (m2 - 0.03365 * m1)
