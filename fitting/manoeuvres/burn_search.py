"""Deciding which burns and steps the residuals show that the model lacks.

Process noise stands for every smooth fault of the model, so an event has only to explain what that cannot.
Events join the linear model from the largest down, and the noise is sized again with them in it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fitting.estimators.noise import Noise
from fitting.estimators.significance import ALARM_SIGMAS, chi_squared
from fitting.manoeuvres.event_model import EventModel, Findings
from fitting.manoeuvres.events import (
    CANDIDATE_EVENT,
    EVERY_AXIS,
    SMALLEST_BURN,
    SMALLEST_STEP,
    UNMISTAKABLE_EVENT,
    Axes,
    Event,
    Step,
    TrialBurn,
    Trials,
    cheapest_pair,
    event_gains,
)
from fitting.manoeuvres.shapes import Lead, Manoeuvre, Shape, finite_burn, fuel, impulse, step
from fitting.problem.chain import Chain
from fitting.problem.processes import ACCELERATIONS

#: Epochs on each side of a step, without which it is only a few poor fixes at an end.
FEWEST_STEP_EPOCHS = 15
#: Events under this share of the largest new one wait until that is fitted.
EVENT_CONTRAST = 0.01
#: The share of its fuel that another pair of burns must spare to replace one that fits as well.
SPARED_FUEL = 0.02
#: Revolutions within which a pair of impulses is one.
TOGETHER = 0.02
#: Passes of the smoother after which a search takes up no more candidates. That bounds its time.
MOST_PASSES = 1000
_MOST_WEAK_ROUNDS = 2


def _plain_leads(model: EventModel, trials: Trials, others: Sequence[Event]) -> np.ndarray:
    return (gains := event_gains(trials)) * (gains > CANDIDATE_EVENT)


class Search(NamedTuple):
    """What a scenario chooses of the search. The defaults suit precise data."""

    shapes: tuple[Shape, ...] = (impulse, finite_burn, step)
    axes: Axes = EVERY_AXIS  #: of the impulses that scan the arc
    reach: float = 0.5  #: revolutions either way within which an event is timed
    #: The gain of each trial beside other events, or zero if it is not worth a try.
    leads: Callable[[EventModel, Trials, Sequence[Event]], np.ndarray] = _plain_leads
    #: In m/s^2, of the once-per-revolution noise, which would hide a burn that turns the plane or perigee.
    most_wave: float = np.inf
    #: Gives a linear model that holds far from the data. Without it the process noise is fitted first.
    weighed: Callable[[Chain], Chain] | None = None


def find_events(
    search: Search, model: EventModel, known: Sequence[TrialBurn], progress: Callable[[str], None]
) -> Findings:
    """The `known` burns, which the `model` is without, may be revised."""
    times = model.epochs.times
    gaps = groupby(known, lambda burn: id(burn) if burn.timed else np.searchsorted(times, burn.time))
    run = _Run(search, model, [tuple(burns) for _, burns in gaps])
    for index in range(run.known):
        run.revise(index)
    while model.passes < MOST_PASSES and run.add():
        progress(f"Searching for burns: {len(run.found)} so far")
    run.prune()
    scalars, gain = model.scalars(run.events()), partial(_gain_of, model, run.events())
    events = sorted(model.with_linear_times(run.cheapened()), key=lambda event: event.time)
    burns = [event for event in events if isinstance(event, TrialBurn)]
    places = ((np.searchsorted(times, own.time), own.jump) for own in events if isinstance(own, Step))
    inner = range(FEWEST_STEP_EPOCHS, len(times) - FEWEST_STEP_EPOCHS + 1)
    steps = [Step(times[k], jump) for k, jump in places if k in inner]
    return Findings(burns, steps, scalars, run.revised or len(burns) != len(known), gain, model.passes)


def _gain_of(model: EventModel, events: Sequence[Event]) -> float:
    return float(model.noise_with(events)[1] - model.noise_with([])[1])


class _Run:
    """The first `known` of the manoeuvres `found` were in the fit's model."""

    def __init__(self, search: Search, model: EventModel, found: list[Manoeuvre]):
        self.search, self.model, self.epochs, self.period = search, model, model.epochs, model.period
        self.found, self.known, self.revised = found, len(found), False
        self.reach, model.noise = search.reach * model.period, self._bounded(model.noise)
        #: How many times too large the gains are where there is no event, since the model's faults are rough.
        self.background, self.weak_rounds = 1.0, 0

    def events(self, without: int | None = None) -> list[Event]:
        return [event for index, own in enumerate(self.found) if index != without for event in own]

    def add(self) -> bool:
        """Add the strongest candidates that lie far apart. False if there is none."""
        if (trials := self.model.scan(self.events(), (-np.inf, np.inf), self.search.axes)) is None:
            return False
        usual = chi_squared(0.5, len(self.search.axes))
        self.background = max(float(np.median(trials.burn_gains) / usual), 1.0)
        # A missing event hides in the noise that it swells, so a few weak candidates get a try.
        strongest = self.search.leads(self.model, trials, self.events()).max()
        swollen = self.model.noise.beyond or not self.model.chain.processes.has_prior
        weak = strongest < 2 * self._price
        if (weak and self.weak_rounds >= _MOST_WEAK_ROUNDS) or (strongest < self._price and not swollen):
            return False
        before, largest = len(self.found), max(map(self._size, self.found[self.known :]), default=0.0)
        # Beside a large new burn, the linear model's own error would pass for small ones.
        for new in self._candidates(self.events(), trials, EVENT_CONTRAST * largest, weak):
            self.found.append(new)
            near = self._near(_time(new), 4)
            for _ in range(2 if len(near) > 1 else 0):
                if sum(map(self.revise, near)) < CANDIDATE_EVENT:
                    break
            # A neighbour that the new event has left nothing to explain would only blur it.
            for index in reversed(near[:-1]):
                if self._gain(index) < CANDIDATE_EVENT:
                    self._drop(index)
                    before -= index < before
        if len(self.found) <= before:
            return False
        self.model.noise, evidence = self._noise_with(self.events())
        for index in range(before, len(self.found)):
            evidence = self._try_as_two(index, evidence)
        for index in range(before, len(self.found)):
            self.revise(index)
        self.weak_rounds += weak and self._gain(len(self.found) - 1) < self._significant
        return True

    def revise(self, index: int) -> float:
        """Look again for this manoeuvre within reach, with all the others in the model. Gives the gain."""
        own, others = self.found[index], self.events(index)
        trials = self.model.scan(others, (_time(own) - self.reach, _time(own) + self.reach), self.search.axes)
        for rival in self._candidates(others, trials, alone=True):
            gain = self.model.smoother([*others, *own]).rest - self.model.smoother([*others, *rival]).rest
            # A simpler manoeuvre, or a cheaper pair, need only be as good.
            cheaper = len(own) == len(rival) > 1 and fuel(rival) < (1 - SPARED_FUEL) * fuel(own)
            sign = np.sign(_freedom(rival) - _freedom(own)) or (-1 if cheaper else index < self.known)
            if gain > self._price * sign:
                self.found[index] = rival
                self.revised |= index < self.known
                return abs(float(gain))
        return 0.0

    def prune(self) -> None:
        """Keep what is significant and large enough, at its estimated size."""
        while self.found:
            each = iter(self.model.sized(self.events()))
            sized = [[next(each) for _ in own] for own in self.found]
            self.found = [tuple(event for event, _ in own) for own in sized]
            strengths = [
                sum(strength * self._counts(event, strength) for event, strength in own) for own in sized
            ]
            if min(strengths) > self._significant:
                return
            time = _time(self.found[weakest := int(np.argmin(strengths))])
            self._drop(weakest)
            if self.found:
                self.model.noise = self._noise_with(self.events())[0]
            # A neighbour that shared a burn's work with it now has the wrong time.
            for index in self._near(time, 0.5):
                self.revise(index)

    def cheapened(self) -> list[Event]:
        """The data show only the joint effect of what happens in one gap, so take the pair of least fuel."""
        events = self.events()
        for event in list(events):
            group = [own for own in events if own is event]
            group += [events[k] for k in self.epochs.beside(event, events)]
            flown = any(isinstance(own, Step) and own.flown for own in group)
            paired = len(group) > 1 and all(isinstance(own, TrialBurn) and own.timed for own in group)
            if (flown or paired) and len(gap := self.epochs.around(event.time)) == 2:
                others = [own for own in events if not any(own is member for member in group)]
                events, self.revised = (
                    [*others, *self._merged(*cheapest_pair(self.model.motion, group, gap))],
                    True,
                )
        return events

    def _merged(self, first: TrialBurn, second: TrialBurn) -> list[Event]:
        """Two impulses all but together are one, which the linear model has missed by its second order."""
        if second.time - first.time > TOGETHER * self.period:
            return [first, second]
        time = float(np.average([first.time, second.time], weights=[fuel((first,)), fuel((second,))]))
        return [TrialBurn(time, 0.0, first.delta_v + second.delta_v)]

    @property
    def _price(self) -> float:
        return CANDIDATE_EVENT * self.background

    @property
    def _significant(self) -> float:
        return self.epochs.significant_gain * self.background

    def _near(self, time: float, reaches: float) -> list[int]:
        return [k for k, own in enumerate(self.found) if abs(_time(own) - time) < reaches * self.reach]

    def _gain(self, index: int) -> float:
        """The sum of squares that only this manoeuvre explains."""
        return self.model.smoother(self.events(index)).rest - self.model.smoother(self.events()).rest

    def _drop(self, index: int) -> None:
        self.revised |= index < self.known
        self.known -= index < self.known
        del self.found[index]

    def _noise_with(self, events: Sequence[Event]) -> tuple[Noise, float]:
        noise, evidence = self.model.noise_with(events)
        return self._bounded(noise), evidence

    def _bounded(self, noise: Noise) -> Noise:
        assert noise.variances is not None
        most = np.full(noise.variances.shape, np.inf)
        most[ACCELERATIONS.index("along_cos") - len(ACCELERATIONS) :] = self.search.most_wave**2
        within = np.all(noise.variances <= most)
        return noise if within else noise._replace(variances=np.minimum(noise.variances, most))

    def _candidates(
        self, events: list[Event], trials: Trials | None, least: float = 0.0, alone: bool = False
    ) -> list[Manoeuvre]:
        if trials is None:
            return []
        gains, found = self.search.leads(self.model, trials, events), list[Manoeuvre]()
        threshold = gains.max() / 4
        while gains[best := int(gains.argmax())] > threshold:
            apart = np.abs(trials.times - trials.times[best])
            window = trials.times[best] - self.reach, trials.times[best] + self.reach
            others = [*events, *(event for own in found for event in own)]
            new = self._shaped(
                Lead(self.model, others, Trials(*(p[apart < self.reach] for p in trials)), window)
            )
            crowded = sum(events[k].freedom for k in self.epochs.beside(new[0], events)) > 5
            found += [new] * (self._size(new) > least and not crowded)
            gains[(apart < 6 * self.reach) | alone] = 0
        return found

    def _shaped(self, lead: Lead) -> Manoeuvre:
        """That which the data prefer, at a price for each unknown."""

        def cost(own: Manoeuvre) -> float:
            return self.model.smoother([*lead.others, *own]).rest + CANDIDATE_EVENT * _freedom(own)

        return min((own for shape in self.search.shapes for own in shape(lead)), key=cost)

    def _try_as_two(self, index: int, evidence: float) -> float:
        """Under the noise that they swell, two impulses look like one burn. Gives the best evidence."""
        (burn, *more), others = self.found[index], self.events(index)
        if more or not isinstance(burn, TrialBurn) or burn.axes != EVERY_AXIS:
            return evidence
        if not (rivals := self._halves(burn, others)):
            return evidence
        noise, found = self._noise_with([*others, *rivals])
        if found < evidence + CANDIDATE_EVENT:
            return evidence
        self.found[index], self.model.noise = (rivals[0],), noise
        self.found += [(rival,) for rival in rivals[1:]]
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
        # A step that no burn could have flown shows that the data are faulty.
        stepped = any(isinstance(own, Step) and not own.flown for own in self.events())
        # NASA's ISS ephemeris departs from our forces in ways that would otherwise pass for burns.
        stands_out = plain or (not stepped and self._over_the_noise(event) > ALARM_SIGMAS)
        return stands_out and fuel((event,)) > SMALLEST_BURN

    def _over_the_noise(self, burn: TrialBurn) -> float:
        """Its largest component, over what the white process noise does on that axis in as long."""
        variances = self.model.noise.variances
        assert variances is not None
        radial, along, cross, along_waves, _, cross_waves, _ = variances[-len(ACCELERATIONS) :, 0]
        # A radial push moves the orbit as a wave of half the size along the track does.
        by_axis = np.array([radial + 4 * along_waves, along + along_waves, cross + cross_waves])
        stage = min(float(self.model.chain.processes.spacing), self.period / 2)
        return float(np.max(np.abs(burn.delta_v) / np.sqrt(by_axis * stage * max(burn.duration, stage))))

    def _size(self, manoeuvre: Manoeuvre) -> float:
        """In m/s. A step is as far from linear as a burn that moves the orbit as far in a radian."""
        jumps = sum(np.linalg.norm(own.jump[:3]) for own in manoeuvre if isinstance(own, Step))
        return fuel(manoeuvre) + float(jumps) * 2 * np.pi / self.period


def _time(manoeuvre: Manoeuvre) -> float:
    return float(np.mean([event.time for event in manoeuvre]))


def _freedom(manoeuvre: Manoeuvre) -> int:
    return sum(event.freedom for event in manoeuvre)
