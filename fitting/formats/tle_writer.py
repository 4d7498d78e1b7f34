"""Writing SGP4 mean elements as a TLE (Vallado et al. 2006) and as an OMM (CCSDS 2023, section 4)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from fitting.formats import ccsds_writer
from fitting.formats.names import LETTERS, escaped
from fitting.formats.tle import checksum
from jaxorb.environment.dates import modified_julian_day, year_month_day
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

#: Catalogue numbers: the last that a TLE can hold, and the usual one of an object that has none.
LARGEST_NUMBER, NO_NUMBER = 339999, 99999


class ElementSet(NamedTuple):
    """In the units of a TLE: degrees, revolutions, days and Earth radii."""

    day: int  #: MJD, in UTC
    fraction: float
    mean_motion: float
    eccentricity: float
    inclination: float
    node: float
    perigee: float
    anomaly: float
    bstar: float
    half_rate: float = 0.0  #: of the mean motion; SGP4 does not use it
    number: int = NO_NUMBER
    cospar: str = ""
    name: str = ""

    def rounded(self) -> "ElementSet":
        """To a TLE's digits. The anomaly takes up the other angles' rounding, which moves the satellite."""
        node, perigee = round(self.node, 4), round(self.perigee, 4)
        lost = self.perigee - perigee + (self.node - node) * math.cos(math.radians(self.inclination))
        return self._replace(
            mean_motion=round(self.mean_motion, 8),
            eccentricity=round(self.eccentricity, 7),
            inclination=round(self.inclination, 4),
            node=round(node % 360, 4),
            perigee=round(perigee % 360, 4),
            anomaly=round((self.anomaly + lost) % 360, 4) % 360,
            bstar=float(f"{self.bstar:.4e}") if abs(self.bstar) >= 1e-10 else 0.0,
            half_rate=round(max(min(self.half_rate, 0.99999999), -0.99999999), 8),
        )


def tle_lines(elements: ElementSet) -> tuple[str, str]:
    own = elements.rounded()
    year = int(year_month_day(own.day)[0])
    if not 1957 <= year <= 2056:
        raise InputError(
            f"a TLE's two digits stand for 1957 to 2056, so it cannot hold {year}. Write an OEM."
        )
    day = own.day - int(modified_julian_day(year, 1, 1)) + 1 + own.fraction
    letter, rest = divmod(own.number, 10000)
    number = f"{LETTERS[letter - 10] if letter > 9 else letter}{rest:04d}"
    digits, power = f"{own.bstar: z.4e}".replace(".", "").split("e")
    first = (
        f"1 {number}U {own.cospar[2:].replace('-', ''):8} {year % 100:02d}{day:012.8f} "
        f"{f'{own.half_rate: z.8f}'.replace('0.', '.')}  00000+0 "
        f"{digits}{int(power) + bool(own.bstar):+d} 0  999"
    )
    second = (
        f"2 {number} {own.inclination:8.4f} {own.node:8.4f} {round(own.eccentricity * 1e7):07d} "
        f"{own.perigee:8.4f} {own.anomaly:8.4f} {own.mean_motion:11.8f}    0"
    )
    return first + checksum(first), second + checksum(second)


def write_omm(elements: ElementSet, comments: Iterable[str] = ()) -> str:
    """In KVN, with the values of the TLE."""
    own = elements.rounded()
    values = {
        "OBJECT_NAME": escaped(own.name) or "UNKNOWN",
        "OBJECT_ID": own.cospar or "UNKNOWN",
        "CENTER_NAME": "EARTH",
        "REF_FRAME": "TEME",
        "TIME_SYSTEM": "UTC",
        "MEAN_ELEMENT_THEORY": "SGP4",
        "EPOCH": Epoch.from_mjd(own.day, 86400 * own.fraction, "UTC").iso("UTC"),
        "MEAN_MOTION": f"{own.mean_motion:.8f}",
        "ECCENTRICITY": f"{own.eccentricity:.7f}",
        "INCLINATION": f"{own.inclination:.4f}",
        "RA_OF_ASC_NODE": f"{own.node:.4f}",
        "ARG_OF_PERICENTER": f"{own.perigee:.4f}",
        "MEAN_ANOMALY": f"{own.anomaly:.4f}",
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": own.number,
        "ELEMENT_SET_NO": 999,
        "REV_AT_EPOCH": 0,
        "BSTAR": f"{own.bstar:.4e}",
        "MEAN_MOTION_DOT": f"{own.half_rate:z.8f}",
        "MEAN_MOTION_DDOT": "0.0",
    }
    lines = [*ccsds_writer.header_lines("OMM", comments), *(f"{k} = {v}" for k, v in values.items())]
    return "\n".join(lines) + "\n"
