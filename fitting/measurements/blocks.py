"""From tracks to measurements: all that depends on time alone is worked out here, on the host."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import erfa
import jax
import numpy as np

from fitting.formats.records import Track
from fitting.measurements import troposphere
from fitting.measurements.angles import AzimuthElevation, RightAscensionDeclination
from fitting.measurements.base import AbstractMeasurement, Block
from fitting.measurements.corrections import Corrections
from fitting.measurements.link import Link
from fitting.measurements.ranging import Frequency, Range, RangeRate
from fitting.measurements.station_tides import local_axes, pole_tide, solid_tide
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic, rotation, transform
from jaxorb.errors import InputError, unknown_name, warn

#: Where a track states none. That of a frequency is the Doppler shift of the range rate's.
DEFAULT_SIGMAS = {"range": 10.0, "range_rate": 0.1, "azel": np.radians(0.02), "radec": np.radians(1 / 3600)}
LASER_SIGMA = 0.02
PASS_GAP = 1800.0  # s without data that end a pass
_TAG_SIGNS = {"receive": -1.0, "bounce": 0.0, "transmit": 1.0}


def station_blocks(
    tracks: Sequence[Track],
    stations: StationCatalogue,
    epoch: Epoch,
    eop: EarthOrientation | None = None,
    corrections: Corrections | None = None,
) -> list[Block]:
    """One block for each kind of measurement in `tracks`, with times in seconds from `epoch`."""
    tracks = _with_coordinates([track for track in tracks if len(track.values)], stations)
    for track in tracks:
        if track.kind not in _BUILDERS:
            raise InputError(unknown_name("measurement type", track.kind, _BUILDERS))
        if not np.isfinite(track.values).all():
            raise InputError(f"a {track.kind} value from station {track.station} is not a finite number.")
        if (abs(track.values[:, 1:]) > np.pi / 2 + 0.1).any():
            raise InputError(
                f"an angle from station {track.station} lies beyond the pole. Tracks hold radians."
            )
    eop, corrections = eop or EarthOrientation.default(), corrections or Corrections()
    passes, blocks = _pass_numbers(tracks, epoch), []
    for kind, build in _BUILDERS.items():
        chosen = [index for index, track in enumerate(tracks) if track.kind == kind]
        if not chosen:
            continue
        rows = _Rows([tracks[index] for index in chosen], stations, epoch, eop, corrections)
        measurement = build(rows)
        sigmas, stated = _sigmas(rows, measurement)
        numbers = np.concatenate([passes[index] for index in chosen])
        block = Block(
            kind, measurement, sigmas, rows.names, numbers, rows.epochs, stated, bool(rows.laser.all())
        )
        blocks.append(block.take(np.argsort(rows.times, kind="stable")))
    return blocks


@dataclass
class _Rows:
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
        for name in np.unique(self.names):
            self.itrf[self.names == name] = self.stations.positions(
                str(name), self.epochs[self.names == name]
            )
        self.latitude, self.longitude, self.height = geodetic(self.itrf)

    def each(self, value: Callable[[Track], object]) -> np.ndarray:
        """A value of each track, repeated for its rows."""
        counts = [len(track.values) for track in self.tracks]
        return np.repeat(np.array([value(track) for track in self.tracks]), counts, axis=0)

    def known_bias(self, name: str) -> np.ndarray:
        biases = self.each(lambda t: self.stations.solution(t.station, t.epochs[0]).biases.get(name, 0.0))
        return biases * float(self.corrections.station_biases)


def _link(rows: _Rows) -> Link:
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
    from_itrf = to_itrf.swapaxes(1, 2)
    # The turn over a few seconds gives the angular velocity with precession and nutation in it.
    spin = erfa.rm2v(from_itrf @ rotation(rows.epochs + 10.0, "GCRF", "ITRF", rows.eop)) / 10.0
    two_way = rows.each(lambda track: float(track.two_way))
    tag_sign = rows.each(lambda track: _TAG_SIGNS[track.time_tag])
    # A one-way signal is transmitted by the satellite.
    tag_sign = np.minimum(tag_sign, two_way)
    axes = local_axes(rows.latitude, rows.longitude) @ to_itrf
    return Link(np.einsum("nij,nj->ni", from_itrf, itrf), spin, from_itrf, axes, tag_sign, two_way)


def _troposphere(rows: _Rows) -> troposphere.Troposphere:
    wanted = rows.each(lambda track: rows.corrections.troposphere and not track.troposphere_applied)
    stated = np.concatenate([_stated_weather(track) for track in rows.tracks], axis=1)
    pressure, temperature, humidity = stated
    credible = (abs(pressure - 8e4) < 3.5e4) & (abs(temperature - 265) < 75) & (abs(humidity - 0.55) < 0.551)
    doubtful = wanted & ~credible & (rows.laser | np.isfinite(pressure))
    if doubtful.any():
        names = ", ".join(np.unique(rows.names[doubtful]))
        warn(f"the weather at {names} is missing or not credible; a standard atmosphere stands in for it.")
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


def _range(rows: _Rows) -> Range:
    link, corrections = _link(rows), rows.corrections
    shift = rows.known_bias("range")
    shift -= corrections.center_of_mass * rows.each(lambda track: not track.center_of_mass_applied)
    shift += erfa.CMPS * corrections.transponder_delay / 2 * link.two_way * ~rows.laser
    shapiro = np.full(len(shift), corrections.shapiro * 2 * ephemeris.GM["Earth"] / erfa.CMPS**2)
    return Range(rows.times, rows.values, link, _troposphere(rows), shapiro, shift)


def _range_rate(rows: _Rows) -> RangeRate:
    return RangeRate(rows.times, rows.values, _link(rows), _troposphere(rows))


def _frequency(rows: _Rows) -> Frequency:
    carrier = rows.each(
        lambda track: (rows.corrections.carrier or track.carrier or np.nan) * track.turnaround
    )
    received, missing = rows.values[:, 0], np.isnan(carrier)
    if missing.any():
        carrier[missing] = assumed = float(f"{np.median(received[missing]):.4e}")
        warn(
            f"no transmitted frequency is given; {assumed / 1e6:g} MHz is assumed from the received ones, "
            "and the carrier offset counts from there. Set carrier (Hz) to choose another."
        )
    worst = np.argmax(abs(received - carrier) - 1e-3 * carrier)
    if not abs(received - carrier)[worst] < 1e-3 * carrier[worst]:
        raise InputError(
            f"station {rows.names[worst]} received {received[worst]:.9g} Hz, too far from the carrier of "
            f"{carrier[worst]:.9g} Hz for a Doppler shift. Check the carrier, turnaround ratio and units."
        )
    return Frequency(rows.times, rows.values, _link(rows), _troposphere(rows), carrier)


def _azel(rows: _Rows) -> AzimuthElevation:
    refracted = rows.each(lambda track: float(rows.corrections.refraction and not track.troposphere_applied))
    shift = np.stack([rows.known_bias("azimuth"), rows.known_bias("elevation")], axis=1)
    return AzimuthElevation(rows.times, rows.values, _link(rows), rows.height, refracted, shift)


def _radec(rows: _Rows) -> RightAscensionDeclination:
    directions = [transform(erfa.s2c(*t.values.T), t.epochs, t.frame, "GCRF", rows.eop) for t in rows.tracks]
    right_ascension, declination = erfa.c2s(np.concatenate(directions))
    observed = np.stack([erfa.anp(right_ascension), declination], axis=1)
    wanted = rows.each(lambda track: rows.corrections.aberration and not track.aberration_applied)
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # outside 1900 to 2100
        velocity = erfa.epv00(*rows.epochs.julian("TT"))[1]["v"]
    return RightAscensionDeclination(rows.times, observed, _link(rows), wanted[:, None] * velocity / erfa.DC)


_BUILDERS: dict[str, Callable[[_Rows], AbstractMeasurement]] = {
    "range": _range,
    "range_rate": _range_rate,
    "frequency": _frequency,
    "azel": _azel,
    "radec": _radec,
}


def _sigmas(rows: _Rows, measurement: AbstractMeasurement) -> tuple[np.ndarray, bool]:
    if isinstance(measurement, Frequency):
        default = (
            measurement.carrier * (1 + measurement.link.two_way) * DEFAULT_SIGMAS["range_rate"] / erfa.CMPS
        )
    else:
        kind = rows.tracks[0].kind
        default = np.where(rows.laser & (kind == "range"), LASER_SIGMA, DEFAULT_SIGMAS[kind])
    given = np.concatenate([np.zeros(t.values.shape) if t.sigmas is None else t.sigmas for t in rows.tracks])
    stated = given > 0
    return np.where(stated, given, default[:, None]), bool(stated.all())


def _pass_numbers(tracks: list[Track], epoch: Epoch) -> list[np.ndarray]:
    """For each track's rows; measurements of different kinds over one station share their passes."""
    times = [np.asarray(track.epochs - epoch) for track in tracks]
    numbers, count = [np.empty(0, dtype=int)] * len(tracks), 0
    for station in sorted({track.station for track in tracks}):
        own = [index for index, track in enumerate(tracks) if track.station == station]
        instants = np.unique(np.concatenate([times[index] for index in own]))
        gaps = np.diff(instants)
        # Data sampled more slowly than the usual gap are not a string of one-point passes.
        longest = max(PASS_GAP, 2.5 * min(gaps.min(initial=np.inf), 3 * PASS_GAP))
        starts = instants[1:][gaps > longest]
        for index in own:
            numbers[index] = count + np.searchsorted(starts, times[index], side="right")
        count += len(starts) + 1
    return numbers


def _with_coordinates(tracks: list[Track], stations: StationCatalogue) -> list[Track]:
    """A network's newest station should not stop a fit, but a large share of the data is never left out."""
    unknown: Counter[str] = Counter()
    for track in tracks:
        if track.station not in stations:
            unknown[track.station] += len(track.values)
    if unknown.total() > 0.1 * sum(len(track.values) for track in tracks):
        raise InputError(stations.advice(unknown.most_common(1)[0][0]))
    for station, count in unknown.items():
        warn(
            f"station {station} has no coordinates in the files given; its {count} observations are left out."
        )
    known = [track for track in tracks if track.station in stations]
    markers = (stations.solution(t.station, t.epochs[0]) for t in known if t.wavelength and not t.simulated)
    if not stations.has_eccentricities and any(marker.velocity is not None for marker in markers):
        warn("no eccentricities are given, and laser stations stand up to 3 m from their SINEX markers.")
    return known
