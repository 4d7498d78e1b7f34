"""Why the model of a converged fit may not describe its data, each reason with its likely cause."""

from collections.abc import Iterator, Sequence

import numpy as np

from fitting.estimators.editing import rejected_runs
from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.manoeuvres.event_model import Findings
from fitting.manoeuvres.events import Step
from fitting.pipeline.plausibility import RADIATION_ERROR, estimated, explained_acceleration, sizes_of_forces
from fitting.pipeline.revisions import Revisions
from fitting.problem.observations import data_span
from fitting.problem.unknowns import STATE
from fitting.results.burns import FittedBurn
from fitting.results.causes import in_time_scales
from fitting.scenarios.base import MOST_REJECTED, POOR_ASTROMETRY, Doubt
from jaxorb.errors import Note

#: The share of a step that lies along the velocity if a clock made it. The Earth's turning takes up to 7%.
ALONG_THE_TRACK = 0.95
#: The share of the arc from which burns count as sustained thrust.
SUSTAINED = 0.25
#: The distance of an estimate from its a priori value, in a priori sigmas, that is in doubt.
FAR_FROM_PRIOR = 6.0
#: Rejections in a row that are no outliers, however long the arc.
LONG_RUN = 10
_LISTED = 3  # events in one sentence


def event_doubts(estimate: Estimate, reference: ReferenceSystem, findings: Findings | None) -> list[Doubt]:
    """Of the burns and steps that the data show and the model lacks."""
    if findings is None:
        return []
    doubts = [_step_doubt(estimate, reference, step) for step in findings.steps[:_LISTED]]
    if len(findings.steps) > _LISTED:
        doubts.append(Doubt(f"they step {len(findings.steps) - _LISTED} more times"))
    if findings.changed and findings.burns:
        sizes = [np.linalg.norm(burn.delta_v) for burn in findings.burns]
        listed = (
            f"{size:.2g} m/s near {_utc(reference, b.time)}"
            for size, b in zip(sizes, findings.burns, strict=True)
        )
        stated = ", ".join(
            f'{{epoch="{reference.epochs(burn.time).iso("UTC", 0)}"}}' for burn in findings.burns
        )
        advice = (
            f"the data show a burn of about {', and one of '.join(listed)}, which the model lacks, so "
            "this orbit is not to be trusted. Fit one side of it (set start or stop), or estimate it: "
            f"--set 'burns=[{stated}]'."
        )
        doubts.append(Doubt("the residuals show a burn", advice))
    return doubts


def _step_doubt(estimate: Estimate, reference: ReferenceSystem, step: Step) -> Doubt:
    velocity, jump = estimate.evaluation.motion.at(np.array([step.time]))[0][0, 3:], step.jump[:3]
    size = np.linalg.norm(jump)
    seconds = jump @ velocity / (velocity @ velocity)
    when = _utc(reference, step.time)
    block = estimate.problem.blocks[0]
    row = int(np.searchsorted(block.times, step.time))
    joined = block.kind == "position" and len(set(block.passes[max(row - 1, 0) : row + 1])) > 1
    if abs(seconds) * np.linalg.norm(velocity) > ALONG_THE_TRACK * size and not joined:
        clock = in_time_scales(seconds, reference.epochs(step.time))
        cause = f"along the track, as if their clock jumped by {clock}"
    else:
        cause = "as where two orbit solutions are joined"
    return Doubt(
        f"the observations step by {size:.3g} m at {when}, {cause}",
        f"no orbit passes through the step of {size:.3g} m at {when}. Mend it, or fit one side: "
        f"--set stop={when.removesuffix(' UTC')} or start.",
    )


def physical_doubts(estimate: Estimate, data: Data, revisions: Revisions) -> Iterator[Doubt]:
    """Of impossible parameters, and of more process noise than the orbit's regime explains."""
    cd, cr, named = estimated(estimate, "cd"), estimated(estimate, "cr"), set(revisions.columns(estimate))
    names = estimate.problem.unknowns.names
    if cd and cd[0] < 0:
        weak = cd[0] > -3 * cd[1]
        cause = (
            "drag is too weak to see here" if weak else "something raises the orbit, such as thrust or a burn"
        )
        yield Doubt(
            f"Cd is negative ({cd[0]:.2g}): {cause}", "a negative Cd is no drag. Estimate along, or hold Cd."
        )
        named.add(names.index("cd"))
    if cr and cr[0] < -3 * cr[1]:
        yield Doubt(f"Cr is negative ({cr[0]:.2g}), so it stands for another force, such as thrust or a leak")
        named.add(names.index("cr"))
    for column, distance in _far_from_priors(estimate):
        if column < STATE.stop:
            yield Doubt(f"the orbit lies {distance:.0f} sigmas from its a priori one, as after a burn")
        elif column not in named:
            cause = (
                "the mass or area is wrong, or there is thrust"
                if names[column] in ("cd", "cr")
                else "its a priori value or the model is wrong"
            )
            yield Doubt(f"{names[column]} lies {distance:.0f} sigmas from its a priori value, as if {cause}")
    processes, (first, last) = estimate.problem.arc.processes, data_span(estimate.problem.blocks)
    # Under a revolution, any trend in the measurements' errors looks like an acceleration.
    if estimate.noise.variances is not None and processes and last - first > processes.period:
        # The others can be large because the data hardly see them, or stand for a bias in the heights.
        judged = np.array(
            [[name.startswith("along"), name.startswith(("along", "cross"))] for name in processes.names]
        )
        variances = estimate.noise.variances
        found = np.sqrt(
            np.max(variances * judged * (variances > FAR_FROM_PRIOR**2 * processes.prior_variances))
        )
        explained = explained_acceleration(estimate, data)
        if found > explained and found > explained + sizes_of_forces(estimate).get("drag", 0.0):
            yield Doubt(
                f"it takes accelerations of {found:.0e} m/s^2, far more than errors of drag, "
                "radiation and gravity explain here: the likely cause is changing thrust, a leak, or "
                "a drift in the measurements"
            )


def _far_from_priors(estimate: Estimate) -> Iterator[tuple[int, float]]:
    """The state's first column and those of force parameters, with their distances in a priori sigmas."""
    problem = estimate.problem
    for prior in problem.priors:
        distances = np.abs(estimate.x[prior.columns] - prior.mean) / np.linalg.norm(
            np.linalg.inv(prior.root), axis=1
        )
        if (worst := distances[prior.columns < STATE.stop].max(initial=0)) > FAR_FROM_PRIOR:
            yield STATE.start, worst
        for column, distance in zip(prior.columns.tolist(), distances, strict=True):
            if distance > FAR_FROM_PRIOR and column in problem.unknowns.forces.values():
                yield column, distance


def scatter_doubts(estimate: Estimate) -> Iterator[Doubt]:
    """Of more scatter than astrometry can have."""
    for block, scale in zip(estimate.problem.blocks, estimate.noise.scatter, strict=True):
        if block.kind == "astrometry" and scale > POOR_ASTROMETRY:
            yield Doubt(f"the astrometry scatters by {scale:.2g} times its sigmas")


def rejection_doubts(estimate: Estimate, reference: ReferenceSystem) -> Iterator[Doubt]:
    """Of rejections that are too many, or too close together, to be outliers."""
    for block, robust in zip(estimate.problem.blocks, estimate.robust, strict=True):
        kind = block.kind.replace("_", " ")
        run = max(rejected_runs(block, robust), key=len, default=np.zeros(0))
        if len(run) >= min(LONG_RUN, MOST_REJECTED / 4 * len(block)) and len(run):
            yield Doubt(
                f"all {kind} measurements from {_utc(reference, block.times[run[0]])} to "
                f"{_utc(reference, block.times[run[-1]])} are rejected, as after a burn or a fault "
                "of the clock or receiver"
            )
        elif (share := np.mean(robust == 0)) > MOST_REJECTED:
            yield Doubt(f"{share:.0%} of the {kind} measurements are rejected")


def revision_notes(estimate: Estimate, burns: Sequence[FittedBurn], revisions: Revisions) -> Iterator[str]:
    """What the fit has added to its model."""
    found, (first, last) = [burn for burn in burns if burn.found], data_span(estimate.problem.blocks)
    if found:
        listed = [
            f"{np.linalg.norm(b.delta_v):.3g} m/s at {b.epoch.iso('UTC', 0)} UTC" for b in found[:_LISTED]
        ]
        listed += [f"{len(found) - _LISTED} more"] * (len(found) > _LISTED)
        untimed = " A time with no sigma is only rough." * any(not burn.epoch_sigma for burn in found)
        yield Note(
            f"the data show {'a burn' if len(found) == 1 else f'{len(found)} burns'}, now in the model: "
            f"{', '.join(listed)}.{untimed} Predictions assume no further burn.",
            "burn",
        )
    along = estimated(estimate, "along") if revisions.thrust is not None else None
    thrust = (along[0] if along else 0.0) + sum(burn.delta_v[1] for burn in found) / max(last - first, 1.0)
    lasting = sum(burn.duration for burn in found) > SUSTAINED * (last - first)
    if lasting or (along and abs(along[0]) > max(3 * along[1], RADIATION_ERROR)):
        assumed = " It is estimated as along, and predictions assume that it goes on." if along else ""
        yield Note(
            f"the data show sustained thrust: {thrust:.3g} m/s^2 along the track on average.{assumed}",
            "thrust",
        )


def _utc(reference: ReferenceSystem, time: float) -> str:
    return f"{reference.epochs(time).iso('UTC', 0)} UTC"
