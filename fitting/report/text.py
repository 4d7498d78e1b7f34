"""A fit's summary for a terminal."""

from collections.abc import Iterable, Sequence

from fitting.report.tables import main_tables
from fitting.results.outcome import Outcome


def summary(result: Outcome) -> str:
    label = " (simulated data)" if result.data.simulated else ""
    plural = "s" * (result.iterations != 1)
    how = f" in {result.iterations} iteration{plural}, starting from {result.first_orbit}"
    name = result.data.settings.object
    lines = [f"{name}{label}: {result.status}" + (how if result.converged else f": {result.message}")]
    if result.doubt:
        lines.append(f"But the model does not describe the data: {result.doubt}. Do not rely on this orbit.")
    for table in main_tables(result):
        lines += ["", *aligned([table.header, *table.rows] if table.header else table.rows)]
    return "\n".join(lines)


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Lines in which the cells stand in columns."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
