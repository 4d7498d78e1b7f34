"""Simulated tracking data, from the orbit and model of a case."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.formats.ades_writer import write_ades
from fitting.formats.doubt import doubt_comments
from fitting.formats.kinds import KINDS, UNITS
from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.oem import write_oem
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Eccentricity, Ephemeris, StationSolution, Track
from fitting.formats.station_effects import StationEffect
from fitting.formats.tdm_writer import write_tdm
from fitting.inputs.data import as_data
from fitting.inputs.observations import catalogue, check_kinds, corrections
from fitting.inputs.reference import center_of
from fitting.inputs.settings import Simulation
from fitting.jobs.propagate import sample_times, start_of
from fitting.jobs.simulate_catalogue import is_catalogue, simulate_catalogue
from fitting.measurements.position import Position
from fitting.measurements.registry import all_kinds
from fitting.measurements.simulate import nights_in_view, simulate_astrometry, simulate_tracks
from fitting.pipeline.stored_model import doubt_of
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError, warn
from jaxorb.forces.base import AbstractForce
from jaxorb.propagation import TABLE_MARGIN, coverage


@dataclass(frozen=True)
class Simulated:
    truth: Ephemeris
    positions: Ephemeris | None
    tracks: list[Track]
    stations: tuple[StationSolution, ...] = ()
    eccentricities: tuple[Eccentricity, ...] = ()
    station_effects: tuple[StationEffect, ...] = ()
    doubt: str = ""  #: of the fit whose orbit serves as the truth

    def contents(self) -> dict[str, list[Any]]:
        """What `fit` reads: the measurements and their stations, but not the truth."""
        positions = [] if self.positions is None else [self.positions]
        return {
            "ephemerides": positions,
            "tracks": self.tracks,
            "stations": [*self.stations],
            "eccentricities": [*self.eccentricities],
            "station_effects": [*self.station_effects],
        }

    def files(self) -> dict[str, str]:
        """By name. Each is labelled as simulated."""
        comments = ["The true orbit of a simulation.", *doubt_comments(self.doubt)]
        files = {"truth.oem": write_oem([self.truth], comments)}
        if self.positions is not None:
            files["positions.csv"] = write_position_csv([self.positions])
        if own := {track.kind for track in self.tracks} - UNITS.keys():
            raise InputError(
                f"no file format holds {min(own)} measurements. Give these data to fit as they are."
            )
        if tracks := [track for track in self.tracks if track.kind in KINDS]:
            files |= {"tracking.tdm": write_tdm(tracks), "tracking.csv": write_measurement_csv(tracks)}
        if tracks := [track for track in self.tracks if track.kind not in KINDS]:
            files["astrometry.psv"] = write_ades(tracks)
        return files


def simulate(data: Any, *, own_forces: Mapping[str, AbstractForce] | None = None, **changes: Any) -> Any:
    """The measurements that the settings' `simulate` table asks for, with the noise of their `sigma`.

    It takes what `fit` takes, with an orbit and any stations in place of observations, and returns a
    `Simulated`. Element sets of several objects give a `SimulatedCatalogue`.
    """
    data = with_center_chosen(as_data(data, changes, own_forces))
    for note in (note for contents in data.files for note in contents.warnings):
        warn(note)
    if is_catalogue(data):
        return simulate_catalogue(data)
    plan = data.settings.simulate or Simulation()
    times, kinds = sample_times(plan.span, plan.step), [kind for kind in plan.types if kind != "position"]
    if not plan.types:
        raise InputError("simulate.types names no type of measurement.")
    check_kinds([*kinds, *data.settings.sigma], center_of(data))
    stations = catalogue(data, plan.observatories)
    if kinds and not stations.names:
        raise InputError(
            f"simulating {kinds[0]} needs stations. Name a station CSV or SINEX file in inputs, or set "
            "simulate.observatories."
        )
    margin = max(all_kinds()[kind].reach for kind in ("range", *kinds)) if kinds else 0.0
    if KINDS.keys() & kinds and center_of(data) != "Earth":
        margin += DAY  # of light time
    span = times.min() - margin, times.max() + margin
    start = start_of(data, span)
    first, last = map(float, coverage(start.model))
    if span[0] < first - TABLE_MARGIN or span[1] > last + TABLE_MARGIN:
        raise InputError(
            f"the model covers {first:g} s to {last:g} s from its epoch, but this simulation needs "
            f"{span[0]:g} s to {span[1]:g} s{', with the light time' * bool(margin)}. Build it for that span."
        )
    trajectory, settings, reference = start.propagate(span), start.data.settings, start.reference
    truth = start.ephemeris(trajectory, times, simulated=True)
    truth = replace(truth, object=settings.object or "SIMULATED")
    positions, tracks = None, []
    if "position" in plan.types:
        sigma = settings.sigma.get("position", Position.default_sigma)
        noise = np.random.default_rng([plan.seed, 1]).normal(0, sigma * plan.noise, truth.positions.shape)
        positions = replace(
            truth, positions=truth.positions + noise, velocities=None, sigmas=np.full(len(times), sigma)
        )
    lowest = np.radians(plan.min_elevation_deg)
    if "astrometry" in kinds:
        tracks += simulate_astrometry(
            trajectory,
            reference.epoch,
            nights_in_view(
                trajectory, reference.epoch, stations, np.sort(times), reference.eop, lowest, reference.center
            ),
            reference.center,
            stations=stations,
            eop=reference.eop,
            sigma=settings.sigma.get("astrometry"),
            noise=plan.noise,
            seed=plan.seed,
            object=truth.object,
        )
    if kinds := [kind for kind in kinds if kind != "astrometry"]:
        tracks += simulate_tracks(
            trajectory,
            reference.epoch,
            stations,
            kinds,
            times,
            eop=reference.eop,
            min_elevation=lowest,
            sigmas={kind: sigma for kind, sigma in settings.sigma.items() if kind in kinds},
            noise=plan.noise,
            seed=plan.seed,
            object=truth.object,
            corrections=corrections(settings),
            two_way=plan.two_way,
            center=reference.center,
        )
    of_stations = {
        kind: tuple(data.records(kind)) for kind in ("stations", "eccentricities", "station_effects")
    }
    return Simulated(truth, positions, tracks, **of_stations, doubt=doubt_of(start.data))
