"""Simulated tracking data, from the orbit and model of a case."""

from dataclasses import dataclass, replace

import numpy as np

from fitting.data import Data
from fitting.estimation.problem import MARGIN
from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.oem import write_oem
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris, Track
from fitting.formats.tdm_writer import write_tdm
from fitting.measurements.position import DEFAULT_SIGMA
from fitting.measurements.simulate import simulate_tracks
from fitting.prediction import sample_times, start_of
from fitting.preparation.observations import catalogue, corrections
from fitting.settings import Simulation
from jaxorb.errors import InputError


@dataclass(frozen=True)
class Simulated:
    truth: Ephemeris
    positions: Ephemeris | None
    tracks: list[Track]

    def files(self) -> dict[str, str]:
        """By name. Each is labelled as simulated."""
        files = {"truth.oem": write_oem([self.truth], ["The true orbit of a simulation."])}
        if self.positions is not None:
            files["positions.csv"] = write_position_csv([self.positions])
        if self.tracks:
            files |= {
                "tracking.tdm": write_tdm(self.tracks),
                "tracking.csv": write_measurement_csv(self.tracks),
            }
        return files


def simulate(data: Data) -> Simulated:
    """The measurements that the settings' `simulate` table asks for, with the noise of their `sigma`."""
    plan = data.settings.simulate or Simulation()
    times, kinds = sample_times(plan.span, plan.step), [kind for kind in plan.types if kind != "position"]
    if not plan.types:
        raise InputError("simulate.types names no type of measurement.")
    if kinds and not data.records("stations"):
        raise InputError(f"simulating {kinds[0]} needs stations. Name a station CSV or SINEX file in inputs.")
    span = times.min() - MARGIN, times.max() + MARGIN
    start = start_of(data, span)
    trajectory, settings, scene = start.propagate(span), start.data.settings, start.scene
    truth = start.ephemeris(trajectory, times, simulated=True)
    truth = replace(truth, object=settings.object or "SIMULATED")
    positions, tracks = None, []
    if "position" in plan.types:
        sigma = settings.sigma.get("position", DEFAULT_SIGMA)
        noise = np.random.default_rng([plan.seed, 1]).normal(0, sigma * plan.noise, truth.positions.shape)
        positions = replace(
            truth, positions=truth.positions + noise, velocities=None, sigmas=np.full(len(times), sigma)
        )
    if kinds:
        tracks = simulate_tracks(
            trajectory,
            scene.epoch,
            catalogue(data),
            kinds,
            times,
            eop=scene.eop,
            min_elevation=np.radians(plan.min_elevation_deg),
            sigmas={kind: sigma for kind, sigma in settings.sigma.items() if kind in kinds},
            noise=plan.noise,
            seed=plan.seed,
            object=truth.object,
            corrections=corrections(settings),
            two_way=plan.two_way,
        )
    return Simulated(truth, positions, tracks)
