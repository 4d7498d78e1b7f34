"""What a fit and a stored result both offer: the orbit and its covariance at any time."""

import abc
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.conventions import known_frame
from fitting.inputs.reference import ReferenceSystem
from fitting.results.fitted_orbit import FittedOrbit
from jaxorb.environment.epoch import Epoch, as_seconds
from jaxorb.environment.frames import FRAMES, transform
from jaxorb.errors import InputError, unknown_name
from jaxorb.sensitivity.derivatives import times_and_span
from jaxorb.sensitivity.forms import components, into_form


class Prediction(NamedTuple):
    times: np.ndarray  #: in seconds from the fit's epoch
    epochs: Epoch
    states: np.ndarray  #: (*times.shape, 6), in m and m/s
    covariances: np.ndarray  #: (*times.shape, 6, 6)
    frame: str


def frame_about(center: str, label: str) -> str:
    """The frame that a user's `label` names, if an orbit about `center` can be given in it."""
    if not (frame := known_frame(str(label))):
        raise InputError(unknown_name("frame", str(label), FRAMES))
    if frame in ("ITRF", "TEME") and center != "Earth":
        raise InputError(f"{frame} is a frame of the Earth, and this orbit is about the {center}.")
    return frame


def state_turn(epochs: Epoch, source: str, target: str, reference: ReferenceSystem) -> np.ndarray:
    """The matrices (n, 6, 6) that take states, and so covariances, from one frame to another."""
    axes = np.repeat(np.eye(6)[:, None], len(epochs), axis=1)
    return np.moveaxis(transform(axes, epochs, source, target, reference.eop), 0, -1)


class AbstractPredictor(abc.ABC):
    reference: ReferenceSystem

    @property
    def scene(self) -> ReferenceSystem:
        """The released name of `reference`."""
        return self.reference

    @abc.abstractmethod
    def covering(self, span: tuple[float, float]) -> FittedOrbit:
        """The fitted orbit, with a model that reaches over `span`."""

    def predict(self, times: Any, frame: str = "GCRF") -> Prediction:
        """The states and their covariances at any epochs, or seconds from the epoch.

        `frame` is any that a file may have. Raises `PropagationError` if the orbit comes down first.
        """
        frame = frame_about(self.reference.center, frame)
        given = self._seconds(times)
        seconds, span = times_and_span(given.ravel())
        states, covariances = self._at(self.covering(span), seconds)
        if frame != "GCRF":
            turn = state_turn(self.reference.epochs(seconds), "GCRF", frame, self.reference)
            states, covariances = (turn @ states[..., None])[..., 0], turn @ covariances @ turn.swapaxes(1, 2)
        shape = (*given.shape, 6)
        return Prediction(
            given, self.reference.epochs(given), states.reshape(shape), covariances.reshape(*shape, 6), frame
        )

    def covariance_at(self, times: Any, form: str = "inertial") -> np.ndarray:
        """Of the state, (*times.shape, 6, 6), at any epochs or seconds from the epoch.

        `form` is "inertial", "local" (RTN), "keplerian" or "equinoctial".
        """
        components(form)
        ahead = self.predict(times)
        turn = into_form(form, self.covering((0.0, 0.0)).model.body.gm, ahead.states.reshape(-1, 6))
        return (turn @ ahead.covariances.reshape(-1, 6, 6) @ turn.swapaxes(1, 2)).reshape(
            ahead.covariances.shape
        )

    def _at(self, orbit: FittedOrbit, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return orbit.at(seconds)

    def _seconds(self, times: Any) -> np.ndarray:
        return np.asarray(as_seconds(times, self.reference.seconds), float)
