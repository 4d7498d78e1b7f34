"""Range, by radio or by laser."""

from typing import ClassVar, Self

import numpy as np
from erfa import CMPS

from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.delays import Delays
from fitting.measurements.link import Link
from fitting.measurements.tracking import AbstractStationMeasurement, StationRows

_LASER_SIGMA = 0.02  # m


class Range(AbstractStationMeasurement):
    """In m; half the path for a two-way row."""

    kind: ClassVar[str] = "range"
    unit: ClassVar[str] = "m"
    default_sigma: ClassVar[float] = 10.0
    bias_scale: ClassVar[float] = 2e4
    uncalibrated: ClassVar[bool] = True

    times: Rows
    observed: Rows
    link: Link
    delays: Delays
    shift: Rows  # known biases and delays, less the centre-of-mass offset

    @classmethod
    def from_rows(cls, rows: StationRows) -> Self:
        link, corrections = rows.link(), rows.corrections
        shift = rows.known_bias("range")
        shift -= corrections.center_of_mass * rows.each(lambda track: not track.center_of_mass_applied)
        shift += CMPS * corrections.transponder_delay / 2 * link.two_way * ~rows.laser
        return cls(rows.times, rows.values, link, rows.delays(), shift)

    def default_sigmas(self, rows: StationRows) -> np.ndarray:
        return np.where(rows.laser, _LASER_SIGMA, self.default_sigma)

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        legs = self.link.solve(trajectory, self.times, offsets)
        return (
            self.link.mean(legs.length + self.delays.length(self.link, legs)) + self.shift + offsets[:, 0]
        )[:, None]
