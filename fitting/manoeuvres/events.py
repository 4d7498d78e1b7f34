"""Burns and steps in the linear model. Each acts on all later data as a change of the epoch's state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting.estimators.editing import FEWEST_BURN_EPOCHS
from fitting.estimators.significance import FALSE_ALARM, FALSE_LEAD, chi_squared
from fitting.formats.conventions import rtn_axes
from fitting.problem.arc import LinearisedTrajectory
from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE

#: The fall in the sum of squares that makes a finite burn, with its five unknowns, a candidate while it still
#: swells the process noise. It is also the price of one more unknown.
CANDIDATE_EVENT = chi_squared(FALSE_LEAD, 5)
#: That from which a burn need not stand out from the process noise: five times the sigmas of a candidate.
UNMISTAKABLE_EVENT = 5**2 * CANDIDATE_EVENT
#: In m/s. Errors of the drag model add up to less in half a revolution.
SMALLEST_BURN = 1e-3
#: In m. The daily arcs of precise orbits join to within decimetres.
SMALLEST_STEP = 1.0
_SAMPLES = 65  # of a finite burn
_PAIR_TRIALS = 400
# Of the information before the fit has taken its share. Less than this is rounding.
_RIDGE = 1e-11

#: Places among radial, along-track and cross-track.
Axes = tuple[int, ...]
EVERY_AXIS: Axes = (0, 1, 2)


class TrialBurn(NamedTuple):
    start: float
    duration: float
    delta_v: np.ndarray  #: radial, along-track and cross-track
    timed: bool = True  #: False if the data cannot show its time
    axes: Axes = EVERY_AXIS  #: the components that are estimated. The others are zero.

    @property
    def time(self) -> float:
        return self.start + self.duration / 2

    @property
    def components(self) -> int:
        return len(self.axes)

    @property
    def freedom(self) -> int:
        """How many unknowns it has."""
        return self.components + self.timed + (self.duration > 0)

    def sized(self, components: np.ndarray) -> "TrialBurn":
        return self._replace(delta_v=components @ np.eye(3)[list(self.axes)])

    def effect(self, motion: LinearisedTrajectory, times: np.ndarray) -> np.ndarray:
        """(n, 6, 3): by each component of `delta_v`."""
        return thrust_effects(motion, np.array([self.start, self.start + self.duration]), times)[..., 0, :]

    def slopes(self, motion: LinearisedTrajectory, times: np.ndarray) -> np.ndarray:
        """By each estimated component, and then by any time and any duration."""
        ends = np.array([self.start, self.start + self.duration])
        states, partials = motion.at(np.clip(ends, *motion.span))
        inverses, effect = np.linalg.inv(partials[..., STATE]), self.effect(motion, times)
        passed = ((times[:, None] > ends).astype(float) - (motion.arc.origin > ends))[..., None]
        if self.duration > 0:
            first, last = (passed * (_kicks(states, inverses) @ self.delta_v)).swapaxes(0, 1) / self.duration
            by_moves = [last - first, (first + last) / 2 - effect @ self.delta_v / self.duration]
        else:
            # A later impulse leaves the satellite behind, and points along axes that have turned further.
            position, kick = states[0, :3], _kicks(states, np.eye(6))[0, 3:] @ self.delta_v
            turning = np.cross(position, states[0, 3:]) / (position @ position)
            by_moves = [passed[:, 0] * (inverses[0] @ np.r_[-kick, np.cross(turning, kick)])]
        return np.concatenate([effect[..., self.axes], np.stack(by_moves, -1)[..., 1 - self.timed :]], -1)


class Step(NamedTuple):
    """The observations pass to another orbit: a clock has jumped, or two ephemerides are joined."""

    time: float
    jump: np.ndarray  #: of the state
    flown: bool = False  #: True if it lies in a gap, where two burns would make it

    @property
    def components(self) -> int:
        return 6

    @property
    def freedom(self) -> int:
        return self.components

    def sized(self, jump: np.ndarray) -> "Step":
        return self._replace(jump=jump)

    def slopes(self, motion: LinearisedTrajectory, times: np.ndarray) -> np.ndarray:
        after = (times > self.time).astype(float) - (motion.arc.origin > self.time)
        return after[:, None, None] * np.linalg.inv(motion.at(np.array([self.time]))[1][0, :, STATE])


Event = TrialBurn | Step


class Epochs(NamedTuple):
    """The distinct times of the observations, between which events lie."""

    times: np.ndarray
    period: float  #: of the orbit

    @staticmethod
    def of(problem: Problem, period: float) -> "Epochs":
        return Epochs(np.unique(np.concatenate([block.times for block in problem.blocks])), period)

    @property
    def significant_gain(self) -> float:
        """The fall in the sum of squares that keeps an event: a step, tried in every gap, needs no more."""
        return chi_squared(FALSE_ALARM, 6, len(self.times))

    def around(self, time: float) -> np.ndarray:
        """Those on either side, of which there is only one beyond the data."""
        gap = np.searchsorted(self.times, time)
        return self.times[max(gap - 1, 0) : gap + 1]

    def is_brief(self, time: float) -> bool:
        """Whether the gap at this time is too short for two burns."""
        return bool(np.ptp(self.around(time)) < self.period / 8)

    def between(self, first: float, last: float, most: int) -> np.ndarray:
        """The middles of the gaps, thinned to `most`."""
        start, stop = np.searchsorted(self.times, [first, last])
        inside = self.times[max(start - 1, 0) : stop + 1]
        middles = (inside[1:] + inside[:-1]) / 2
        middles = middles[(middles >= first) & (middles < last)]
        return middles[:: len(middles) // most + 1]

    def beside(self, event: Event, events: Sequence[Event]) -> list[int]:
        """Which of the other `events` lie in the same gap."""
        gaps = np.searchsorted(self.times, [event.time, *(other.time for other in events)])
        return [k for k, other in enumerate(events) if other is not event and gaps[k + 1] == gaps[0]]


def thrust_effects(motion: LinearisedTrajectory, edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(n, 6, burn, 3): of a burn of 1 m/s on each RTN axis, between each two `edges`."""
    grid = np.clip(np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1), *motion.span)
    states, partials = motion.at(grid.ravel())
    kicks = _kicks(states, np.linalg.inv(partials[..., STATE])).reshape(*grid.shape, 6, 3)
    means = (kicks[:, 1:] + kicks[:, :-1]) / 2 / (_SAMPLES - 1)
    before = np.cumsum(means, axis=1) - means
    lengths = np.maximum(np.diff(edges), 1e-6)
    place = np.clip((np.r_[times, motion.arc.origin][:, None] - edges[:-1]) / lengths, 0, 1) * (_SAMPLES - 1)
    cells = np.arange(len(grid)), np.minimum(place.astype(int), _SAMPLES - 2)
    effects = before[cells] + means[cells] * (place - cells[1])[..., None, None]
    return (effects[:-1] - effects[-1]).swapaxes(1, 2)


def cheapest_pair(
    motion: LinearisedTrajectory, events: Sequence[Event], gap: np.ndarray, axes: Axes = EVERY_AXIS
) -> tuple[TrialBurn, TrialBurn]:
    """Of the pairs of impulses in the `gap` that have the effect of these `events`, that of least fuel.

    On fewer `axes`, the pair has as much of that effect as it can.
    """
    times = np.linspace(gap[0], gap[1], _PAIR_TRIALS + 2)[1:-1]
    states, partials = motion.at(times)
    # A change of the first state, as shares of its radius and its speed.
    shares = partials[0, :, STATE] / np.linalg.norm(states[0].reshape(2, 3), axis=1).repeat(3)[:, None]
    kicks = _kicks(states, shares @ np.linalg.inv(partials[..., STATE]))[..., axes]
    changes = (
        own.effect(motion, gap) @ own.delta_v
        if isinstance(own, TrialBurn)
        else own.slopes(motion, gap) @ own.jump
        for own in events
    )
    effect, (first, second) = shares @ np.diff(sum(changes), axis=0).T, np.triu_indices(len(times), 1)
    basis, triangle = np.linalg.qr(np.c_[kicks[first], kicks[second]])
    pairs = np.linalg.solve(triangle, basis.swapaxes(1, 2) @ effect).reshape(len(first), 2, -1)
    best = np.linalg.norm(pairs, axis=2).sum(axis=1).argmin()
    blank = TrialBurn(0.0, 0.0, np.zeros(3), False, axes)
    return (
        blank._replace(start=times[first[best]]).sized(pairs[best, 0]),
        blank._replace(start=times[second[best]]).sized(pairs[best, 1]),
    )


def _kicks(states: np.ndarray, back: np.ndarray) -> np.ndarray:
    """(n, 6, 3): the effect of impulses on the RTN axes, where `back` takes a state to the epoch."""
    return back[..., 3:] @ rtn_axes(states).swapaxes(1, 2)


def observed(chain: Chain, effects: list[np.ndarray]) -> list[np.ndarray]:
    """For each block, the slopes of the observations by whatever has these `effects` (row, 6, ...)."""
    pairs = zip(chain.evaluation.jacobians, effects, strict=True)
    return [jacobian[..., STATE] @ own.reshape(len(own), 6, -1) for jacobian, own in pairs]


class Trials(NamedTuple):
    """For each of some times, the best event of each kind and the sum of squares that it explains."""

    times: np.ndarray
    delta_v: np.ndarray
    burn_gains: np.ndarray
    jumps: np.ndarray
    step_gains: np.ndarray
    shift_gains: np.ndarray  #: of a step in the time tags alone
    rest: np.ndarray  #: the sum of squares without any

    def impulse(self, index: int) -> TrialBurn:
        return TrialBurn(self.times[index], 0.0, self.delta_v[index])


def try_events(
    motion: LinearisedTrajectory,
    rows: np.ndarray,
    row_times: np.ndarray,
    times: np.ndarray,
    axes: Axes = EVERY_AXIS,
) -> Trials:
    """The generalised likelihood ratios (Willsky and Jones 1976) of events at these rising `times`.

    The `rows` are a whole linear problem, whose first columns are by the epoch's state.
    """
    system, (states, partials) = LinearSystem.of(rows, 0), motion.at(times)
    basis = rows[:, :-1] @ system.inverse
    residuals = rows[:, -1] - basis @ system.right
    # By a state among the trials, the sums below keep their digits.
    middle = partials[len(times) // 2, :, STATE]
    slopes, back = rows[:, STATE] @ np.linalg.inv(middle), middle @ np.linalg.inv(partials[..., STATE])
    order, terms = np.argsort(row_times, kind="stable"), np.c_[slopes, residuals, basis]
    groups = np.split(order, np.searchsorted(row_times[order], times, side="right"))[1:]
    sums = np.cumsum([slopes[group].T @ terms[group] for group in groups[::-1]], axis=0)[::-1]
    whole, pull, shared = sums[..., :6], sums[..., 6:7], sums[..., 7:]
    information = whole * (1 + _RIDGE * np.eye(6)) - shared @ shared.swapaxes(1, 2)

    def best(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = directions.swapaxes(1, 2)
        matrix = turned @ information @ directions
        matrix += np.eye(matrix.shape[-1]) * (_RIDGE * np.abs(turned @ whole @ directions) + 1e-200)
        size = np.linalg.solve(matrix, turned @ pull)
        return size[..., 0], np.sum(size * (turned @ pull), axis=(1, 2))

    radii = np.linalg.norm(states[:, :3], axis=1, keepdims=True)
    rates = np.c_[states[:, 3:], -float(motion.arc.model.body.gm) * states[:, :3] / radii**3]
    delta_v, burn_gains = best(_kicks(states, back)[..., axes])
    return Trials(
        times,
        delta_v @ np.eye(3)[list(axes)],
        burn_gains,
        *best(back),
        best(back @ rates[..., None])[1],
        np.full(len(times), residuals @ residuals),
    )


def event_gains(trials: Trials) -> np.ndarray:
    """Of the better kind of event, if it is nearly large enough to count."""
    burns = trials.burn_gains * (np.linalg.norm(trials.delta_v, axis=1) > 0.8 * SMALLEST_BURN)
    steps = trials.step_gains * (np.linalg.norm(trials.jumps[:, :3], axis=1) > SMALLEST_STEP)
    return np.maximum(burns, steps - CANDIDATE_EVENT)


def allowed_times(problem: Problem, robust: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """With enough epochs on both sides, for which a prior on the state may stand."""
    used = [block.times[own > 0] for block, own in zip(problem.blocks, robust, strict=True)]
    times, fewest = np.unique(np.concatenate(used)), FEWEST_BURN_EPOCHS
    if len(times) <= 2 * fewest:
        return None
    known = [float(problem.arc.origin)] * any(STATE.start in prior.columns for prior in problem.priors)
    return min([times[fewest - 1], *known]), max([times[-fewest], *known])
