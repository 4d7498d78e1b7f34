"""The work behind `jaxorb predict` for an orbit about the Sun."""

from collections.abc import Sequence

import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicHermiteSpline

from fitting.formats.observatories import observatory_advice
from fitting.formats.records import Track
from fitting.inputs.observations import catalogue
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import YEAR
from fitting.jobs.ephemeris_source import EphemerisSource
from fitting.jobs.predict import MOST_ROWS, Subject
from fitting.jobs.propagate import sample_times
from fitting.measurements.astrometry import Astrometry, astrometry_block
from fitting.measurements.base import OFFSET_COUNT, rows_of
from fitting.measurements.nearby import Nearby
from fitting.measurements.observers import SPIN, earth_rotation, fixed_sites, horizon_angles, is_placed
from fitting.measurements.passes import Pass, find_passes
from fitting.measurements.station_tides import east_north_up
from fitting.measurements.stations import StationCatalogue
from fitting.pipeline.stored_model import doubt_of
from fitting.results.encounters import Passage
from fitting.results.sky_ephemeris import SkyEphemeris
from jaxorb._tools.programs import program
from jaxorb.environment import ephemeris
from jaxorb.errors import InputError, collected_warnings, warn
from jaxorb.sensitivity.linearised import chunks

_LONGEST = 10 * YEAR
_PASS_STEP = 1800.0  # s. A cubic follows the Earth's turn over it to 0.2 arcseconds.
_CURVED = np.radians(1.0)  # a sigma beyond which the true region bends away from its ellipse
_GEOCENTRE = "500"


def predict_sky(
    subject: Subject,
    length: float,
    step: float,
    min_elevation: float,
    codes: Sequence[str],
) -> SkyEphemeris:
    """From the observatories `codes`, or the stations among the files, or else the geocentre.

    Unless the subject says when, it begins at the last whole `step` of UTC before a fit's last observation.
    """
    if not (1 <= abs(length) <= _LONGEST and step >= 1e-3 and abs(min_elevation) <= np.pi / 2):
        raise InputError(
            "the span is from 1 s to 10 years, the step from 1 ms, and elevation within 90 degrees."
        )
    stations, reference = catalogue(subject.data), subject.reference
    codes = list(dict.fromkeys(codes or stations.names or [_GEOCENTRE]))
    if len(codes) * abs(length) / step > MOST_ROWS:
        raise InputError(f"that makes over {MOST_ROWS} rows. Lengthen --step, or shorten --for.")
    with collected_warnings() as notes:
        begin = subject.begin or 0.0
        if subject.begin is None and subject.stored and subject.stored.fitted_data:
            day, seconds = reference.epochs(subject.stored.fitted_data.last).mjd("UTC")
            begin = float(reference.seconds(reference.epoch.from_mjd(day, seconds // step * step, "UTC")))
        course, span = subject.course(begin, length)
        # Steps of the clock, so that the rows fall on round times of UTC, leap seconds or not.
        day, seconds = reference.epochs(begin).mjd("UTC")
        days, seconds = np.divmod(np.round(seconds, 5) + np.sort(sample_times(length, step)), 86400.0)
        times = reference.seconds(reference.epoch.from_mjd(day + days, seconds, "UTC"))
        times = np.clip(times[abs(times - np.clip(times, *span)) < 5], *span)
        times = times if len(times) else np.array(span[:1])
        tracks = [
            Track("", code, "astrometry", reference.epochs(times), np.zeros((len(times), 2)))
            for code in codes
        ]
        if unplaced := [track.station for track in tracks if not is_placed(track, stations)]:
            raise InputError(observatory_advice(unplaced[0]))
        columns = _columns(course, reference, stations, tracks, times)
        if np.any(columns["ellipse_major"] > _CURVED):
            warn(
                "the uncertainty exceeds a degree, so its ellipse only roughly follows the true region.",
                "covariance",
            )
        sites = dict(zip(codes, fixed_sites(tracks, stations)[:: len(times)], strict=True))
        passes = _passes(course, reference, span, sites, min_elevation)
        encounters = Passage(reference, course.states, course.covariances).encounters(span)
    return SkyEphemeris(
        subject.name,
        reference,
        np.tile(times, len(codes)),
        np.repeat(codes, len(times)).tolist(),
        columns,
        passes,
        encounters,
        subject.simulated,
        doubt_of(subject.own),
        [
            *course.assumed,
            "positions are astrometric, in the ICRF: with light time, and without aberration or refraction.",
        ],
        list(dict.fromkeys([*notes, *subject.warnings])),
    )


def _columns(
    course: EphemerisSource,
    reference: ReferenceSystem,
    stations: StationCatalogue,
    tracks: list[Track],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    block = astrometry_block(tracks, stations, reference.epoch, reference.eop)
    seen, states = block.measurement, np.tile(course.states(times), (len(tracks), 1))
    assert isinstance(seen, Astrometry)
    parts = [_sight(rows_of(seen, rows), states[rows]) for rows in chunks(len(block))]
    sight, observer = np.concatenate(parts)[: len(block)], np.asarray(seen.observer)
    right_ascension, declination, distance = erfa.p2s(sight)
    # Rows: east, north and outward. Their slopes by the state allow for the light time.
    axes = east_north_up(declination, right_ascension)
    slopes = np.concatenate([axes, -axes * distance[:, None, None] / erfa.CMPS], axis=-1)
    east_rate, north_rate, range_rate = erfa.rxp(axes, states[:, 3:] - observer[:, 3:]).T
    spread = np.full((len(block), 3, 3), np.nan)
    if course.covariances:
        spread = slopes @ np.tile(course.covariances(times), (len(tracks), 1, 1)) @ slopes.mT
    east, north, both = (spread[:, j, k] / distance**2 for j, k in ((0, 0), (1, 1), (0, 1)))
    middle, apart = (east + north) / 2, np.hypot((north - east) / 2, both)

    vectors = np.stack([sight, -observer[:, :3]])
    azimuths, elevations = horizon_angles(vectors, fixed_sites(tracks, stations), block.epochs, reference.eop)
    return {
        "right_ascension": erfa.anp(right_ascension),
        "declination": declination,
        "right_ascension_rate": east_rate / distance,
        "declination_rate": north_rate / distance,
        "range": distance,
        "range_rate": range_rate,
        "sun_distance": np.linalg.norm(observer[:, :3] + sight, axis=1),
        "elongation": erfa.sepp(*vectors),
        "azimuth": azimuths[0],
        "elevation": elevations[0],
        "sun_elevation": elevations[1],
        "sigma_right_ascension": np.sqrt(east),
        "sigma_declination": np.sqrt(north),
        "sigma_range": np.sqrt(spread[:, 2, 2]),
        "ellipse_major": np.sqrt(middle + apart),
        "ellipse_minor": np.sqrt(np.maximum(middle - apart, 0)),
        "ellipse_angle": np.arctan2(2 * both, north - east) / 2 % np.pi,
    }


@program
def _sight(seen: Astrometry, states: Array) -> Array:
    return seen.sight(Nearby(seen.times, states, seen.gm), jnp.zeros((len(states), OFFSET_COUNT))).T


def _passes(
    course: EphemerisSource,
    reference: ReferenceSystem,
    span: tuple[float, float],
    sites: dict[str, np.ndarray],
    lowest: float,
) -> list[Pass]:
    if not (sites := {code: site for code, site in sites.items() if site.any()}):
        return []
    times = span[0] + sample_times(span[1] - span[0], _PASS_STEP)
    epochs = reference.epochs(times)
    geocentric = course.states(np.minimum(times, span[1])) - ephemeris.state("Earth", "Sun", epochs)
    position, velocity = erfa.rxp(
        earth_rotation(epochs, reference.eop), geocentric.reshape(-1, 2, 3).swapaxes(0, 1)
    )
    path = CubicHermiteSpline(times, position, velocity - np.cross([0, 0, SPIN], position))
    passes = [own for code, site in sites.items() for own in find_passes(path, code, site, lowest)]
    return sorted(passes, key=lambda own: own.rise)
