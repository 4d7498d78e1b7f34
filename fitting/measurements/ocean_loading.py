"""How the weight of the ocean tides moves a station: IERS Conventions (2010), section 7.1.2. ITRF, in m."""

from functools import cache

import erfa
import numpy as np

from fitting.formats.station_effects import OceanLoading
from fitting.measurements.station_tides import east_north_up, tidal_arguments
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.tidal_series import TABLES_FILE

SHIPPED_FILE = TABLES_FILE.with_name("ocean_loading.npz")
_NUDGE = 1e-6  # rad


def displacement(loading: OceanLoading, site: np.ndarray, epochs: Epoch) -> np.ndarray:
    """(n, 3) about the Earth's centre of mass, with the minor tides inferred from the 11 waves."""
    table, (longitude, latitude) = _table(), erfa.c2s(site)
    waves = east_north_up(latitude, longitude).T @ loading.waves
    if not loading.about_center_of_mass:
        waves = waves + table["crust"]
    return (np.exp(1j * (tidal_arguments(epochs) @ table["lines"].T)) @ (table["weights"] @ waves.T)).real


def fes2004_waves(site: np.ndarray) -> np.ndarray:
    """As `OceanLoading.waves`, from the tides to degree 100 and load Love numbers (Farrell 1972)."""
    table, (longitude, latitude) = _table(), erfa.c2s(site)
    height, shift = table["love"][..., None]
    here, further_north = _legendre(latitude + np.array([0, _NUDGE]), len(height))
    orders = np.outer([1, -1], np.arange(len(height)))[:, None]
    east = shift * here / np.cos(latitude) * 1j * orders
    shapes = np.broadcast_arrays(east, shift * (further_north - here) / _NUDGE, height * here)
    return (shapes * np.exp(1j * orders * longitude)).reshape(3, -1) @ table["potential"].T


def _legendre(latitudes: np.ndarray, size: int) -> np.ndarray:
    """The fully normalised functions (latitude, degree, order)."""
    n, m = np.arange(size)[:, None, None], np.arange(size)[:, None]
    gap = np.where(m < n, (n - m) * (n + m), np.inf)
    first = np.sqrt(abs(4 * n**2 - 1) / gap) * np.sin(latitudes)
    second = np.sqrt(abs((2 * n + 1) * (n + m - 1) * (n - m - 1) / (2 * n - 3)) / gap)
    growth = np.sqrt((2 * m[1:] + 1) / (2 * m[1:]) * (1 + (m[1:] == 1))) * np.cos(latitudes)
    values = np.zeros((size, size, len(latitudes)))
    values[np.diag_indices(size)] = np.cumprod([np.ones_like(latitudes), *growth], axis=0)
    for degree in range(1, size):
        values[degree] += first[degree] * values[degree - 1] - second[degree] * values[degree - 2]
    return np.moveaxis(values, -1, 0)


@cache
def _table() -> dict[str, np.ndarray]:
    with np.load(SHIPPED_FILE) as archive:
        table = dict(archive)
    real, imaginary = table.pop("steps") * table.pop("step")
    return table | {"potential": (real + 1j * imaginary).reshape(len(real), -1)}
