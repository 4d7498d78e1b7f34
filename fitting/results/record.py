"""The parts of `result.json` that carry an orbit on: to a later fit, and to a prediction."""

from typing import Any

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.smoother import Smoother
from fitting.estimators.stage_covariance import StageCovariances
from fitting.formats.result_json import (
    FilterEntry,
    FittedData,
    JointEntry,
    ProcessEntry,
    ProcessNoiseEntry,
    packed,
)
from fitting.inputs.data import Data
from fitting.problem.observations import data_span
from fitting.problem.processes import RANDOM
from fitting.problem.unknowns import STATE
from fitting.results.fitted_orbit import FittedOrbit


def model_entries(estimate: Estimate, orbit: FittedOrbit, data: Data) -> dict[str, Any]:
    unknowns = estimate.problem.unknowns
    targets = sorted({parameter.target for parameter in unknowns.forces})
    entries: dict[str, Any] = {
        "fitted_data": _fitted_data(estimate, orbit, data),
        "forces": [name for name in orbit.model.forces if name != RANDOM],
        "force_values": {name: np.asarray(orbit.model.parameter(name)).tolist() for name in targets},
    }
    rows, roots = np.r_[STATE, list(unknowns.forces.values())].astype(int), orbit.root[None]
    if orbit.stages is not None:
        entries["process_noise"] = _process_noise(estimate, orbit, orbit.stages)
        roots = orbit.stages.roots
        rows = np.r_[rows, unknowns.scalars : roots.shape[1]]
    if orbit.stages is not None or unknowns.forces.keys() - unknowns.estimated.keys():
        names = [parameter.name for parameter in unknowns.forces]
        entries["joint"] = JointEntry(parameters=names, root=packed(roots[:, rows]))
    return entries


def _process_noise(estimate: Estimate, orbit: FittedOrbit, stages: StageCovariances) -> ProcessNoiseEntry:
    """The coefficients are the model's own, so those of the density go with the fitted Cd."""
    processes, factors = orbit.processes, orbit.arc.process_factors(orbit.x)
    assert orbit.coefficients is not None
    parts = np.sqrt(stages.variances), orbit.coefficients * factors[:, None], stages.markov.T
    return ProcessNoiseEntry(
        first_knot=float(processes.start),
        spacing=float(processes.spacing),
        correlation_time=float(processes.correlation_time),
        processes={
            name: ProcessEntry(
                quick_sigma=white, slow_sigma=markov, coefficients=coefficients, slow_ends=ends
            )
            for name, (white, markov), coefficients, ends in zip(
                processes.names, *(part.tolist() for part in parts), strict=True
            )
        },
        fitted_knots=[processes.fitted.start, processes.fitted.stop],
        drag_scale=None if processes.drag_scale is None else float(processes.drag_scale),
        filter=_filter(estimate.smoother, orbit) if estimate.smoother else None,
    )


def _filter(smoother: Smoother, orbit: FittedOrbit) -> FilterEntry | None:
    """None if the epoch lies after the data, so that the last stage does not hold their end."""
    chain, root = smoother.chain, smoother.chain.of_orbit(smoother.roots[-1])
    last = np.array([data_span(chain.problem.blocks)[1]])
    if (stage := orbit.processes.fitted_stage_of(last))[0] < len(smoother.roots) - 1:
        return None
    (partials,), motion = orbit.motion.at(last)[1], orbit.motion
    within = partials[:, STATE] @ motion.responses.within(last, stage).reshape(6, -1)
    slopes = np.c_[partials[:, chain.problem.unknowns.free_scalars], within]
    root = np.concatenate([slopes @ root[: slopes.shape[1]], root[STATE.stop :]])
    (squares, freedom), stages = smoother.noise_statistics(), len(smoother.roots)
    squares = squares * smoother.noise.variances
    if carried := chain.problem.carried:
        squares = squares + carried.squares
        freedom = freedom + carried.freedom
        stages = stages + carried.stages - 1
    return FilterEntry(
        root=packed(root[None]), squares=squares.tolist(), freedom=freedom.tolist(), stages=stages
    )


def _fitted_data(estimate: Estimate, orbit: FittedOrbit, data: Data) -> FittedData:
    """Process noise cuts the tie between the epoch and the end of the data, so then that is stored too."""
    first, last = data_span(estimate.problem.blocks)
    files = [contents.sha256 for contents in data.files if contents.tracks or contents.ephemerides]
    if orbit.stages is None:
        return FittedData(first=first, last=last, files=files)
    (state,), (partials,) = orbit.motion.at(np.array([last]))
    unknowns = estimate.problem.unknowns
    slopes = np.concatenate([partials, np.eye(unknowns.scalars)[unknowns.free_scalars[STATE.stop :]]])
    (root,) = orbit.spread(np.array([last]), slopes[None])
    return FittedData(
        first=first,
        last=last,
        files=files,
        last_state=state.tolist(),
        last_covariance=(root @ root.T).tolist(),
    )
