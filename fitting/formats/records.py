"""Plain records: what the readers return and the writers take. SI units and radians throughout."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np

from fitting.formats.doubt import doubt_comments
from fitting.formats.station_effects import StationEffect
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

#: One of `formats.kinds.KINDS`, or the `kind` of a measurement class of one's own.
MeasurementKind = str
#: The comment that labels simulated data in every file that we write.
SIMULATED = "SIMULATED data, not real tracking."
#: The fields of a `Track` that say which corrections its values already have.
APPLIED_FLAGS = ("troposphere_applied", "center_of_mass_applied", "aberration_applied")
_PER_ROW = {"epochs", "positions", "velocities", "values", "sigmas", "predicted"}
_PER_ROW |= {"pressure", "temperature", "humidity"}
_PER_ROW |= {"modes", "catalogues", "correlations", "time_sigmas", "rounding", "observers", "programs"}


@dataclass(frozen=True)
class Ephemeris:
    """Positions of one object, in time order, with no burn or change of frame inside (one segment)."""

    object: str
    epochs: Epoch  # (n,)
    positions: np.ndarray  # (n, 3)
    frame: str  # GCRF, EME2000, ITRF or TEME
    velocities: np.ndarray | None = None
    center: str = "Earth"
    sigmas: np.ndarray | None = None  # (n,) per axis, where the file states them for each point
    covariances: np.ndarray | None = None  # (m, 6, 6), in `frame`
    covariance_epochs: Epoch | None = None  # (m,)
    interpolation_degree: int | None = None
    usable: tuple[Epoch, Epoch] | None = None
    predicted: np.ndarray | None = None  # (n,) True where the file flags a point as predicted
    properties: dict[str, float] = field(default_factory=dict)  # as a `StateRecord`'s
    simulated: bool = False


@dataclass(frozen=True)
class Weather:
    """At the station, for each observation."""

    pressure: np.ndarray  # Pa
    temperature: np.ndarray  # K
    humidity: np.ndarray  # relative, 0 to 1


@dataclass(frozen=True)
class Exposures:
    """How each astrometric position of a minor planet was taken. A zero stands for what is not stated."""

    modes: np.ndarray  # as in ADES: CCD, PHO, OCC, UNK and so on
    catalogues: np.ndarray  # the MPC's letter for the reference stars; empty if unknown
    correlations: np.ndarray  # of the two angles
    time_sigmas: np.ndarray  # s
    rounding: np.ndarray  # (n, 3): the last digit of the time, the right ascension and the declination
    observers: np.ndarray | None = None  # (n, 3), of a spacecraft or a roving observer
    frame: str = "GCRF"  # of `observers`; or ITRF
    center: str = "Earth"
    programs: np.ndarray | None = None  # the MPC's character for each team that shares a telescope

    @staticmethod
    def unknown(count: int) -> "Exposures":
        zeros = np.zeros(count)
        return Exposures(np.full(count, "UNK"), np.full(count, ""), zeros, zeros, np.zeros((count, 3)))


@dataclass(frozen=True)
class WeatherLog:
    """The readings of one sensor at a station, in the units of `Weather`."""

    station: str
    quantity: Literal["pressure", "temperature", "humidity"]
    epochs: Epoch  # (n,)
    values: np.ndarray  # (n,)


@dataclass(frozen=True)
class CarrierLog:
    """A transmitter's frequency and rate from each epoch to the next. The first frequency holds before."""

    epochs: Epoch  # (n,) in order
    frequencies: np.ndarray  # (n,) Hz
    rates: np.ndarray  # (n,) Hz/s


@dataclass(frozen=True)
class Track:
    """Observations of one kind, of one object from one station, in time order: a pass or a segment.

    A two-way range is half the path. Corrections that the file states but has not applied are applied.
    """

    object: str
    station: str
    kind: MeasurementKind
    epochs: Epoch  # (n,)
    values: np.ndarray  # (n, 1), or (n, 2) for angles
    two_way: bool = False
    time_tag: Literal["receive", "transmit", "bounce"] = "receive"
    sigmas: np.ndarray | None = None  # as `values`
    frame: str = "GCRF"  # of right ascension and declination
    wavelength: float | None = None  # m; set for laser ranges
    carrier: float | None = None  # Hz; the transmitted frequency, where the file gives it
    turnaround: float = 1.0  # ratio of downlink to uplink frequency
    weather: Weather | None = None
    troposphere_applied: bool = False
    center_of_mass_applied: bool = False
    aberration_applied: bool = False  # annual aberration is already out of star-referenced angles
    simulated: bool = False
    transmitter: str | None = None  # the uplink station of a three-way link, which is also `two_way`
    carrier_log: CarrierLog | None = None  # where `carrier` ramps, or steps while a signal may be under way
    occupation: str | None = None  # of a laser station: its pad, system and occupation numbers, as 70900513
    release: int = 0  # of a laser pass; a later one replaces it
    full_rate: bool = False  # single laser shots, which the normal points of their pass replace
    exposures: Exposures | None = None  # of astrometry
    reflector: str | None = None  # of a lunar laser range, whose `object` is the Moon


@dataclass(frozen=True)
class StationSolution:
    """A station's ITRF coordinates over an interval; None leaves that end open."""

    station: str
    position: np.ndarray
    velocity: np.ndarray | None = None  # m/s
    epoch: Epoch | None = None
    start: Epoch | None = None
    stop: Epoch | None = None
    sigma: float | None = None  # of the position, m
    name: str = ""
    biases: dict[str, float] = field(default_factory=dict)  # a priori: range, azimuth, elevation
    earthquake: Epoch | None = None  # after it, the coordinates need post-seismic terms that they lack
    of_instrument: bool = False  # not of a marker, so no eccentricity is missing


@dataclass(frozen=True)
class Eccentricity:
    """The offset from a station's marker to its instrument over an interval."""

    station: str
    offset: np.ndarray
    axes: Literal["xyz", "une"]
    start: Epoch | None = None
    stop: Epoch | None = None
    occupation: str | None = None  # as a `Track`'s


@dataclass(frozen=True)
class Manoeuvre:
    start: Epoch
    duration: float  # s; zero for an impulse
    delta_v: np.ndarray
    frame: str  # an inertial frame, RTN or TNW
    delta_mass: float | None = None  # kg, negative


@dataclass(frozen=True)
class StateRecord:
    """One osculating state, as in an OPM."""

    object: str
    epoch: Epoch
    state: np.ndarray  # (6,)
    frame: str
    center: str = "Earth"
    covariance: np.ndarray | None = None  # (6, 6), in `covariance_frame`
    covariance_frame: str | None = None  # None: `frame`; or RTN
    #: mass, area, cd, cr, srp_area; drag_ballistic_coefficient and srp_ballistic_coefficient
    properties: dict[str, float] = field(default_factory=dict)
    manoeuvres: tuple[Manoeuvre, ...] = ()


@dataclass(frozen=True)
class MeanElements:
    """SGP4 mean elements from a TLE or an OMM, as the two lines of a TLE."""

    object: str
    epoch: Epoch
    line1: str
    line2: str
    name: str = ""
    properties: dict[str, float] = field(default_factory=dict)  # as a `StateRecord`'s


@dataclass
class Contents:
    """Everything in one file."""

    path: str
    format: str
    sha256: str = ""
    ephemerides: list[Ephemeris] = field(default_factory=list)
    tracks: list[Track] = field(default_factory=list)
    stations: list[StationSolution] = field(default_factory=list)
    eccentricities: list[Eccentricity] = field(default_factory=list)
    states: list[StateRecord] = field(default_factory=list)
    mean_elements: list[MeanElements] = field(default_factory=list)
    #: For files that configure the model and are read where they are used (gravity field, Earth
    #: orientation, space weather, ocean tides, SPK, case, result): a few facts for `inspect`.
    facts: dict[str, str | float | int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # each begins with the file's name
    aliases: dict[str, list[str]] = field(default_factory=dict)  # object -> its other names in the file
    unnamed: bool = False  # the file names no object, so its records carry the name of the file
    in_memory: bool = False  # given as a Python object, so `path` is only a label
    text: str | None = field(default=None, repr=False)  # of a table in memory, to read again with other hints
    weather: list[WeatherLog] = field(default_factory=list)  # which may also serve other files' tracks
    station_effects: list[StationEffect] = field(default_factory=list)
    reflectors: list[tuple[str, np.ndarray]] = field(default_factory=list)  # on the Moon's principal axes
    doubt: str = ""  # of the fit that the file was written from

    @property
    def objects(self) -> list[str]:
        """The objects, in order of first appearance."""
        groups = (self.ephemerides, self.tracks, self.states, self.mean_elements)
        return list(dict.fromkeys(record.object for group in groups for record in group))


Series = TypeVar("Series", Ephemeris, Track, Weather, Exposures)


def with_rows(record: Series, rows: np.ndarray) -> Series:
    """`record` with only `rows`, given as indices or as a mask."""
    changes: dict[str, Any] = {
        name: value[rows] if name in _PER_ROW else with_rows(value, rows)
        for name, value in vars(record).items()
        if (name in _PER_ROW or name in ("weather", "exposures")) and value is not None
    }
    return replace(record, **changes)


def usable_parts(ephemerides: Iterable[Ephemeris]) -> list[Ephemeris]:
    """Without the points outside their usable spans, which are there only to help interpolation."""
    parts = []
    for part in ephemerides:
        if part.usable:
            inside = (part.epochs - part.usable[0] > -1e-6) & (part.epochs - part.usable[1] < 1e-6)
            part = with_rows(part, inside)
        parts.append(part)
    return [part for part in parts if len(part.positions)]


def labels(simulated: bool, doubt: str) -> list[str]:
    """The comments that say what a file of results is worth."""
    return [SIMULATED] * simulated + doubt_comments(doubt)


def labelled(records: Iterable[Ephemeris | Track], comments: Iterable[str]) -> list[str]:
    """The comments of a file of `records`, after the label of simulated data if any are."""
    return [SIMULATED, *comments] if any(record.simulated for record in records) else list(comments)


def finite(values: np.ndarray) -> np.ndarray:
    """`values`, for a writer."""
    if not np.isfinite(values).all():
        raise InputError("values that are not finite cannot be written.")
    return np.asarray(values)
