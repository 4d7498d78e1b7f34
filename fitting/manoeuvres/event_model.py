"""The linear model of a fit with events in it: how well any of them fit, and where another would."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitting.estimators.noise import Noise
from fitting.estimators.process_noise import Evidence
from fitting.estimators.smoother import Smoother
from fitting.manoeuvres.events import (
    EVERY_AXIS,
    Axes,
    Epochs,
    Event,
    Step,
    TrialBurn,
    Trials,
    allowed_times,
    observed,
    thrust_effects,
    try_events,
)
from fitting.problem.chain import Chain
from fitting.problem.linear_system import LinearSystem

_EVEN_TRIALS, _MOST_TRIALS = 24, 600  # in a stage
_KEPT_SLOPES = 32
_EDGES, _ZOOMS = 9, 4  # about each end of a finite burn


class Findings(NamedTuple):
    burns: list[TrialBurn]
    steps: list[Step]  #: each at the first observation after it
    scalars: np.ndarray  #: the state and the parameters that go with them
    changed: bool  #: whether the burns are other than those known
    gain: Callable[[], float]  #: in log evidence, by all these events
    passes: int  #: of the smoother, which the search took


class Sized(NamedTuple):
    event: Event  #: at its estimated size
    strength: float  #: the chi-squared of a burn's velocity, or of a step's position


class EventModel:
    """`noise` may be set anew. A `smoother` of this chain under this noise spares making the first."""

    def __init__(
        self, chain: Chain, robust: Sequence[np.ndarray], noise: Noise, smoother: Smoother | None = None
    ):
        self.chain, self.robust, self.noise, self.motion = chain, robust, noise, chain.evaluation.motion
        self.period = float(chain.processes.period)
        self.epochs = Epochs.of(chain.problem, self.period)
        self.allowed = allowed_times(chain.problem, robust)
        self.passes = 0  #: of the smoother, so far
        self._slopes: dict[int, tuple[Event, list[np.ndarray]]] = {}
        self._latest: tuple[Sequence[object], Smoother | None] = [noise], smoother

    def smoother(self, events: Sequence[Event]) -> Smoother:
        """The last is kept, since a scan and a verdict often ask for the same."""
        asked, (last, smoother) = [self.noise, *events], self._latest
        if smoother is None or list(map(id, asked)) != list(map(id, last)):
            smoother = self._solved(self._with(events))
            self._latest = asked, smoother
        return smoother

    def noise_with(self, events: Sequence[Event]) -> tuple[Noise, float]:
        """The noise with these events in the model, and its log evidence."""
        found = (evidence := Evidence(self._with(events), self.robust)).sized(self.noise)
        self.passes += evidence.passes
        return found

    def sized(self, events: Sequence[Event]) -> list[Sized]:
        if not events:
            return []
        smoother, first, found = self.smoother(events), self.chain.scalars, []
        means, root = smoother.means[-1, :, -1], smoother.last.inverse
        for event, width in zip(events, self._widths(events), strict=True):
            own = slice(first, first + min(event.components, 3))
            strength = float(np.sum(np.linalg.lstsq(root[own], means[own])[0] ** 2))
            found.append(Sized(event.sized(means[first : first + event.components]), strength))
            first += width
        return found

    def with_linear_times(self, events: Sequence[Event]) -> list[Event]:
        """A time so loose that its sigma bends the orbit by more than the noise is left where it was found.

        A burn t later is off its linear model by delta-v n t^2 / 2, and a fit would creep along that curve.
        """
        if not events:
            return []
        widths, sigmas = self._widths(events), np.linalg.norm(self.smoother(events).last.inverse, axis=1)
        parts = zip(
            self.chain.problem.blocks, self.chain.evaluation.per_metre, self.noise.scatter, strict=True
        )
        noise = 1 / max(block.median(reach / block.sigmas) / scale for block, reach, scale in parts)
        found = list(events)
        for k, (event, first) in enumerate(
            zip(events, self.chain.scalars + np.cumsum([0, *widths]), strict=False)
        ):
            if isinstance(event, TrialBurn) and event.timed and widths[k] > event.components:
                bend = (
                    np.linalg.norm(event.delta_v)
                    * np.pi
                    / self.period
                    * sigmas[first + event.components] ** 2
                )
                found[k] = event._replace(timed=bool(bend < noise))
        return found

    def scalars(self, events: Sequence[Event]) -> np.ndarray:
        """The state and the parameters that go with these events."""
        chain, smoother = self.chain, self.smoother(events)
        own = np.r_[: chain.scalars, smoother.chain.scalars : smoother.chain.width]
        step = chain.changes(smoother.means[:, own, -1:])[: len(chain.evaluation.x), 0]
        return (chain.evaluation.x + step)[: chain.problem.unknowns.scalars]

    def scan(
        self, events: Sequence[Event], window: tuple[float, float], axes: Axes = EVERY_AXIS
    ) -> Trials | None:
        """One more event at each of many times in the `window`. None if no time in it is allowed."""
        if self.allowed is None or np.ptp(ends := np.clip(window, *self.allowed)) == 0:
            return None
        smoother, found = self.smoother(events), []
        chain, processes = smoother.chain, smoother.chain.processes
        data, (first, last) = chain.rows(self._weights), processes.fitted_stage_of(ends)
        for stage, earlier, later in smoother.surroundings():
            if stage < first:
                break
            start, stop = np.clip(processes.time_of(np.array([stage, stage + 1])), ends[0], ends[1])
            if stage > last or start == stop:
                continue
            times = np.union1d(
                np.linspace(start, stop, _EVEN_TRIALS, endpoint=False),
                self.epochs.between(start, stop, _MOST_TRIALS),
            )
            parts = [slice(*np.searchsorted(stages, [stage, stage + 1])) for stages in chain.stages]
            own = list(zip(chain.problem.blocks, data, parts, strict=True))
            row_times = [block.times[part].repeat(rows.shape[1]) for block, rows, part in own]
            rows = np.concatenate(
                [earlier, *(rows[part].reshape(-1, chain.width + 1) for _, rows, part in own), later]
            )
            row_times = [np.full(len(earlier), -np.inf), *row_times, np.full(len(later), np.inf)]
            found.append(try_events(self.motion, rows, np.concatenate(row_times), times, axes))
        return Trials(*map(np.concatenate, zip(*found[::-1], strict=True))) if found else None

    def finite_burn(self, others: Sequence[Event], time: float) -> TrialBurn:
        """The best start and end on a grid about this time, and again on finer grids about those."""
        assert self.allowed is not None
        chain, blocks, reach = self._with(others), self.chain.problem.blocks, self.period * 0.75
        burn = TrialBurn(time - reach, 2 * reach, np.zeros(3))
        for _ in range(_ZOOMS):
            about = np.add.outer([burn.start, burn.start + burn.duration], np.linspace(-reach, reach, _EDGES))
            edges = np.unique(np.clip(about, *self.allowed).round(3))
            boxes = observed(chain, [thrust_effects(self.motion, edges, block.times) for block in blocks])
            left = self._solved(chain, boxes).left
            thrusts = left[:, :-1].reshape(len(left), -1, 3) * np.diff(edges)[:, None]
            best = np.inf
            for first in range(len(edges) - 1):
                for last, summed in enumerate(
                    np.cumsum(thrusts[:, first:], axis=1).swapaxes(0, 1), first + 1
                ):
                    duration = edges[last] - edges[first]
                    system = LinearSystem.of(np.c_[summed / duration, left[:, -1]], 0)
                    if system.rest < best:
                        best = system.rest
                        burn = TrialBurn(edges[first], duration, system.inverse @ system.right)
            if (reach := reach / 4) < np.ptp(self.epochs.around(time)):
                break
        return burn

    @property
    def _weights(self) -> list[np.ndarray]:
        return self.noise.weights(self.chain.problem.blocks, self.robust)

    def _solved(self, chain: Chain, rights: Sequence[np.ndarray] | None = None) -> Smoother:
        self.passes += 1
        return Smoother(chain, chain.compressed(self._weights, rights), self.noise)

    def _with(self, events: Sequence[Event]) -> Chain:
        if not events:
            return self.chain
        pairs = zip(events, self._widths(events), strict=True)
        each = [[own[..., :width] for own in self._slopes_of(event)] for event, width in pairs]
        return self.chain.with_scalars([np.concatenate(own, axis=-1) for own in zip(*each, strict=True)])

    def _slopes_of(self, event: Event) -> list[np.ndarray]:
        """Those last used are kept, since a search changes one event at a time."""
        if (found := self._slopes.pop(id(event), None)) is None:
            effects = [event.slopes(self.motion, block.times) for block in self.chain.problem.blocks]
            found = event, observed(self.chain, effects)
        self._slopes[id(event)] = found
        if len(self._slopes) > _KEPT_SLOPES:
            del self._slopes[next(iter(self._slopes))]
        return found[1]

    def _widths(self, events: Sequence[Event]) -> list[int]:
        """How many unknowns each has. Two burns in one gap use up all six without their times."""
        return [event.components if self.epochs.beside(event, events) else event.freedom for event in events]


def without_burns(chain: Chain, burns: Sequence[TrialBurn], columns: Sequence[int]) -> Chain:
    """The linear model with these burns taken out of the orbit, and their unknowns with them."""
    residuals, motion = list(chain.residuals), chain.evaluation.motion
    for burn in burns:
        slopes = observed(chain, [burn.effect(motion, block.times) for block in chain.problem.blocks])
        residuals = [own + slope @ burn.delta_v for own, slope in zip(residuals, slopes, strict=True)]
    kept = ~np.isin(chain.problem.unknowns.free_scalars, columns)
    return replace(chain, residuals=residuals, by_scalars=[slopes * kept for slopes in chain.by_scalars])
