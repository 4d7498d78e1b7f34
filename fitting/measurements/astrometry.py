"""Astrometric positions of a minor planet: against the stars, with barycentric light time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import erfa
import jax.numpy as jnp
import numpy as np
from erfa import CMPS, DAS2R
from jax import Array

from fitting.formats.records import Exposures, Track
from fitting.formats.star_catalogues import CatalogueBiases
from fitting.measurements.angles import angles, arcs_between, biased
from fitting.measurements.astrometric_errors import covariances
from fitting.measurements.base import (
    BIAS,
    TIME_BIAS,
    AbstractMeasurement,
    Block,
    HasStates,
    Offsets,
    Rows,
    Values,
)
from fitting.measurements.light_time import Carried, Kinematics, Orbiting, light_time
from fitting.measurements.nearby import Nearby
from fitting.measurements.observers import fixed_sites, geocentric_states
from fitting.measurements.stations import StationCatalogue
from jaxorb._tools.vectors import dot, norm, unit
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import MJD_ZERO, counting_scale

_SCHWARZSCHILD = 2 * ephemeris.GM["Sun"] / CMPS**2
_GAIA = "258"  # whose positions are absolute


class Astrometry(AbstractMeasurement):
    """Right ascension and declination on ICRF axes, with no aberration, since the stars share it.

    They share much of the Sun's bending of light too, so only the difference counts.
    """

    kind: ClassVar[str] = "astrometry"
    unit: ClassVar[str] = "rad"
    components: ClassVar[tuple[str, ...]] = ("right_ascension", "declination")
    default_sigma: ClassVar[float] = DAS2R
    bias_scale: ClassVar[float] = 5 * DAS2R
    reach: ClassVar[float] = 0.0

    times: Rows
    observed: Rows
    observer: Rows  # (n, 6): its state about the centre
    center_velocity: Rows  # (n, 3): barycentric
    sun: Rows  # (n, 3): from the centre
    gm: Rows  # of the centre
    bending: Rows  # (n, 2): 2 GM / c^2 of the Sun for the object's light and for the stars', or zero
    shear: Rows  # the error in declination that goes with a unit error in right ascension

    def sight(self, trajectory: HasStates, offsets: Offsets) -> Array:
        """(3, n): from the observer to where the object was when its light left."""
        late = offsets[None, :, TIME_BIAS]
        (position, velocity) = jnp.split(jnp.asarray(self.observer).T[:, None], 2)
        zero, tags, drift = jnp.zeros_like(position), jnp.zeros(len(offsets)), self.center_velocity.T[:, None]
        body = Carried(
            Orbiting(Nearby(tags, trajectory.state(self.times), self.gm), tags, self.gm),
            Kinematics(zero, drift, zero),
        )
        observer = position + late * (velocity + drift)
        return (light_time(body, observer, late, -1.0)[1].position - observer)[:, 0]

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        sight = self.sight(trajectory, offsets)
        from_sun, direction = jnp.asarray(self.observer[:, :3] - self.sun).T, unit(sight)
        own, stars = self.bending.T / norm(from_sun)
        direction += own * _deflection(
            direction, unit(from_sun + sight), unit(from_sun)
        ) - stars * _deflection(direction, direction, unit(from_sun))
        return biased(*angles(*direction), offsets[:, BIAS])

    def residuals(self, trajectory: HasStates, offsets: Offsets) -> Values:
        """Arcs on the sky. The second is less its part that goes with the first, so they are independent."""
        east, north = arcs_between(self.observed, self.predict(trajectory, offsets)).T
        return jnp.stack([east, north - self.shear * east], axis=1)

    def as_reported(self, residuals: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shear = np.outer(self.shear, [0, 1])
        return residuals + shear * residuals[:, :1], np.hypot(sigmas, shear * sigmas[:, :1])

    def uncorrelated(self) -> Self:
        return replace(self, shear=0 * self.shear)


def _deflection(direction: Array, source: Array, observer: Array) -> Array:
    """Klioner (2003), eq. 70, less its factor. `source` and `observer` are unit vectors from the Sun."""
    across = observer * dot(direction, source) - source * dot(direction, observer)
    return across / jnp.maximum(1 + dot(source, observer), 1e-6)


def astrometry_block(
    tracks: Sequence[Track],
    stations: StationCatalogue,
    epoch: Epoch,
    eop: EarthOrientation,
    center: str = "Sun",
    biases: CatalogueBiases | None = None,
    bending: bool = True,
) -> Block:
    """The rows of `tracks`, end to end. A pass is a night at one observatory."""
    epochs = Epoch.concatenate([track.epochs for track in tracks])
    names = np.repeat([track.station for track in tracks], [len(track.values) for track in tracks])
    observed, exposures = np.concatenate([track.values for track in tracks]).astype(float), _exposures(tracks)
    times, date = epochs.seconds_since(epoch, counting_scale(center)), epochs.julian("TDB")
    years = erfa.epj(*date)
    if biases is not None:
        errors = biases.at(observed, years - 2000, exposures.catalogues)
        observed -= errors / np.stack([np.cos(observed[:, 1]), np.ones(len(years))], axis=1)

    sites = fixed_sites(tracks, stations)
    local_days = np.floor(date[0] - MJD_ZERO + date[1] - 0.5 + np.arctan2(*sites.T[1::-1]) / (2 * np.pi))
    nights = np.unique(np.rec.fromarrays([names, local_days]), return_inverse=True)[1]
    stated = np.concatenate([np.zeros(t.values.shape) if t.sigmas is None else t.sigmas for t in tracks])
    matrices = covariances(observed, stated, exposures, names, years, times, nights)
    shear = matrices[:, 0, 1] / matrices[:, 0, 0]
    sigmas = np.sqrt([matrices[:, 0, 0], matrices[:, 1, 1] - shear * matrices[:, 0, 1]]).T

    bodies = {
        name: ephemeris.at_julian_tdb(name, "Solar system barycenter", *date, with_velocity=True)
        for name in {"Earth", "Sun", center}
    }
    measurement = Astrometry(
        times,
        observed,
        bodies["Earth"] - bodies[center] + geocentric_states(tracks, sites, epochs, eop),
        bodies[center][:, 3:],
        (bodies["Sun"] - bodies[center])[:, :3],
        np.full(len(times), ephemeris.GM[center]),
        bending * _SCHWARZSCHILD * np.stack([np.ones(len(times)), names != _GAIA], axis=1),
        shear,
    )
    return Block(Astrometry.kind, measurement, sigmas, names, nights, epochs, sigma_stated=True)


def _exposures(tracks: Sequence[Track]) -> Exposures:
    """End to end, without the observers."""
    parts = [track.exposures or Exposures.unknown(len(track.values)) for track in tracks]
    fields = "modes", "catalogues", "correlations", "time_sigmas", "rounding"
    programs = [np.full(len(part.modes), "") if part.programs is None else part.programs for part in parts]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in fields
    }
    return Exposures(**joined, programs=np.concatenate(programs))
