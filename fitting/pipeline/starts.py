"""The observations of one object, and the orbits from which their fit can start."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fitting.initial.base import Candidate
from fitting.initial.candidates import first_orbits
from fitting.initial.positions import refuse_turning_frame
from fitting.initial.stated import Guess, body_of, stated_epoch, stated_orbit
from fitting.initial.two_body import period
from fitting.inputs.data import Data
from fitting.inputs.observations import observations, withheld_blocks
from fitting.measurements.base import Block
from fitting.pipeline.earlier_fit import EarlierFit
from fitting.pipeline.setup import ProblemSetup, set_up
from fitting.problem.observations import data_span, reached_span
from fitting.problem.partials import compile_ahead
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, Unknowns
from fitting.scenarios.base import Case, scenario_for
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb._tools.devices import meanwhile
from jaxorb._tools.tracing import with_entries
from jaxorb.errors import InputError, warn
from jaxorb.model import Model
from jaxorb.models.earth import apsides

#: Initial orbits from the data that are tried before a fit gives up.
MOST_CANDIDATES = 3


class Start(NamedTuple):
    candidate: Candidate
    guess: Guess | None  #: the user's a priori orbit, whether or not it is the candidate

    @property
    def from_data(self) -> bool:
        return self.guess is None or self.guess.state is not self.candidate.state

    @property
    def source(self) -> str:
        return "the data alone" if self.from_data or self.guess is None else self.guess.source


class Dataset:
    """What a fit knows before it has an orbit."""

    def __init__(self, data: Data):
        if data.settings.is_joint:
            raise InputError("shared and arc make a joint solution, which only fit and prepare give.")
        self.data = data = with_center_chosen(data.to_fit())
        for note in (note for contents in (*data.files, *data.compared) for note in contents.warnings):
            warn(note)
        dated = data.records("tracks") or data.records("ephemerides")
        self.reference, self.blocks = observations(data, None if dated else stated_epoch(data))
        self.earlier = EarlierFit.among(data, self.reference, self.blocks)
        if self.earlier:
            self.data = self.earlier.inherited(data, self.blocks)
            # Times of the user's own measurements already count from the first epoch.
            epoch = self.reference.epoch if data.own_measurements else self.earlier.epoch
            self.reference, self.blocks = observations(self.data, epoch)
        compared = [part for contents in data.compared for part in contents.ephemerides]
        self.compared = self.reference.positions(compared) if compared else None
        self.withheld = withheld_blocks(self.data, self.reference)
        self.not_fitted = [*self.withheld, *filter(None, [self.compared])]
        #: Times besides those of the data that the model must reach.
        self.also = [float(end) for end in reached_span(self.not_fitted)] if self.not_fitted else []

    def starts(self, progress: Callable[[str], None]) -> Iterator[Start]:
        """The user's a priori orbit, and then those from the data."""
        body, tracked = body_of(self.data, self.reference), self.blocks[0].kind != "position"
        guess: Guess | None
        if not tracked and self.reference.center == "Earth":
            positions = self.blocks[0].measurement
            refuse_turning_frame(np.asarray(positions.times), np.asarray(positions.observed))
        if self.earlier:
            guess = self.earlier.guess(self.reference)
            yield Start(Candidate(guess.time, guess.state, (-np.inf, np.inf), 0.0), guess)
        elif guess := scenario_for(Case(self.data, self.reference.center, self.blocks)).known_orbit(
            self.data, self.reference
        ):
            yield Start(Candidate(guess.time, guess.state, (-np.inf, np.inf), 0.0), guess)
            return
        elif guess := stated_orbit(
            self.data, self.reference, data_span(self.blocks)[0], from_ephemerides=tracked
        ):
            window = _first_window(self.blocks, guess.time, period(float(body.gm), guess.state))
            # An orbit inside the body is a mistake of units, which propagating it explains.
            buried = np.linalg.norm(guess.state[:3]) < float(body.radius)
            if tracked or buried or _could_reach(guess, self.blocks[0]):
                yield Start(Candidate(guess.time, guess.state, window, 0.0), guess)
            else:
                warn(
                    f"the orbit of {guess.source} is far from the data, so the fit starts from them.",
                    "first-orbit",
                )
        progress("Initial orbit determination")
        model = self.data.own_model
        spherical = (
            self.data.settings.forces == "two-body" if model is None else "j2" not in model.parameter_names()
        )
        measurements = [block.measurement for block in self.blocks]
        # The search begins by compiling, which leaves a core free.
        with (
            meanwhile(partial(compile_ahead, measurements, body, self.reference.epoch))
            if tracked
            else nullcontext()
        ):
            candidates = first_orbits(self.blocks, body, **({"j2": 0.0} if spherical else {}))
        for candidate in candidates[:MOST_CANDIDATES]:
            yield Start(candidate, guess)

    def set_up(
        self,
        start: Start,
        state: np.ndarray | None = None,
        data: Data | None = None,
        built: Model | None = None,
    ) -> ProblemSetup:
        """For an orbit like that of `state`, or of the start. `with_priors` completes it."""
        candidate, guess = start
        also = [candidate.time, *([guess.time] if guess else []), *self.also]
        return set_up(
            data or self.data,
            self.reference,
            self.blocks,
            candidate.state if state is None else state,
            also,
            self.earlier,
            built,
        )

    def with_priors(self, setup: ProblemSetup, start: Start) -> ProblemSetup:
        """With the priors on the state, carried to the epoch."""
        problem, guess = setup.without_priors, start.guess
        if guess and setup.needs_centre:
            setup = replace(
                setup, centre=at_epoch(problem, guess.time, problem.start_from(guess.state))[STATE]
            )
        if self.earlier is None:
            return setup
        inherited, carried = self.earlier.prior(problem, self.reference)
        return replace(setup, inherited=inherited, carried=carried)

    def suited(self, setup: ProblemSetup, start: Start, x: np.ndarray) -> tuple[ProblemSetup, np.ndarray]:
        """A setup that suits the orbit of `x`, and `x` carried from the start's time to the epoch."""
        x, gm = at_epoch(setup.problem, start.candidate.time, x), float(setup.problem.model.body.gm)
        before, now = (1 / np.array(apsides(state, gm)) for state in (start.candidate.state, x[STATE]))
        if np.allclose(before, now, rtol=0.01, atol=0):
            return setup, x
        setup = self.with_priors(self.set_up(start, x[STATE]), start)
        return setup, setup.problem.x0


def at_epoch(problem: Problem, time: float, x: np.ndarray) -> np.ndarray:
    """`x`, whose state is that at `time`, with the state at the epoch."""
    if time == 0:
        return x
    arc = replace(
        problem.from_origin(time).arc, model=problem.arc.model_at(x), unknowns=Unknowns(), processes=None
    )
    motion = arc.motion(x[STATE], (min(time, 0.0), max(time, 0.0)))
    return with_entries(x, STATE, motion.at(np.zeros(1))[0][0])


def _could_reach(guess: Guess, positions: Block) -> bool:
    """False if the observation nearest in time is plainly out of the guess's reach."""
    delays = np.abs(np.asarray(positions.measurement.times) - guess.time)
    gap = np.linalg.norm(positions.measurement.observed[delays.argmin()] - guess.state[:3])
    radius, speed = np.linalg.norm(guess.state.reshape(2, 3), axis=1)
    return bool(gap < radius / 2 + 3 * speed * delays.min())


def _first_window(blocks: tuple[Block, ...], time: float, revolution: float) -> tuple[float, float]:
    """The data within a revolution of those nearest to `time`."""
    times = np.concatenate([block.measurement.times for block in blocks])
    nearest = float(times[np.abs(times - time).argmin()])
    return nearest - revolution, nearest + revolution
