"""From tracks, or a user's measurements, to blocks of one kind each."""

from collections import Counter
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np

from fitting.formats.kinds import MINOR_PLANET_UNITS
from fitting.formats.observatories import observatory_advice
from fitting.formats.records import Track
from fitting.formats.star_catalogues import CatalogueBiases
from fitting.measurements.astrometry import Astrometry, astrometry_block
from fitting.measurements.base import AbstractMeasurement, Block
from fitting.measurements.corrections import Corrections
from fitting.measurements.far_link import FarRows
from fitting.measurements.lunar_range import Reflectors
from fitting.measurements.observers import is_placed
from fitting.measurements.registry import station_kinds
from fitting.measurements.stations import StationCatalogue
from fitting.measurements.tracking import StationRows
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, unknown_name, warn
from jaxorb.parameters import declarations

#: Seconds without data that end a pass: longer than a low pass, and shorter than the gap between two.
PASS_GAP = 1800.0


def station_blocks(
    tracks: Sequence[Track],
    stations: StationCatalogue,
    epoch: Epoch,
    eop: EarthOrientation | None = None,
    corrections: Corrections | None = None,
    center: str = "Earth",
    biases: CatalogueBiases | None = None,
    reflectors: Reflectors | None = None,
) -> list[Block]:
    """One block for each kind of measurement in `tracks`, with times in seconds from `epoch`."""
    tracks = _with_coordinates([track for track in tracks if len(track.values)], stations)
    kinds = station_kinds()
    for track in tracks:
        if center not in (("Sun", "Earth") if track.kind in MINOR_PLANET_UNITS else ephemeris.GM):
            raise InputError(f"{track.kind} measurements cannot be modelled for an orbit about {center}.")
        if track.kind not in (*kinds, Astrometry.kind):
            raise InputError(unknown_name("measurement type", track.kind, kinds))
        if not np.isfinite(track.values).all():
            raise InputError(f"a {track.kind} value from station {track.station} is not a finite number.")
    eop, corrections = eop or EarthOrientation.default(), corrections or Corrections()
    blocks = []
    if optical := [track for track in tracks if track.kind == Astrometry.kind]:
        block = astrometry_block(optical, stations, epoch, eop, center, biases, corrections.shapiro)
        blocks.append(block.take(np.argsort(block.measurement.times, kind="stable")))
    tracks = [track for track in tracks if track.kind != Astrometry.kind]
    passes = _pass_numbers(tracks, epoch)
    for kind, model in kinds.items():
        chosen = [index for index, track in enumerate(tracks) if track.kind == kind]
        if not chosen:
            continue
        given = [tracks[index] for index in chosen], stations, epoch, eop, corrections
        near = center == "Earth" and kind not in MINOR_PLANET_UNITS
        rows = StationRows(*given) if near else FarRows(*given, center=center)
        measurement = model.from_rows(rows)
        sigmas, stated = stated_sigmas(rows.tracks, measurement.default_sigmas(rows))
        if reflectors:
            measurement, sigmas = reflectors.ranged(measurement, sigmas, rows)
        numbers = np.concatenate([passes[index] for index in chosen])
        block = Block(
            kind, measurement, sigmas, rows.names, numbers, rows.epochs, stated, bool(rows.laser.mean() > 0.5)
        )
        blocks.append(block.take(np.argsort(rows.times, kind="stable")))
    return blocks


def own_block(given: AbstractMeasurement | Block, epochs: Callable[[np.ndarray], Epoch]) -> Block:
    """A user's measurement, checked and in time order. `epochs` gives those of its times."""
    measurement = given.measurement if isinstance(given, Block) else given
    times, observed = np.asarray(measurement.times, float), np.asarray(measurement.observed, float)
    name, whole = type(measurement).__name__, declarations(measurement)
    if times.ndim != 1 or observed.ndim != 2 or not len(times) == len(observed) > 0:
        raise InputError(
            f"{name} needs times of shape (n,) and observed values of shape (n, k), not {times.shape} and "
            f"{observed.shape}."
        )
    if not (finite := np.isfinite(times) & np.isfinite(observed).all(axis=1)).all():
        raise InputError(f"row {finite.argmin()} of {name} is not finite.")
    for path, leaf in jax.tree.leaves_with_path(measurement):
        if np.ndim(leaf) and len(leaf) != len(times) and path[0].name not in whole:
            raise InputError(
                f"{name}.{path[0].name} has {len(leaf)} rows, not {len(times)}. Repeat it for each row, or "
                "declare it with jaxorb.parameter."
            )
    if not isinstance(given, Block):
        measurement = eqx.tree_at(lambda own: (own.times, own.observed), measurement, (times, observed))
        sigmas, count = np.full(observed.shape, float(measurement.default_sigma)), len(times)
        given = Block(
            measurement.kind, measurement, sigmas, np.full(count, ""), np.zeros(count, int), epochs(times)
        )
    return given.take(np.argsort(times, kind="stable"))


def stated_sigmas(tracks: Sequence[Track], default: np.ndarray) -> tuple[np.ndarray, bool]:
    """With the `default` where none is stated; and whether all are."""
    given = np.concatenate([np.zeros(t.values.shape) if t.sigmas is None else t.sigmas for t in tracks])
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
        if name := _unknown_station(track, stations):
            unknown[name] += len(track.values)
    if unknown.total() > 0.1 * sum(len(track.values) for track in tracks):
        name = unknown.most_common(1)[0][0]
        coded = any(track.kind in MINOR_PLANET_UNITS for track in tracks)
        raise InputError(observatory_advice(name) if coded else stations.advice(name))
    for station, count in unknown.items():
        warn(
            f"station {station} has no coordinates in the files given; its {count} observations are "
            "left out.",
            "left-out",
        )
    known = [track for track in tracks if not _unknown_station(track, stations)]
    markers = (stations.solution(t.station, t.epochs[0]) for t in known if t.wavelength)
    if not stations.has_eccentricities and any(
        m.velocity is not None and not m.of_instrument for m in markers
    ):
        warn(
            "no eccentricities are given, and laser stations stand up to 3 m from their SINEX markers.",
            "station",
        )
    ends = ((name, track.epochs[-1]) for track in known for name in _stations(track) if name in stations)
    if shaken := sorted({name for name, end in ends if stations.lacks_post_seismic_terms(name, end)}):
        warn(
            f"the coordinates of {', '.join(shaken)} lack the ITRF's post-seismic terms, so they are off by "
            "millimetres to decimetres. Add the ITRF's PSD SINEX file, or estimate station_position for "
            "each.",
            "station",
        )
    return known


def _stations(track: Track) -> list[str]:
    return [track.station, track.transmitter] if track.transmitter else [track.station]


def _unknown_station(track: Track, stations: StationCatalogue) -> str | None:
    if track.kind == Astrometry.kind:
        return None if is_placed(track, stations) else track.station
    return next((name for name in _stations(track) if name not in stations), None)
