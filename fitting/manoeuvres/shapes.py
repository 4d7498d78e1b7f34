"""The shapes that a manoeuvre can take. Each gives its best forms near one time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitting.manoeuvres.event_model import EventModel
from fitting.manoeuvres.events import Axes, Event, Step, TrialBurn, Trials, cheapest_pair

#: The share of what a step explains that a jump of the time tags alone must, for it to count as the clock's.
CLOCK_SHARE = 0.9
#: A burn shows its time in positions if in a radian it moves the orbit by this share of their sigma.
RESOLVED_BURN = 0.25

#: One event, or a pair of impulses in one gap of the data.
Manoeuvre = tuple[Event, ...]


class Lead(NamedTuple):
    """Where a scan, with the `others` in the model, has found something."""

    model: EventModel
    others: Sequence[Event]
    trials: Trials  #: within the `window`
    window: tuple[float, float]

    @property
    def impulse(self) -> TrialBurn:
        return self.trials.impulse(int(self.trials.burn_gains.argmax()))

    def resolves(self, burn: TrialBurn) -> bool:
        """Whether positions show its place in the revolution, and whether it is really two."""
        sigma = np.median(self.model.chain.problem.blocks[0].sigmas)
        return bool(fuel((burn,)) * self.model.period / (2 * np.pi) > RESOLVED_BURN * sigma)


Shape = Callable[[Lead], Iterator[Manoeuvre]]


def impulse(lead: Lead) -> Iterator[Manoeuvre]:
    yield (lead.impulse,)


def finite_burn(lead: Lead) -> Iterator[Manoeuvre]:
    """And an impulse at its middle."""
    burn = lead.model.finite_burn(lead.others, lead.impulse.time)
    # Over more than a third of a revolution, thrust across the track only undoes itself.
    if burn.duration < lead.model.period / 3 or np.abs(burn.delta_v).argmax() == 1:
        yield from ((burn,), (TrialBurn(burn.time, 0.0, burn.delta_v),))


def step(lead: Lead) -> Iterator[Manoeuvre]:
    """In a long gap it is the work of two burns, unless the clock explains it."""
    trials, best = lead.trials, int(lead.trials.step_gains.argmax())
    clock = trials.shift_gains[best] > CLOCK_SHARE * trials.step_gains[best]
    flown = not (clock or lead.model.epochs.is_brief(trials.times[best]))
    yield (Step(trials.times[best], trials.jumps[best], flown),)


def impulse_on(axes: Axes, lead: Lead) -> Iterator[Manoeuvre]:
    """With no other component, and with no time to estimate unless it is resolved."""
    if trials := lead.model.scan(lead.others, lead.window, axes):
        burn = trials.impulse(int(trials.burn_gains.argmax()))
        yield (burn._replace(timed=lead.resolves(burn), axes=axes),)


def pair_on(axes: Axes, lead: Lead) -> Iterator[Manoeuvre]:
    """The two impulses of least fuel in the gap of a resolved burn."""
    model, burn = lead.model, lead.impulse
    if lead.resolves(burn) and len(gap := model.epochs.around(burn.time)) == 2:
        whole = model.sized([*lead.others, Step(burn.time, np.zeros(6))])[-1].event
        yield cheapest_pair(model.motion, [whole], gap, axes)


def fuel(manoeuvre: Manoeuvre) -> float:
    return float(sum(np.linalg.norm(own.delta_v) for own in manoeuvre if isinstance(own, TrialBurn)))
