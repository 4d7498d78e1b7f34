"""What `fit` returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fitting.results.outcome import Outcome
from jaxorb.errors import NoAnswerError
from jaxorb.files.text import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result(Outcome):
    """An outcome that can show and save itself. The report's libraries are imported only then."""

    def __str__(self) -> str:
        from fitting.report.text import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from fitting.report.page import notebook_tables

        return notebook_tables(self)

    def plot(self, *names: str) -> "Figure":
        """The report's plots, or only some: "residuals", "withheld", "errors", "accelerations",
        "correlations", "convergence" or "forces".
        """
        from fitting.report.figure import figure
        from fitting.report.plots import charts

        if not (chosen := charts(self, *names)):
            raise NoAnswerError(f"there is nothing to plot. {self.status}: {self.message}")
        return figure(chosen)

    def save(self, folder: FilePath, write: str | Iterable[str] = (), frame: str | None = None) -> list[Path]:
        """Write the files that `jaxorb fit` writes, and return their paths.

        `write` adds any of "tle", "sp3", "csv" and "stk". `frame` is that of the ephemerides.
        """
        from fitting.report.exports import Export
        from fitting.report.folder import OutputFolder
        from fitting.report.outputs import save

        out = OutputFolder(folder, "fit", self.data.paths)
        return [out.path / name for name in save(self, out, Export.of(write, frame, self.data))]
