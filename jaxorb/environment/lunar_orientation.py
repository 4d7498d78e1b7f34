"""The Moon's principal axes with their physical librations, from one of NAIF's binary PCK files."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from jaxorb.environment.body_orientation import spin_rate
from jaxorb.environment.dates import date_text
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import MJD_ZERO
from jaxorb.errors import InputError
from jaxorb.files.text import FilePath

_SHIPPED = Path(__file__).parents[1] / "data" / "moon_pa_de421_1900-2050.bpc"
_CHEBYSHEV_ON_J2000_AXES = 2, 1  # NAIF's codes of the data type and the frame


@dataclass(frozen=True)
class LunarOrientation:
    """The segments of one file. Where they overlap, the last holds."""

    name: str
    segments: tuple[Any, ...]

    @staticmethod
    def default() -> "LunarOrientation":
        """DE421's (Williams, Boggs and Folkner 2008), from 1900 to 2050."""
        return LunarOrientation.read(_SHIPPED)

    @staticmethod
    def read(path: FilePath) -> "LunarOrientation":
        from jplephem.pck import DAF, PCK

        try:
            with open(path, "rb") as stream:
                segments = PCK(DAF(stream)).segments
                # This maps each segment, so the file can be closed.
                rates = [_spin(segment) for segment in segments]
        except (OSError, ValueError, TypeError, IndexError, OverflowError, struct.error) as error:
            raise InputError(
                f"this binary PCK cannot be read, and may be cut short: {error}.", path
            ) from None
        if not segments or any((s.data_type, s.frame) != _CHEBYSHEV_ON_J2000_AXES for s in segments):
            raise InputError("only a PCK of the Moon, with type 2 segments on J2000 axes, is read.", path)
        if not np.allclose(rates, spin_rate("Moon"), rtol=0.01, atol=0):
            raise InputError("the body of this PCK does not turn once a month, so it is not the Moon.", path)
        return LunarOrientation(Path(path).name, tuple(segments))

    @property
    def julian_span(self) -> tuple[float, float]:
        return min(s.initial_jd for s in self.segments), max(s.final_jd for s in self.segments)

    @property
    def coverage(self) -> str:
        """The dates covered, in words."""
        return "from {} to {}".format(*date_text(np.subtract(self.julian_span, MJD_ZERO)))

    def to_axes(self, epochs: Epoch) -> np.ndarray:
        """Matrices (n, 3, 3) from the ICRF to the principal axes."""
        day, fraction = epochs.julian("TDB")
        angles = np.full((3, len(day)), np.nan)
        for segment in self.segments:
            if (rows := (day + fraction >= segment.initial_jd) & (day + fraction <= segment.final_jd)).any():
                angles[:, rows] = segment.compute(day[rows], fraction[rows], derivative=False)
        if np.isnan(angles).any():
            raise InputError(
                f"an epoch lies outside the Moon's orientation in {self.name}, which runs {self.coverage}. "
                "Give a binary PCK that covers it."
            )
        return erfa.rz(angles[2], erfa.rx(angles[1], erfa.rz(angles[0], np.eye(3))))


def _spin(segment: Any) -> float:
    """In rad/s."""
    (_, tilt, _), rates = segment.compute((segment.initial_jd + segment.final_jd) / 2, 0.0)
    return float(rates[2] + rates[0] * np.cos(tilt))
