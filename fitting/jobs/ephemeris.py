"""The work behind `jaxorb propagate`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting.formats.records import Ephemeris
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.jobs.assumptions import start_with_assumptions
from fitting.jobs.impact import impact_of
from fitting.jobs.propagate import sample_times
from fitting.pipeline.stored_model import doubt_of
from fitting.report.exports import Export, in_frame
from fitting.report.folder import OutputFolder
from fitting.results.impact import Impact
from jaxorb.errors import collected_warnings, warn, warning_entries

_IN_THE_AIR = 5e4  # m: a run that stops higher stops for the air, and not for the ground


@dataclass(frozen=True)
class Propagated:
    reference: ReferenceSystem
    times: np.ndarray  #: in the order of the run
    ephemeris: Ephemeris  #: in time order
    impact: Impact | None
    doubt: str
    assumed: list[str]
    warnings: list[str]
    files: dict[str, str]
    entries: dict[str, Any]  #: of the JSON, about the files

    def to_dict(self) -> dict[str, Any]:
        states = np.c_[self.ephemeris.positions, self.ephemeris.velocities]
        return {
            "status": "impact" if self.impact else "success",
            "impact": self.impact and self.impact.to_dict(),
            "object": self.ephemeris.object,
            "epoch": str(self.reference.epoch),
            "frame": self.ephemeris.frame,
            "center": self.ephemeris.center,
            "times": self.times.tolist(),
            "epochs": [f"{text} UTC" for text in self.reference.epochs(self.times).iso("UTC")],
            "states": states[:: -1 if self.times[-1] < 0 else 1].tolist(),
            "doubt": self.doubt,
            "assumed": self.assumed,
            **warning_entries(self.warnings),
            **self.entries,
        }


def make_ephemeris(
    data: Data, span: float, step: float, write: Iterable[str], frame: str | None, folder: OutputFolder | None
) -> Propagated:
    """Over `span` seconds, or up to an impact. The files are made, not written, and only for a `folder`."""
    times = sample_times(span, step)
    with collected_warnings() as notes:
        start, assumed = start_with_assumptions(data, (min(span, 0), max(span, 0)))
        export, reference = Export.of(write, frame, start.data), start.reference
        if folder:
            folder.check(export.names)
        if any(record.covariance is not None for record in start.data.records("states")):
            warn(
                "the OPM's covariance is not propagated here; jaxorb predict gives sigmas from it.",
                "covariance",
            )
        trajectory = start.propagate(span, throw=False)
        if impact := impact_of(start, trajectory):
            times = sample_times(impact.time, step)
        if impact and "drag" in start.model.forces and impact.height > _IN_THE_AIR:
            assumed.append(
                f"the orbit ends {impact.height / 1e3:.0f} km up, where a spacecraft breaks up. The time to "
                "go may be wrong by a third, so the place may be anywhere along the track."
            )

        def states(times: np.ndarray) -> np.ndarray:
            return np.asarray(trajectory.state(times))

        ephemeris, ends = start.ephemeris(trajectory, times), (times.min(), times.max())
        doubt = doubt_of(start.data)
        files, entries = (
            export.files(ephemeris, states, ends, reference, start.data, doubt) if folder else ({}, {})
        )
        ephemeris = in_frame(ephemeris, export.frame or "GCRF", reference)
    notes += [warning for contents in data.files for warning in contents.warnings]
    return Propagated(
        reference, times, ephemeris, impact, doubt, assumed, list(dict.fromkeys(notes)), files, entries
    )
