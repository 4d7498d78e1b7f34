"""Where each station's instrument was on a given date."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from fitting.formats.records import Eccentricity, StationSolution
from fitting.formats.station_effects import OceanLoading, PostSeismicTerm, StationEffect
from fitting.measurements.station_tides import east_north_up
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import from_geodetic, geodetic
from jaxorb.errors import InputError, unknown_name, warn

PLACEHOLDER_SIGMA = 100.0  # m
_SURFACE = (6.3e6, 6.45e6)  # m from the geocentre
_SAME_LOADING = 1e4  # m: IERS Conventions (2010), section 7.1.2


class StationCatalogue:
    """Station coordinates, eccentricities and what else moves a station. Names match whatever their case."""

    def __init__(
        self,
        solutions: Iterable[StationSolution],
        eccentricities: Iterable[Eccentricity] = (),
        effects: Sequence[StationEffect] = (),
    ):
        self._solutions: dict[str, list[StationSolution]] = defaultdict(list)
        self._eccentricities: dict[str, list[Eccentricity]] = defaultdict(list)
        for solution in solutions:
            self._solutions[_key(solution.station)].append(solution)
        for eccentricity in eccentricities:
            self._eccentricities[_key(eccentricity.station)].append(eccentricity)
        self._loadings = [effect for effect in effects if isinstance(effect, OceanLoading)]
        self._post_seismic: dict[str, list[PostSeismicTerm]] = defaultdict(list)
        for term in dict.fromkeys(effect for effect in effects if isinstance(effect, PostSeismicTerm)):
            self._post_seismic[_key(term.station)].append(term)

    def __contains__(self, station: str) -> bool:
        return _key(station) in self._solutions

    @property
    def names(self) -> list[str]:
        return [solutions[0].station for solutions in self._solutions.values()]

    @property
    def has_eccentricities(self) -> bool:
        return bool(self._eccentricities)

    @property
    def has_ocean_loading(self) -> bool:
        return bool(self._loadings)

    def solution(self, station: str, epoch: Epoch) -> StationSolution:
        """The solution that holds at `epoch`."""
        solutions = self._solutions_of(station)
        return solutions[_choose(solutions, epoch.ravel(), f"coordinates of station {station}")[0]]

    def lacks_post_seismic_terms(self, station: str, epoch: Epoch) -> bool:
        if _key(station) in self._post_seismic or not any(
            solution.earthquake for solution in self._solutions_of(station)
        ):
            return False
        earthquake = self.solution(station, epoch).earthquake
        return earthquake is not None and bool(earthquake < epoch)

    def ocean_loading(self, station: str, position: np.ndarray) -> OceanLoading | None:
        """That given for its code or name, or else for a place near the ITRF `position`."""
        names = {_key(station), *(_key(solution.name) for solution in self._solutions_of(station))}
        if named := [own for own in self._loadings if _key(own.station) in names]:
            return named[-1]
        if not (placed := [own for own in self._loadings if own.place]):
            return None
        latitudes, longitudes = np.transpose([own.place for own in placed])
        places = from_geodetic(latitudes, longitudes, geodetic(position)[2])
        distances = np.linalg.norm(places - position, axis=1)
        return placed[distances.argmin()] if distances.min() < _SAME_LOADING else None

    def positions(self, station: str, epochs: Epoch, occupation: str | None = None) -> np.ndarray:
        """ITRF positions (n, 3) of the instrument, with plate and post-seismic motion but no tides.

        The eccentricity is that of the `occupation` if it is listed, and otherwise that of the date.
        """
        solutions, positions = self._solutions_of(station), np.zeros((len(epochs), 3))
        chosen = _choose(solutions, epochs, f"coordinates of station {station}")
        for index in np.unique(chosen):
            solution, rows = solutions[index], chosen == index
            _check(solution)
            positions[rows] = solution.position
            if solution.velocity is not None and solution.epoch is not None:
                positions[rows] += np.outer(epochs[rows] - solution.epoch, solution.velocity)
        axes = east_north_up(*geodetic(positions[:1])[:2])[0]
        for term in self._post_seismic.get(_key(station), ()):
            positions += np.outer(_relaxed(term, epochs), axes[term.axis])
        if eccentricities := self._eccentricities.get(_key(station)):
            own = [e for e in eccentricities if occupation and e.occupation == occupation]
            if occupation and not own and all(e.occupation for e in eccentricities):
                warn(
                    f"occupation {occupation} has no eccentricity; that of the date may be metres off.",
                    "station",
                )
            eccentricities = own or eccentricities
            chosen = _choose(eccentricities, epochs, f"eccentricities of station {station}")
            offsets = [e.offset if e.axes == "xyz" else e.offset[::-1] @ axes for e in eccentricities]
            positions += np.array(offsets)[chosen]
        return positions

    def advice(self, station: str) -> str:
        """What to tell a user whose station has no coordinates."""
        known = f": {unknown_name('station', station, self.names)}" if self._solutions else "."
        return (
            f"there are no coordinates for station {station}{known} Add a SINEX file (SLRF2020 for laser "
            "ranging) or a station CSV that lists it."
        )

    def _solutions_of(self, station: str) -> list[StationSolution]:
        if station not in self:
            raise InputError(self.advice(station))
        return self._solutions[_key(station)]


def _key(station: str) -> str:
    """A spreadsheet saves the code 0433 as 433 or 433.0."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", station.strip().casefold())


def _relaxed(term: PostSeismicTerm, epochs: Epoch) -> np.ndarray:
    """Altamimi et al. (2016), appendix C."""
    since = np.maximum(epochs - term.earthquake, 0) / term.relaxation
    return term.amplitude * (np.log1p(since) if term.shape == "log" else -np.expm1(-since))


def _choose(entries: Sequence[StationSolution | Eccentricity], epochs: Epoch, what: str) -> np.ndarray:
    """For each epoch the entry that covers it and began last; failing that, the nearest in time."""
    times = epochs - epochs[0]
    starts = np.array([-np.inf if e.start is None else e.start - epochs[0] for e in entries])
    stops = np.array([np.inf if e.stop is None else e.stop - epochs[0] for e in entries])
    outside = np.maximum(0, np.maximum(starts - times[:, None], times[:, None] - stops))
    latest_first = np.argsort(starts, kind="stable")[::-1]
    # Intervals end at second 86399 or so of a day, and the next begins at midnight.
    if outside.min(axis=1).max() > 60:
        warn(f"no {what} cover all its observations; those nearest in time are used.", "station")
    return latest_first[outside[:, latest_first].argmin(axis=1)]


def _check(solution: StationSolution) -> None:
    radius = float(np.linalg.norm(solution.position))
    if not _SURFACE[0] < radius < _SURFACE[1]:
        raise InputError(
            f"station {solution.station} is {radius:.6g} m from the Earth's centre, which is not on the "
            "surface. Check the units of its coordinates."
        )
    if solution.sigma is not None and solution.sigma > PLACEHOLDER_SIGMA:
        warn(
            f"station {solution.station} has placeholder coordinates (sigma {solution.sigma:.0f} m). "
            "Estimate its position or give better ones.",
            "station",
        )
