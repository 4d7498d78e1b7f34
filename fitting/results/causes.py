"""The ordinary cause of a misfit: a station's place or clock, or the frame of positions.

Each is a few more unknowns of the linear model. The likeliest is that which raises the evidence most, once
the process noise and the lasting errors that stood in for it are sized again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.noise import Noise
from fitting.estimators.process_noise import Evidence
from fitting.estimators.significance import FALSE_ALARM, FALSE_LEAD, chi_squared, log_odds
from fitting.estimators.smoother import Smoother
from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.position import STATE_PARTS
from fitting.problem.arc import LinearisedTrajectory
from fitting.problem.catalogue import choices_of
from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem
from fitting.problem.partials import evaluate
from fitting.problem.processes import DENSITY
from fitting.results.units import quantity
from fitting.scenarios.base import Doubt
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import rotation

#: How many times smaller it must make the process noise, or the errors of some measurements.
MATERIAL = 3.0
_TRIED = 2  # of the causes, for which the noise is sized again
_SCALES = ("GPS", "UTC"), ("TAI", "UTC"), ("TT", "UTC"), ("TAI", "GPS"), ("TT", "TAI"), ("TT", "GPS")


class Cause(NamedTuple):
    doubt: Doubt
    gain: float  #: in log evidence


class _Candidate(NamedTuple):
    slopes: Sequence[np.ndarray]  #: by block, (row, component, unknown)
    described: Callable[[np.ndarray], Doubt]  #: at these values of its unknowns


def likeliest_cause(estimate: Estimate, reference: ReferenceSystem) -> Cause | None:
    """None unless the process noise is beyond its prior, or lasting errors are far over the white ones."""
    noise = estimate.noise
    if not (noise.beyond or np.any(noise.scatter > MATERIAL * noise.scales)) or not estimate.converged:
        return None
    if not (candidates := [*_of_stations(estimate, reference), *_of_frame(estimate, reference)]):
        return None
    chain = (
        estimate.smoother.chain
        if estimate.smoother
        else Chain.of(estimate.problem, estimate.evaluation).with_errors(noise.correlated)
    )
    weights = noise.weights(chain.problem.blocks, estimate.robust)
    rights = [np.concatenate(own, axis=-1) for own in zip(*(own.slopes for own in candidates), strict=True)]
    left = Smoother(chain, chain.compressed(weights, rights), noise).left
    ends = np.cumsum([own.slopes[0].shape[-1] for own in candidates])
    systems = [LinearSystem.of(np.c_[own, left[:, -1]], 0) for own in np.split(left, ends, axis=1)[:-1]]
    # A cause hides in the noise that it swells, so a lead earns it a try.
    scores = np.array([own.decrease - chi_squared(FALSE_LEAD, len(own.right)) for own in systems])
    if not (tried := [k for k in np.argsort(-scores)[:_TRIED] if scores[k] > 0]):
        return None
    before = Evidence(chain, estimate.robust).sized(noise)[1]
    sizes = (float(np.linalg.norm(systems[k].inverse @ systems[k].right)) for k in tried)
    found = (
        _tried(chain, estimate, candidates[k], size, before, len(candidates))
        for k, size in zip(tried, sizes, strict=True)
    )
    return max(filter(None, found), key=lambda cause: cause.gain, default=None)


def in_time_scales(seconds: float, epoch: Epoch) -> str:
    """The size of a clock's error, and any two time scales that lie so far apart."""
    label, size = epoch.iso("UTC", 0), abs(seconds)
    apart = {pair: float(Epoch.parse(label, pair[1]) - Epoch.parse(label, pair[0])) for pair in _SCALES}
    (first, second), nearest = min(apart.items(), key=lambda item: abs(item[1] - size))
    if abs(nearest - size) < 0.025 * nearest:
        return f"{round(nearest, 3):g} s, which is {first} less {second}"
    return f"{size:.3g} s" if size > 0.5 else f"{float(f'{1e3 * size:.2g}'):g} ms"


def _tried(
    chain: Chain, estimate: Estimate, candidate: _Candidate, size: float, before: float, rivals: int
) -> Cause | None:
    """Its unknowns count in units of their rough `size`, which is then in effect their prior."""
    evidence = Evidence(chain.with_scalars([size * own for own in candidate.slopes]), estimate.robust)
    noise, after = evidence.sized(estimate.noise)
    values = size * evidence.smoother(noise).means[-1, chain.scalars : evidence.chain.scalars, -1]
    shrunk = max(
        np.max(estimate.noise.scatter / noise.scatter),
        _largest(estimate.noise, chain) / _largest(noise, chain),
    )
    if after - before < log_odds(FALSE_ALARM, rivals) or shrunk < MATERIAL:
        return None
    return Cause(candidate.described(values), float(after - before))


def _largest(noise: Noise, chain: Chain) -> float:
    """Of the accelerations' sigmas."""
    return float(noise.variances[np.array(chain.processes.names) != DENSITY].max() ** 0.5)


def _of_stations(estimate: Estimate, reference: ReferenceSystem) -> Iterator[_Candidate]:
    problem, at = estimate.problem, estimate.evaluation
    if not any(hasattr(block.measurement, "link") for block in problem.blocks):
        return
    unknowns, motion = problem.unknowns, at.motion
    choices = choices_of(["station_position", "time_bias"], problem.model, problem.blocks)
    new = tuple(own.parameter for own in choices if own.parameter not in unknowns.columns)
    wider = replace(unknowns, parameters=unknowns.parameters + new)
    x = np.insert(at.x, unknowns.scalars, np.zeros(len(new)))
    motion = LinearisedTrajectory(replace(motion.arc, unknowns=wider), x, motion.run, motion.span)
    jacobians = evaluate([block.gathering(wider) for block in problem.blocks], x, motion, False).jacobians

    def slopes(family: str, station: str) -> list[np.ndarray]:
        members = [own for own in new if own.block == family and own.station == station]  # type: ignore[attr-defined]
        return [jacobian[..., [wider.columns[own] for own in members]] for jacobian in jacobians]

    stations = sorted({name for block in problem.blocks for name in block.site_names if name})
    for station in stations:
        if (own := slopes("station_position", station))[0].shape[-1] == 3:
            yield _Candidate(own, partial(_misplaced, station))
        if (own := slopes("time_bias", station))[0].shape[-1]:
            yield _Candidate(own, partial(_mistimed, station, reference.epoch))


def _misplaced(station: str, move: np.ndarray) -> Doubt:
    return Doubt(
        f"station {station} seems to stand {quantity(float(np.linalg.norm(move)), 'm')} from its coordinates",
        f"the data move station {station} by ({', '.join(f'{own:.4g}' for own in move)}) m in the ITRF. "
        f"Check its coordinates, or add station_position.{station} to --estimate.",
    )


def _mistimed(station: str, epoch: Epoch, bias: np.ndarray) -> Doubt:
    return Doubt(
        f"the time tags of station {station} seem to be off by {in_time_scales(float(bias[0]), epoch)}",
        f"check the clock and the time scale of station {station}, or add time_bias.{station} to --estimate.",
    )


def _of_frame(estimate: Estimate, reference: ReferenceSystem) -> Iterator[_Candidate]:
    blocks, states = estimate.problem.blocks, estimate.evaluation.states
    if reference.center == "Earth" and any(block.kind == "position" for block in blocks):
        turned = [
            np.cross(np.eye(3), own[:, None, STATE_PARTS[block.kind]]).swapaxes(1, 2)
            if block.kind in STATE_PARTS
            else np.zeros((*block.sigmas.shape, 3))
            for block, own in zip(blocks, states, strict=True)
        ]
        yield _Candidate(turned, partial(_turned, reference))


def _turned(reference: ReferenceSystem, turn: np.ndarray) -> Doubt:
    """Precession moves the pole, which the Earth's flattening shows best."""
    pole, tilt = (
        rotation(reference.epoch.ravel(), "GCRF", "TEME", reference.eop)[0, 2, :2],
        np.array([turn[1], -turn[0]]),
    )
    finding = f"the positions' frame seems to be turned by {np.degrees(np.linalg.norm(turn)):.2g} deg"
    for sign, actual, stated in ((-1, "TEME, TOD or MOD", "J2000"), (1, "J2000", "TEME, TOD or MOD")):
        if np.linalg.norm(tilt - sign * pole) < np.linalg.norm(pole) / 3:
            finding += f", as if {actual} were labelled {stated}"
    return Doubt(finding, "check the frame and the time scale of the positions.")
