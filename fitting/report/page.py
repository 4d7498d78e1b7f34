"""A fit as HTML: the report, which needs no other file and runs no script, and tables for a notebook."""

import importlib.metadata

import numpy as np

from fitting.formats.result_json import FitStatus
from fitting.report.html import render
from fitting.report.notes import merged
from fitting.report.plots import CHARTS, charts
from fitting.report.tables import inputs_table, main_tables, settings_table, stations_table
from fitting.results.outcome import Outcome
from fitting.results.units import quantity


def page(result: Outcome, with_forces: bool = True) -> str:
    return render(
        "fit.html",
        **_outline(result),
        charts=charts(result, *(name for name in CHARTS if with_forces or name != "forces")),
        details=[stations_table(result), inputs_table(result), settings_table(result)],
        version=importlib.metadata.version("jaxorb"),
    )


def notebook_tables(result: Outcome) -> str:
    return render("notebook.html", **_outline(result))


def _outline(result: Outcome) -> dict[str, object]:
    return {
        "result": result,
        "name": result.data.settings.object or "Unnamed object",
        "verdict": _verdict(result),
        "tables": main_tables(result),
    }


def _measurements(kind: str) -> str:
    return "astrometric positions" if kind == "astrometry" else f"{kind.replace('_', ' ')} measurements"


def _verdict(result: Outcome) -> tuple[str, str]:
    """A headline, and the sentences that back it."""
    if not result.converged:
        headline = {
            FitStatus.UNDER_DETERMINED: "No orbit: the data do not determine one",
            FitStatus.IMPACT: "No orbit: the one tried hits the surface",
        }.get(result.status, "No orbit: the fit diverged")
        return headline, result.message[:1].upper() + result.message[1:]
    figures = {kind: table.summary() for kind, table in result.residuals.items()}
    matches = " and ".join(
        f"{f['used']} {_measurements(kind)} to {quantity(f['rms'], f['unit'])}" for kind, f in figures.items()
    )
    sentences = [f"The orbit matches {matches} RMS."]
    if rejected := sum(f["rejected"] for f in figures.values()):
        sentences.append(f"{rejected} more {'was' if rejected == 1 else 'were'} rejected.")
    if result.doubt:
        lead = f"The fit converged, but {result.doubt}. Do not rely on this orbit or on its sigmas."
        return "The model does not describe the data", " ".join([lead, *sentences])
    sigma = quantity(float(np.sqrt(np.trace(result.covariance[:3, :3]))), "m")
    if uncovered := _is_contradicted(result):
        sentences.append(f"Its sigma of {sigma} at the epoch does not cover its errors on the compared data.")
    else:
        sentences.append(f"Its position at the epoch is known to {sigma} (one sigma).")
    if result.comparison and (predicted := result.comparison.summary()["predicted"])["count"]:
        sentences.append(
            f"Beyond the data it misses the compared ephemeris by {quantity(predicted['rms'], 'm')} RMS, and "
            f"is within three sigma {predicted['within_3_sigma']:.0%} of the time."
        )
    for kind, table in result.withheld.items():
        if (f := table.summary())["count"]:
            rms = quantity(f["rms"], f["unit"])
            sentences.append(f"It predicts {f['count']} withheld {_measurements(kind)} to {rms} RMS.")
    if result.minor_planet and (fall := result.minor_planet.encounters.fall):
        sentences.append(f"It hits the {fall.impact.body} at {fall.impact.epoch.iso('UTC', 0)} UTC.")
    count = len(merged(result.warnings))
    warned = f", with {count} warning{'s' * (count > 1)}" if count else ""
    return f"The fit converged{warned}{', but misses the compared data' * uncovered}", " ".join(sentences)


def _is_contradicted(result: Outcome) -> bool:
    """Whether data that were not fitted typically lie beyond three sigmas."""
    compared = result.comparison.summary().values() if result.comparison else ()
    withheld = (table.summary() for table in result.withheld.values())
    return any(f["count"] and f["within_3_sigma"] < 0.5 for f in compared) or any(
        f["count"] and f["normalised_rms"] > 3 for f in withheld
    )
