"""Where a minor planet will be on the sky of some observatories."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.passes import Pass
from fitting.results.encounters import Encounters
from fitting.results.schedule import pass_entries, row_entries
from jaxorb.errors import warning_entries


@dataclass(frozen=True)
class SkyEphemeris:
    """Times are seconds from the reference epoch. The rows run station by station."""

    object: str
    reference: ReferenceSystem
    times: np.ndarray
    stations: list[str]  #: of the rows
    #: By name, in SI units and radians. NaN where a value cannot be had, such as the geocentre's elevation.
    columns: dict[str, np.ndarray]
    passes: list[Pass]
    encounters: Encounters
    simulated: bool
    doubt: str  #: of the fit that gave the orbit
    assumed: list[str]
    warnings: list[str]

    def table(self) -> dict[str, list]:
        """The columns, with None for NaN."""
        return {name: np.where(np.isnan(own), None, own).tolist() for name, own in self.columns.items()}  # type: ignore[call-overload]

    def to_dict(self) -> dict[str, Any]:
        epochs = [f"{text} UTC" for text in self.reference.epochs(self.times).iso("UTC")]
        found = self.encounters.entries()
        return {
            "status": "impact" if self.encounters.fall else "success",
            "object": self.object,
            **dict(zip(("start", "stop"), found.pop("close_approach_span"), strict=True)),
            "simulated": self.simulated,
            "doubt": self.doubt,
            "passes": pass_entries(self.passes, self.reference),
            "rows": row_entries({"epoch": epochs, "station": self.stations, **self.table()}),
            **found,
            "assumed": self.assumed,
            **warning_entries(self.warnings),
        }
