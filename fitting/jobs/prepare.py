"""`prepare`: from tracking data to a `Problem`, for a solver of the user's choice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.inputs.data import as_data
from fitting.jobs.fit import Fit
from fitting.preparation.starts import Tracking
from fitting.problem.coordinates import ElementSet
from fitting.problem.problem import Problem
from jaxorb.errors import InputError, warn
from jaxorb.forces.base import AbstractForce


def prepare(
    inputs: Any,
    *,
    elements: str = "cartesian",
    own_forces: Mapping[str, AbstractForce] | None = None,
    **settings: Any,
) -> Problem:
    """The problem that `fit` would solve, with the same inputs and settings. It runs on the host.

    The unknown orbit at the epoch is in "cartesian", "keplerian", "equinoctial" or "ideal" `elements`.
    It starts at the a priori orbit or, without one, at a rough fit to part of the data. Each observation
    has the weight of its stated or default sigma, and none is edited. There is no process noise unless the
    settings ask for it. Its size comes from the data, so then a whole fit runs, and this is `result.problem`.
    """
    chart = ElementSet(str(elements).lower(), np.zeros(6))
    data = as_data(inputs, settings, own_forces)
    if settings.keys() & {"optimizer", "max_iterations"}:
        raise InputError("prepare solves nothing. Give the optimizer and max_steps to least_squares.")
    if data.stated.process_noise in ("estimate", "consider"):
        problem = Fit(Tracking(data)).run().problem
    else:
        if data.stated.loss != "squares" or settings.get("reject"):
            warn("prepare edits nothing, so reject and loss have no effect. fit(...).problem is edited.")
        tracking = Tracking(data.choosing({"process_noise": "off"}))
        start = next(tracking.starts(lambda _: None))
        setup = tracking.with_priors(tracking.set_up(start), start)
        x = Fit(tracking).grow(setup, start)[0] if start.from_data else setup.problem.x0
        setup, x = tracking.suited(setup, start, x)
        problem = setup.problem.starting_at(setup.problem.evaluate(x))
    return replace(problem, elements=replace(chart, reference=problem.elements.reference))
