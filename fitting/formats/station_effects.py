"""Records of what moves a station or corrects its data. SI units and radians."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxorb.environment.epoch import Epoch

#: The columns of a BLQ file, with their Doodson numbers.
LOADING_WAVES = {
    "M2": "255.555",
    "S2": "273.555",
    "N2": "245.655",
    "K2": "275.555",
    "K1": "165.555",
    "O1": "145.555",
    "P1": "163.555",
    "Q1": "135.655",
    "MF": "075.555",
    "MM": "065.455",
    "SSA": "057.555",
}


@dataclass(frozen=True)
class OceanLoading:
    """The displacement by each wave, as its amplitude times exp(-i lag)."""

    station: str
    waves: np.ndarray  # (3, 11): east, north and up, by `LOADING_WAVES`
    place: tuple[float, float] | None = None  # latitude and longitude
    about_center_of_mass: bool = False  # of the Earth with its oceans, which an orbit circles


@dataclass(frozen=True)
class PostSeismicTerm:
    """One term of the ITRF's models of the slow motion after an earthquake."""

    station: str
    axis: int  # east, north or up
    shape: Literal["exp", "log"]
    earthquake: Epoch
    amplitude: float
    relaxation: float  # s


@dataclass(frozen=True)
class Handling:
    """What the ILRS asks of a laser station's data over an interval; None leaves that end open.

    A `value` is an error, to be subtracted. It holds in the middle of the interval, and changes at `rate`.
    """

    station: str
    action: Literal["range", "time", "pressure", "humidity", "delete", "warn"]
    start: Epoch | None = None
    stop: Epoch | None = None
    value: float = 0.0
    rate: float = 0.0
    satellite: str | None = None  # its SP3 code; None for all
    band: int | None = None  # the wavelength in whole hundreds of nm; None for all
    note: str = ""


StationEffect = OceanLoading | PostSeismicTerm | Handling
