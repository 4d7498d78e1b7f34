"""The geodetic spheres, under every name that tracking files give them.

Masses, diameters and standard centre-of-mass offsets are those of the ILRS mission pages. The true offset
depends on the station's detector, by some millimetres for LAGEOS and some centimetres for Etalon and Ajisai.
Cr is a starting value.
"""

import math
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Satellite:
    name: str
    cospar: str
    norad: int
    sp3: str
    mass: float  # kg
    diameter: float  # m
    cr: float
    center_of_mass: float  # m from the reflecting surface

    @property
    def area(self) -> float:
        """The cross-section in m^2."""
        return math.pi * self.diameter**2 / 4


SATELLITES = (
    Satellite("Ajisai", "1986-061A", 16908, "L50", 685.0, 2.15, 1.03, 1.010),
    Satellite("LAGEOS-1", "1976-039A", 8820, "L51", 406.965, 0.60, 1.13, 0.251),
    Satellite("LAGEOS-2", "1992-070B", 22195, "L52", 405.38, 0.60, 1.13, 0.251),
    Satellite("Etalon-1", "1989-001C", 19751, "L53", 1415.0, 1.294, 1.22, 0.576),
    Satellite("Etalon-2", "1989-039C", 20026, "L54", 1415.0, 1.294, 1.22, 0.576),
    Satellite("Starlette", "1975-010A", 7646, "L55", 47.3, 0.24, 1.13, 0.078),
    Satellite("Stella", "1993-061B", 22824, "L56", 48.0, 0.24, 1.13, 0.078),
    Satellite("Larets", "2003-042F", 27944, "L59", 23.3, 0.245, 1.1, 0.056),
    Satellite("LARES", "2012-006A", 38077, "L60", 386.8, 0.364, 1.13, 0.133),
    Satellite("LARES-2", "2022-080A", 53105, "L67", 294.8, 0.424, 1.13, 0.174),
)


def lookup(identifier: str | int) -> Satellite | None:
    """The satellite with this name, COSPAR or ILRS identifier, NORAD number or SP3 code, if it is known.

    Case, punctuation and leading zeros do not matter.
    """
    return _BY_KEY.get(_key(identifier))


def _key(identifier: str | int) -> str:
    return re.sub(r"[^a-z0-9]", "", str(identifier).lower()).lstrip("0")


def _identifiers(satellite: Satellite) -> list[str | int]:
    short = satellite.cospar[2:]
    ilrs = f"{short[:-1]}{ord(short[-1]) - ord('A') + 1:02d}"
    return [satellite.name, satellite.cospar, short, ilrs, satellite.norad, satellite.sp3]


_BY_KEY = {_key(name): satellite for satellite in SATELLITES for name in _identifiers(satellite)}
_BY_KEY |= {"lageos": _BY_KEY["lageos1"], "lares1": _BY_KEY["lares"], "egs": _BY_KEY["ajisai"]}
