"""All the results of a batch: which need a look, and the tables and page that list them."""

import io
import json
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fitting.formats.records import SIMULATED
from fitting.formats.result_json import FitStatus
from fitting.formats.table_writer import csv_table
from fitting.report.folder import OutputFolder
from fitting.results.units import quantity
from jaxorb.errors import InputError
from jaxorb.files.text import FilePath

#: A fit in a batch stands out when a figure is this many times the median.
STANDS_OUT = 30
Record = dict[str, Any]
TABLES = ("results.json", "results.csv", "results.parquet", "report.html")
_MOST_ROWS = 200


@dataclass(frozen=True, repr=False)
class Summary:
    """`results` are as a fit's `result.json`, with a `name`, a `folder` and a `remark` on any doubt."""

    results: list[Record]
    reused: int  #: how many came from an earlier run
    inputs: Sequence[str] = ()  #: the paths of the files that were read
    also_current: Sequence[str] = ()  #: the folders of other objects, whose fits still hold
    fitted_again: Sequence[str] = ()  #: the names of those that a traced fit flagged, and that then ran alone
    has_reports: bool = True  #: whether each fit has a page to link to

    @staticmethod
    def of(results: list[Record], reused: int) -> "Summary":
        medians = Summary(results, reused).medians
        return Summary([result | {"remark": _remark(result, medians)} for result in results], reused)

    def __repr__(self) -> str:
        return f"<Summary: {self.headline}>"

    @property
    def converged(self) -> list[Record]:
        return [result for result in self.results if result["status"] == FitStatus.CONVERGED]

    @property
    def doubtful(self) -> list[Record]:
        """Those that failed, that are in doubt, or that hit a planet."""
        return [result for result in self.results if result["remark"]]

    @property
    def medians(self) -> dict[str, float]:
        """Over the converged fits: the RMS of each kind of residual, and of the "predicted" error."""
        figures = [_figures(result) for result in self.converged]
        kinds = dict.fromkeys(kind for entry in figures for kind in entry)
        return {kind: statistics.median(f[kind] for f in figures if kind in f) for kind in kinds}

    @property
    def headline(self) -> str:
        counts = Counter(result["status"] for result in self.results).most_common()
        return f"{len(self.results)} in all: " + ", ".join(f"{count} {status}" for status, count in counts)

    def to_dict(self) -> dict[str, Any]:
        doubtful = [result["name"] for result in self.doubtful]
        return {"format_version": 1, "medians": self.medians, "doubtful": doubtful, "results": self.results}

    def columns(self) -> dict[str, list[Any]]:
        """One flat table in SI units, with a row for each result; `pandas.DataFrame` takes it."""
        rows = [_flat(result) for result in self.results]
        return {key: [row.get(key) for row in rows] for key in dict.fromkeys(k for row in rows for k in row)}

    def text(self) -> str:
        rows = [_HEADER, *map(_cells, self.results if len(self.results) <= _MOST_ROWS else ())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] if rows[1:] else []
        lines += ["", f"{self.headline}. {self._medians_text()}".rstrip()]
        if self._simulated:
            lines.append(SIMULATED)
        if doubtful := self.doubtful:
            lines += ["", "To look at:", *(f"  {r['name']}: {r['remark']}" for r in doubtful[:_MOST_ROWS])]
        if len(doubtful) > _MOST_ROWS:
            lines.append(f"  and {len(doubtful) - _MOST_ROWS} more")
        return "\n".join(lines).lstrip("\n")

    def page(self) -> str:
        from fitting.report.html import render

        rows = [
            (
                result,
                _cells(result),
                self.has_reports and result["status"] not in (FitStatus.BAD_INPUT, FitStatus.FAILED),
            )
            for result in self.results
        ]
        values = {"medians": self._medians_text(), "simulated": self._simulated, "header": _HEADER}
        return render("batch.html", summary=self, rows=rows, **values)

    def save(self, folder: FilePath, parquet: bool = False) -> None:
        columns = self.columns()
        files: dict[str, str | bytes] = {
            "results.json": json.dumps(self.to_dict(), allow_nan=False) + "\n",
            "results.csv": csv_table(
                list(columns), zip(*columns.values(), strict=True), [SIMULATED] * self._simulated
            ),
            "report.html": self.page(),
        }
        if parquet:
            import pyarrow.parquet

            pyarrow.parquet.write_table(pyarrow.table(columns), stream := io.BytesIO())
            files["results.parquet"] = stream.getvalue()
        current = [Path(result["folder"]).name for result in self.results]
        OutputFolder(folder, "batch", self.inputs).write(files, [*current, *self.also_current])

    @staticmethod
    def check_parquet() -> None:
        if find_spec("pyarrow") is None:
            raise InputError('Parquet needs pyarrow. Install it with pip install "jaxorb[parquet]".')

    @property
    def _simulated(self) -> bool:
        return any(result.get("simulated") for result in self.results)

    def _medians_text(self) -> str:
        units = {kind: f["unit"] for result in self.converged for kind, f in result["residuals"].items()}
        parts = [f"{kind} {quantity(value, units.get(kind, 'm'))}" for kind, value in self.medians.items()]
        return f"Median RMS: {', '.join(parts)}." if parts else ""


_HEADER = ("name", "status", "used", "rejected", "fit RMS", "predicted RMS", "its sigma", "warnings")


def _cells(result: Record) -> tuple[str, ...]:
    residuals, predicted = result["residuals"].values(), _predicted(result)
    return (
        result["name"],
        result["status"],
        *(str(sum(figures[key] for figures in residuals)) for key in ("used", "rejected")),
        ", ".join(quantity(figures["rms"], figures["unit"]) for figures in residuals) or "-",
        *(quantity(predicted.get(key), "m") for key in ("rms", "sigma_rms")),
        str(len(result["warnings"]) or ""),
    )


def _predicted(result: Record) -> Record:
    return result.get("comparison", {}).get("predicted", {})


def _figures(result: Record) -> dict[str, float]:
    figures = {kind: entry["rms"] for kind, entry in result["residuals"].items()}
    figures["predicted"] = _predicted(result).get("rms")
    return {kind: value for kind, value in figures.items() if value is not None}


def _remark(result: Record, medians: dict[str, float]) -> str:
    if result["status"] != FitStatus.CONVERGED:
        return f"{result['status']}: {result['message']}"
    figures, doubts = _figures(result), [result["doubt"]] if result.get("doubt") else []
    fall = result.get("impact")
    remark = f"it hits {fall['body']} at {fall['epoch']}. " if fall else ""
    error = figures.pop("predicted", 0.0)
    for kind, value in figures.items():
        if value > STANDS_OUT * medians[kind] > 0:
            entry = result["residuals"][kind]
            doubts.append(f"the {kind} RMS of {quantity(value, entry['unit'])} is far above the median")
    if error and error > STANDS_OUT * min(medians["predicted"], _predicted(result)["sigma_rms"] or math.inf):
        doubts.append(f"the prediction misses by {quantity(error, 'm')} RMS")
    manoeuvre = "" if result.get("cometary_elements") else "a manoeuvre, "
    return (
        f"{remark}{'; '.join(doubts)}. Suspect {manoeuvre}bad data or a poor model."
        if doubts
        else remark.strip()
    )


def _flat(result: Record) -> Record:
    row = {key: result.get(key) for key in ("name", "object", "status", "iterations", "epoch", "frame")}
    row |= zip(("x", "y", "z", "vx", "vy", "vz"), result["state"] or [None] * 6, strict=True)
    row |= result.get("elements") or {}
    for part in ("values", "sigmas"):
        cometary = (result.get("cometary_elements") or {}).get(part, {})
        row |= {f"cometary_{name}{'_sigma' * (part == 'sigmas')}": value for name, value in cometary.items()}
    for kind, figures in result["residuals"].items():
        row |= {f"{kind}_{key}": figures[key] for key in ("used", "rejected", "rms")}
    compared = dict(result.get("comparison", {}))
    compared |= {f"withheld_{kind}": figures for kind, figures in compared.pop("measurements", {}).items()}
    for part, figures in compared.items():
        row |= {f"{part}_{key}": value for key, value in figures.items()}
    for name, entry in result["parameters"].items():
        row |= {name: entry["value"], f"{name}_sigma": entry["sigma"]}
    return row | {
        "remark": result["remark"],
        "warnings": " ".join(result["warnings"]),
        "folder": result["folder"],
    }
