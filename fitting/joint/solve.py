"""The rounds of a joint solution: fit each arc alone, weigh it among the others, and step all together."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.batch.jobs import Job
from fitting.batch.worker import data_of, failure
from fitting.estimators.elimination import Combination, Reduced
from fitting.estimators.minimise import CLOSE_ENOUGH
from fitting.estimators.steps import Optimizer
from fitting.formats.result_json import FitStatus
from fitting.inputs.data import Data
from fitting.jobs.result import Result
from fitting.joint.arcs import arcs_of
from fitting.joint.executor import Executor, Failure, executor
from fitting.joint.joint_arc import JointArc, fitted_alone
from fitting.joint.links import fit_linked
from fitting.joint.priors import shared_priors
from fitting.joint.result import ArcResult, JointResult
from fitting.joint.sources import Sources, link_tracks, paths_of
from fitting.joint.verdict import left_open, shared_estimates, shared_verdict, zero_tide_j2
from fitting.pipeline.shared import check_all_act
from fitting.results.outcome import Estimated
from jaxorb.errors import InputError

#: Gauss-Newton steps of the whole, once each arc has its weights.
JOINT_STEPS = 8
#: What an arc may still gain, over the sum of squares of the integration's tolerance. Stella's stays at 2.6.
ROUGH_COST = 10.0


def fit_jointly(
    sources: Sources,
    optimizer: Optimizer | None,
    progress: Callable[[str], None],
    workers: int = 1,
    scheduler: str | None = None,
    device: str | None = None,
) -> JointResult:
    if workers < 1:
        raise InputError(f"workers is at least 1, not {workers}.")
    if isinstance(sources, Data) and link_tracks(sources):
        if scheduler:
            raise InputError("satellites with links are one problem, which runs in this process.")
        return fit_linked(sources, optimizer, progress)
    arcs, whole = arcs_of(sources), sources if isinstance(sources, Data) else None
    with executor(min(workers, len(arcs)), scheduler, device, progress) as team:
        return JointFit(arcs, whole, optimizer, team, progress).run()


class JointFit:
    """`members` are the arcs that are still in the solution. `whole` is the data before they were split."""

    def __init__(
        self,
        arcs: list[Job],
        whole: Data | None,
        optimizer: Optimizer | None,
        executor: Executor,
        progress: Callable[[str], None],
    ):
        self.arcs, self.whole, self.executor, self.progress = (
            {job.name: job for job in arcs},
            whole,
            executor,
            progress,
        )
        self.optimizer = optimizer
        self.members: dict[str, JointArc] = {}
        self.ended: dict[str, Result | Failure] = {}
        self.notes: dict[str, list[str]] = {name: [] for name in self.arcs}
        self.rounds = 0

    def run(self) -> JointResult:
        largest_first = sorted(self.arcs.values(), key=lambda job: -job.cost)
        alone = ((job.name, (data_of(job), self.optimizer)) for job in largest_first)
        self._round("Fitting each arc alone", fitted_alone, alone)
        self._check_inputs()
        settled, found = False, self._combined()
        for step in (JointArc.reweighed, *[JointArc.stepped] * JOINT_STEPS):
            if settled or not self.members or left_open(found, self.members.values()):
                break
            others, count = dict(zip(self.members, found.others(), strict=False)), len(self.members)
            self._round(f"Joint iteration {self.rounds}", step, self._handed_over(others))
            held, found = found.values, self._combined()
            settled = step is JointArc.stepped and len(self.members) == count and self._is_close(found, held)
        status, message = shared_verdict(
            found, self.members.values(), settled, [own.status for own in self.ended.values()]
        )
        shared, derived = dict[str, Estimated](), dict[str, Estimated]()
        root, used = np.zeros((0, 0)), set[str]()
        if status == FitStatus.CONVERGED:
            shared, root = shared_estimates(found, held, list(self.members.values()))
            derived, used = zero_tide_j2(shared, self.members.values()), set(self.members)
            self._round("Judging each arc", JointArc.concluded, self._handed_over())
        self.ended |= dict.fromkeys(self.members, Failure(status, "the joint solution gave no answer."))
        arcs, iterations = [self._result(name, name in used) for name in self.arcs], max(self.rounds - 2, 0)
        inputs = tuple(paths_of(self.whole or list(self.arcs.values())))
        return JointResult(
            status, message, shared, derived, root @ root.T, arcs, iterations, self.whole, inputs
        )

    def _handed_over(self, *more: Mapping[str, Any]) -> Iterator[tuple[str, tuple]]:
        """Each member leaves as its step begins, so that memory does not hold the old and the new of all."""
        for name in list(self.members):
            yield name, (self.members.pop(name), *(own[name] for own in more))

    def _round(self, title: str, step: Callable[..., Any], arguments: Iterable[tuple[str, tuple]]) -> None:
        self.progress(title)
        found = {}
        for count, (name, outcome, notes) in enumerate(self.executor(step, arguments), start=1):
            self.notes[name] += notes
            found[name] = outcome
            if not self.rounds and 10 * count // len(self.arcs) > 10 * (count - 1) // len(self.arcs):
                self.progress(f"{title}: {count} of {len(self.arcs)} done")
        self.members = {name: found[name] for name in self.arcs if isinstance(found.get(name), JointArc)}
        self.ended |= {name: outcome for name, outcome in found.items() if name not in self.members}
        self.rounds += 1

    def _check_inputs(self) -> None:
        failures = [own for own in self.ended.values() if isinstance(own, Failure)]
        if [own.status for own in failures] == [FitStatus.BAD_INPUT] * len(self.arcs):
            raise InputError(failures[0].message)
        if not self.ended:
            wanted = [name for job in self.arcs.values() for name in data_of(job).shared]
            check_all_act(wanted, [p for member in self.members.values() for p in member.parameters])

    def _combined(self) -> Combination:
        priors = shared_priors([member.settled.setup for member in self.members.values()])
        names, means, sigmas = tuple(priors), *np.reshape(list(priors.values()), (-1, 2)).T
        known = Reduced(names, means, np.c_[np.diag(1 / sigmas), np.zeros(len(names))])
        return Combination([*(member.reduced for member in self.members.values()), known])

    def _is_close(self, found: Combination, held: np.ndarray) -> bool:
        """As in a single fit, no step counts that the integration's own error could call for."""
        slack = (max(own.decrease - ROUGH_COST * own.resolution, 0.0) for own in self.members.values())
        resolution = max(own.resolution for own in self.members.values())
        return max(found.distance(held) ** 2 - resolution, *slack) <= CLOSE_ENOUGH**2

    def _result(self, name: str, used: bool) -> ArcResult:
        job, ended = self.arcs[name], self.ended[name]
        if isinstance(ended, Failure):
            return ArcResult(name, job.folder, used, failure(job, *ended).record, None)
        ended = replace(ended, warnings=list(dict.fromkeys(self.notes[name] + ended.warnings)))
        return ArcResult(name, job.folder, used, ended.to_dict(), ended)
