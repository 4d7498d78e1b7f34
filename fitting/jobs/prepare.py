"""`prepare`: from tracking data to a `Problem`, for a solver of the user's choice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.inputs.data import Data
from fitting.inputs.settings import Settings
from fitting.jobs.fit import Fit
from fitting.preparation.setup import Setup
from fitting.preparation.shared import shared_columns
from fitting.preparation.starts import Tracking
from fitting.problem.coordinates import ElementSet
from fitting.problem.problem import Problem
from jaxorb.errors import InputError, warn


def check_solves_nothing(settings: Mapping[str, Any], elements: str) -> None:
    ElementSet(str(elements).lower(), np.zeros(6))
    if settings.keys() & {"optimizer", "max_iterations"}:
        raise InputError("prepare solves nothing. Give the optimizer and max_steps to least_squares.")


def prepare_arc(data: Data, elements: str) -> Problem:
    if data.stated.process_noise in ("estimate", "consider"):
        return in_elements(Fit(Tracking(data)).run().problem, elements)
    return in_elements(prepared(data)[1], elements)


def prepared(data: Data) -> tuple[Setup, Problem]:
    """With no process noise. Shared parameters stay at their first values, which are those of other arcs."""
    if data.stated.loss != "squares" or data.stated.reject not in (0, Settings().reject):
        warn(
            "prepare edits nothing, so reject and loss have no effect. fit(...).problem is edited.",
            "setting-unused",
        )
    tracking = Tracking(data.choosing({"process_noise": "off"}))
    start = next(tracking.starts(lambda _: None))
    setup = tracking.with_priors(tracking.set_up(start), start)
    x, problem = setup.problem.x0, setup.without_priors
    if start.from_data:
        held = problem.with_unknowns(problem.unknowns.holding(*shared_columns(setup.data, problem.unknowns)))
        x = Fit(tracking).grow(replace(setup, without_priors=held), start)[0]
    setup, x = tracking.suited(setup, start, x)
    return setup, setup.problem.starting_at(setup.problem.evaluate(x))


def in_elements(problem: Problem, elements: str) -> Problem:
    return replace(problem, elements=ElementSet(str(elements).lower(), problem.elements.reference))
