"""Simulated station tracking, from the same models that a fit uses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fitting.formats.kinds import MINOR_PLANET_UNITS
from fitting.formats.observatories import observatory_advice
from fitting.formats.records import Exposures, Track, with_rows
from fitting.measurements.angles import AbstractAngles
from fitting.measurements.astrometric_errors import usual_sigmas
from fitting.measurements.astrometry import Astrometry, astrometry_block
from fitting.measurements.base import OFFSET_COUNT, AbstractMeasurement, Block, HasStates
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.observers import horizon_angles, is_placed
from fitting.measurements.registry import station_kinds
from fitting.measurements.stations import StationCatalogue
from fitting.measurements.troposphere import standard_weather
from jaxorb._tools.programs import program
from jaxorb._tools.table import padded_count
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic
from jaxorb.environment.time_scales import counting_scale
from jaxorb.errors import InputError, NoAnswerError, unknown_name

TWILIGHT = np.radians(-12.0)


def simulate_tracks(
    trajectory: HasStates,
    epoch: Epoch,
    stations: StationCatalogue,
    kinds: Sequence[str],
    times: ArrayLike,
    *,
    eop: EarthOrientation | None = None,
    min_elevation: float = np.radians(10),
    sigmas: Mapping[str, float] | None = None,
    noise: bool = True,
    seed: int = 0,
    object: str = "SIMULATED",
    corrections: Corrections | None = None,
    two_way: bool = True,
    time_tag: Literal["receive", "transmit", "bounce"] = "receive",
    wavelength: float | None = None,
    center: str = "Earth",
) -> list[Track]:
    """A track for each pass, station and kind, at those `times` (seconds from `epoch`) when the satellite
    is `min_elevation` above the horizon. The trajectory must reach a light time beyond them.

    `sigmas` gives the Gaussian noise by kind (default: what a fit assumes); for angles it is an arc on the
    sky. A sigma of zero, or `noise=False`, gives exact values. Frequencies need `corrections.carrier`.
    A `wavelength` makes ranges laser ranges, in a standard atmosphere.
    """
    corrections, sigmas = corrections or Corrections(), sigmas or {}
    check_types(kinds, sigmas, corrections)
    if not (len(kinds) and np.size(times) and stations.names):
        raise InputError("simulating needs at least one measurement type, one time and one station.")
    epochs = epoch.shifted(np.unique(times), counting_scale(center))
    random = np.random.default_rng(seed)
    tracks = []
    for station in stations.names:
        probe = Track(object, station, "azel", epochs, np.zeros((len(epochs), 2)), simulated=True)
        (geometry,) = station_blocks([probe], stations, epoch, eop, Corrections.none(), center)
        visible = np.flatnonzero(_predict(geometry, trajectory)[:, 1] >= min_elevation)
        if not len(visible):
            continue
        for kind in kinds:
            blank = blank_track(object, station, kind, epochs[visible], corrections, two_way, time_tag)
            if wavelength and kind == "range":
                height = geodetic(stations.positions(station, blank.epochs))[2]
                blank = replace(blank, wavelength=wavelength, weather=standard_weather(height))
            (block,) = station_blocks([blank], stations, epoch, eop, corrections, center)
            whole = with_noise(
                blank, _predict(block, trajectory), sigmas.get(kind, block.sigmas), noise, random
            )
            ends = np.flatnonzero((np.diff(visible) > 1) | (np.diff(block.passes) > 0)) + 1
            tracks += [with_rows(whole, rows) for rows in np.split(np.arange(len(visible)), ends)]
    if not tracks:
        raise NoAnswerError(
            f"no station sees the satellite above {np.degrees(min_elevation):g} degrees at the times asked "
            "for. Lengthen the span, lower the minimum elevation or add stations."
        )
    return tracks


def blank_track(
    object: str,
    station: str,
    kind: str,
    epochs: Epoch,
    corrections: Corrections,
    two_way: bool,
    time_tag: Literal["receive", "transmit", "bounce"] = "receive",
) -> Track:
    """With values that only stand in for those to come."""
    model = station_kinds()[kind]
    angular, filling = issubclass(model, AbstractAngles), corrections.carrier if kind == "frequency" else 0.0
    return Track(
        object,
        station,
        kind,
        epochs,
        np.full((len(epochs), len(model.components) or 1), filling),
        two_way=kind in MINOR_PLANET_UNITS or (two_way and not angular),
        time_tag="receive" if angular else time_tag,
        carrier=corrections.carrier if kind in ("frequency", "doppler") else None,
        simulated=True,
    )


def with_noise(
    blank: Track, exact: np.ndarray, sigma: Any, noise: bool, random: np.random.Generator
) -> Track:
    sigmas = np.full(exact.shape, sigma)
    errors, model = noise * sigmas * random.normal(size=exact.shape), station_kinds()[blank.kind]
    values = _on_the_sky(exact, errors) if issubclass(model, AbstractAngles) else exact + errors
    return replace(blank, values=values, sigmas=sigmas if sigmas.all() else None)


def nights_in_view(
    trajectory: HasStates,
    epoch: Epoch,
    stations: StationCatalogue,
    times: np.ndarray,
    eop: EarthOrientation,
    min_elevation: float,
    center: str,
) -> list[Track]:
    """A pattern of astrometry: those `times` at which each station has the object high in a dark sky."""
    epochs, pattern = epoch.shifted(times, counting_scale(center)), []
    position = np.asarray(trajectory.state(times))[:, :3] - ephemeris.position("Earth", center, epochs)
    vectors = np.stack([position, ephemeris.position("Sun", "Earth", epochs)])
    for station in stations.names:
        elevation, sun = horizon_angles(vectors, stations.positions(station, epochs), epochs, eop)[1]
        if count := np.count_nonzero(seen := (elevation >= min_elevation) & (sun < TWILIGHT)):
            pattern.append(Track("", station, Astrometry.kind, epochs[seen], np.zeros((count, 2))))
    if not pattern:
        raise NoAnswerError(
            f"no observatory sees the object above {np.degrees(min_elevation):g} degrees by night at the "
            "times asked for. Lengthen the span, or take a step that is no whole number of days."
        )
    return pattern


def simulate_astrometry(
    trajectory: HasStates,
    epoch: Epoch,
    pattern: Sequence[Track],
    center: str = "Sun",
    *,
    stations: StationCatalogue | None = None,
    eop: EarthOrientation | None = None,
    sigma: float | None = None,
    noise: bool = True,
    seed: int = 0,
    object: str = "SIMULATED",
) -> list[Track]:
    """Astrometry at the times and from the observers of the tracks of `pattern`, whose values are not used.

    The Gaussian noise has this `sigma`, or else the pattern's, or else that usual for each observatory.
    """
    stations, random, tracks = stations or StationCatalogue(()), np.random.default_rng(seed), []
    if unplaced := [track.station for track in pattern if not is_placed(track, stations)]:
        raise InputError(observatory_advice(unplaced[0]))
    block = astrometry_block(pattern, stations, epoch, eop or EarthOrientation.default(), center)
    ends = np.cumsum([len(track.values) for track in pattern])[:-1]
    for track, exact in zip(pattern, np.split(_predict(block, trajectory), ends), strict=True):
        count, years = len(exact), erfa.epj(*track.epochs.julian("TT"))
        exposures, zeros = track.exposures or Exposures.unknown(count), np.zeros(count)
        stated = sigma or (0.0 if track.sigmas is None else track.sigmas)
        usual = usual_sigmas(exposures, np.full(count, track.station), years)[:, None] * np.ones(2)
        sigmas = np.where(stated, stated, usual)
        tracks.append(
            replace(
                track,
                object=object,
                values=_on_the_sky(exact, noise * sigmas * random.normal(size=sigmas.shape)),
                sigmas=sigmas,
                exposures=replace(exposures, correlations=zeros, time_sigmas=zeros),
                simulated=True,
            )
        )
    return tracks


def check_types(kinds: Sequence[str], sigmas: Mapping[str, float], corrections: Corrections) -> None:
    for kind in (*kinds, *sigmas):
        if kind not in station_kinds():
            raise InputError(unknown_name("station measurement type", kind, station_kinds()))
        if not 0 <= sigmas.get(kind, 0.0) < np.inf:
            raise InputError(f"the sigma of {kind} must be zero or positive, not {sigmas[kind]}.")
    if {"frequency", "doppler"} & set(kinds) and corrections.carrier is None:
        raise InputError("simulating frequencies needs a carrier, in Hz.")


def _predict(block: Block, trajectory: HasStates) -> np.ndarray:
    padded = block.take(np.minimum(np.arange(padded_count(len(block), 256)), len(block) - 1))
    values = np.asarray(predicted(padded.measurement, trajectory))[: len(block)]
    if not np.isfinite(values).all():
        raise InputError("the trajectory does not cover all the times to simulate, with their light time.")
    return values


@program
def predicted(measurement: AbstractMeasurement, trajectory: HasStates) -> Array:
    return measurement.predict(trajectory, jnp.zeros((len(measurement.times), OFFSET_COUNT)))


def _on_the_sky(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The angles, moved by `errors` that are arcs."""
    first, second = values[:, 0] + errors[:, 0] / np.cos(values[:, 1]), values[:, 1] + errors[:, 1]
    over_pole = abs(second) > np.pi / 2
    second = np.where(over_pole, np.sign(second) * np.pi - second, second)
    return np.stack([(first + np.pi * over_pole) % (2 * np.pi), second], axis=1)
