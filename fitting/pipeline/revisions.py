"""What a fit adds to its own model, once the data have shown the need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.manoeuvres.events import EVERY_AXIS, TrialBurn
from fitting.problem.arc import Arc
from jaxorb._tools.vectors import RTN_AXES

#: In s: the a priori sigma of a found burn's time.
BURN_TIME_SIGMA = 600.0
BURN_FAMILIES = ("burns", "burn_times", "burn_durations")


@dataclass(frozen=True)
class Revisions:
    """Changes to the settings of the `data`, in which every other choice is spelled out."""

    data: Data
    burns: tuple[TrialBurn, ...] = ()
    #: A steady thrust along the track, in m/s^2.
    thrust: float | None = None
    #: The a priori sigmas of coefficients that the data cannot keep positive.
    tightened: dict[str, float] = field(default_factory=dict)

    @property
    def numbers(self) -> range:
        """Of the found burns, which follow the stated ones."""
        first = len(self.data.settings.burns) + 1
        return range(first, first + len(self.burns))

    def applied(self, reference: ReferenceSystem) -> Data:
        settings, priors = self.data.settings, dict[str, float]()
        for number, burn in zip(self.numbers, self.burns, strict=True):
            names = [""] if burn.axes == EVERY_AXIS else [f".{RTN_AXES[axis]}" for axis in burn.axes]
            priors |= {f"burns.{number}{name}": float(np.linalg.norm(burn.delta_v)) for name in names}
            priors |= {f"burn_times.{number}": BURN_TIME_SIGMA} if burn.timed else {}
            priors |= {f"burn_durations.{number}": burn.duration / 3} if burn.duration else {}
        found = [
            {
                "epoch": str(reference.epochs(burn.start)),
                "delta_v": burn.delta_v.tolist(),
                "duration": float(burn.duration),
            }
            for burn in self.burns
        ]
        changes: dict[str, Any] = {"burns": [*(burn.model_dump() for burn in settings.burns), *found]}
        if self.thrust is not None:
            changes["along"], priors["along"] = self.thrust, abs(self.thrust)
        estimate = list(dict.fromkeys([*(settings.estimate or ()), *priors]))
        return self.data.choosing(
            changes | {"estimate": estimate, "prior": self.data.unstated_priors(priors) | self.tightened}
        )

    def columns(self, estimate: Estimate) -> list[int]:
        """Of the found burns' unknowns."""
        names = (f"{family}.{number}" for family in BURN_FAMILIES for number in self.numbers)
        return [column for name in names for column in estimate.problem.unknowns.columns_called(name)]

    def fitted(self, arc: Arc, x: np.ndarray) -> list[TrialBurn]:
        """The found burns as the vector `x` has them."""
        model = arc.model_at(x)
        forces: list[Any] = [model.forces[f"burn{number}"] for number in self.numbers]
        return [
            burn._replace(
                start=float(own.ignition), duration=float(own.duration), delta_v=np.asarray(own.delta_v)
            )
            for own, burn in zip(forces, self.burns, strict=True)
        ]
