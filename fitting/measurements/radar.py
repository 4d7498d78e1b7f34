"""Radar astrometry of a minor planet's centre of mass (Yeomans et al. 1992)."""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from erfa import CMPS

from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.delays import Delays
from fitting.measurements.far_link import FarLink, FarRows
from fitting.measurements.light_time import Legs, frozen
from fitting.measurements.nearby import Nearby
from fitting.measurements.tracking import AbstractStationMeasurement, StationRows
from jaxorb.errors import InputError


class AbstractEcho(AbstractStationMeasurement):
    """The orbit is read at the time of reception alone, as for optical astrometry.

    The air's delay is not differentiated: from so far, the orbit hardly changes the elevation.
    """

    reach: ClassVar[float] = 0.0

    link: eqx.AbstractVar[FarLink]

    @staticmethod
    def link_of(rows: StationRows) -> FarLink:
        assert isinstance(rows, FarRows)
        return replace(rows.link(), light_time=0.0)

    def legs(self, trajectory: HasStates, offsets: Offsets) -> Legs:
        orbit = Nearby(0 * self.times, trajectory.state(self.times), self.link.gm)
        return self.link.solve(orbit, 0 * self.times, offsets)


class Delay(AbstractEcho):
    """The time of the round trip, in s."""

    kind: ClassVar[str] = "delay"
    unit: ClassVar[str] = "s"
    default_sigma: ClassVar[float] = 1e-5
    bias_scale: ClassVar[float] = 1e-5

    times: Rows
    observed: Rows
    link: FarLink
    delays: Delays

    @classmethod
    def from_rows(cls, rows: StationRows) -> Self:
        return cls(rows.times, rows.values, cls.link_of(rows), rows.delays())

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        legs = self.legs(trajectory, offsets)
        air = frozen(self.delays.length(self.link, legs))
        return ((legs.length + air).sum(axis=0) / CMPS + offsets[:, 0])[:, None]


class Doppler(AbstractEcho):
    """The echo's frequency less the transmitter's, in Hz."""

    kind: ClassVar[str] = "doppler"
    unit: ClassVar[str] = "Hz"
    bias_scale: ClassVar[float] = 1.0

    times: Rows
    observed: Rows
    link: FarLink
    delays: Delays
    carrier: Rows

    @classmethod
    def from_rows(cls, rows: StationRows) -> Self:
        carrier = rows.each(lambda track: rows.corrections.carrier or track.carrier or np.nan)
        if np.isnan(carrier).any():
            raise InputError("a Doppler shift needs the transmitter's frequency. Set carrier, in Hz.")
        return cls(rows.times, rows.values, cls.link_of(rows), rows.delays(), carrier)

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        legs = self.legs(trajectory, offsets)
        rate = (self.link.rate(legs) + frozen(self.delays.rate(self.link, legs))).sum(axis=0)
        return (offsets[:, 0] - self.carrier * rate / CMPS)[:, None]
