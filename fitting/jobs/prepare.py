"""`prepare`: from tracking data to a `Problem`, for a solver of the user's choice."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.inputs.data import Data
from fitting.jobs.fit import Fit
from fitting.pipeline.modelling import build_model
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.shared import shared_columns
from fitting.pipeline.starts import Dataset, Start
from fitting.problem.coordinates import ElementSet
from fitting.problem.correlated import ErrorKnots
from fitting.problem.problem import Problem
from fitting.problem.strategy import Additions, Strategy
from fitting.problem.unknowns import STATE
from jaxorb._tools.table import padded_count
from jaxorb.errors import InputError, collected_warnings
from jaxorb.propagation import coverage


def check_solves_nothing(settings: Mapping[str, Any], elements: str) -> None:
    ElementSet(str(elements).lower(), np.zeros(6))
    if settings.keys() & {"optimizer", "max_iterations"}:
        raise InputError("prepare solves nothing. Give the optimizer and max_steps to least_squares.")


def prepare_arc(data: Data, elements: str) -> Problem:
    if data.stated.process_noise in ("estimate", "consider"):
        return in_elements(Fit(Dataset(data)).run().problem, elements)
    dataset = Dataset(data)
    start, setup, problem = prepared(dataset)
    if data.stated.process_noise is None:
        problem = with_default_strategy(dataset, start, setup, problem)[1]
    return in_elements(problem, elements)


def prepared(dataset: Dataset) -> tuple[Start, ProblemSetup, Problem]:
    """With no process noise. Shared parameters stay at their first values, which are those of other arcs."""
    dataset = copy.copy(dataset)
    dataset.data = dataset.data.choosing({"process_noise": "off"})
    start = next(dataset.starts(lambda _: None))
    setup = dataset.with_priors(dataset.set_up(start), start)
    x, problem = setup.problem.x0, setup.without_priors
    if start.from_data:
        held = problem.holding(*shared_columns(setup.data, problem.unknowns))
        x = Fit(dataset).grow(replace(setup, without_priors=held), start)[0]
    setup, x = dataset.suited(setup, start, x)
    return start, setup, setup.problem.starting_at(setup.problem.evaluate(x))


def with_default_strategy(
    dataset: Dataset, start: Start, plain: ProblemSetup, problem: Problem
) -> tuple[ProblemSetup, Problem]:
    """The setup of the default fit, and the `problem` of the `plain` setup with what that fit adds to it."""
    with collected_warnings():  # which have all been given
        setup = dataset.set_up(start, plain.problem.x0[STATE], built=problem.model)
        strategy = _with_additions(setup := dataset.with_priors(setup, start), plain, problem)
    if strategy.additions:
        own = setup.without_priors
        arc = replace(own.arc, model=strategy.additions.added_to(own.model))
        setup = replace(setup, without_priors=replace(own, arc=arc))
    return setup, replace(problem, strategy=strategy)


def _with_additions(setup: ProblemSetup, plain: ProblemSetup, problem: Problem) -> Strategy:
    processes, settings, tides = setup.problem.arc.processes, setup.data.settings, None
    if processes is None:
        return setup.strategy
    if settings.ocean_degree != plain.data.settings.ocean_degree and "tides" in problem.model.forces:
        bare, (first, last) = setup.data.replacing(without=["drag"]), coverage(problem.model)
        tides = build_model(
            bare, setup.reference, problem.x0[STATE], (float(first), float(last))
        ).tides.changes
    # Empty stages at the end change nothing, and let like arcs share a program.
    processes, cells = (
        processes.with_stages(padded_count(processes.stages, 8)),
        processes.cells(processes.stages),
    )
    knots = ErrorKnots.plan(problem.blocks, processes).padded()
    additions = Additions(processes, padded_count(cells), setup.carried, knots, tides)
    return replace(setup.strategy, additions=additions)


def in_elements(problem: Problem, elements: str) -> Problem:
    return replace(problem, elements=ElementSet(str(elements).lower(), problem.elements.reference))
