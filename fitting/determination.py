"""`fit`: from tracking data to an orbit with its covariance."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import optax

from fitting import diagnosis
from fitting.center import central_body
from fitting.comparison import compare, rms
from fitting.data import Data, read
from fitting.estimation.burn_search import find_burn
from fitting.estimation.fitted_orbit import FittedOrbit
from fitting.estimation.problem import Evaluation, Problem, data_span
from fitting.estimation.solve import Estimate, Plan, grow_arc, solve
from fitting.initial.base import Candidate, UnderDeterminedError
from fitting.initial.candidates import first_orbits
from fitting.initial.two_body import period
from fitting.measurements.base import Block
from fitting.preparation.first_guess import Guess, stated_orbit
from fitting.preparation.observations import observations
from fitting.preparation.sequential import Earlier
from fitting.preparation.setup import Setup, set_up
from fitting.residuals import residuals_of
from fitting.result import Iteration, Result
from jaxorb.earth import apsides
from jaxorb.errors import NoAnswerError, PropagationError, collected_warnings, warn
from jaxorb.files.text import FilePath
from jaxorb.forces.base import AbstractForce
from jaxorb.propagation import failure_text

_MOST_CANDIDATES = 3

Progress = Callable[[str], None]


def fit(
    data: Data | FilePath | list[FilePath],
    *,
    optimizer: str | optax.GradientTransformation | None = None,
    own_forces: Mapping[str, AbstractForce] | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Fit an orbit to what `read` returned, or to files. Keywords are settings, as in a case file.

    `optimizer` is "lm", "lbfgs", "adam" or any optax optimiser. `own_forces` join the model by name, with
    time counted from the fit's epoch, and `estimate` may name their fields. A fit that fails returns a
    result whose status says so; only bad input raises.
    """
    named = {"optimizer": optimizer} if isinstance(optimizer, str) else {}
    with collected_warnings() as notes:
        data = data.updated(settings | named) if isinstance(data, Data) else read(data, **settings, **named)
        data = replace(data.of_one_object(), own_forces=own_forces or data.own_forces)
        notes += [warning for contents in (*data.files, *data.compared) for warning in contents.warnings]
        result = _Fit(
            data, None if isinstance(optimizer, str) else optimizer, progress or (lambda _: None)
        ).run()
    return replace(result, warnings=list(dict.fromkeys(notes + result.warnings)))


class _Fit:
    def __init__(self, data: Data, optimizer: optax.GradientTransformation | None, progress: Progress):
        self.data, self.optimizer, self.progress = data, optimizer, progress
        self.scene, self.blocks = observations(data)
        self.earlier = Earlier.among(data, self.scene, self.blocks)
        if self.earlier:
            self.data = self.earlier.inherited(data, self.blocks)
            self.scene, self.blocks = observations(self.data, self.earlier.epoch)
        compared = [part for contents in data.compared for part in contents.ephemerides]
        self.compared = self.scene.positions(compared) if compared else None
        self.history: list[Iteration] = []

    def run(self) -> Result:
        """The first converged result of several starts, or else the first failure."""
        failures = []
        try:
            for candidate, guess in self._starts():
                result = self._from(candidate, guess)
                if result.status in (diagnosis.CONVERGED, diagnosis.UNDER_DETERMINED):
                    return result
                failures.append(result)
        except NoAnswerError as error:
            status = (
                diagnosis.UNDER_DETERMINED if isinstance(error, UnderDeterminedError) else diagnosis.DIVERGED
            )
            failures.append(Result(status, str(error), "none", self.data, self.scene, self.history))
        return failures[0]

    def _starts(self) -> Iterator[tuple[Candidate, Guess | None]]:
        """The user's first orbit, and then those from the data."""
        body, tracked = central_body(self.data.settings, self.scene.center), self.blocks[0].kind != "position"
        guess: Guess | None
        if self.earlier:
            guess = self.earlier.guess(self.scene)
            yield Candidate(guess.time, guess.state, (-np.inf, np.inf), 0.0), guess
        elif guess := stated_orbit(
            self.data, self.scene, data_span(self.blocks)[0], from_ephemerides=tracked
        ):
            window = _first_window(self.blocks, guess.time, period(float(body.gm), guess.state))
            # An orbit inside the body is a mistake of units, which propagating it explains.
            buried = np.linalg.norm(guess.state[:3]) < body.radius
            if tracked or buried or _could_reach(guess, self.blocks[0]):
                yield Candidate(guess.time, guess.state, window, 0.0), guess
            else:
                warn(f"the orbit of {guess.source} is far from the data, so the fit starts from them.")
        self.progress("Finding a first orbit")
        flat = {"j2": 0.0} if self.data.settings.forces == "two-body" else {}
        for candidate in first_orbits(self.blocks, body, **flat)[:_MOST_CANDIDATES]:
            yield candidate, guess

    def _from(self, candidate: Candidate, guess: Guess | None) -> Result:
        source = guess.source if guess and guess.state is candidate.state else "the data alone"
        self.progress("Building the model's tables")
        also = [
            candidate.time,
            *([guess.time] if guess else []),
            *(data_span([self.compared]) if self.compared else ()),
        ]
        since = guess.time if guess and self.earlier else None
        setup = set_up(self.data, self.scene, self.blocks, candidate.state, also, since)
        try:
            self.progress("Compiling, which the next run skips")
            plan = self._plan(setup, guess)
            early = replace(setup.problem, origin=candidate.time)
            x = grow_arc(early, early.start(candidate.state), candidate.window, plan, self._on_step)
            x = _at_epoch(setup.problem, candidate.time, x)
            if not _alike(candidate.state, x[:6], float(setup.problem.model.body.gm)):
                setup = set_up(self.data, self.scene, self.blocks, x[:6], also, since)
                plan = self._plan(setup, guess)
                x = setup.problem.start(x[:6])
            estimate = solve(setup.problem, x, plan, self._on_step)
            if setup.unsized:
                setup = setup.with_biases_sized(estimate)
                x[: setup.problem.scalars] = estimate.x[: setup.problem.scalars]
                estimate = solve(setup.problem, x, self._plan(setup, guess), self._on_step)
        except PropagationError as error:
            status = diagnosis.IMPACT if str(error).startswith("impact") else diagnosis.DIVERGED
            return Result(status, str(error), source, setup.data, self.scene, self.history)
        return conclude(setup, estimate, self.compared, source, self.history)

    def _plan(self, setup: Setup, guess: Guess | None) -> Plan:
        centre = None
        if guess and setup.data.settings.prior.keys() & {"position", "velocity"}:
            centre = _at_epoch(setup.problem, guess.time, setup.problem.start(guess.state))[:6]
        plan = setup.plan(centre, self.optimizer)
        return self.earlier.added_to(plan, setup.problem, self.scene) if self.earlier else plan

    def _on_step(self, problem: Problem, evaluation: Evaluation) -> None:
        scatter = {
            block.kind: rms(values) * (np.sqrt(3) if block.kind == "position" else 1)
            for block, values in zip(problem.blocks, evaluation.residuals, strict=True)
        }
        median = {
            block.kind: float(np.median(np.linalg.norm(values, axis=1)))
            for block, values in zip(problem.blocks, evaluation.residuals, strict=True)
        }
        self.history.append(Iteration(sum(map(len, problem.blocks)), scatter, median))
        figures = ", ".join(f"{kind} RMS {value:.4g}" for kind, value in scatter.items())
        self.progress(
            f"Iteration {len(self.history) - 1}: {self.history[-1].observations} observations, {figures}"
        )


def conclude(
    setup: Setup, estimate: Estimate, compared: Block | None, source: str, history: list[Iteration]
) -> Result:
    """Judge an estimate and, if it is sound, carry it over the compared ephemeris."""
    status, message = diagnosis.verdict(estimate)
    residuals = residuals_of(estimate)
    notes = diagnosis.remarks(estimate, residuals)
    advice = None if status == diagnosis.UNDER_DETERMINED else _burn_advice(setup, estimate)
    result = Result(
        status, message, source, setup.data, setup.scene, history, notes, residuals, estimate=estimate
    )
    if status != diagnosis.CONVERGED:
        return replace(result, message=advice or message)
    if advice:
        notes.insert(0, advice)
    if doubt := diagnosis.doubt(residuals, burn=advice is not None):
        message = f"the fit converged, but the model does not describe the data: {doubt}."
    orbit, comparison = FittedOrbit(estimate, data_span([compared]) if compared else (0.0, 0.0)), None
    if compared:
        comparison = compare(orbit, compared, data_span(estimate.problem.blocks))
        if len(comparison.times) < len(compared):
            notes.append(f"the comparison is cut short: {failure_text(orbit.trajectory, orbit.model)}")
    return replace(result, message=message, doubt=doubt, warnings=notes, fitted=orbit, comparison=comparison)


def _burn_advice(setup: Setup, estimate: Estimate) -> str | None:
    burn = find_burn(estimate, period(float(setup.problem.model.body.gm), estimate.x[:6]))
    if burn is None:
        return None
    when = setup.scene.epochs(burn.time).iso("UTC", 0)
    return (
        f"the data show a burn of about {np.linalg.norm(burn.delta_v):.2g} m/s near {when} UTC, which the "
        "model lacks, so this orbit is not to be trusted. Fit one side of it (set start or stop), or "
        f"estimate it: --set 'burns=[{{epoch=\"{when}\"}}]'."
    )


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


def _at_epoch(problem: Problem, time: float, x: np.ndarray) -> np.ndarray:
    """`x`, whose state is that at `time`, with the state at the epoch."""
    if time == 0:
        return x
    motion = replace(problem, origin=time).motion(x, (min(time, 0.0), max(time, 0.0)))
    return np.concatenate([motion.at(np.zeros(1))[0][0], x[6:]])


def _alike(first: np.ndarray, second: np.ndarray, gm: float) -> bool:
    """Whether one model suits the orbits of both states."""
    return bool(
        np.allclose(1 / np.array(apsides(first, gm)), 1 / np.array(apsides(second, gm)), rtol=0.01, atol=0)
    )
