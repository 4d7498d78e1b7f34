"""Deciding which burns and steps the residuals show that the model lacks.

Process noise stands for every smooth fault of the model, so an event has only to explain what that cannot.
Events join the linear model from the largest down, and the noise is sized again with them in it.
"""

from collections.abc import Sequence

import numpy as np

from fitting.manoeuvres.event_model import EventModel, Findings
from fitting.manoeuvres.events import (
    CANDIDATE_EVENT,
    SIGNIFICANT_EVENT,
    SMALLEST_BURN,
    SMALLEST_STEP,
    UNMISTAKABLE_EVENT,
    Event,
    Step,
    TrialBurn,
    Trials,
    cheapest_pair,
    event_gains,
)
from fitting.problem.processes import ACCELERATIONS

#: The least size of a burn, in sigmas of the white process noise. NASA's ISS ephemeris departs from our
#: forces in ways that would otherwise pass for burns.
SIGNIFICANT_KICK = 5.0
#: Epochs on each side of a step, without which it is only a few poor fixes at an end.
FEWEST_STEP_EPOCHS = 15
#: Events under this share of the largest new one wait until that is fitted.
EVENT_CONTRAST = 0.01
#: The share of what a step explains that a jump of the time tags alone must, for it to count as the clock's.
CLOCK_SHARE = 0.9
_MOST_ROUNDS, _MOST_WEAK_ROUNDS = 40, 2
_USUAL_GAIN = 2.37  # the median of chi-squared with three degrees of freedom


def find_events(model: EventModel, known: Sequence[TrialBurn]) -> Findings:
    """The `known` burns, which the `model` is without, may be revised."""
    search, times = _Search(model, list(known)), model.epochs.times
    for index in range(len(known)):
        search.revise(index)
    for _ in range(_MOST_ROUNDS):
        if not search.add():
            break
    search.prune()
    scalars = model.scalars(search.events)
    search.cheapen()
    events = sorted(search.events, key=lambda event: event.time)
    burns = [event for event in events if isinstance(event, TrialBurn)]
    places = ((np.searchsorted(times, own.time), own.jump) for own in events if isinstance(own, Step))
    inner = range(FEWEST_STEP_EPOCHS, len(times) - FEWEST_STEP_EPOCHS + 1)
    steps = [Step(times[k], jump) for k, jump in places if k in inner]
    return Findings(burns, steps, scalars, search.revised or len(burns) != len(known))


class _Search:
    """The first `known` of its events were in the fit's model."""

    def __init__(self, model: EventModel, events: list[Event]):
        self.model, self.epochs, self.period = model, model.epochs, model.period
        self.events, self.known, self.revised = events, len(events), False
        #: How many times too large the gains are where there is no event, since the model's faults are rough.
        self.background, self.weak_rounds = 1.0, 0

    def add(self) -> bool:
        """Add the strongest candidates that lie far apart. False if there is none."""
        if (trials := self.model.scan(self.events, (-np.inf, np.inf))) is None:
            return False
        self.background = max(float(np.median(trials.burn_gains)) / _USUAL_GAIN, 1.0)
        # Each event lifts its neighbours, and so the whole of a short arc: a few weak candidates get a try.
        self.weak_rounds += (weak := event_gains(trials).max() < 2 * CANDIDATE_EVENT * self.background)
        if self.weak_rounds > _MOST_WEAK_ROUNDS:
            return False
        before = len(self.events)
        largest = max((self._size(event) for event in self.events[self.known :]), default=0.0)
        # Beside a large new burn, the linear model's own error would pass for small ones.
        for event in self._candidates(self.events, trials, EVENT_CONTRAST * largest, weak):
            self.events.append(event)
            near = [
                k for k, other in enumerate(self.events) if abs(other.time - event.time) < 2 * self.period
            ]
            for index in near * 2 if len(near) > 1 else ():
                self.revise(index)
            # A neighbour that the new event has left nothing to explain would only blur it.
            for index in reversed(near[:-1]):
                if self._gain(index) < CANDIDATE_EVENT:
                    self._drop(index)
                    before -= index < before
        if len(self.events) > before:
            self.model.noise, evidence = self.model.noise_with(self.events)
            for index in range(before, len(self.events)):
                evidence = self._try_as_two(index, evidence)
            for index in range(before, len(self.events)):
                self.revise(index)
        return len(self.events) > before

    def revise(self, index: int) -> None:
        """Look again for this event within half a revolution, with all the others in the model."""
        event, others = self.events[index], self._others(index)
        trials = self.model.scan(others, (event.time - self.period / 2, event.time + self.period / 2))
        for rival in self._candidates(others, trials, alone=True):
            gain = self.model.smoother([*others, event]).rest - self.model.smoother([*others, rival]).rest
            # A simpler event need only be as good.
            sign = np.sign(rival.freedom - event.freedom) or index < self.known
            if gain > CANDIDATE_EVENT * self.background * sign:
                self.events[index] = rival
                self.revised |= index < self.known

    def prune(self) -> None:
        """Keep what is significant and large enough, at its estimated size."""
        while sized := self.model.sized(self.events):
            self.events = [event for event, _ in sized]
            strengths = [strength * self._counts(event, strength) for event, strength in sized]
            if min(strengths) > SIGNIFICANT_EVENT * self.background:
                return
            self._drop(int(np.argmin(strengths)))

    def cheapen(self) -> None:
        """The data show only the joint effect of what happens in one gap, so take the pair of least fuel."""
        for event in list(self.events):
            group = [own for own in self.events if own is event]
            group += [self.events[k] for k in self.epochs.beside(event, self.events)]
            flown = any(isinstance(own, Step) and own.flown for own in group)
            paired = len(group) > 1 and all(isinstance(own, TrialBurn) and own.timed for own in group)
            if (flown or paired) and len(gap := self.epochs.around(event.time)) == 2:
                others = [own for own in self.events if not any(own is member for member in group)]
                self.events = [*others, *cheapest_pair(self.model.motion, group, gap)]
                self.revised = True

    def _others(self, index: int) -> list[Event]:
        return self.events[:index] + self.events[index + 1 :]

    def _gain(self, index: int) -> float:
        """The sum of squares that only this event explains."""
        return self.model.smoother(self._others(index)).rest - self.model.smoother(self.events).rest

    def _drop(self, index: int) -> None:
        self.revised |= index < self.known
        self.known -= index < self.known
        del self.events[index]

    def _candidates(
        self, events: list[Event], trials: Trials | None, least: float = 0.0, alone: bool = False
    ) -> list[Event]:
        if trials is None:
            return []
        gains, found = event_gains(trials), list[Event]()
        threshold = max(CANDIDATE_EVENT, gains.max() / 4)
        while gains[best := int(gains.argmax())] > threshold:
            near = np.abs(trials.times - trials.times[best]) < 3 * self.period
            event = self._shaped(
                [*events, *found], Trials(*(part[near] for part in trials)), trials.times[best]
            )
            crowded = sum(events[k].freedom for k in self.epochs.beside(event, events)) > 5
            found += [event] * (self._size(event) > least and not crowded)
            gains[near | alone] = 0
        return found

    def _shaped(self, others: list[Event], trials: Trials, time: float) -> Event:
        """The impulse, finite burn or step near this time that the data prefer."""
        close = np.abs(trials.times - time) < self.period / 2
        impulse = trials.impulse(int(np.argmax(trials.burn_gains * close)))
        finite = self.model.finite_burn(others, impulse.time)
        options: list[Event] = [impulse, finite, TrialBurn(finite.time, 0.0, finite.delta_v)]
        step = int(np.argmax(trials.step_gains * close))
        # In a long gap a step is the work of two burns, unless the clock explains it.
        clock = trials.shift_gains[step] > CLOCK_SHARE * trials.step_gains[step]
        flown = not (clock or self.epochs.is_brief(trials.times[step]))
        options.append(Step(trials.times[step], trials.jumps[step], flown))
        costs = [
            self.model.smoother([*others, event]).rest + CANDIDATE_EVENT * event.freedom for event in options
        ]
        return options[int(np.argmin(costs))]

    def _try_as_two(self, index: int, evidence: float) -> float:
        """Under the noise that they swell, two impulses look like one burn. Gives the best evidence."""
        burn, others = self.events[index], self._others(index)
        if not isinstance(burn, TrialBurn) or not (rivals := self._halves(burn, others)):
            return evidence
        noise, found = self.model.noise_with([*others, *rivals])
        if found < evidence + CANDIDATE_EVENT:
            return evidence
        self.events[index], self.model.noise = rivals[0], noise
        self.events += rivals[1:]
        return found

    def _halves(self, burn: TrialBurn, others: list[Event]) -> list[Event]:
        """Two impulses about the ends of a burn or, in a gap, the step that any two make."""
        if not self.epochs.is_brief(burn.time):
            return [] if self.epochs.beside(burn, others) else [Step(burn.time, np.zeros(6), flown=True)]
        if not burn.duration:
            return []
        reach = burn.duration / 2 + self.period / 4
        pair: list[Event] = [TrialBurn(burn.start + t, 0.0, burn.delta_v / 2) for t in (0.0, burn.duration)]
        for side, window in [(0, (burn.time - reach, burn.time)), (1, (burn.time, burn.time + reach))] * 2:
            if (trials := self.model.scan([*others, pair[1 - side]], window)) is None:
                return []
            pair[side] = trials.impulse(int(trials.burn_gains.argmax()))
        return pair

    def _counts(self, event: Event, strength: float) -> bool:
        """Whether it is large enough to report and, if marginal, stands out from the process noise."""
        if isinstance(event, Step):
            return bool(np.linalg.norm(event.jump[:3]) > SMALLEST_STEP)
        plain = strength > UNMISTAKABLE_EVENT * self.background
        stands_out = plain or self._over_the_noise(event) > SIGNIFICANT_KICK
        return stands_out and self._size(event) > SMALLEST_BURN

    def _over_the_noise(self, burn: TrialBurn) -> float:
        """Its largest component, over what the white process noise does on that axis in as long."""
        variances = self.model.noise.variances
        assert variances is not None
        radial, along, cross, along_waves, _, cross_waves, _ = variances[-len(ACCELERATIONS) :, 0]
        # A radial push moves the orbit as a wave of half the size along the track does.
        by_axis = np.array([radial + 4 * along_waves, along + along_waves, cross + cross_waves])
        stage = min(float(self.model.chain.processes.spacing), self.period / 2)
        return float(np.max(np.abs(burn.delta_v) / np.sqrt(by_axis * stage * max(burn.duration, stage))))

    def _size(self, event: Event) -> float:
        """In m/s. A step is as far from linear as a burn that moves the orbit as far in a radian."""
        if isinstance(event, TrialBurn):
            return float(np.linalg.norm(event.delta_v))
        return float(np.linalg.norm(event.jump[:3])) * 2 * np.pi / self.period
