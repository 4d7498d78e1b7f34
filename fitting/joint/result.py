"""What a joint solution finds, and its files."""

import importlib.metadata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.result_json import FORMAT_VERSION, FitStatus, JointRecord
from fitting.inputs.case import case_text
from fitting.inputs.data import Data
from fitting.jobs.result import Result
from fitting.joint.report import joint_page, joint_summary
from fitting.report import outputs
from fitting.report.exports import Export
from fitting.report.folder import OutputFolder
from fitting.results.outcome import Estimated
from fitting.results.stored import StoredResult
from jaxorb.errors import Note, warning_entries
from jaxorb.files.text import FilePath

_OF_LINKS = "links", "link_doubt", "state_covariance"


class ArcResult(NamedTuple):
    name: str
    folder: str
    used: bool  #: False if the solution left it out
    record: dict[str, Any]  #: as a fit's `result.json`
    result: Result | StoredResult | None  #: None if its input was bad


@dataclass(frozen=True, repr=False)
class JointResult:
    """`shared` and their `covariance` are empty unless it has converged. Each arc's result holds them too."""

    status: FitStatus
    message: str
    shared: dict[str, Estimated]
    derived: dict[str, Estimated]  #: "j2_zero_tide", where J2 is shared and tide-free
    covariance: np.ndarray
    arcs: list[ArcResult]
    iterations: int
    data: Data | None  #: None where the arcs came from several cases
    inputs: tuple[str, ...] = ()  #: the paths of the files that were read
    #: By kind, the figures of the links between satellites; and why they are in doubt.
    links: dict[str, dict[str, Any]] = field(default_factory=dict)
    link_doubt: str = ""
    #: With links, the "names" and "matrix" of all the satellites' states.
    state_covariance: dict[str, Any] | None = None

    @staticmethod
    def stored(record: JointRecord, folder: Path, load: Callable[[Path], StoredResult]) -> "JointResult":
        """An arc whose own file is not in `folder` has only its `record`."""
        arcs = []
        for entry in record.results:
            path = folder / entry.folder / "result.json"
            own = {
                key: value for key, value in entry.to_dict().items() if key not in ("name", "folder", "used")
            }
            result = load(path) if path.is_file() else None
            arcs.append(ArcResult(entry.name, Path(entry.folder).name, entry.used, own, result))
        shared, derived = (
            {name: Estimated(*(getattr(own, key) for key in Estimated._fields)) for name, own in part.items()}
            for part in (record.shared, record.derived)
        )
        covariance = np.reshape(record.covariance.matrix, (len(shared),) * 2)
        found = JointResult(
            record.status, record.message, shared, derived, covariance, arcs, record.iterations, None
        )
        states = record.state_covariance.model_dump() if record.state_covariance else None
        return replace(found, links=record.links, link_doubt=record.link_doubt, state_covariance=states)

    def __repr__(self) -> str:
        return f"<JointResult of {len(self.arcs)} arcs: {self.status}>"

    def __str__(self) -> str:
        return joint_summary(self.to_dict())

    @property
    def converged(self) -> bool:
        return self.status == FitStatus.CONVERGED

    @property
    def results(self) -> list[Result | StoredResult | None]:
        return [arc.result for arc in self.arcs]

    @property
    def doubt(self) -> str:
        """Why the model does not describe the data of the arcs that were used."""
        records = ((arc.name, arc.record) for arc in self.arcs if arc.used)
        doubts = (
            (name, own["doubt" if own["status"] == FitStatus.CONVERGED else "message"])
            for name, own in records
        )
        return "; ".join(
            filter(None, [*(f"in {name}, {doubt}" for name, doubt in doubts if doubt), self.link_doubt])
        )

    @property
    def warnings(self) -> list[str]:
        return [
            Note(f"{arc.name} is left out: {arc.record['message']}", "object-left-out")
            for arc in self.arcs
            if not arc.used and self.converged
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `result.json` holds. An arc's own file adds what predicting from it needs."""
        return {
            "format_version": FORMAT_VERSION,
            "status": self.status.value,
            "message": self.message,
            "doubt": self.doubt,
            "iterations": self.iterations,
            "shared": {name: entry._asdict() for name, entry in self.shared.items()},
            "derived": {name: entry._asdict() for name, entry in self.derived.items()},
            "covariance": {"names": list(self.shared), "matrix": self.covariance.tolist()},
            **({key: getattr(self, key) for key in _OF_LINKS} if self.links else {}),
            **warning_entries(self.warnings),
            "simulated": any(arc.record.get("simulated") for arc in self.arcs),
            "jaxorb_version": importlib.metadata.version("jaxorb"),
            "results": [
                {key: value for key, value in arc.record.items() if key != "joint"}
                | {"name": arc.name, "folder": f"arcs/{arc.folder}", "used": arc.used}
                for arc in self.arcs
            ],
        }

    def save(self, folder: FilePath, write: str | Iterable[str] = (), frame: str | None = None) -> list[Path]:
        """Write the files that `jaxorb fit --shared` writes. `write` and `frame` add each arc's ephemeris."""
        out, contents = OutputFolder(folder, "fit", self.inputs), self.to_dict()
        own = {}
        for arc in self.arcs:
            place, record = out.of_fit(arc.folder), arc.result.to_dict() if arc.result else arc.record
            files = {"result.json": outputs.json_text(record)}
            if isinstance(arc.result, Result):
                export = Export.of(write, frame, arc.result.data)
                files = outputs.files_of(arc.result, place.path, bool(write or frame), export)
                del files["case.toml"]  # it would fit the arc alone
            place.check(files)
            own[place] = files
        whole = {"result.json": outputs.json_text(contents), "report.html": joint_page(contents)}
        if self.data is not None:
            whole["case.toml"] = case_text(self.data.settings, folder, "Repeats a joint solution.")
        out.check(whole)
        # The whole comes last, so that it never points to an arc that is not there.
        written = [place.path / name for place, files in own.items() for name in place.write(files)]
        return written + [out.path / name for name in out.write(whole, [arc.folder for arc in self.arcs])]
