"""Range rate."""

from typing import ClassVar, Self

from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.delays import Delays
from fitting.measurements.link import Link
from fitting.measurements.tracking import AbstractStationMeasurement, StationRows


class RangeRate(AbstractStationMeasurement):
    """In m/s: the relative velocity along the line of sight, the mean of both legs for a two-way row."""

    kind: ClassVar[str] = "range_rate"
    unit: ClassVar[str] = "m/s"
    default_sigma: ClassVar[float] = 0.1
    bias_scale: ClassVar[float] = 10.0
    uncalibrated: ClassVar[bool] = True

    times: Rows
    observed: Rows
    link: Link
    delays: Delays

    @classmethod
    def from_rows(cls, rows: StationRows) -> Self:
        return cls(rows.times, rows.values, rows.link(), rows.delays())

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        legs = self.link.solve(trajectory, self.times, offsets)
        rate = self.link.rate(legs) + self.delays.rate(self.link, legs)
        return (self.link.mean(rate) + offsets[:, 0])[:, None]
