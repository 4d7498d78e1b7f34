"""The settings of the station measurement models."""

import math
from dataclasses import dataclass

from fitting.measurements.delays import correction_classes
from jaxorb.errors import InputError


@dataclass(frozen=True)
class Corrections:
    """What to model besides geometry and light time. Whatever a track has already applied is skipped."""

    troposphere: bool = True
    refraction: bool = True
    shapiro: bool = True
    aberration: bool = True
    solid_tides: bool = True
    pole_tide: bool = True
    station_biases: bool = True
    center_of_mass: float = 0.0  # m, taken off computed ranges
    transponder_delay: float = 0.0  # s; half its light path is added to two-way radio ranges
    carrier: float | None = None  # Hz, transmitted; overrides the tracks' own
    ocean_loading: bool = True  # for lasers, and for any station that has its own coefficients
    without: tuple[str, ...] = ()  # the names of corrections that are left out besides

    def __post_init__(self) -> None:
        if not math.isfinite(self.center_of_mass + self.transponder_delay):
            raise InputError("the centre-of-mass offset and the transponder delay must be finite.")
        if self.carrier is not None and not 0 < self.carrier < math.inf:
            raise InputError(f"the carrier must be a positive frequency in Hz, not {self.carrier}.")

    @staticmethod
    def none() -> "Corrections":
        """Geometry and light time alone."""
        own = tuple(correction_classes().keys() - vars(Corrections).keys())
        return Corrections(False, False, False, False, False, False, False, ocean_loading=False, without=own)
