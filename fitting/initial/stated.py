"""The orbit that a user supplies: in the settings, a stored result, an OPM, an ephemeris or a TLE."""

from typing import NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, Satrec

from fitting.formats.covariance import from_local, rotated_covariance
from fitting.formats.records import Ephemeris, MeanElements, StateRecord, usable_parts
from fitting.formats.result_json import read_result
from fitting.initial.positions import from_positions
from fitting.inputs.center import central_body, standard_name
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import APrioriOrbit, stated_time
from jaxorb.body import Body
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, warn
from jaxorb.orbit import Orbit


class Guess(NamedTuple):
    """A GCRF `state` at `time`, where it came from, and its GCRF `covariance` if an OPM gives one."""

    time: float
    state: np.ndarray
    source: str
    covariance: np.ndarray | None = None


def body_of(data: Data, reference: ReferenceSystem) -> Body:
    return central_body(data.settings, reference.center) if data.own_model is None else data.own_model.body


def stated_epoch(data: Data) -> Epoch | None:
    """The epoch of the orbit that `stated_orbit` would choose, where no data say when it is wanted."""
    if data.settings.orbit:
        return stated_time(data.settings.orbit.epoch)
    if path := data.path_of("result"):
        return Epoch.parse(read_result(path).orbit()[0])
    epochs = [record.epoch for kind in ("states", "mean_elements") for record in data.records(kind)]
    return max(epochs, default=None) or next(
        (part.epochs[0] for part in usable_parts(data.records("ephemerides"))), None
    )


def stated_orbit(
    data: Data, reference: ReferenceSystem, near: float, from_ephemerides: bool = True
) -> Guess | None:
    """The orbit that the user gave, as near to the time `near` as its source allows."""
    gm = float(data.settings.values.get("gm", body_of(data, reference).gm))  # type: ignore[arg-type]
    if data.settings.orbit:
        return _in_gcrf(_from_settings(data.settings.orbit, gm, reference.center), reference, "the case file")
    if path := data.path_of("result"):
        stored = read_result(path)
        epoch, state, _ = stored.orbit()
        record = StateRecord(
            "", Epoch.parse(epoch), np.array(state), "GCRF", stored.center or reference.center
        )
        return _in_gcrf(record, reference, path)

    def distance(record: StateRecord | MeanElements) -> float:
        return abs(float(reference.seconds(record.epoch)) - near)

    if states := data.records("states"):
        return _in_gcrf(min(states, key=distance), reference, "the OPM")
    if from_ephemerides and (parts := usable_parts(data.records("ephemerides"))):
        return _from_ephemerides(parts, reference, near, gm)
    if elements := data.records("mean_elements"):
        return _in_gcrf(sgp4_state(min(elements, key=distance), reference.epochs(near)), reference, "the TLE")
    return None


def _in_gcrf(record: StateRecord, reference: ReferenceSystem, source: str) -> Guess:
    state = transform(record.state, record.epoch, record.frame, "GCRF", reference.eop)
    covariance = _gcrf_covariance(record, state, reference)
    if (center := standard_name(record.center)) != reference.center:
        if not (ephemeris.known_name(center) and ephemeris.known_name(reference.center)):
            raise InputError(f"{source} is about {center}, not {reference.center}. Set center to match.")
        warn(
            f"{source} is about the {center}; its state is moved to the {reference.center} with DE440.",
            "model",
        )
        state = state + ephemeris.state(center, reference.center, record.epoch)
    return Guess(float(reference.seconds(record.epoch)), state, source, covariance)


def _gcrf_covariance(record: StateRecord, state: np.ndarray, reference: ReferenceSystem) -> np.ndarray | None:
    frame = record.covariance_frame or record.frame
    if record.covariance is None:
        return None
    if frame in ("RTN", "TNW"):
        axes = from_local(frame, state[:3], state[3:])
        return None if axes is None else rotated_covariance(axes, record.covariance)
    change = transform(np.eye(6), record.epoch, frame, "GCRF", reference.eop).T
    return change @ record.covariance @ change.T


def _from_settings(orbit: APrioriOrbit, gm: float, center: str) -> StateRecord:
    if orbit.state is not None and orbit.a is None:
        state = np.array(orbit.state)
    elif orbit.a is not None and orbit.state is None and orbit.frame.upper() != "ITRF":
        angles = np.radians([orbit.i_deg, orbit.node_deg, orbit.argp_deg, orbit.mean_anomaly_deg])
        state = np.asarray(Orbit.from_elements(orbit.a, orbit.e, *angles, gm=gm).state)  # type: ignore[misc]
    else:
        raise InputError("[orbit] needs either a state, or elements with a in an inertial frame.")
    return StateRecord("", stated_time(orbit.epoch), state, orbit.frame, center)


def _from_ephemerides(parts: list[Ephemeris], reference: ReferenceSystem, near: float, gm: float) -> Guess:
    part = min(parts, key=lambda part: np.abs(reference.seconds(part.epochs) - near).min())
    row = int(np.abs(reference.seconds(part.epochs) - near).argmin())
    if part.velocities is not None and np.isfinite(part.velocities[row]).all():
        state = np.concatenate([part.positions[row], part.velocities[row]])
        return _in_gcrf(
            StateRecord("", part.epochs[row], state, part.frame, part.center), reference, "the ephemeris"
        )
    positions = reference.positions([part]).measurement
    times = np.asarray(positions.times)
    rows = np.sort(np.argsort(np.abs(times - times[row]))[:9])
    offsets, points = times[rows] - times[row], np.asarray(positions.observed)[rows]
    reach = np.abs(offsets).max()
    if len(rows) < 9 or reach * np.sqrt(gm / np.linalg.norm(points[0]) ** 3) > 1.5:
        candidate = from_positions(times[rows], points, gm)[0]
        return Guess(candidate.time, candidate.state, "the ephemeris")
    series = np.polynomial.polynomial.polyfit(offsets / reach, points, 8)
    return Guess(float(times[row]), np.concatenate([series[0], series[1] / reach]), "the ephemeris")


def sgp4_state(elements: MeanElements, epoch: Epoch) -> StateRecord:
    """SGP4's state, which is good to a kilometre or so near the elements' own epoch."""
    day, fraction = map(float, epoch.julian("UTC"))
    code, position, velocity = Satrec.twoline2rv(elements.line1, elements.line2).sgp4(day, fraction)
    if code:
        raise InputError(f"SGP4 cannot take the TLE of {elements.epoch} to {epoch}: {SGP4_ERRORS[code]}.")
    return StateRecord(elements.object, epoch, 1e3 * np.array([*position, *velocity]), "TEME")
