"""What a method of initial orbit determination returns."""

from typing import NamedTuple

import numpy as np

from jaxorb.errors import NoAnswerError


class Candidate(NamedTuple):
    """An osculating GCRF `state` at `time`, in seconds from the observations' epoch.

    It fits the data from `window[0]` to `window[1]`, ends included, well enough for Gauss-Newton to start.
    `score` is a typical misfit; it only compares the candidates of one call, and lower is better.
    """

    time: float
    state: np.ndarray
    window: tuple[float, float]
    score: float


class UnderDeterminedError(NoAnswerError):
    """Many different orbits fit the data equally well."""
