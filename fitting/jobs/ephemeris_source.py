"""An orbit of any origin over a span, with its covariance if it has one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fitting.initial.stated import stated_orbit
from fitting.initial.tle_orbit import sgp4_errors, sgp4_states, stated_tle
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.jobs.assumptions import start_with_assumptions
from fitting.jobs.propagate import sample_times
from fitting.measurements.passes import SEARCH_STEP
from fitting.pipeline.modelling import FORCE_SETTINGS, options_of
from fitting.results.stored import load
from jaxorb.errors import PropagationError
from jaxorb.propagation import failure
from jaxorb.sensitivity.linearised import linearise
from jaxorb.solvers.segments import Status

Span = tuple[float, float]
_MODEL_SETTINGS = {*FORCE_SETTINGS, "mass", "area", "values", "burns", "orbit"}
_SOLVER_SETTINGS = {"tolerance", "formulation", "solver"}
_MODEL_FILES = ("gravity", "space-weather", "ocean-tides", "pck")


@dataclass(frozen=True)
class EphemerisSource:
    """GCRF `states` (n, 6) and `covariances` (n, 6, 6) at seconds from the reference epoch."""

    reached: Span  #: short of what was asked, if the orbit comes down
    states: Callable[[np.ndarray], np.ndarray]
    covariances: Callable[[np.ndarray], np.ndarray] | None
    assumed: list[str]


def ephemeris_source(data: Data, reference: ReferenceSystem, span: Span) -> EphemerisSource:
    """A fit or a TLE keeps its own model, unless the settings or the files ask for another."""
    span = min(span[0], 0.0), max(span[1], 0.0)
    changed = data.stated.given().keys() & (_MODEL_SETTINGS | _SOLVER_SETTINGS)
    if changed or any(map(data.path_of, _MODEL_FILES)):
        return _integrated(data, span)
    if path := data.path_of("result"):
        return _fitted(path, span)
    if not (tle := stated_tle(data, reference)):
        return _integrated(data, span)
    ends = []
    for end in span:  # SGP4 may give states again after a decay
        times = sample_times(end, SEARCH_STEP)
        ends.append(float(times[np.cumsum(sgp4_errors(tle, reference, times)) == 0][-1:].sum()))
    assumed = [
        f"the orbit is SGP4's, from the TLE of {tle.epoch}. With --forces auto it is integrated instead.",
        "a TLE has no covariance, so there are no sigmas. Expect a kilometre, and a few more each day.",
    ]
    return EphemerisSource(
        (ends[0], ends[1]), lambda times: sgp4_states(tle, reference, times), None, assumed
    )


def _fitted(path: str, span: Span) -> EphemerisSource:
    result = load(path)
    try:
        orbit = result.covering(span)
    except PropagationError as error:
        if error.status != Status.IMPACT:
            raise
        orbit = result.covering((0.0, 0.0)).over(span)
    assumed = ["the model and the covariance are the fit's. The sigmas leave out the stations' own errors."]
    return EphemerisSource(orbit.span, orbit.states, lambda times: orbit.at(times)[1], assumed)


def _integrated(data: Data, span: Span) -> EphemerisSource:
    start, assumed = start_with_assumptions(data, span)
    task, options = (start.orbit, start.model, span), options_of(start.data.settings)._replace(throw=False)
    run = linearise(*task, [], options)
    if not np.isin(run.trajectory.legs.status, [Status.SUCCESS, Status.IMPACT]).all():
        raise failure(run.trajectory, start.model)
    guess = stated_orbit(start.data, start.reference, 0.0)
    initial = guess and guess.covariance

    def covariances(times: np.ndarray) -> np.ndarray:
        transition = run.at(times)[1]
        return transition @ initial @ transition.mT

    if initial is not None:
        assumed.append(
            "the sigmas come from the OPM's covariance alone, with no error of drag or other forces."
        )
    elif data.path_of("result"):
        assumed.append("the fit's covariance belongs to its own model, so there are no sigmas.")
    else:
        assumed.append("this orbit has no covariance, so there are no sigmas.")
    return EphemerisSource(
        run.reached, lambda t: run.at(t)[0], None if initial is None else covariances, assumed
    )
