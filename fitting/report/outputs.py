"""The files that a fit writes."""

import json
from typing import Any

import numpy as np

from fitting.formats.opm import write_opm
from fitting.formats.records import Ephemeris, StateRecord, labels
from fitting.formats.table_writer import csv_table
from fitting.initial.two_body import period
from fitting.inputs.case import case_text
from fitting.problem.observations import data_span
from fitting.report.exports import Export
from fitting.report.folder import OutputFolder
from fitting.report.page import page
from fitting.results.accelerations import Accelerations
from fitting.results.outcome import Outcome
from fitting.scenarios.spacecraft import properties_at
from jaxorb._tools.vectors import RTN_AXES
from jaxorb.errors import collected_warnings, warning_entries
from jaxorb.files.text import FilePath

_STEPS = (1, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 4 * 3600, 86400)
_MOST_STATES, _MOST_COVARIANCES = 20_000, 200


def files_of(
    result: Outcome, folder: FilePath, full: bool = True, export: Export | None = None
) -> dict[str, str]:
    """By name, for `folder`. Unless `full`, the ephemeris and force budget, which are slow, are left out."""
    ephemerides, contents = dict[str, str](), result.to_dict()
    if result.converged and full:
        with collected_warnings() as notes:
            ephemerides, entries = _exported(result, export or Export())
        contents |= entries | warning_entries([*result.warnings, *notes])
    files = {
        "result.json": json_text(contents),
        "case.toml": case_text(result.data.settings, folder, _case_comment(result)),
        "report.html": page(result, full),
    }
    if result.residuals:
        files["residuals.csv"] = residuals_text(result)
    if result.converged:
        files["orbit.opm"] = opm_text(result)
    if result.converged and result.accelerations:
        files["accelerations.csv"] = accelerations_text(result, result.accelerations)
    return files | ephemerides


def save(result: Outcome, out: OutputFolder, export: Export | None = None) -> dict[str, str]:
    """Write all the files of `result`, or none. A failed fit leaves no orbit there."""
    files, settings = files_of(result, out.path, export=export), result.data.settings
    moved = settings.model_copy(update={"inputs": [out.after_writing(path) for path in settings.inputs]})
    files["case.toml"] = case_text(moved, out.path, _case_comment(result))
    return dict(zip(out.write(files), files.values(), strict=True))


def _case_comment(result: Outcome) -> str:
    comment = "Repeats a fit, with every choice spelled out."
    if result.data.own_forces:
        comment += f"\nGive these forces again, as own_forces in Python: {list(result.data.own_forces)}"
    if result.data.own_model is not None:
        comment += "\nGive the model again, as model in Python."
    if result.data.own_measurements or any(
        contents.in_memory for contents in (*result.data.files, *result.data.compared)
    ):
        comment += "\nGive the data that were Python objects again, beside this file."
    return comment


def json_text(contents: object) -> str:
    return json.dumps(contents, indent=1, allow_nan=False) + "\n"


def opm_text(result: Outcome) -> str:
    properties = properties_at(result.epoch, result.model, result.data.settings)
    covariance = result.covariance[:6, :6]
    record = StateRecord(
        _name(result),
        result.epoch,
        result.state,
        "GCRF",
        result.reference.center,
        covariance,
        None,
        properties,
    )
    return write_opm(record, labels(result.data.simulated, result.doubt))


def _exported(result: Outcome, export: Export) -> tuple[dict[str, str], dict[str, Any]]:
    """The orbit over the fitted and compared data, about a hundred states a revolution."""
    estimate, orbit = result.answer()
    fitted = data_span(estimate.problem.blocks)
    ends = [*fitted, *(result.comparison.times if result.comparison else ())]
    first, last = min(ends), max(ends)
    wanted = min(period(float(orbit.model.body.gm), result.state) / 80, (last - first) / 10)
    wanted *= max(1 - float(result.elements["e"]), 0.03) ** 1.5
    step = max(max((step for step in _STEPS if step <= wanted), default=1), (last - first) / _MOST_STATES)
    times = np.append(np.arange(first, last - 1e-3, step), last)
    sparse = times[np.unique(np.linspace(0, len(times) - 1, _MOST_COVARIANCES).round().astype(int))]
    states, reference = orbit.states(times), result.reference
    ephemeris = Ephemeris(
        _name(result),
        reference.epochs(times),
        states[:, :3],
        "GCRF",
        states[:, 3:],
        reference.center,
        covariances=orbit.at(sparse)[1],
        covariance_epochs=reference.epochs(sparse),
        simulated=result.data.simulated,
    )
    return export.files(ephemeris, orbit.states, fitted, reference, result.data, result.doubt)


def accelerations_text(result: Outcome, found: Accelerations) -> str:
    header = ["epoch_utc", *(f"{kind}{axis}_m_s2" for kind in ("", "sigma_") for axis in RTN_AXES)]
    columns = np.c_[found.values, found.sigmas]
    if found.density is not None:
        header += ["density_kg_m3", "sigma_density_kg_m3", "model_density_kg_m3"]
        columns = np.c_[columns, found.density]
    rows = (
        [epoch, *row]
        for epoch, row in zip(result.reference.epochs(found.times).iso("UTC"), columns.tolist(), strict=True)
    )
    return csv_table(header, rows, labels(result.data.simulated, result.doubt))


def residuals_text(result: Outcome) -> str:
    rows: list[tuple[object, ...]] = []
    for kind, table in result.residuals.items():
        unit, components = table.unit, table.components
        columns = (
            table.epochs.iso("UTC"),
            table.stations,
            table.values.tolist(),
            table.sigmas.tolist(),
            table.used,
        )
        for epoch, station, values, sigmas, used in zip(*columns, strict=True):
            for component, value, sigma in zip(components, values, sigmas, strict=True):
                rows.append(
                    (epoch, kind, str(station), component, value, sigma, unit, "used" if used else "rejected")
                )
    header = "epoch_utc", "type", "station", "component", "residual", "sigma", "unit", "status"
    return csv_table(header, rows, labels(result.data.simulated, result.doubt))


def _name(result: Outcome) -> str:
    return result.data.settings.object or "UNKNOWN"
