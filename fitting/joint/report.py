"""A joint solution for a terminal and as one page, from what its `result.json` holds."""

from typing import Any

import numpy as np

from fitting.report.charts import Matrix
from fitting.report.html import render
from fitting.report.table import Table
from fitting.report.tables import parameter_row
from fitting.report.text import aligned
from fitting.results.units import quantity

Record = dict[str, Any]
_MOST_ROWS, _MOST_CORRELATIONS = 200, 12


def joint_summary(joint: Record) -> str:
    lines = [f"{joint['status']}{' (simulated data)' * joint['simulated']}: {joint['message']}"]
    if joint["doubt"]:
        lines.append(
            f"But the model does not describe the data: {joint['doubt']}. Do not rely on this solution."
        )
    for table in filter(lambda table: table.rows, (_shared(joint), _links(joint), _arcs(joint))):
        lines += ["", *aligned([table.header, *table.rows[:_MOST_ROWS]])]
        lines += [f"  and {len(table.rows) - _MOST_ROWS} more"] * (len(table.rows) > _MOST_ROWS)
    return "\n".join(lines)


def joint_page(joint: Record) -> str:
    names, covariance = _in_order(joint)[:_MOST_CORRELATIONS], np.array(joint["covariance"]["matrix"])
    correlations = None
    if len(names) > 1:
        columns = [list(joint["shared"]).index(name) for name in names]
        part = covariance[np.ix_(columns, columns)]
        caption = "Near 1 or -1, the data hardly tell two quantities apart. result.json has all of them."
        sigmas = np.sqrt(np.diag(part))
        correlations = Matrix("Correlations", caption, names, part / np.outer(sigmas, sigmas))
    return render(
        "joint.html",
        joint=joint,
        tables=[_shared(joint), _links(joint)],
        arcs=_arcs(joint),
        correlations=correlations,
    )


def _in_order(joint: Record) -> list[str]:
    """Single parameters such as J2 first, and then the families."""
    return sorted(joint["shared"], key=lambda name: name if "." in name else "")


def _shared(joint: Record) -> Table:
    entries = joint["derived"] | {name: joint["shared"][name] for name in _in_order(joint)}
    keys = "value", "sigma", "formal_sigma", "unit", "note"
    rows = [parameter_row(name, *(own[key] for key in keys)) for name, own in entries.items()]
    return Table("Shared parameters", ("parameter", "estimate", "formal sigma", "unit", "note"), rows)


def _links(joint: Record) -> Table:
    rows = [
        (
            kind,
            str(own["count"]),
            str(own["rejected"]),
            *(quantity(own[key], own["unit"]) for key in ("rms", "sigma")),
        )
        for kind, own in joint.get("links", {}).items()
    ]
    return Table("Links", ("link", "used", "rejected", "RMS", "sigma"), rows)


def _arcs(joint: Record) -> Table:
    rows = []
    for arc in joint["results"]:
        residuals, cause = arc["residuals"].values(), "" if arc["used"] else arc["message"]
        rows.append(
            (
                arc["name"],
                (arc["epoch"] or "-")[:16],
                "used" if arc["used"] else "left out",
                *(str(sum(figures[key] for figures in residuals)) for key in ("used", "rejected")),
                ", ".join(quantity(figures["rms"], figures["unit"]) for figures in residuals) or "-",
                str(len(arc["warnings"]) or ""),
                "" if joint["status"] == "converged" else cause,
            )
        )
    return Table("Arcs", ("arc", "epoch", "status", "used", "rejected", "RMS", "warnings", ""), rows)
