"""The work behind `jaxorb predict`: the orbit of any origin, and its passes about the Earth."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from fitting.formats.result_json import ResultRecord, read_result
from fitting.initial.stated import stated_epoch, stated_orbit
from fitting.initial.tle_orbit import stated_tle
from fitting.inputs.data import Data
from fitting.inputs.observations import catalogue
from fitting.inputs.reference import ReferenceSystem, reference_of
from fitting.inputs.settings import COMPACT_DATE, seconds, stated_time
from fitting.jobs.ephemeris_source import EphemerisSource, ephemeris_source
from fitting.jobs.propagate import sample_times
from fitting.measurements.passes import SEARCH_STEP, Pass, find_passes, observe
from fitting.measurements.stations import StationCatalogue
from fitting.measurements.troposphere import refraction
from fitting.pipeline.stored_model import doubt_of, with_stored_model
from fitting.results.schedule import Schedule
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb._tools.programs import program
from jaxorb._tools.table import padded_count
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic, transform
from jaxorb.errors import InputError, NoAnswerError, collected_warnings

_LONGEST, MOST_ROWS = 366 * 86400.0, 500_000
_MEASURED = {"azel": ("azimuth", "elevation"), "range": ("range",), "range_rate": ("range_rate",)}
_refraction = program(refraction)


@dataclass(frozen=True)
class Subject:
    """The orbit to predict. `own` holds its object alone, with the settings of any `stored` fit."""

    data: Data
    own: Data
    stored: ResultRecord | None
    reference: ReferenceSystem
    begin: float | None  #: seconds from the reference epoch, if the user says
    warnings: list[str]

    @staticmethod
    def of(data: Data, start: str | None = None) -> "Subject":
        """`start` is an epoch, or a span after the orbit's. Of several TLEs, the nearest to it serves."""
        with collected_warnings() as notes:
            stored = read_result(path) if (path := data.path_of("result")) else None
            own = (with_stored_model(data, stored, path or "") if stored else data).of_one_object()
            own = with_center_chosen(own)
            if (epoch := stated_epoch(own)) is None:
                raise InputError("there is no orbit here. Give a result.json, an OPM, a TLE or a case file.")
            reference = reference_of(own, epoch)
            if not stored and own.records("mean_elements") and (guess := stated_orbit(own, reference, 0.0)):
                reference = replace(
                    reference, epoch=reference.epochs(guess.time)
                )  # an OPM beside a later TLE
            begin = None if start is None else _seconds(start, reference)
            if begin and stated_tle(own, reference):
                own, wanted = _with_nearest_set(own, reference.epochs(begin)), reference.epochs(begin)
                reference = reference_of(own, own.records("mean_elements")[0].epoch)
                begin = float(reference.seconds(wanted))
        notes += [warning for contents in data.files for warning in contents.warnings]
        return Subject(
            data,
            own,
            stored,
            replace(reference, center=(stored and stored.center) or reference.center),
            begin,
            notes,
        )

    @property
    def name(self) -> str:
        return self.own.settings.object or "UNKNOWN"

    @property
    def simulated(self) -> bool:
        return bool(self.stored and self.stored.simulated) or self.own.simulated

    def stations_in(self, text: str) -> list[str]:
        """The names in a list with commas. One that holds a comma itself is tried whole first."""
        known, parts, names = catalogue(self.data), text.split(","), []
        while parts:
            count = next((k for k in range(len(parts), 1, -1) if ",".join(parts[:k]).strip() in known), 1)
            names.append(",".join(parts[:count]).strip())
            parts = parts[count:]
        return list(filter(None, names))

    def course(self, begin: float, length: float) -> tuple[EphemerisSource, tuple[float, float]]:
        """With the part of that span over which the orbit lasts."""
        wanted = min(begin, begin + length), max(begin, begin + length)
        course = ephemeris_source(self.data if self.stored else self.own, self.reference, wanted)
        span = max(wanted[0], course.reached[0]), min(wanted[1], course.reached[1])
        if span[1] - span[0] < 1e-3:
            end = self.reference.epochs(min(course.reached, key=lambda time: abs(time - begin)))
            raise NoAnswerError(f"the orbit comes down at {end.iso('UTC', 0)} UTC, before this span.")
        return course, span


def _seconds(time: str, reference: ReferenceSystem) -> float:
    """Of an epoch, or of a duration from the orbit's."""
    is_epoch = re.search(r"\d[-/:]", time) or COMPACT_DATE.fullmatch(time.strip())
    return float(reference.seconds(stated_time(time)) if is_epoch else seconds(time))


def _with_nearest_set(data: Data, epoch: Epoch) -> Data:
    """Of two with one epoch, the later in the files is the new issue."""
    nearest = min(reversed(data.records("mean_elements")), key=lambda own: abs(float(own.epoch - epoch)))
    files = (replace(c, mean_elements=[own for own in c.mean_elements if own is nearest]) for c in data.files)
    return replace(data, files=tuple(files))


def predict_passes(
    subject: Subject,
    length: float,
    step: float,
    min_elevation: float,
    only: Sequence[str] = (),
    observatories: Sequence[str] = (),
) -> Schedule:
    """Over `length` seconds. The `observatories` of the MPC join the stations of the files."""
    if not (1 <= abs(length) <= _LONGEST and step >= 1e-3 and abs(min_elevation) <= np.pi / 2):
        raise InputError(
            "the span is from 1 s to a year, the step from 1 ms, and elevation within 90 degrees."
        )
    stations, reference = catalogue(subject.data, observatories), subject.reference
    if not stations.names:
        raise InputError("there is no station here. Give a station CSV or a SINEX file, or --station CODE.")
    if reference.center != "Earth":
        raise InputError(f"passes need an orbit about the Earth or the Sun, not the {reference.center}.")
    with collected_warnings() as notes:
        begin = subject.begin or 0.0
        course, span = subject.course(begin, length)
        middle = reference.epochs(np.array([sum(span) / 2]))
        names = dict.fromkeys(stations.solution(name, middle).station for name in only or stations.names)
        sites = {name: stations.positions(name, middle)[0] for name in names}
        passes = _passes(course, reference, span, sites, min_elevation)
        times, index = _rows(passes, min(begin, begin + length), step)
        seen_from = [passes[k].station for k in index]
        columns = _columns(course, reference, stations, seen_from, times, subject.own.settings.carrier)
        columns["refraction"] = _bending(columns["elevation"], np.array([sites[name] for name in seen_from]))
    return Schedule(
        subject.name,
        reference,
        span,
        min_elevation,
        passes,
        times,
        index,
        columns,
        comes_down=span[1] - span[0] < abs(length) - 1e-3,
        simulated=subject.simulated,
        doubt=doubt_of(subject.own),
        assumed=[
            *course.assumed,
            "values are one-way, at reception and in a vacuum: add refraction to point.",
        ],
        warnings=list(dict.fromkeys([*notes, *subject.warnings])),
    )


def _passes(
    course: EphemerisSource,
    reference: ReferenceSystem,
    span: tuple[float, float],
    sites: dict[str, np.ndarray],
    lowest: float,
) -> list[Pass]:
    times = span[0] + sample_times(span[1] - span[0], SEARCH_STEP)
    parts = np.array_split(times, len(times) // 20_000 + 1)  # to bound the memory
    fixed = np.vstack(
        [transform(course.states(t), reference.epochs(t), "GCRF", "ITRF", reference.eop) for t in parts]
    )
    path = CubicHermiteSpline(times, fixed[:, :3], fixed[:, 3:])
    passes = [own for name, site in sites.items() for own in find_passes(path, name, site, lowest)]
    return sorted(passes, key=lambda own: own.rise)


def _rows(passes: list[Pass], origin: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The times of each rise, culmination and set and of the steps between, and the pass of each."""
    if sum(own.set - own.rise for own in passes) / step > MOST_ROWS:
        raise InputError(f"that makes over {MOST_ROWS} rows. Lengthen --step, shorten --for, or use --only.")
    parts = []
    for own in passes:
        steps = np.arange(np.ceil((own.rise - origin) / step), (own.set - origin) / step)
        times = np.sort(np.r_[origin + step * steps, own.rise, own.culmination, own.set])
        parts.append(times[np.diff(times, prepend=-np.inf) > 1e-5])
    return np.concatenate([np.zeros(0), *parts]), np.repeat(np.arange(len(parts)), [len(t) for t in parts])


def _columns(
    course: EphemerisSource,
    reference: ReferenceSystem,
    stations: StationCatalogue,
    names: list[str],
    times: np.ndarray,
    carrier: float | None,
) -> dict[str, np.ndarray | None]:
    states = course.states(times) if names else np.zeros((0, 6))
    covariances = course.covariances(times) if names and course.covariances else None
    values: dict[str, np.ndarray | None] = dict.fromkeys([*sum(_MEASURED.values(), ()), "doppler"])
    sigmas = dict(values)
    for kind, components in (_MEASURED | ({"frequency": ("doppler",)} if carrier else {})).items():
        seen = observe(
            kind,
            names,
            times,
            states,
            stations,
            reference.epoch,
            reference.eop,
            carrier,
            covariances is not None,
        )
        found, partials = seen[..., 0], seen[..., 1:]
        values |= dict(zip(components, (found - (carrier or 0) * (kind == "frequency")).T, strict=True))
        if covariances is not None:
            variances = np.einsum("nki,nij,nkj->kn", partials, covariances, partials)
            sigmas |= dict(zip(components, np.sqrt(np.maximum(variances, 0)), strict=True))
    return values | {f"sigma_{name}": sigma for name, sigma in sigmas.items()}


def _bending(elevation: np.ndarray | None, sites: np.ndarray) -> np.ndarray | None:
    if elevation is None or not len(elevation):
        return elevation
    padded = np.minimum(np.arange(padded_count(len(elevation), 1024)), len(elevation) - 1)
    return np.asarray(_refraction(elevation[padded], geodetic(sites)[2][padded]))[: len(elevation)]
