"""The burns of a fitted model, stated and found."""

from typing import NamedTuple

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.formats.conventions import rtn_axes
from fitting.inputs.reference import ReferenceSystem
from jaxorb.environment.epoch import Epoch
from jaxorb.forces import Burn


class FittedBurn(NamedTuple):
    """A sigma is zero where the value was not estimated."""

    epoch: Epoch  #: of ignition
    duration: float
    delta_v: np.ndarray  #: radial, along-track and cross-track
    sigma: np.ndarray
    found: bool  #: by the fit, and not stated
    epoch_sigma: float
    duration_sigma: float

    def entry(self) -> dict[str, object]:
        lists = {"epoch": str(self.epoch), "delta_v": self.delta_v.tolist(), "sigma": self.sigma.tolist()}
        return self._asdict() | lists


def burns_of(estimate: Estimate, reference: ReferenceSystem, found: range) -> list[FittedBurn]:
    """In time order. Those with the numbers `found` came from the data."""
    arc, motion, burns = estimate.problem.arc, estimate.evaluation.motion, []
    for name, force in arc.model_at(estimate.x).forces.items():
        if not isinstance(force, Burn):
            continue
        roots = {
            field: np.zeros((3, estimate.root.shape[1])) for field in ("delta_v", "ignition", "duration")
        }
        for parameter, column in arc.unknowns.forces.items():
            owner, _, field = parameter.target.partition(".")
            if owner == name:
                roots[field][parameter.index or 0] = estimate.root[column]
        start, duration = float(force.ignition), float(force.duration)
        turn = _into_rtn(force.axes, motion.at(np.clip([start + duration / 2], *motion.span))[0])
        burns.append(
            FittedBurn(
                reference.epochs(start),
                duration,
                turn @ np.asarray(force.delta_v),
                np.linalg.norm(turn @ roots["delta_v"], axis=1),
                name in (f"burn{number}" for number in found),
                float(np.linalg.norm(roots["ignition"])),
                float(np.linalg.norm(roots["duration"])),
            )
        )
    return sorted(burns, key=lambda burn: float(reference.seconds(burn.epoch)))


def _into_rtn(axes: str, states: np.ndarray) -> np.ndarray:
    rtn, ahead = rtn_axes(states)[0], states[0, 3:] / np.linalg.norm(states[0, 3:])
    if axes == "velocity":
        return rtn @ np.column_stack([ahead, np.cross(rtn[2], ahead), rtn[2]])
    return np.eye(3) if axes == "local" else rtn
