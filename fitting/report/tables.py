"""The tables of a fit, as text in cells. The terminal, the report and notebooks all show these."""

import math
from pathlib import Path

import numpy as np

from fitting.pipeline.revisions import BURN_FAMILIES
from fitting.problem.processes import RANDOM
from fitting.report.minor_planets import minor_planet_tables
from fitting.report.table import Table
from fitting.results.derived import body_is_assumed
from fitting.results.outcome import Outcome
from fitting.results.residuals import LastingErrors
from fitting.results.units import quantity, readable, with_sigma

_FORCES = {
    RANDOM: "stochastic empirical accelerations",
    "radiation": "solar radiation pressure",
    "earth_radiation": "Earth radiation pressure",
    "ecom": "ECOM",
    **{name: name.title() for name in ("sun", "moon", "earth", "venus", "jupiter")},
}


def main_tables(result: Outcome) -> list[Table]:
    tables = [make(result) for make in (_orbit, _parameters, _burns, _derived)] if result.converged else []
    if result.converged and result.minor_planet:
        tables[1:1] = minor_planet_tables(result.minor_planet, result.reference)
    return [
        table
        for table in (*tables, _residuals(result), _errors(result), _comparison(result), _withheld(result))
        if table.rows
    ]


def stations_table(result: Outcome) -> Table:
    rows = [
        (name, kind, str(f["used"]), str(f["rejected"]), _means(f), quantity(f["rms"], f["unit"]))
        for kind, table in result.residuals.items()
        for name, f in table.summary().get("stations", {}).items()
    ]
    return Table("Stations", ("station", "type", "used", "rejected", "mean", "RMS"), rows)


def inputs_table(result: Outcome) -> Table:
    rows = [
        (Path(contents.path).name, contents.format, use, contents.sha256[:12])
        for use, files in (("input", result.data.files), ("compared", result.data.compared))
        for contents in files
    ]
    return Table("Data sources", ("file", "format", "use", "SHA-256"), rows)


def settings_table(result: Outcome) -> Table:
    rows = [
        (key, _setting(value))
        for key, value in result.data.settings.table().items()
        if key not in ("inputs", "compare") and value not in ({}, [])
    ]
    return Table("Model and settings", (), rows)


def force_words(name: str) -> str:
    """For the name that a force has in a model."""
    return _FORCES.get(name, name.replace("_", " "))


def forces_text(result: Outcome) -> str:
    settings, names = result.data.settings, []
    for name in result.model.forces:
        if name == "gravity":
            names.append(
                "J2"
                if settings.forces != "auto"
                else f"gravity to degree {settings.degree}"
                if settings.degree is not None
                else name
            )
        elif name == "tides" and settings.ocean_degree:
            names.append(f"tides (ocean to degree {settings.ocean_degree})")
        elif name != RANDOM:
            names.append(force_words(name))
    if result.answer()[0].noise.variances is not None:
        use = "estimated" if settings.process_noise == "estimate" else "in the sigmas"
        beyond = result.answer()[0].noise.beyond and result.answer()[1].processes.has_prior
        names.append(f"{force_words(RANDOM)} ({use}{', and larger than the model explains' * bool(beyond)})")
    return ", ".join(names) or "two-body"


def _orbit(result: Outcome) -> Table:
    elements, sigmas = result.elements, np.sqrt(np.diag(result.covariance))
    position, velocity = (
        ", ".join(f"{x:z.{n}f}" for x in part) for part, n in ((result.state[:3], 3), (result.state[3:], 6))
    )
    shape = f"a {elements['a'] / 1e3:.3f} km, e {elements['e']:.6f}, i {math.degrees(elements['i']):.4f} deg"
    rows = [
        ("epoch", f"{result.epoch}, GCRF, about the {result.reference.center}"),
        ("position", f"{position} m  +- {quantity(math.hypot(*sigmas[:3]), 'm')}"),
        ("velocity", f"{velocity} m/s  +- {quantity(math.hypot(*sigmas[3:6]), 'm/s')}"),
        *([] if result.minor_planet else [("orbit", shape)]),
        ("scenario", result.scenario),
        ("forces", forces_text(result)),
    ]
    if {"mass", "area"} <= set(result.model.parameter_names()):
        mass, area = (float(result.model.parameter(name)) for name in ("mass", "area"))
        assumed = " are assumed" * body_is_assumed(result.data)
        rows.append(("body", f"mass {mass:g} kg, area {area:g} m^2{assumed}; Cd and Cr go with these"))
    return Table("Orbit", (), rows)


def parameter_row(
    name: str, value: float, sigma: float, formal_sigma: float, unit: str, note: str
) -> tuple[str, ...]:
    size, unit = readable(sigma, unit)
    return name, with_sigma(value / size, sigma / size), f"{formal_sigma / size:.2g}", unit or "-", note


def _parameters(result: Outcome) -> Table:
    rows = [
        parameter_row(name, entry.value, entry.sigma, entry.formal_sigma, entry.unit, entry.note)
        for name, entry in result.parameters.items()
        if name.partition(".")[0] not in BURN_FAMILIES
    ]
    if ballistic := result.derived.get("ballistic_coefficient"):
        estimate = with_sigma(ballistic.value, ballistic.sigma)
        rows.insert(0, ("ballistic coefficient", estimate, "", ballistic.unit, "Cd times area over mass"))
    header = "parameter", "estimate", "formal sigma", "unit", "note" * any(row[-1] for row in rows)
    return Table("Parameters", header, rows)


def _burns(result: Outcome) -> Table:
    def value(number: float, sigma: float) -> str:
        return with_sigma(number, sigma) if sigma else f"{number:.4g}"

    rows = [
        (
            burn.epoch.iso("UTC", 0) + f" +- {quantity(burn.epoch_sigma, 's')}" * (burn.epoch_sigma > 0),
            value(burn.duration, burn.duration_sigma),
            *map(value, burn.delta_v, burn.sigma),
            "found" if burn.found else "stated",
        )
        for burn in result.burns
    ]
    return Table("Burns", ("burn, UTC", "duration, s", "radial, m/s", "along, m/s", "cross, m/s", ""), rows)


def _withheld(result: Outcome) -> Table:
    rows = [
        (
            kind,
            str(f["count"]),
            str(f["rejected"]),
            quantity(f["rms"], f["unit"]),
            f"{f['normalised_rms'] or 0:.2f}",
        )
        for kind, f in ((kind, table.summary()) for kind, table in result.withheld.items())
    ]
    return Table("Withheld measurements", ("withheld", "used", "rejected", "RMS", "normalised RMS"), rows)


def _derived(result: Outcome) -> Table:
    rows = [
        (name.replace("_", " "), f"{_to_hundredths(entry.quoted, entry.quoted_sigma)} {entry.quoted_unit}")
        for name, entry in result.derived.items()
        if name != "ballistic_coefficient"
    ]
    if rows and result.data.path_of("spk"):
        rows.append(
            ("meaning", "what the ephemeris's makers fitted to ranging, not an independent measurement")
        )
    return Table("Derived", (), rows)


def _to_hundredths(value: float, sigma: float) -> str:
    """The forces left out, which no sigma counts, spoil any further digit."""
    return f"{value:.2f}" if sigma < 0.005 and abs(value) > 1 else with_sigma(value, sigma)


def _residuals(result: Outcome) -> Table:
    figures = {kind: table.summary() for kind, table in result.residuals.items()}
    rows = [
        (kind, str(f["used"]), str(f["rejected"]), quantity(f["rms"], f["unit"]))
        for kind, f in figures.items()
    ]
    return Table("Residuals", ("residuals", "used", "rejected", "RMS"), rows)


def _errors(result: Outcome) -> Table:
    def correlated(errors: LastingErrors, unit: str) -> str:
        several = len(errors.correlated) > 1
        sizes = (quantity(sigma, unit) + f" {name}" * several for name, sigma in errors.correlated.items())
        minutes = errors.correlation_time / 60
        time = (
            f"{minutes:.0f} minutes"
            if 2 <= minutes < 120
            else f"{minutes / 60:.1f} hours"
            if minutes > 2
            else f"{60 * minutes:.0f} s"
        )
        return f"{', '.join(sizes)}, correlated over {time}"

    rows = [
        (kind, quantity(table.lasting.white, table.unit), correlated(table.lasting, table.unit))
        for kind, table in result.residuals.items()
        if table.lasting
    ]
    return Table("Measurement errors", ("errors", "white", "lasting"), rows)


def _comparison(result: Outcome) -> Table:
    rows = [
        (name, str(f["count"]), *(quantity(f[key], "m") for key in ("rms", "max", "sigma_rms")), within)
        for name, f in (result.comparison.summary() if result.comparison else {}).items()
        if f["count"] and (within := f"{f['within_3_sigma']:.0%}")
    ]
    return Table("Comparison", ("compared", "epochs", "RMS", "largest", "sigma", "within 3 sigma"), rows)


def _means(figures: dict) -> str:
    components = figures.get("components", {}).values()
    return ", ".join(quantity(component["mean"], figures["unit"]) for component in components) or "-"


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_setting(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    if isinstance(value, float):
        return f"{value:.10g}"  # case.toml has every digit
    return str(value).lower() if isinstance(value, bool) else str(value)
