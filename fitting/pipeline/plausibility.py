"""What physics allows a fit to find, and the revisions that bring its default model back within that."""

from dataclasses import replace

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.pipeline.revisions import Revisions
from fitting.problem.observations import data_span
from fitting.problem.unknowns import STATE
from fitting.scenarios.base import has_usual_forces
from jaxorb.sensitivity.budget import CENTRAL, force_sizes
from jaxorb.sensitivity.linearised import OnHost
from jaxorb.solvers.host import sampled_sizes

#: In m/s^2: what errors of radiation pressure explain at any height, and those of gravity at the surface. The
#: first is all the pressure on 0.04 m^2/kg. Precise low orbits need 7e-8, and NASA's ISS ephemeris 3e-6.
RADIATION_ERROR, FIELD_ERROR = 3e-7, 1e-5
#: In m/s^2: a steady push that counts as thrust even in a model that the user has cut down.
LEAST_THRUST = 2e-5
#: The a priori sigma of a Cd or Cr that the data cannot keep positive, as a share of its value or last sigma.
TIGHTENING = 0.25
_SAMPLES = 256


def sizes_of_forces(estimate: Estimate) -> dict[str, float]:
    """The RMS acceleration of each over the fitted arc."""
    arc, motion = estimate.problem.arc, estimate.evaluation.motion
    times = np.linspace(*data_span(estimate.problem.blocks), _SAMPLES)
    states, model = motion.at(times)[0], arc.model_at(estimate.x)
    if isinstance(motion.run, OnHost) and any(motion.run.reached):  # which spares compiling them again
        central = float(model.body.gm) * np.sqrt(np.mean(np.linalg.norm(states[:, :3], axis=1) ** -4))
        return {CENTRAL: central, **sampled_sizes(motion.run.legs)}
    return {name: size.rms for name, size in force_sizes(model, times, states).items()}


def explained_acceleration(estimate: Estimate, data: Data) -> float:
    """In m/s^2: the most that errors of our force model explain. Infinite if the user cut it down."""
    model = estimate.problem.model
    if not has_usual_forces(data) or model.body.name != "Earth":
        return np.inf
    nearness = float(model.body.radius) / np.linalg.norm(estimate.x[:3])
    return RADIATION_ERROR + FIELD_ERROR * nearness**4


def estimated(estimate: Estimate, name: str) -> tuple[float, float, float] | None:
    """The value, sigma and start of a scalar parameter, if it is estimated."""
    problem = estimate.problem
    column = next((k for own, k in problem.unknowns.estimated.items() if own.name == name), None)
    if column is None:
        return None
    return float(estimate.x[column]), float(np.linalg.norm(estimate.root[column])), float(problem.x0[column])


def made_plausible(revisions: Revisions, estimate: Estimate) -> Revisions | None:
    """None if the estimate is plausible, or the user has chosen what is estimated."""
    stated, found = revisions.data.stated, revisions
    if stated.estimate is not None or not estimate.converged:
        return None
    cd, push = estimated(estimate, "cd"), _mean_push(estimate)
    negative = cd is not None and cd[0] < (0 if "cd" in revisions.tightened else -2 * cd[1])
    steady = abs(push) > min(explained_acceleration(estimate, revisions.data), LEAST_THRUST)
    if found.thrust is None and (negative or steady) and "along" not in revisions.data.settings.consider:
        if cd is not None and negative:
            push += sizes_of_forces(estimate)["drag"] * (1 - cd[2] / cd[0])
        found = replace(found, thrust=push)
    for name in {"cd", "cr"} - stated.prior.keys():
        if (own := estimated(estimate, name)) is None or any(
            STATE.start in prior.columns and len(prior.columns) > STATE.stop
            for prior in estimate.problem.priors
        ):
            continue
        value, sigma, start = own
        unseen = value < 2 * sigma and abs(value - start) > start / 2
        if (value < 0 or (name == "cd" and (unseen or found.thrust != revisions.thrust))) and start > 0:
            tight = found.tightened.get(name, start) * TIGHTENING
            found = replace(found, tightened=found.tightened | {name: float(f"{tight:.2g}")})
    return None if found is revisions else found


def _mean_push(estimate: Estimate) -> float:
    """The mean of the process noise along the track, if it is clearly not zero."""
    if estimate.smoother is None:
        return 0.0
    chain = estimate.smoother.chain
    along = chain.coefficients[1:-1, chain.processes.names.index("along")]
    return float(along.mean()) if abs(along.mean()) > 3 * along.std() / np.sqrt(len(along)) else 0.0
