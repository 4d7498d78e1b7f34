"""What all measurements from stations share. Whatever depends on time alone is worked out on the host."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import erfa
import jax
import numpy as np

from fitting.formats.records import Track
from fitting.formats.station_effects import OceanLoading
from fitting.measurements import ocean_loading, troposphere
from fitting.measurements.base import AbstractMeasurement
from fitting.measurements.corrections import Corrections
from fitting.measurements.delays import Delays, correction_classes
from fitting.measurements.link import Link, Transmitter
from fitting.measurements.station_tides import east_north_up, pole_tide, solid_tide
from fitting.measurements.stations import StationCatalogue
from fitting.measurements.troposphere import Troposphere
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic, rotation
from jaxorb.errors import InputError, warn

_TAG_SIGNS = {"receive": -1.0, "bounce": 0.0, "transmit": 1.0}


@dataclass
class StationRows:
    """The tracks of one kind, end to end."""

    tracks: list[Track]
    stations: StationCatalogue
    epoch: Epoch
    eop: EarthOrientation
    corrections: Corrections

    def __post_init__(self) -> None:
        self.epochs = Epoch.concatenate([track.epochs for track in self.tracks])
        self.times = np.asarray(self.epochs - self.epoch, dtype=float)
        self.values = np.concatenate([track.values for track in self.tracks]).astype(float)
        self.names = self.each(lambda track: track.station)
        self.laser = self.each(lambda track: track.wavelength is not None)
        self.itrf = np.zeros((len(self.times), 3))
        occupations = self.each(lambda track: track.occupation or "")
        for name, occupation in sorted({(track.station, track.occupation or "") for track in self.tracks}):
            own = (self.names == name) & (occupations == occupation)
            self.itrf[own] = self.stations.positions(name, self.epochs[own], occupation or None)
        self.latitude, self.longitude, self.height = geodetic(self.itrf)

    def each(self, value: Callable[[Track], object]) -> np.ndarray:
        """A value of each track, repeated for its rows."""
        counts = [len(track.values) for track in self.tracks]
        return np.repeat(np.array([value(track) for track in self.tracks]), counts, axis=0)

    def known_bias(self, name: str) -> np.ndarray:
        biases = self.each(lambda t: self.stations.solution(t.station, t.epochs[0]).biases.get(name, 0.0))
        return biases * float(self.corrections.station_biases)

    def link(self) -> Link:
        """The station at each row's time tag, with its tides."""
        link = _link(self)
        if self._uplink is None:
            return link
        far, receives = _link(self._uplink), (self._uplink.names == self.names).astype(float)
        return replace(link, transmitter=Transmitter(far.position, far.axes[:, 2], receives))

    def delays(self) -> Delays:
        """Every correction that applies to these rows."""
        wanted = {
            name: own for name, own in correction_classes().items() if name not in self.corrections.without
        }
        return Delays(
            {name: part for name, own in wanted.items() if (part := own.from_rows(self)) is not None}
        )

    def troposphere(self) -> Troposphere:
        return replace(_troposphere(self), uplink=_troposphere(self._uplink) if self._uplink else None)

    @cached_property
    def _uplink(self) -> "StationRows | None":
        """The same rows at the stations that transmit, if any is another."""
        if not any(track.transmitter for track in self.tracks):
            return None
        tracks = [
            replace(t, station=t.transmitter, weather=None, occupation=None) if t.transmitter else t
            for t in self.tracks
        ]
        return replace(self, tracks=tracks)


class AbstractStationMeasurement(AbstractMeasurement):
    """A kind that is built from tracks. Defining a subclass is all that registers it."""

    #: True if a radio station's bias in it is estimated by default. Lasers are calibrated on ground
    #: targets, and telescopes on the stars.
    uncalibrated: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def from_rows(cls, rows: StationRows) -> Self:
        """The measurement of these tracks."""

    def default_sigmas(self, rows: StationRows) -> np.ndarray:
        """One for each row."""
        return np.full(len(rows.times), self.default_sigma)


def _link(rows: StationRows) -> Link:
    to_itrf, itrf = rotation(rows.epochs, "GCRF", "ITRF", rows.eop), rows.itrf
    if rows.corrections.solid_tides:
        sun, moon = (
            np.einsum("nij,nj->ni", to_itrf, ephemeris.position(body, "Earth", rows.epochs))
            for body in ("Sun", "Moon")
        )
        itrf = itrf + solid_tide(rows.itrf, sun, moon, rows.epochs)
    if rows.corrections.pole_tide:
        pole = rows.eop.at(rows.epochs)
        itrf = itrf + pole_tide(rows.itrf, pole.xp, pole.yp, rows.epochs)
    if rows.corrections.ocean_loading and (rows.laser.any() or rows.stations.has_ocean_loading):
        itrf = itrf + _ocean_loading(rows)
    from_itrf = to_itrf.swapaxes(1, 2)
    # The turn over a few seconds gives the angular velocity with precession and nutation in it.
    spin = erfa.rm2v(from_itrf @ rotation(rows.epochs + 10.0, "GCRF", "ITRF", rows.eop)) / 10.0
    axes = east_north_up(rows.latitude, rows.longitude) @ to_itrf
    return Link(
        np.einsum("nij,nj->ni", from_itrf, itrf), spin, from_itrf, axes, *tag_signs(rows.tracks)[::-1]
    )


def tag_signs(tracks: Sequence[Track]) -> tuple[np.ndarray, np.ndarray]:
    """`Link.two_way` and `Link.tag_sign` of their rows. A one-way signal is transmitted by the satellite."""
    own = [(track.two_way, min(_TAG_SIGNS[track.time_tag], track.two_way)) for track in tracks]
    two_way, signs = np.repeat(np.array(own, float), [len(track.values) for track in tracks], axis=0).T
    return two_way.copy(), signs.copy()


def _ocean_loading(rows: StationRows) -> np.ndarray:
    """FES2004's for a laser that has none of its own. Other tracking is far too coarse to need it."""
    moved, (names, first) = np.zeros_like(rows.itrf), np.unique(rows.names, return_index=True)
    for name, site in zip(names.tolist(), rows.itrf[first], strict=True):
        own, loading = rows.names == name, rows.stations.ocean_loading(name, site)
        if loading is None and rows.laser[own].any():
            loading = OceanLoading(name, ocean_loading.fes2004_waves(site))
        if loading is not None:
            moved[own] = ocean_loading.displacement(loading, site, rows.epochs[own])
    return moved


def _troposphere(rows: StationRows) -> troposphere.Troposphere:
    wanted = rows.each(lambda track: rows.corrections.troposphere and not track.troposphere_applied)
    stated = np.concatenate([_stated_weather(track) for track in rows.tracks], axis=1)
    pressure, temperature, humidity = stated
    credible = (abs(pressure - 8e4) < 3.5e4) & (abs(temperature - 265) < 75) & (abs(humidity - 0.55) < 0.551)
    doubtful = wanted & ~credible & (rows.laser | np.isfinite(pressure))
    if doubtful.any():
        names = ", ".join(np.unique(rows.names[doubtful]))
        warn(
            f"the weather at {names} is missing or not credible; a standard atmosphere stands in for it.",
            "station-weather",
        )
    standard = troposphere.standard_weather(rows.height)
    weather = np.where(credible, stated, [standard.pressure, standard.temperature, standard.humidity])
    # No air, no delay.
    air = (weather[0] * wanted, weather[1], troposphere.vapour_pressure(*weather) * wanted)
    wavelength = rows.each(lambda track: track.wavelength or 1e-6)
    if not (abs(np.log10(wavelength) + 5.7) < 0.8).all():
        raise InputError("a laser wavelength is outside 0.32 to 12 micrometres. Check its unit.")
    optical = troposphere.mendes_pavlis(*air, rows.latitude, rows.height, wavelength)
    radio = troposphere.saastamoinen(*air, rows.height)
    model = jax.tree.map(lambda a, b: np.where(rows.laser, a.T, b.T).T, optical, radio)
    return troposphere.Troposphere(
        model.optical_zenith, model.mapping, model.radio_zenith, model.radio_curvature * wanted
    )


def _stated_weather(track: Track) -> np.ndarray:
    if track.weather is None:
        return np.full((3, len(track.values)), np.nan)
    return np.array([track.weather.pressure, track.weather.temperature, track.weather.humidity], dtype=float)
