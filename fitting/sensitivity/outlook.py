"""A fit's covariance at any time, in any form."""

import math
from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from fitting.estimation.fitted_orbit import FittedOrbit
from fitting.preparation.modelling import build_model
from fitting.preparation.setup import LONGEST_SPAN
from fitting.result import Result
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, PropagationError
from jaxorb.propagation import failure_text
from jaxorb.sensitivity.derivatives import times_and_span
from jaxorb.sensitivity.forms import components, into_form

# The responses to the random forces take memory as the square of this.
_MOST_KNOTS = 400


def covariance_at(result: Result, times: ArrayLike | Epoch | str, form: str) -> np.ndarray:
    components(form)
    given = result.scene.seconds(Epoch.parse(times)) if isinstance(times, Epoch | str) else times
    seconds, span = times_and_span(given)
    states, covariances = covering(result, span).at(seconds)
    turn = into_form(form, result.model.body.gm, states)
    return (turn @ covariances @ turn.swapaxes(1, 2)).reshape(*np.shape(given), 6, 6)


def covering(result: Result, span: tuple[float, float]) -> FittedOrbit:
    """The fitted orbit, with the model's tables and the random forces carried on over `span` if need be."""
    estimate, orbit = result.answer()
    if orbit.span[0] <= span[0] and span[1] <= orbit.span[1]:
        return orbit
    span = min(span[0], orbit.span[0]), max(span[1], orbit.span[1])
    if span[1] - span[0] > LONGEST_SPAN:
        raise InputError("a span of more than 300 years is over the limit.")
    processes = estimate.problem.processes
    if processes is not None and estimate.noise.variances is not None:
        earlier = max(math.ceil((processes.start - span[0]) / processes.spacing) + 1, 0)
        start, fitted = processes.start - earlier * processes.spacing, processes.fitted
        knots = max(math.ceil((span[1] - start) / processes.spacing) + 2, processes.knots + earlier)
        if knots > _MOST_KNOTS:
            days = (_MOST_KNOTS - 6) * processes.spacing / 86400
            raise InputError(
                f"this fit's random forces can be carried over {days:.3g} "
                'days in all. Ask for nearer times, or fit with process_noise = "off".'
            )
        processes = replace(
            processes, start=start, knots=knots, fitted=range(fitted.start + earlier, fitted.stop + earlier)
        )
    model = build_model(result.data, result.scene, result.state, span)
    problem = replace(
        estimate.problem, model=processes.added_to(model) if processes else model, processes=processes
    )
    orbit = FittedOrbit(replace(estimate, objective=replace(estimate.objective, problem=problem)), span)
    if np.asarray(orbit.trajectory.legs.status).any():
        raise PropagationError(failure_text(orbit.trajectory, orbit.model))
    return orbit
