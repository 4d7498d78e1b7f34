"""Received frequency."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.formats.carriers import NEAR_FLIGHT, SLACK, entries_in_force
from fitting.formats.records import Track
from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.delays import Delays
from fitting.measurements.light_time import Legs
from fitting.measurements.link import Link
from fitting.measurements.range_rate import RangeRate
from fitting.measurements.tracking import AbstractStationMeasurement, StationRows
from jaxorb._tools.vectors import dot
from jaxorb.errors import InputError, warn

_MOST_ENTRIES = 10**8  # of a `Sweep`


class Sweep(eqx.Module):
    """For each row, the steps and ramps (n, k) under which its signal may have been sent, in time order."""

    starts: Rows  # seconds from the row's time tag
    changes: Rows  # Hz above the row's carrier, at the start
    rates: Rows  # Hz/s

    def __call__(self, sent: Array) -> Array:
        """The change of the carrier for signals sent so many seconds after their tags."""
        elapsed = sent[:, None] - self.starts
        entry = jnp.maximum(jnp.sum(elapsed > -SLACK, axis=1, keepdims=True) - 1, 0)
        return jnp.take_along_axis(self.changes + self.rates * jnp.maximum(elapsed, 0), entry, axis=1)[:, 0]


class Frequency(AbstractStationMeasurement):
    """The instantaneous received frequency in Hz. Its bias is the offset of the downlink carrier.

    The relativistic rate of a satellite's own oscillator (under 1e-9 near the Earth) is left to that offset.
    """

    kind: ClassVar[str] = "frequency"
    unit: ClassVar[str] = "Hz"
    bias_scale: ClassVar[float] = 1e5

    times: Rows
    observed: Rows
    link: Link
    delays: Delays
    carrier: Rows  # what would be received without Doppler shift
    sweep: Sweep | None = None

    @classmethod
    def from_rows(cls, rows: StationRows) -> Self:
        carrier = rows.each(
            lambda track: (rows.corrections.carrier or track.carrier or np.nan) * track.turnaround
        )
        link, sweep = rows.link(), None
        if not rows.corrections.carrier and any(track.carrier_log for track in rows.tracks):
            carrier, sweep = _swept(rows.tracks, NEAR_FLIGHT + 2 * getattr(link, "light_time", 0.0))
        received, missing = rows.values[:, 0], np.isnan(carrier)
        if missing.any():
            carrier[missing] = assumed = float(f"{np.median(received[missing]):.4e}")
            warn(
                f"no transmitted frequency is given; {assumed / 1e6:g} MHz is assumed from the received "
                "ones, and the carrier offset counts from there. Set carrier (Hz) to choose another.",
                "carrier",
            )
        worst = np.argmax(abs(received - carrier) - 1e-3 * carrier)
        if not abs(received - carrier)[worst] < 1e-3 * carrier[worst]:
            raise InputError(
                f"station {rows.names[worst]} received {received[worst]:.9g} Hz, too far from the carrier of "
                f"{carrier[worst]:.9g} Hz for a Doppler shift. Check the carrier, turnaround ratio and units."
            )
        return cls(rows.times, rows.values, link, rows.delays(), carrier, sweep)

    def default_sigmas(self, rows: StationRows) -> np.ndarray:
        """The Doppler shift of a range rate's."""
        return np.asarray(self.carrier * (1 + self.link.two_way) * RangeRate.default_sigma / CMPS)

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        legs = self.link.solve(trajectory, self.times, offsets)
        carrier = self.carrier + offsets[:, 0]
        if self.sweep is not None:
            carrier += self.sweep(
                jnp.where(self.link.two_way > 0, legs.delay[1], legs.delay[0] - legs.length[0] / CMPS)
            )
        return (carrier * self._ratio(legs))[:, None]

    def _ratio(self, legs: Legs) -> Array:
        """Of the received frequency to that sent."""
        air = self.delays.rate(self.link, legs)
        if legs.rate is not None:
            return 1 - (1 + self.link.two_way) * self.link.mean(legs.rate + air) / CMPS
        satellite = dot(legs.direction, legs.satellite_velocity) + air
        station = dot(legs.direction, legs.station_velocity)
        down = (CMPS + station[0]) / (CMPS + satellite[0])
        return down * (1 - self.link.two_way * (satellite[1] - station[1]) / (CMPS - station[1]))


def _swept(tracks: list[Track], flight: float) -> tuple[np.ndarray, Sweep | None]:
    """The carrier at each time tag, and how it differs at transmission, up to `flight` seconds before."""
    spans = [
        entries_in_force(t.carrier_log, t.epochs, t.time_tag == "transmit", flight) if t.carrier_log else None
        for t in tracks
    ]
    width = max(int((span[1] - span[0]).max()) + 1 for span in spans if span)
    if width * sum(len(track.values) for track in tracks) > _MOST_ENTRIES:
        raise InputError(
            f"the transmitted frequency changes {width} times in {flight:.0f} s, which a signal may take: "
            "too often to model. Fit a shorter span, or give ramps in place of the steps."
        )
    parts = []
    for track, span in zip(tracks, spans, strict=True):
        if not (span and (log := track.carrier_log)):
            carrier = np.full(len(track.values), (track.carrier or np.nan) * track.turnaround)
            parts.append((carrier, *np.zeros((3, len(carrier), width))))
            continue
        entries = np.minimum(span[0][:, None] + np.arange(width), span[1][:, None])
        starts = (log.epochs - track.epochs[0])[entries] - (track.epochs - track.epochs[0])[:, None]
        frequencies, rates = (track.turnaround * values[entries] for values in (log.frequencies, log.rates))
        carrier = frequencies[:, -1] + rates[:, -1] * np.maximum(-starts[:, -1], 0)
        parts.append((carrier, starts, frequencies - carrier[:, None], rates))
    carrier, starts, changes, rates = map(np.concatenate, zip(*parts, strict=True))
    return carrier, Sweep(starts, changes, rates) if changes.any() or rates.any() else None
