"""A fit's summary for a terminal."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fitting.result import Result

_LENGTHS = ((1e3, "km"), (1.0, "m"), (1e-2, "cm"), (1e-3, "mm"))
_ARCSECOND = math.pi / 648000


def summary(result: Result) -> str:
    settings = result.data.settings
    label = " (simulated data)" if result.data.simulated else ""
    lines = [
        f"{settings.object}{label}: {result.status}" + ("" if result.converged else f": {result.message}")
    ]
    if result.converged:
        lines[0] += f" in {max(len(result.history) - 1, 0)} iterations, starting from {result.first_orbit}"
        lines += ["", *_table(_orbit_rows(result))]
        if result.parameters:
            rows = [
                (name, with_sigma(entry.value, entry.sigma), f"{entry.formal_sigma:.2g}", entry.unit)
                for name, entry in result.parameters.items()
            ]
            lines += ["", *_table([("parameter", "estimate", "formal sigma", "unit"), *rows])]
    if result.residuals:
        figures = {kind: table.summary() for kind, table in result.residuals.items()}
        counts = [
            (kind, str(f["used"]), str(f["rejected"]), quantity(f["rms"], f["unit"]))
            for kind, f in figures.items()
        ]
        lines += ["", *_table([("residuals", "used", "rejected", "RMS"), *counts])]
    if result.comparison:
        errors = [
            (
                name,
                str(f["count"]),
                *(quantity(f[key], "m") for key in ("rms", "max", "sigma_rms")),
                f"{f['within_3_sigma']:.0%}",
            )
            for name, f in result.comparison.summary().items()
            if f["count"]
        ]
        lines += ["", *_table([("compared", "epochs", "RMS", "largest", "sigma", "within 3 sigma"), *errors])]
    return "\n".join(lines)


def forces_text(result: Result) -> str:
    settings, names = result.data.settings, []
    for name in result.model.forces:
        if name == "gravity":
            names.append("J2" if settings.degree is None else f"gravity to degree {settings.degree}")
        elif name == "tides" and settings.ocean_degree:
            names.append(f"tides (ocean to degree {settings.ocean_degree})")
        elif name != "random":
            names.append(name.replace("_", " "))
    if result.answer()[0].noise.variances is not None:
        names.append(
            "random forces " + ("(estimated)" if settings.process_noise == "estimate" else "(in the sigmas)")
        )
    return ", ".join(names) or "two-body"


def quantity(value: float | None, unit: str) -> str:
    """To three figures, in a unit that suits its size."""
    if value is None:
        return "-"
    if unit == "rad":
        small = abs(value) < 30 * _ARCSECOND
        return f"{value / _ARCSECOND:.3g} arcsec" if small else f"{math.degrees(value):.3g} deg"
    size, name = (
        next((pair for pair in _LENGTHS if abs(value) >= pair[0]), _LENGTHS[-1]) if unit == "m" else (1, unit)
    )
    return f"{value / size:.3g} {name}"


def with_sigma(value: float, sigma: float) -> str:
    """The value to the second figure of its sigma."""
    if not (value and sigma):
        return f"{value:.6g} +- {sigma:.2g}"
    figures = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(sigma)) + 2, 2), 16)
    return f"{value:#.{figures}g}".rstrip(".") + f" +- {sigma:.2g}"


def _orbit_rows(result: Result) -> list[tuple[str, str]]:
    elements, sigmas, settings = result.elements, np.sqrt(np.diag(result.covariance)), result.data.settings
    position, velocity = (
        " ".join(f"{x:.{n}f}" for x in part) for part, n in ((result.state[:3], 3), (result.state[3:], 6))
    )
    rows = [
        ("epoch", f"{result.epoch}, GCRF, about the {result.scene.center}"),
        ("position", f"{position} m  +- {quantity(math.hypot(*sigmas[:3]), 'm')}"),
        ("velocity", f"{velocity} m/s  +- {math.hypot(*sigmas[3:6]):.2g} m/s"),
        (
            "orbit",
            f"a {elements['a'] / 1e3:.3f} km, e {elements['e']:.6f}, i {math.degrees(elements['i']):.4f} deg",
        ),
        ("forces", forces_text(result)),
    ]
    if "mass" in result.model.parameter_names():
        rows.append(
            ("body", f"mass {settings.mass:g} kg, area {settings.area:g} m^2; Cd and Cr go with these")
        )
    return rows


def _table(rows: Iterable[Sequence[str]]) -> list[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
