"""Arcs that measure each other, as one problem on the host. Its fit is that of any other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fitting.measurements.base import rows_of
from fitting.measurements.crosslink import Crosslink
from fitting.problem.coordinates import along_energy
from fitting.problem.observations import Observations
from fitting.problem.partials import HostLinearisation, evaluate, per_metre
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy
from fitting.problem.unknowns import PROCESS_NOISE, STATE, STATE_NAMES, Parameter, Scope, Unknowns
from jaxorb._tools.programs import program
from jaxorb.sensitivity.linearised import chunks


class Pair(NamedTuple):
    """The places among the members of a link's ends, and the name of any bias."""

    target: int
    observer: int
    bias: Parameter | None


@dataclass(frozen=True)
class LinkedLinearisation(HostLinearisation):
    members: Sequence[HostLinearisation] = ()

    @cached_property
    def by_noise(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The members' side by side. Each one's process noise moves its own state."""
        local, across = [], []
        for place, motion in enumerate(own.motion for own in self.members):
            if motion.arc.processes:
                slopes = [jacobian[..., 6 * place : 6 * place + 6] for jacobian in self.jacobians]
                own, moves = motion.responses.on_observations(self.times, slopes)
                local.append([rows.reshape(*rows.shape[:2], 4, -1) for rows in own])
                moves = moves.reshape(len(moves), 6, 5, len(motion.arc.processes.names))
                across.append(
                    np.pad(moves, ((0, 0), (6 * place, 6 * (len(self.members) - place - 1)), (0, 0), (0, 0)))
                )
        *by_block, whole = (np.concatenate(parts, axis=-1) for parts in (*zip(*local, strict=True), across))
        return [rows.reshape(*rows.shape[:2], -1) for rows in by_block], whole.reshape(
            *whole.shape[:2], 5 * whole.shape[-1]
        )


class LinkedProblem(Problem):
    """Its vector holds every state, then the parameters, and then each member's process noise.

    Its blocks are the members' and then the links. The members share their epoch and their knots.
    """

    members: tuple[Problem, ...] = ()
    places: tuple[np.ndarray, ...] = ()  #: of each member's vector in its own
    pairs: tuple[Pair, ...] = ()
    reach: tuple[float, float] = (0.0, 0.0)  #: what every orbit must cover

    @staticmethod
    def linking(
        members: Mapping[str, Problem],
        links: Sequence[tuple[Pair, Observations]],
        shared: Mapping[str, tuple[float, float] | None],
        reach: tuple[float, float],
    ) -> "LinkedProblem":
        """`shared` names the links' biases and what members have in common, with any mean and sigma."""
        arcs = list(members.values())
        noisy = [own.arc.processes for own in members.values() if own.arc.processes]

        def called(member: str, parameter: Parameter) -> Parameter:
            name = parameter.name if parameter.name in shared else f"{member}/{parameter.name}"
            return Parameter(name, parameter.block, parameter.unit, parameter.scope)

        states = [
            [Parameter(f"{name}/{axis}", "state", "", Scope.OBJECT) for axis in STATE_NAMES]
            for name in members
        ]
        own = [[called(name, p) for p in arc.unknowns.parameters] for name, arc in members.items()]
        order = [
            *(p for part in (*states, *own) for p in part),
            *(pair.bias for pair, _ in links if pair.bias),
        ]
        columns = {parameter: k for k, parameter in enumerate(dict.fromkeys(order))}
        held = [
            called(name, p).name
            for name, arc in members.items()
            for p in arc.unknowns.parameters
            if p.name in arc.unknowns.held
        ]
        ends = np.cumsum([len(columns), *(arc.unknowns.coefficients for arc in arcs)])
        unknowns = Unknowns(tuple(columns)[STATE.stop :], int(ends[-1] - ends[0])).holding(
            PROCESS_NOISE, *held
        )
        places = tuple(
            np.r_[[columns[p] for p in (*states[k], *own[k])], ends[k] : ends[k + 1]]
            for k in range(len(arcs))
        )
        x0 = np.zeros(unknowns.size)
        for arc, place in zip(arcs, places, strict=True):
            x0[place] = arc.x0

        def gathered(kind: str) -> tuple[Prior, ...]:
            pairs = zip(arcs, places, strict=True)
            return tuple(
                replace(p, columns=place[p.columns]) for arc, place in pairs for p in getattr(arc, kind)
            )

        known = {unknowns.names.index(name): prior for name, prior in shared.items() if prior}
        common = [Prior.independent(list(known), *np.transpose(list(known.values())))] if known else []
        names, first = tuple(name for part in noisy for name in part.names), arcs[0]
        processes = None
        if noisy:
            sigmas = [own.prior_variances**0.5 for own in noisy]
            has_prior = any(own.has_prior for own in noisy)
            processes = replace(
                noisy[0], names=names, drag_scale=None, prior_sigmas=np.vstack(sigmas), has_prior=has_prior
            )
        # Each member adds its hidden errors afterwards.
        blocks = (replace(b, errors=b.errors._replace(hidden=0.0)) for arc in arcs for b in arc.blocks)
        return LinkedProblem(
            replace(first.arc, unknowns=unknowns, processes=processes),
            (*blocks, *(block for _, block in links)),
            x0,
            np.zeros(0),
            first.elements,
            (*gathered("priors"), *common),
            gathered("considered"),
            strategy=Strategy(first.strategy.reject, first.strategy.loss, first.strategy.estimate_processes),
            members=tuple(arcs),
            places=places,
            pairs=tuple(pair for pair, _ in links),
            reach=reach,
        )

    def moved(self, y: Any, change: Any) -> np.ndarray:
        found = y + change
        for arc, place in zip(self.members, self.places, strict=True):
            found[place[STATE]] = along_energy(y[place[STATE]], arc.model.body.gm, change[place[STATE]])
        return found

    def evaluate_near(self, x: np.ndarray, near: Any) -> LinkedLinearisation:
        scalars, members, parts = self.unknowns.scalars, [], list[tuple]()

        def spread(jacobian: np.ndarray, member: int) -> np.ndarray:
            return jacobian @ np.eye(scalars)[self.places[member][: jacobian.shape[-1]]]

        for k, (arc, place) in enumerate(zip(self.members, self.places, strict=True)):
            motion = arc.arc.motion(x[place], self.reach, near=near and near.members[k].motion)
            members.append(own := evaluate(arc.blocks, x[place], motion, False))
            parts += zip(
                own.residuals,
                (spread(slopes, k) for slopes in own.jacobians),
                own.per_metre,
                own.states,
                strict=True,
            )
        for (target, observer, bias), block in zip(self.pairs, self.blocks[len(parts) :], strict=True):
            link: Any = block.measurement
            motions = [members[k].motion for k in (target, observer, observer)]
            apart = motions[0].at(block.times)[0] - motions[1].at(block.times)[0]
            times = link.meetings(np.linalg.norm(apart[:, :3], axis=1))
            states, partials = zip(*(own.at(t) for own, t in zip(motions, times, strict=True)), strict=True)
            found = [
                _predicted(rows_of(link, rows), times[:, rows], np.array(states)[:, rows])
                for rows in chunks(len(block))
            ]
            values, by_states = (np.concatenate(part)[: len(block)] for part in zip(*found, strict=True))
            ends = enumerate((target, observer, observer))
            jacobian = sum(spread(by_states[:, :, k] @ partials[k], member) for k, member in ends)
            if bias:
                values = values + x[self.unknowns.columns[bias]]
                jacobian = jacobian + np.eye(scalars)[self.unknowns.columns[bias]]
            parts.append((link.observed - values, jacobian, per_metre(by_states[:, :, 0]), states[0]))
        residuals, jacobians, reaches, orbits = map(list, zip(*parts, strict=True))
        return LinkedLinearisation(
            x,
            residuals,
            jacobians,
            reaches,
            orbits,
            members[0].motion,
            [b.times for b in self.blocks],
            members,
        )


@program
def _predicted(link: Crosslink, times: Array, states: Array) -> tuple[Array, Array]:
    """The values (n, 1), and their partials (n, 1, 3, 6) by the three `states`."""

    def values(change: Array) -> tuple[Array, Array]:
        return (own := link.predict(times, states + change[:, None])), own

    return jax.jacfwd(values, has_aux=True)(np.zeros((3, 6)))[::-1]
