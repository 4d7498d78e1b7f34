"""Simulated tracking of every object in a catalogue of element sets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris, Track
from fitting.inputs.data import Data
from fitting.inputs.observations import catalogue, corrections
from fitting.inputs.reference import ReferenceSystem, reference_of
from fitting.inputs.settings import Simulation, stated_time
from fitting.inputs.tle_history import TLE_ERROR
from fitting.jobs.catalogue import catalogue_of
from fitting.jobs.propagate import sample_times
from fitting.measurements.simulate_fleet import Network
from fitting.pipeline.modelling import build_model, with_forces_chosen
from fitting.scenarios.base import DRAG_CORRELATION
from fitting.scenarios.earth import perigee_height
from fitting.scenarios.omitted import QUIET_DENSITY
from jaxorb.batch import propagate_many
from jaxorb.body import EARTH_GM
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, NoAnswerError, warn
from jaxorb.models.earth import DRAG_CEILING
from jaxorb.spline import TimeSpline

#: In m: the heights of perigee between which objects share a model.
BANDS = 5e5, 9e5, DRAG_CEILING
#: The factor either way within which an object's area differs from that of the settings.
AREA_SPREAD = 3.0
_KNOT_SPACING, _OBJECTS_AT_ONCE = 10800.0, 2048


@dataclass(frozen=True)
class SimulatedCatalogue:
    truths: list[Ephemeris]  #: each object's state at the start
    tracks: list[Track]
    doubt: str = ""
    positions: None = None

    def files(self) -> dict[str, str]:
        truth = write_position_csv(self.truths, ["The true states of a simulation."])
        return {"truth.csv": truth, "tracking.csv": write_measurement_csv(self.tracks)}


def is_catalogue(data: Data) -> bool:
    return data.settings.object is None and len({own.object for own in data.records("mean_elements")}) > 1


def simulate_catalogue(data: Data) -> SimulatedCatalogue:
    """From the settings' `epoch`, or else from 0h UTC on the day of the median element set."""
    settings, stations = (
        data.settings,
        catalogue(data, (plan := data.settings.simulate or Simulation()).observatories),
    )
    if not (stations.names and plan.types) or "position" in plan.types or plan.span <= 0:
        raise InputError(
            "a catalogue is simulated forward in time, from stations. Give a station file, and set "
            "simulate.types to some of range, range_rate, azel and radec; or choose one with --object."
        )
    days = [float(own.epoch.mjd("UTC")[0]) for own in data.records("mean_elements")]
    epoch = (
        stated_time(settings.epoch)
        if settings.epoch
        else Epoch.from_mjd(np.floor(np.median(days)), 0.0, "UTC")
    )
    reference, times = reference_of(data, epoch), sample_times(plan.span, plan.step)
    network = Network(
        stations,
        plan.types,
        settings.sigma,
        reference.epoch,
        times,
        reference.eop,
        corrections(settings),
        plan.two_way,
    )
    random, (names, orbits) = np.random.default_rng(plan.seed), catalogue_of(data, reference.epoch)
    starts, truths, tracks = _astray(np.asarray(orbits.state), random), [], list[Track]()
    for rows, states in _flown(data, reference, starts, times, random):
        own = [names[row] for row in rows]
        tracks += network.tracks(own, states, np.radians(plan.min_elevation_deg), plan.noise, random)
        if ended := int(np.isnan(states[:, -1, 0]).sum()):
            warn(
                f"{ended} of the orbits come down or fail before the end, and are tracked until then.",
                "impact",
            )
    if not tracks:
        raise NoAnswerError("no station sees any object. Lengthen the span, or add stations.")
    for name, state in zip(names, starts[:, None], strict=True):
        truths.append(
            Ephemeris(name, reference.epoch.ravel(), state[:, :3], "GCRF", state[:, 3:], simulated=True)
        )
    return SimulatedCatalogue(truths, tracks)


def _astray(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Ahead of or behind SGP4 by the error of an element set."""
    radii, speeds = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T[..., None]
    rates = np.c_[states[:, 3:], -EARTH_GM * states[:, :3] / radii**3]
    return states + rates * random.normal(size=radii.shape) * 3**0.5 * TLE_ERROR * radii / speeds


def _flown(
    data: Data, reference: ReferenceSystem, starts: np.ndarray, times: np.ndarray, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows of the `starts`, with their states (object, time, 6). Each has its own area and air."""
    heights = np.array([perigee_height(state) for state in starts])
    bands, span = np.digitize(heights, BANDS), (0.0, float(times[-1]))
    for band in np.unique(bands):
        members = np.flatnonzero(bands == band)
        usual = starts[members[np.argsort(heights[members])[len(members) // 2]]]
        model = build_model(with_forces_chosen(data, usual), reference, usual, span)
        calm = TimeSpline.covering(*span, _KNOT_SPACING)
        if dragged := "drag" in model.forces:
            model = model.with_forces(drag=replace(model.drag, variation=calm))
        for rows in np.array_split(members, -(-len(members) // _OBJECTS_AT_ONCE)):
            own: dict[str, Any] = {}
            if "area" in model.parameter_names():
                own["area"] = float(model.parameter("area")) * AREA_SPREAD ** random.uniform(-1, 1, len(rows))
            if dragged:
                knots = _KNOT_SPACING * np.arange(len(calm.coefficients))
                root = QUIET_DENSITY[1] * np.linalg.cholesky(
                    np.exp(-abs(knots - knots[:, None]) / DRAG_CORRELATION)
                )
                own["drag.variation.coefficients"] = random.normal(size=(len(rows), len(knots))) @ root.T
            yield (
                rows,
                propagate_many(
                    starts[rows], model, times, parameters=own, tolerance=data.settings.tolerance
                ).states,
            )
