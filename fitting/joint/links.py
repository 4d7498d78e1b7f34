"""Satellites that measure each other: each is fitted alone, and then all as one problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.batch.jobs import Job
from fitting.batch.worker import data_of
from fitting.estimators.estimate import Estimate, orbit_like_error
from fitting.estimators.minimise import Minimiser
from fitting.estimators.noise import Noise
from fitting.estimators.rounds import fit_on_host
from fitting.estimators.stage_covariance import StageCovariances, with_columns
from fitting.estimators.steps import Optimizer
from fitting.formats.records import Track
from fitting.formats.result_json import FitStatus
from fitting.inputs.data import Data
from fitting.inputs.observations import corrections
from fitting.jobs.conclusion import conclude, with_comparisons
from fitting.jobs.fit import Fit
from fitting.jobs.result import Result
from fitting.jobs.revising import POOR_FIT
from fitting.joint.arcs import arcs_of
from fitting.joint.priors import shared_priors
from fitting.joint.result import ArcResult, JointResult
from fitting.joint.sources import LINK_BIAS, linked_jobs
from fitting.measurements.base import OFFSET_COUNT, rows_of
from fitting.measurements.blocks import stated_sigmas
from fitting.measurements.crosslink import Crosslink
from fitting.measurements.registry import station_kinds
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.shared import check_all_act, shared_columns
from fitting.pipeline.starts import Dataset
from fitting.problem.correlated import CorrelatedSizes
from fitting.problem.linked import LinkedProblem, Pair
from fitting.problem.observations import Observations, data_span
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE_NAMES, Parameter, Scope
from fitting.results.comparison import rms
from fitting.results.outcome import Estimated
from fitting.scenarios.base import MOST_REJECTED
from jaxorb._tools.tracing import with_entries
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, collected_warnings

_MARGIN = 30.0  # s, for the light time
#: The statuses with which a satellite joins, since the links may fix what its own data leave loose.
_JOINING = FitStatus.CONVERGED, FitStatus.UNDER_DETERMINED


def fit_linked(data: Data, optimizer: Optimizer | None, progress: Callable[[str], None]) -> JointResult:
    jobs, links = linked_jobs(data)
    jobs, notes = arcs_of(jobs), {job.name: list[str]() for job in jobs}
    fits, results = dict[str, Fit](), dict[str, Result]()
    for job in jobs:
        with collected_warnings() as notes[job.name]:
            fits[job.name] = Fit(Dataset(data_of(job)), optimizer, compare=False)
    reference = fits[jobs[0].name].dataset.reference
    blocks = [b for fit in fits.values() for b in fit.dataset.blocks]
    if len(centers := {fit.dataset.reference.center for fit in fits.values()}) > 1:
        raise InputError(f"linked satellites orbit one body, not the {' and the '.join(sorted(centers))}.")
    ends = np.r_[
        0.0,
        data_span(blocks),
        *(reference.seconds(own.epochs) for tracks in links.values() for own in tracks),
    ]
    span = float(ends.min()), float(ends.max())
    for name, fit in fits.items():
        progress(f"Fitting {name} alone")
        fit.dataset.also = [span[0] - _MARGIN, span[1] + _MARGIN]
        with collected_warnings() as more:
            results[name] = fit.run()
        notes[name] += more

    def solution(status: FitStatus, message: str, **more: Any) -> JointResult:
        arcs = [_arc(job, results[job.name], notes[job.name], status == FitStatus.CONVERGED) for job in jobs]
        empty = JointResult(status, message, {}, {}, np.zeros((0, 0)), arcs, 0, data, tuple(data.paths))
        return replace(empty, **more)

    if lost := [name for name, own in results.items() if not own.estimate or own.status not in _JOINING]:
        return solution(
            results[lost[0]].status, f"{lost[0]} has no orbit of its own: {results[lost[0]].message}"
        )
    progress("Fitting all with their links")
    setups = {name: fit.settled.setup for name, fit in fits.items() if fit.settled}
    problem, steps = _problem(data, setups, results, links, span), list[Any]()
    minimiser: Minimiser = (
        fits[jobs[0].name].minimiser(setups[jobs[0].name])._replace(on_step=lambda *_: steps.append(0))
    )
    whole = fit_on_host(problem, problem.evaluate_near(problem.x0, None), minimiser)
    if not whole.converged:
        return solution(
            FitStatus.DIVERGED, "the iterations did not settle. Check the links' units and biases."
        )
    for place, (name, fit) in enumerate(fits.items()):
        assert fit.settled
        results[name] = conclude(
            fit.settled, _share(whole, problem, place, results[name].estimate), fit.history
        )
        if not results[name].converged:
            return solution(results[name].status, f"in {name}, {results[name].message}")
        results[name] = with_comparisons(results[name], setups[name], fit.dataset)
    message = f"the joint solution converged with {len(jobs)} linked satellites."
    return solution(
        FitStatus.CONVERGED, message, iterations=len(steps) - 1, **_common(whole, problem, list(fits))
    )


def _arc(job: Job, result: Result, notes: list[str], used: bool) -> ArcResult:
    result = replace(result, warnings=list(dict.fromkeys(notes + result.warnings)))
    return ArcResult(job.name, job.folder, used, result.to_dict(), result)


def _problem(
    data: Data,
    setups: dict[str, ProblemSetup],
    alone: dict[str, Result],
    links: dict[tuple[str, str, str], list[Track]],
    span: tuple[float, float],
) -> LinkedProblem:
    """Starting at the fits `alone`, with the knots of the member whose process noise is the finest."""
    first, reach = next(iter(setups.values())), (span[0] - _MARGIN, span[1] + _MARGIN)
    planned = [own for setup in setups.values() if (own := setup.problem.arc.processes)]
    common = {
        key: min(getattr(own, key) for own in planned) for key in ("spacing", "correlation_time") if planned
    }
    members = {}
    for name, setup in setups.items():
        estimate = alone[name].estimate
        problem = replace(setup.problem, priors=setup.unshared_priors).without_processes()
        assert estimate is not None
        if processes := estimate.problem.arc.processes:
            cd = problem.arc.cd_column
            scale = processes.drag_scale or (None if cd is None else problem.x0[cd] or None)
            processes = replace(
                processes,
                **common,
                is_known=False,
                drag_scale=scale if "density" in processes.names else None,
            )
            problem = problem.with_processes(processes.over(*span).covering(reach))
        scalars = slice(problem.unknowns.scalars)
        members[name] = replace(problem, x0=with_entries(problem.x0, scalars, estimate.x[scalars]))
    check_all_act(first.data.shared, [p for own in members.values() for p in own.unknowns.parameters])
    shared: dict[str, Any] = {
        name: None for own in setups.values() for name in shared_columns(own.data, own.problem.unknowns)
    }
    shared |= shared_priors(list(setups.values()))
    blocks = []
    for (target, observer, kind), tracks in links.items():
        bias = None
        if kind == "range" and (sigma := data.settings.prior.get(LINK_BIAS)):
            bias = Parameter(f"{LINK_BIAS}.{observer}.{target}", LINK_BIAS, "m", Scope.INSTRUMENT)
            shared[bias.name] = 0.0, sigma
        blocks.append(
            (Pair(list(setups).index(target), list(setups).index(observer), bias), _block(tracks, first))
        )
    return LinkedProblem.linking(members, blocks, shared, reach)


def _block(tracks: Sequence[Track], setup: ProblemSetup) -> Observations:
    kind, settings = tracks[0].kind, setup.data.settings
    times = setup.reference.seconds(Epoch.concatenate([track.epochs for track in tracks]))
    link: Any = Crosslink.of(tracks, times, float(setup.problem.model.body.gm), corrections(settings))
    sigmas, stated = stated_sigmas(tracks, np.full(len(times), station_kinds()[kind].default_sigma))
    if kind in settings.sigma:
        sigmas, stated = np.full_like(sigmas, settings.sigma[kind]), True
    order = np.argsort(times, kind="stable")
    zeros = np.zeros(len(times), int)
    unmoved = np.zeros((len(times), OFFSET_COUNT, 0))
    link, sigmas = rows_of(link, order), sigmas[order]
    return Observations(
        kind,
        link,
        sigmas,
        1 / sigmas,
        0 * sigmas,
        zeros,
        zeros,
        unmoved.astype(int),
        unmoved,
        ("",),
        stated,
        False,
    )


def _share(whole: Estimate, problem: LinkedProblem, place: int, alone: Any) -> Estimate:
    """What the `whole` says of one member, whose data have the hidden error that they had `alone`."""
    member: Problem = problem.members[place]
    first = sum(len(own.blocks) for own in problem.members[:place])
    columns = problem.places[place][: member.unknowns.scalars]
    own, evaluation = slice(first, first + len(member.blocks)), whole.evaluation.members[place]  # type: ignore[attr-defined]
    scales, inflation, _, correlated, beyond = whole.noise
    correlated = correlated and CorrelatedSizes(*(by_block[own] for by_block in correlated))
    noise = Noise(scales[own], inflation[own], None, correlated, beyond)
    stages = None
    hidden = orbit_like_error(alone.problem, alone.evaluation)
    if whole.stages and member.arc.processes:
        counts = [len(arc.arc.processes.names) if arc.arc.processes else 0 for arc in problem.members]
        processes = sum(counts[:place]) + np.arange(counts[place])
        rows = np.r_[
            columns, (problem.unknowns.scalars + sum(counts) * np.arange(5)[:, None] + processes).ravel()
        ]
        noise = noise._replace(variances=whole.stages.variances[processes])
        stages = StageCovariances(
            noise.variances,
            with_columns(whole.stages.roots[:, rows], hidden),
            whole.stages.markov[:, processes],
        )
    weighted = member.weighted([block.weights for block in whole.problem.blocks[own]])
    root = np.c_[whole.root[columns], hidden]
    return Estimate(
        weighted, evaluation, whole.robust[own], noise, True, root, whole.formal_root[columns], hidden, stages
    )


def _common(whole: Estimate, problem: LinkedProblem, names: list[str]) -> dict[str, Any]:
    """The members of the result that no one satellite has."""
    shared = {
        p: k
        for p, k in problem.unknowns.columns.items()
        if not p.name.startswith(tuple(f"{n}/" for n in names))
    }
    sigmas = [np.linalg.norm(root, axis=1) for root in (whole.root, whole.formal_root)]
    root, states, links = whole.root[list(shared.values())], whole.root[: 6 * len(names)], {}
    last = slice(-len(problem.pairs), None)
    parts = list(
        zip(problem.blocks, whole.evaluation.residuals, whole.robust, whole.noise.scales, strict=True)
    )[last]
    for kind in dict.fromkeys(block.kind for block, *_ in parts):
        values, robust, assumed = (
            np.concatenate(own)
            for own in zip(
                *((r, t, scale * b.sigmas) for b, r, t, scale in parts if b.kind == kind), strict=True
            )
        )
        links[kind] = {
            "count": int(np.count_nonzero(robust)),
            "rejected": int(np.sum(robust == 0)),
            "rms": rms(values[robust > 0]),
            "sigma": float(np.median(assumed)),
            "unit": station_kinds()[kind].unit,
        }
    doubts = [
        f"the {b.kind} link scatters by {s:.2g} times its sigmas"
        for b, _, _, s in parts
        if b.sigma_stated and s > POOR_FIT
    ]
    doubts += [
        f"{np.mean(t == 0):.0%} of the {b.kind} link is rejected"
        for b, _, t, _ in parts
        if np.mean(t == 0) > MOST_REJECTED
    ]
    labels = [f"{name}/{axis}" for name in names for axis in STATE_NAMES]
    return {
        "shared": {
            p.name: Estimated(float(whole.x[k]), float(sigmas[0][k]), float(sigmas[1][k]), p.unit, "")
            for p, k in shared.items()
        },
        "covariance": root @ root.T,
        "links": links,
        "link_doubt": "; ".join(doubts),
        "state_covariance": {"names": labels, "matrix": (states @ states.T).tolist()},
    }
