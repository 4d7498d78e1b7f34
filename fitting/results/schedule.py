"""Predicted passes over stations, with what each station should see."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.inputs.reference import ReferenceSystem
from fitting.measurements.passes import Pass
from jaxorb.errors import warning_entries


@dataclass(frozen=True)
class Schedule:
    """Times are seconds from the reference epoch. The rows run pass by pass, in the order of rising."""

    object: str
    reference: ReferenceSystem
    span: tuple[float, float]
    min_elevation: float
    passes: list[Pass]
    times: np.ndarray  #: of the rows
    pass_of_row: np.ndarray  #: an index into `passes`
    #: By name, in SI units and radians. One that cannot be had, such as a TLE's sigmas, is None.
    columns: dict[str, np.ndarray | None]
    comes_down: bool  #: and so the span is shorter than was asked
    simulated: bool
    doubt: str  #: of the fit that gave the orbit
    assumed: list[str]
    warnings: list[str]

    def utc(self, times: Any, digits: int = 6) -> list[str]:
        return self.reference.epochs(np.array(times, float)).iso("UTC", digits) if len(times) else []

    def to_dict(self) -> dict[str, Any]:
        def epochs(times: Any) -> list[str]:
            return [f"{text} UTC" for text in self.utc(times)]

        table: dict[str, list] = {
            "epoch": epochs(self.times),
            "station": [self.passes[index].station for index in self.pass_of_row],
            "pass": (self.pass_of_row + 1).tolist(),
        }
        for name, values in self.columns.items():
            table[name] = [None] * len(self.times) if values is None else values.tolist()
        return {
            "status": "impact" if self.comes_down else "success",
            "object": self.object,
            **dict(zip(("start", "stop"), epochs(self.span), strict=True)),
            "min_elevation": self.min_elevation,
            "simulated": self.simulated,
            "doubt": self.doubt,
            "passes": pass_entries(self.passes, self.reference),
            "rows": row_entries(table),
            "assumed": self.assumed,
            **warning_entries(self.warnings),
        }


def pass_entries(passes: list[Pass], reference: ReferenceSystem) -> list[dict[str, Any]]:
    """For JSON, with epochs in place of times."""
    entries = [own._asdict() for own in passes]
    for key in ("rise", "culmination", "set") if entries else ():
        texts = reference.epochs(np.array([entry[key] for entry in entries])).iso("UTC")
        for entry, text in zip(entries, texts, strict=True):
            entry[key] = f"{text} UTC"
    return entries


def row_entries(table: dict[str, list]) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
