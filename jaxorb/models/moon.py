"""The forces that take the Moon's orbit from metres to centimetres."""

import math
from typing import cast

import erfa
import numpy as np

from jaxorb._tools.table import Table
from jaxorb.environment import ephemeris, tables
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.environment.time_scales import DAY, J2000
from jaxorb.errors import InputError
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.earth_figure import EarthFigure
from jaxorb.forces.j2 import J2
from jaxorb.forces.lunar_relativity import LunarRelativity
from jaxorb.forces.satellite_field import SatelliteField
from jaxorb.forces.tidal_lag import NodalTide, SatelliteTide
from jaxorb.model import Model

# DE440's Moon without its tide (Park et al. 2021): radius, k2, and unnormalised C + iS by degree and order.
_RADIUS, _K2 = 1738e3, 0.02419
_FIELD = {
    (2, 0): -2.0321436e-4,
    (2, 2): 2.2380845e-5,
    (3, 0): -8.459646e-6,
    (3, 1): 2.8480785e-5 + 5.891573e-6j,
    (3, 2): 4.840488e-6 + 1.666154e-6j,
    (3, 3): 1.711652e-6 - 2.47418e-7j,
}
_NODE_RATE = -2 * math.pi / (6798.38 * DAY)
# In m/s^2. The ocean tides of FES2004 lag 1.8 times as long in O1 as in M2. So the diurnal tides give 14% of
# the push, not 9%, and theirs swings by +37% with the node, against -7% for the semidiurnal.
_NODAL_TIDE = 4e-17
# Days of the mean torque, at most and at least. The Moon's free libration in longitude takes 2.9 years.
_LONGEST_MEAN, _SHORTEST_MEAN = 20_000, 3650


def with_precise_moon(model: Model, span: tuple[float, float], orientation: LunarOrientation) -> Model:
    """`body_model`'s Moon, with more beside each of the forces gravity, figure, tide and relativity."""
    epoch, gm, ratio = model.epoch, model.body.gm, ephemeris.GM["Moon"] / ephemeris.GM["Earth"]
    start, stop = min(*span, 0.0), max(*span, 0.0)
    sun = tables.tabulate(lambda t: ephemeris.state("Sun", "Earth", epoch + t), start, stop, 8 * DAY)
    forces: dict[str, AbstractForce] = {}
    if isinstance(bulge := model.forces.get("gravity"), J2):
        forces["earth_figure"] = EarthFigure(bulge.j2, gm, bulge.radius, cast(Table, bulge.pole), sun)
    if "figure" in model.forces:
        rotation = tables.tabulate(lambda t: orientation.to_axes(epoch + t), start, stop, 8 * DAY)
        forces["moon_field"] = SatelliteField(gm, _RADIUS, balanced_field(orientation, epoch), rotation)
        # It has no lag, so that tidal_lag stands for all dissipation, as in any fit of a moon.
        forces["moon_tide"] = SatelliteTide(_K2, 0.0, gm, ratio, _RADIUS)
    if "tide" in model.forces:
        centuries = (sum(epoch.julian("TDB")) - J2000) / erfa.DJC
        forces["nodal_tide"] = NodalTide(erfa.faom03(centuries), _NODE_RATE, _NODAL_TIDE)
    if "relativity" in model.forces:
        forces["relativity"] = LunarRelativity(gm, ratio, sun)
    return model.with_forces(**forces)


def balanced_field(orientation: LunarOrientation, near: Epoch) -> np.ndarray:
    """Normalised C and S (2, 4, 4), with the S22 that leaves no mean torque about the Moon's pole.

    The real Moon feels none, as its spin keeps pace with its orbit. But a prescribed orientation does not
    yield, and each arcsecond by which it is out of balance with the field pushes the orbit by 4% of what the
    tides do. The balance is struck over the decades `near` an epoch.
    """
    from scipy.special import lpmv

    first, last = orientation.julian_span
    if (count := min(int(last - first) - 1, _LONGEST_MEAN)) < _SHORTEST_MEAN:
        raise InputError(f"{orientation.name} runs {orientation.coverage}. Give a PCK of ten years or more.")
    start = np.clip(math.floor(near.julian("TDB")[0] - count / 2), first + 1, last - count)
    epochs = Epoch.from_julian(start, np.arange(count), "TDB")
    earth = erfa.rxp(orientation.to_axes(epochs), ephemeris.position("Earth", "Moon", epochs))
    longitude, latitude, distance = erfa.p2s(earth)

    def mean_torque(n: int, m: int, term: complex) -> float:
        shape = (-1) ** m * lpmv(m, n, np.sin(latitude)) * (_RADIUS / distance) ** (n + 1)
        # The window keeps out the monthly torque, which is 100,000 times larger.
        return np.average(
            m * shape * np.imag(term * np.exp(-1j * m * longitude)), weights=np.kaiser(count, 9)
        )

    s22 = -sum(mean_torque(n, m, term) for (n, m), term in _FIELD.items()) / mean_torque(2, 2, 1j)
    field = np.zeros((4, 4), complex)
    for (n, m), term in (_FIELD | {(2, 2): _FIELD[2, 2] + 1j * s22}).items():
        field[n, m] = term * math.sqrt(math.perm(n + m, 2 * m) / ((2 - (m == 0)) * (2 * n + 1)))
    return np.array([field.real, field.imag])
