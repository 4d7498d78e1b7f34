"""The tables and plots of `jaxorb sensitivity`."""

from collections.abc import Iterator

import numpy as np

from fitting.report.charts import Chart, Curves, Matrix, Panel, Series, colour
from fitting.report.html import render
from fitting.report.tables import Table
from fitting.report.text import aligned
from fitting.results.units import quantity, suitable
from fitting.sensitivity.influence import Influence
from fitting.sensitivity.planning import Observability
from fitting.sensitivity.study import Study

_MOST_ROWS, _MOST_PLOTTED, _MOST_CORRELATIONS = 12, 4, 20


def summary(study: Study) -> str:
    lines = [_headline(study)]
    for table in tables(study):
        lines += ["", table.title, *aligned([table.header, *table.rows])]
    return "\n".join(lines)


def page(study: Study) -> str:
    return render(
        "sensitivity.html", study=study, headline=_headline(study), tables=tables(study), charts=charts(study)
    )


def tables(study: Study) -> list[Table]:
    found = list(_of_orbit(study))
    if study.observability:
        found += _of_observability(
            study.observability, planned=study.status == "done" and not study.influence
        )
    if study.influence:
        found += _of_influence(study, study.influence)
    return [table for table in found if table.rows]


def charts(study: Study) -> list[Chart]:
    found: list[Chart] = []
    if (budget := study.budget) and (slopes := study.partials):
        size, unit = suitable(abs(budget.times[-1]) / 3, "s")
        axis, series = f"{unit} from {study.reference.epoch}", []
        for index, (name, distances) in enumerate(budget.displacements.items()):
            so_far = np.maximum.accumulate(distances)
            if len(rows := np.flatnonzero(so_far > 1e-4)[::4]):
                series.append(Series(budget.times[rows] / size, so_far[rows], "line", name, colour(index)))
        if series:
            caption = "The greatest distance so far from the full orbit, both starting from the same state."
            found.append(Curves("Without each force", caption, axis, [Panel("metres", series, log=True)]))
        for column in [*slopes.columns[6:][:_MOST_PLOTTED], slopes.columns[0]]:
            panels = [
                Panel(row, [Series(slopes.times / size, slopes.of(row, column), "line")])
                for row in slopes.rows[:3]
            ]
            found.append(Curves(f"Derivatives by {column}", "In SI units and radians.", axis, panels))
    if known := study.observability:
        count = _MOST_CORRELATIONS
        caption = (
            "Near 1 or -1, the data hardly tell two quantities apart. What is not observable shows zeros."
        )
        found.append(Matrix("Correlations", caption, known.names[:count], known.correlations[:count, :count]))
    return found


def _headline(study: Study) -> str:
    name = (study.data.settings.object or "The orbit") + " (simulated data)" * study.data.simulated
    return f"{name} at {study.reference.epoch}" + (
        f": {study.status}: {study.message}" if study.message else ""
    )


def _of_orbit(study: Study) -> Iterator[Table]:
    if not ((budget := study.budget) and (slopes := study.partials)):
        return
    span = quantity(float(slopes.times[-1]), "s")
    moves = {name: quantity(float(distances.max()), "m") for name, distances in budget.displacements.items()}
    yield Table(
        f"Force budget over {span}",
        ("force", "RMS (m/s^2)", "largest (m/s^2)", "moves the orbit by"),
        [
            (name, f"{size.rms:.2e}", f"{size.largest:.2e}", moves.get(name, ""))
            for name, size in budget.sizes.items()
        ],
    )
    labels = list(slopes.columns[:6])
    labels += [
        name + (f" = {values[name]:.6g}" if name in (values := study.values or {}) else "")
        for name in slopes.columns[6:]
    ]
    rows = [
        (label, *(f"{x:10.3e}" for x in column))
        for label, column in zip(labels, slopes.matrix[-1].T, strict=True)
    ]
    yield Table(f"Derivatives of the state after {span}, in SI units and radians", ("by", *slopes.rows), rows)


def _of_observability(known: Observability, planned: bool) -> Iterator[Table]:
    counts = ", ".join(f"{count} {kind}" for kind, count in known.counts.items())
    rows = [
        (
            name,
            quantity(sigma, unit) if sigma < np.inf else "not observable",
            quantity(alone, unit) if alone < np.inf else "-",
        )
        for (name, sigma), alone, unit in zip(
            known.sigmas.items(), known.sigmas_alone, known.units, strict=True
        )
    ]
    title = f"What {counts} measurements " + ("would determine, as planned" if planned else "determine")
    yield Table(title, ("unknown", "sigma", "if all else were known"), rows)
    pairs = [(", ".join(names), "no trace in the data") for names in known.blind]
    pairs += [
        (f"{first}, {second}", f"{value:+.5f}") for first, second, value in known.confounded[:_MOST_ROWS]
    ]
    yield Table("Confounded", ("unknowns", "correlation"), pairs)


def _of_influence(study: Study, found: Influence) -> Iterator[Table]:
    ranked = sorted(
        found.passes, key=lambda entry: -np.inf if entry.shift_in_sigmas is None else -entry.shift_in_sigmas
    )
    rows = [
        (
            study.reference.epochs(entry.start).iso("UTC", 0),
            f"{entry.station} {entry.kind}".strip(),
            str(entry.observations),
            "no orbit without it"
            if entry.shift is None
            else quantity(float(np.linalg.norm(entry.shift[:3])), "m"),
            "" if entry.shift is None else f"{entry.shift_in_sigmas:.2f}",
        )
        for entry in ranked[:_MOST_ROWS]
    ]
    header = "from (UTC)", "measurements", "count", "position moves by", "most, in formal sigmas"
    yield Table(f"Leaving out a pass: the {len(rows)} of {len(ranked)} that matter most", header, rows)
    assumed = [
        (
            name,
            f"{entry.value:.6g} {entry.unit}",
            quantity(entry.tolerance, entry.unit),
            entry.most_affected or "nothing",
        )
        for name, entry in found.assumptions.items()
    ]
    yield Table(
        "Assumptions held fixed", ("assumption", "value", "an error of", "moves by one sigma"), assumed
    )
