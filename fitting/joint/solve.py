"""The rounds of a joint solution: fit each arc alone, weigh it among the others, and minimise the whole."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.batch.jobs import Job
from fitting.batch.worker import data_of, failure
from fitting.estimators.elimination import Combination, Reduced
from fitting.estimators.minimise import Minimiser, Objective, minimise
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
from fitting.problem.linear_system import ReducedSystem
from fitting.results.outcome import Estimated
from jaxorb.errors import InputError

#: Levenberg-Marquardt's steps of the shared parameters, once each arc has its weights.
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


class _ArcLeftError(Exception):
    """The loss is no longer the one that the optimiser began with."""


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
        self.arcs = {job.name: job for job in arcs}
        self.whole, self.optimizer, self.executor, self.progress = whole, optimizer, executor, progress
        self.members: dict[str, JointArc] = {}
        self.ended: dict[str, Result | Failure] = {}
        self.notes: dict[str, list[str]] = {name: [] for name in self.arcs}
        self.rounds = 0

    def run(self) -> JointResult:
        largest_first = sorted(self.arcs.values(), key=lambda job: -job.cost)
        alone = ((job.name, (data_of(job), self.optimizer)) for job in largest_first)
        self._round("Fitting each arc alone", fitted_alone, alone)
        self._check_inputs()
        if self._can_step(found := self._combined()):
            self._round("Weighing each arc among the others", JointArc.reweighed, self._with_others(found))
        held, settled = None, False
        while held is None and self._can_step(found := self._combined()):
            with suppress(_ArcLeftError):
                held, found, settled = self._minimised(found)
        status, message = shared_verdict(
            found, self.members.values(), settled, [own.status for own in self.ended.values()]
        )
        shared, derived = dict[str, Estimated](), dict[str, Estimated]()
        root, used = np.zeros((0, 0)), set[str]()
        if status == FitStatus.CONVERGED and held is not None:
            shared, root = shared_estimates(found, held, list(self.members.values()))
            derived, used = zero_tide_j2(shared, self.members.values()), set(self.members)
            self._round("Judging each arc", JointArc.concluded, self._with_others(found))
        self.ended |= dict.fromkeys(self.members, Failure(status, "the joint solution gave no answer."))
        arcs, iterations = [self._result(name, name in used) for name in self.arcs], max(self.rounds - 2, 0)
        inputs = tuple(paths_of(self.whole or list(self.arcs.values())))
        return JointResult(
            status, message, shared, derived, root @ root.T, arcs, iterations, self.whole, inputs
        )

    def _can_step(self, found: Combination) -> bool:
        return bool(self.members) and not left_open(found, self.members.values())

    def _minimised(self, start: Combination) -> tuple[np.ndarray, Combination, bool]:
        """The optimiser steps the shared parameters, and each trial of it is one round of the arcs."""
        count, latest = len(self.members), start

        def linearise(values: np.ndarray) -> tuple[tuple[Combination, ReducedSystem], bool]:
            nonlocal latest
            named = dict(zip(start.names, values, strict=True))
            own = [np.array([named[name] for name in arc.reduced.names]) for arc in self.members.values()]
            self._round(f"Joint iteration {self.rounds - 1}", JointArc.moved_to, self._handed_over(own))
            if len(self.members) < count:
                raise _ArcLeftError
            latest = self._combined()
            return (latest, self._reduced(latest, values)), True

        first = next(iter(self.members.values()))
        minimiser = Minimiser(first.fit.minimiser(first.settled.setup).optimizer, usual_steps=JOINT_STEPS)
        objective = Objective(np, linearise, lambda _, at: at[1], np.add)
        best, settled, _, _ = minimise(objective, start.values, None, minimiser, np.False_)
        if best.at[0] is not latest:
            linearise(best.y)
        return best.y, latest, bool(settled)

    def _reduced(self, found: Combination, values: np.ndarray) -> ReducedSystem:
        """As in a single fit, no step counts that the integration's own error could call for."""
        system, arcs = found.about(values), [member.following for member in self.members.values()]
        local = sum(max(arc.local - ROUGH_COST * arc.resolution, 0.0) for arc in arcs)
        rest = system.rest + sum(arc.system.rest + arc.local for arc in arcs) - local
        system = system._replace(rest=rest, rows=sum(arc.system.rows for arc in arcs))
        changes = np.eye(len(values), 1 + len(values), 1)
        return ReducedSystem(system, changes, max(arc.resolution for arc in arcs), local, np.True_)

    def _with_others(self, found: Combination) -> Iterator[tuple[str, tuple]]:
        return self._handed_over(list(found.others()))

    def _handed_over(self, arguments: Iterable[Any]) -> Iterator[tuple[str, tuple]]:
        """Each member leaves as its step begins, so that memory does not hold the old and the new of all."""
        for name, argument in zip(list(self.members), arguments, strict=False):
            yield name, (self.members.pop(name), argument)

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

    def _result(self, name: str, used: bool) -> ArcResult:
        job, ended = self.arcs[name], self.ended[name]
        if isinstance(ended, Failure):
            return ArcResult(name, job.folder, used, failure(job, *ended).record, None)
        ended = replace(ended, warnings=list(dict.fromkeys(self.notes[name] + ended.warnings)))
        return ArcResult(name, job.folder, used, ended.to_dict(), ended)
