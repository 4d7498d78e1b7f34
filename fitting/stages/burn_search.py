"""Looking in the residuals for burns and steps that the model lacks.

Process noise stands for every smooth fault of the model, so an event has only to explain what that cannot.
Events join the linear model from the largest down, and the noise is sized again with them in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitting import tuning
from fitting.estimators.smoother import Smoother
from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem
from fitting.problem.processes import ACCELERATIONS
from fitting.stages.events import (
    Burn,
    Event,
    Step,
    Trials,
    allowed_times,
    cheapest_pair,
    event_gains,
    observed,
    thrust_effects,
    try_events,
)
from fitting.stages.noise import Noise
from fitting.stages.process_noise import Evidence

_EVEN_TRIALS, _MOST_TRIALS = 24, 600  # in a stage
_EDGES, _ZOOMS = 9, 4  # about each end of a finite burn
_MOST_ROUNDS, _MOST_WEAK_ROUNDS = 40, 2
_USUAL_GAIN = 2.37  # the median of chi-squared with three degrees of freedom


class Findings(NamedTuple):
    burns: list[Burn]
    steps: list[Step]  #: each at the first observation after it
    scalars: np.ndarray  #: the state and the parameters that go with them
    changed: bool  #: whether the burns are other than those known


def find_events(
    chain: Chain, robust: Sequence[np.ndarray], noise: Noise, known: Sequence[Burn], columns: Sequence[int]
) -> Findings:
    """The `known` burns are in the model already, with these `columns` of the vector, and may be revised."""
    search = _Search(_without(chain, known, columns), robust, noise, list(known))
    for index in range(len(known)):
        search.revise(index, search.period / 2)
    for _ in range(_MOST_ROUNDS):
        if not search.add():
            break
    smoother = search.prune()
    step = search.chain.changes(smoother.means[..., -1][:, search.own_columns(smoother.chain)])[0]
    search.cheapen()
    events = sorted(search.events, key=lambda event: event.time)
    burns = [event for event in events if isinstance(event, Burn)]
    changed = search.revised or len(burns) != len(known)
    scalars = (chain.evaluation.x + step)[: chain.problem.unknowns.scalars]
    places = ((np.searchsorted(search.times, own.time), own.jump) for own in events if isinstance(own, Step))
    inner = range(tuning.FEWEST_STEP_EPOCHS, len(search.times) - tuning.FEWEST_STEP_EPOCHS + 1)
    return Findings(
        burns, [Step(search.times[k], jump) for k, jump in places if k in inner], scalars, changed
    )


def _without(chain: Chain, burns: Sequence[Burn], columns: Sequence[int]) -> Chain:
    """The linear model with these burns taken out of the orbit, and their unknowns with them."""
    residuals, motion = list(chain.residuals), chain.evaluation.motion
    for burn in burns:
        slopes = observed(chain, [burn.effect(motion, block.times) for block in chain.problem.blocks])
        residuals = [own + slope @ burn.delta_v for own, slope in zip(residuals, slopes, strict=True)]
    kept = ~np.isin(chain.problem.unknowns.free_scalars, columns)
    return replace(chain, residuals=residuals, by_scalars=[slopes * kept for slopes in chain.by_scalars])


class _Search:
    def __init__(self, chain: Chain, robust: Sequence[np.ndarray], noise: Noise, events: list[Event]):
        self.chain, self.robust, self.noise, self.events = chain, robust, noise, events
        self.motion, self.period = chain.evaluation.motion, float(chain.processes.period)
        self.allowed, self.revised = allowed_times(chain.problem, robust), False
        self.times = np.unique(np.concatenate([block.times for block in chain.problem.blocks]))
        self.known = len(events)
        #: How many times too large the gains are where there is no event, since the model's faults are rough.
        self.background, self.weak_rounds = 1.0, 0

    def add(self) -> bool:
        """Add the strongest candidates that lie far apart. False if there is none."""
        if (trials := self._scan(self.events, self.allowed)) is None:
            return False
        self.background = max(float(np.median(trials.burn_gains)) / _USUAL_GAIN, 1.0)
        # Each event lifts its neighbours, and so the whole of a short arc: a few weak candidates get a try.
        self.weak_rounds += (weak := event_gains(trials).max() < 2 * tuning.CANDIDATE_EVENT * self.background)
        if self.weak_rounds > _MOST_WEAK_ROUNDS:
            return False
        before = len(self.events)
        largest = max((self._size(event) for event in self.events[self.known :]), default=0.0)
        # Beside a large new burn, the linear model's own error would pass for small ones.
        for event in self._candidates(self.events, trials, tuning.EVENT_CONTRAST * largest, weak):
            self.events.append(event)
            near = [
                k for k, other in enumerate(self.events) if abs(other.time - event.time) < 2 * self.period
            ]
            for index in near * 2 if len(near) > 1 else ():
                self.revise(index, self.period / 2)
        if len(self.events) > before:
            self.noise, evidence = self._sized(self.events)
            for index in range(before, len(self.events)):
                evidence = self._try_as_two(index, evidence)
            for index in range(before, len(self.events)):
                self.revise(index, self.period / 2)
        return len(self.events) > before

    def _try_as_two(self, index: int, evidence: float) -> float:
        """Under the noise that they swell, two impulses look like one burn. Gives the best evidence."""
        burn, others = self.events[index], self.events[:index] + self.events[index + 1 :]
        if not isinstance(burn, Burn) or not (rivals := self._halves(burn, others)):
            return evidence
        noise, found = self._sized([*others, *rivals])
        if found < evidence + tuning.CANDIDATE_EVENT:
            return evidence
        self.events[index], self.noise = rivals[0], noise
        self.events += rivals[1:]
        return found

    def _halves(self, burn: Burn, others: list[Event]) -> list[Event]:
        """Two impulses about the ends of a burn or, in a gap, the step that any two make."""
        if not self._is_brief(burn.time):
            return [] if self._beside(burn, others) else [Step(burn.time, np.zeros(6), flown=True)]
        if not burn.duration or self.allowed is None:
            return []
        reach = burn.duration / 2 + self.period / 4
        first, last = np.clip([burn.time - reach, burn.time + reach], *self.allowed)
        pair: list[Event] = [Burn(burn.start + t, 0.0, burn.delta_v / 2) for t in (0.0, burn.duration)]
        for side, window in [(0, (first, burn.time)), (1, (burn.time, last))] * 2:
            if (trials := self._scan([*others, pair[1 - side]], window)) is None:
                return []
            best = int(trials.burn_gains.argmax())
            pair[side] = Burn(trials.times[best], 0.0, trials.delta_v[best])
        return pair

    def _is_brief(self, time: float) -> bool:
        """Whether the gap between the observations on either side is."""
        gap = np.searchsorted(self.times, time)
        return bool(np.ptp(self.times[max(gap - 1, 0) : gap + 1]) < self.period / 8)

    def _sized(self, events: Sequence[Event]) -> tuple[Noise, float]:
        """The noise with these events in the model, and its log evidence."""
        evidence = Evidence(self._with(events), self.robust)
        noise = evidence.sized(self.noise) or self.noise
        plain = replace(noise, inflation=np.ones_like(noise.inflation))
        return noise, evidence.smoother(plain).log_evidence + evidence.scatter.normalisation(plain)

    def revise(self, index: int, reach: float) -> None:
        """Look again for this event, with all the others in the model."""
        event, others = self.events[index], self.events[:index] + self.events[index + 1 :]
        if self.allowed is None:
            return
        window = max(event.time - reach, self.allowed[0]), min(event.time + reach, self.allowed[1])
        for rival in self._candidates(others, self._scan(others, window), alone=True):
            # A simpler event need only be as good.
            gain = self._smoother([*others, event]).rest - self._smoother([*others, rival]).rest
            margin = (
                tuning.CANDIDATE_EVENT
                * self.background
                * (np.sign(_freedom(rival) - _freedom(event)) or index < self.known)
            )
            if gain > margin:
                self.events[index] = rival
                self.revised |= index < self.known

    def prune(self) -> Smoother:
        """Keep what is significant and large enough, at its estimated size."""
        while True:
            smoother, first, strengths = self._smoother(self.events), self.chain.scalars, []
            means, root = smoother.means[-1, :, -1], smoother.last.inverse
            for index, (event, width) in enumerate(zip(self.events, self._widths(self.events), strict=True)):
                rows, first = (
                    slice(first, first + (3 if isinstance(event, Burn) else 6)),
                    first + width,
                )
                self.events[index] = event = event.sized(means[rows])
                own = slice(rows.start, rows.start + 3)  # the velocity of a burn, the position of a step
                strength = np.sum(np.linalg.lstsq(root[own], means[own])[0] ** 2)
                least = tuning.SMALLEST_BURN if isinstance(event, Burn) else tuning.SMALLEST_STEP
                plain = strength > tuning.UNMISTAKABLE_EVENT * self.background
                stands_out = plain or self._stands_out(event) > tuning.SIGNIFICANT_KICK
                strengths.append(strength * (np.linalg.norm(means[own]) > least and stands_out))
            if min(strengths, default=np.inf) > tuning.SIGNIFICANT_EVENT * self.background:
                return smoother
            weakest = int(np.argmin(strengths))
            self.revised |= weakest < self.known
            self.known -= weakest < self.known
            del self.events[weakest]

    def own_columns(self, chain: Chain) -> np.ndarray:
        """The variables of the chain without events, among those of one with them."""
        return np.r_[: self.chain.scalars, chain.scalars : chain.width]

    def _stands_out(self, event: Event) -> float:
        """A burn's largest component, over what the white process noise does on that axis in as long."""
        if not isinstance(event, Burn):
            return np.inf
        assert self.noise.variances is not None
        radial, along, cross, along_waves, _, cross_waves, _ = self.noise.variances[-len(ACCELERATIONS) :, 0]
        # A radial push moves the orbit as a wave of half the size along the track does.
        variances = np.array([radial + 4 * along_waves, along + along_waves, cross + cross_waves])
        stage = min(float(self.chain.processes.spacing), self.period / 2)
        return float(np.max(np.abs(event.delta_v) / np.sqrt(variances * stage * max(event.duration, stage))))

    def _size(self, event: Event) -> float:
        """In m/s. A step is as far from linear as a burn that moves the orbit as far in a radian."""
        if isinstance(event, Burn):
            return float(np.linalg.norm(event.delta_v))
        return float(np.linalg.norm(event.jump[:3])) * 2 * np.pi / self.period

    def _candidates(
        self, events: list[Event], trials: Trials | None, least: float = 0.0, alone: bool = False
    ) -> list[Event]:
        if trials is None:
            return []
        gains, found = event_gains(trials), list[Event]()
        threshold = max(tuning.CANDIDATE_EVENT, gains.max() / 4)
        while gains[best := int(gains.argmax())] > threshold:
            near = np.abs(trials.times - trials.times[best]) < 3 * self.period
            event = self._shaped(
                [*events, *found], Trials(*(part[near] for part in trials)), trials.times[best]
            )
            crowded = sum(_freedom(events[k]) for k in self._beside(event, events)) > 5
            found += [event] * (self._size(event) > least and not crowded)
            gains[near | alone] = 0
        return found

    def _scan(self, events: list[Event], window: tuple[float, float] | None) -> Trials | None:
        if window is None or window[0] >= window[1]:
            return None
        chain, found = self._with(events), []
        weights, processes = self.noise.weights(chain.problem.blocks, self.robust), chain.processes
        data, (first, last) = chain.rows(weights), processes.fitted_stage_of(np.array(window))
        between = (self.times[1:] + self.times[:-1]) / 2
        for stage, earlier, later in self._smoother(events).surroundings():
            if stage < first:
                break
            ends = np.clip(processes.time_of(np.array([stage, stage + 1])), *window)
            if stage > last or ends[0] == ends[1]:
                continue
            gaps = between[slice(*np.searchsorted(between, ends))]
            times = np.union1d(
                np.linspace(ends[0], ends[1], _EVEN_TRIALS, endpoint=False),
                gaps[:: len(gaps) // _MOST_TRIALS + 1],
            )
            own = zip(chain.problem.blocks, chain.stages, strict=True)
            row_times = [block.times[stages == stage].repeat(block.sigmas.shape[1]) for block, stages in own]
            rows = np.concatenate(
                [earlier, *(block[stage].reshape(-1, chain.width + 1) for block in data), later]
            )
            row_times = [np.full(len(earlier), -np.inf), *row_times, np.full(len(later), np.inf)]
            found.append(try_events(self.motion, rows, np.concatenate(row_times), times))
        return Trials(*map(np.concatenate, zip(*found[::-1], strict=True))) if found else None

    def _shaped(self, others: list[Event], trials: Trials, time: float) -> Event:
        """The impulse, finite burn or step near this time that the data prefer."""
        close = np.abs(trials.times - time) < self.period / 2
        index = int(np.argmax(trials.burn_gains * close))
        impulse = Burn(trials.times[index], 0.0, trials.delta_v[index])
        finite = self._finite(others, impulse.time)
        options: list[Event] = [impulse, finite, Burn(finite.time, 0.0, finite.delta_v)]
        step = int(np.argmax(trials.step_gains * close))
        # In a long gap a step is the work of two burns, unless the clock explains it.
        clock = trials.shift_gains[step] > tuning.GROSS_BURN * trials.step_gains[step]
        flown = not (clock or self._is_brief(trials.times[step]))
        options.append(Step(trials.times[step], trials.jumps[step], flown))
        costs = [
            self._smoother([*others, event]).rest + tuning.CANDIDATE_EVENT * _freedom(event)
            for event in options
        ]
        return options[int(np.argmin(costs))]

    def _finite(self, others: list[Event], time: float) -> Burn:
        """The best start and end on a grid, and again on finer grids about those."""
        assert self.allowed is not None
        chain, blocks = self._with(others), self.chain.problem.blocks
        weights, reach = self.noise.weights(blocks, self.robust), self.period * 0.75
        burn = Burn(time - reach, 2 * reach, np.zeros(3))
        for _ in range(_ZOOMS):
            about = np.add.outer([burn.start, burn.start + burn.duration], np.linspace(-reach, reach, _EDGES))
            edges = np.unique(np.clip(about, *self.allowed).round(3))
            boxes = observed(chain, [thrust_effects(self.motion, edges, block.times) for block in blocks])
            assert self.noise.variances is not None
            left = Smoother(chain, chain.compressed(weights, boxes), self.noise.variances).left
            thrusts = left[:, :-1].reshape(len(left), -1, 3) * np.diff(edges)[:, None]
            best = np.inf
            for first in range(len(edges) - 1):
                for last, summed in enumerate(
                    np.cumsum(thrusts[:, first:], axis=1).swapaxes(0, 1), first + 1
                ):
                    duration = edges[last] - edges[first]
                    system = LinearSystem.of(np.c_[summed / duration, left[:, -1]], 0)
                    if system.rest < best:
                        best, burn = system.rest, Burn(edges[first], duration, system.inverse @ system.right)
            reach /= 4
        return burn

    def _with(self, events: Sequence[Event]) -> Chain:
        chain = self.chain
        for event, width in zip(events, self._widths(events), strict=True):
            slopes = [event.slopes(self.motion, block.times)[..., :width] for block in chain.problem.blocks]
            chain = chain.with_scalars(observed(chain, slopes))
        return chain

    def _widths(self, events: Sequence[Event]) -> list[int]:
        """How many unknowns each has. Two burns in one gap use up all six without their times."""
        return [
            3 if self._beside(event, events) and isinstance(event, Burn) else _freedom(event)
            for event in events
        ]

    def _beside(self, event: Event, events: Sequence[Event]) -> list[int]:
        """Which of the other `events` lie in the same gap of the data."""
        gaps = np.searchsorted(self.times, [event.time, *(other.time for other in events)])
        return [k for k, other in enumerate(events) if other is not event and gaps[k + 1] == gaps[0]]

    def cheapen(self) -> None:
        """The data show only the joint effect of what happens in one gap, so take the pair of least fuel."""
        for event in list(self.events):
            group = [own for own in self.events if own is event]
            group += [self.events[k] for k in self._beside(event, self.events)]
            gap = int(np.searchsorted(self.times, event.time))
            flown = any(isinstance(own, Step) and own.flown for own in group)
            paired = len(group) > 1 and all(isinstance(own, Burn) and own.timed for own in group)
            if (flown or paired) and 0 < gap < len(self.times):
                others = [own for own in self.events if not any(own is member for member in group)]
                self.events = [*others, *cheapest_pair(self.motion, group, self.times[gap - 1 : gap + 1])]
                self.revised = True

    def _smoother(self, events: Sequence[Event]) -> Smoother:
        chain = self._with(events)
        assert self.noise.variances is not None
        return Smoother(
            chain,
            chain.compressed(self.noise.weights(chain.problem.blocks, self.robust)),
            self.noise.variances,
        )


def _freedom(event: Event) -> int:
    """How many unknowns it has."""
    return 6 if isinstance(event, Step) else 4 + (event.duration > 0)
