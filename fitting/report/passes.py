"""Predicted passes as a table, as CSV, and as a page with a sky plot for each station."""

import numpy as np

from fitting.formats.records import labels
from fitting.formats.table_writer import csv_table
from fitting.report.charts import colour
from fitting.report.html import render
from fitting.report.table import Table
from fitting.results.schedule import Schedule
from fitting.results.units import quantity

_UNITS = {"range": "m", "range_rate": "m_s", "doppler": "hz"}  # the rest are angles


def pass_table(schedule: Schedule) -> Table:
    """A line for each pass, with the sigmas at its culmination."""
    columns, rows = {name: own for name, own in schedule.columns.items() if own is not None}, []
    header = ("pass", "station", "rise (UTC)", "azimuth", "set (UTC)", "azimuth", "highest", "least range")
    for number, own in enumerate(schedule.passes):
        index = _rows_of(schedule, number)
        top = index[np.abs(schedule.times[index] - own.culmination).argmin()]
        rise, end = schedule.utc([own.rise, own.set], 0)
        first, last = (f"{angle:.0f}" for angle in np.degrees(columns["azimuth"][index[[0, -1]]]))
        row = [f"{number + 1}{'*' * own.partial}", own.station, rise, first, end, last]
        row += [f"{np.degrees(own.max_elevation):z.1f}", f"{columns['range'][index].min() / 1e3:.0f} km"]
        if "sigma_range" in columns:
            across = columns["sigma_azimuth"][top] * np.cos(columns["elevation"][top])
            row.append(quantity(float(np.hypot(across, columns["sigma_elevation"][top])), "rad"))
            row.append(quantity(float(columns["sigma_range"][index].max()), "m"))
        rows.append(tuple(row))
    return Table("Passes", header + ("pointing sigma", "range sigma") * ("sigma_range" in columns), rows)


def heading(schedule: Schedule) -> str:
    start, stop = schedule.utc(schedule.span, 0)
    count, label = len(schedule.passes), " (simulated data)" * schedule.simulated
    return (
        f"{schedule.object}{label}: {count} pass{'es' * (count != 1)} above "
        f"{np.degrees(schedule.min_elevation):g} deg from {start} to {stop} UTC"
        + ", when the orbit comes down" * schedule.comes_down
        + (". A pass with * is cut short by this span." if any(p.partial for p in schedule.passes) else ".")
    )


def files_of(schedule: Schedule) -> dict[str, str]:
    label = labels(schedule.simulated, schedule.doubt)
    header = "pass", "station", "rise_utc", "culmination_utc", "set_utc", "max_elevation_deg", "partial"
    passes = [
        (
            number,
            own.station,
            *schedule.utc(own[1:4], 3),
            np.degrees(own.max_elevation),
            "yes" if own.partial else "no",
        )
        for number, own in enumerate(schedule.passes, 1)
    ]
    table: dict[str, list] = {
        "epoch_utc": schedule.utc(schedule.times),
        "station": [schedule.passes[index].station for index in schedule.pass_of_row],
        "pass": (schedule.pass_of_row + 1).tolist(),
    }
    for name, values in schedule.columns.items():
        if values is not None:
            unit = _UNITS.get(name.removeprefix("sigma_"), "deg")
            table[f"{name}_{unit}"] = (np.degrees(values) if unit == "deg" else values).tolist()
    return {
        "passes.csv": csv_table(header, passes, label),
        "pointing.csv": csv_table(list(table), zip(*table.values(), strict=True), label),
        "passes.html": render(
            "passes.html",
            schedule=schedule,
            heading=heading(schedule),
            passes=pass_table(schedule),
            skies=_skies(schedule),
        ),
    }


def _rows_of(schedule: Schedule, number: int) -> np.ndarray:
    return np.arange(*np.searchsorted(schedule.pass_of_row, [number, number + 1]))


def _skies(schedule: Schedule) -> dict[str, list[dict[str, object]]]:
    """Each station's tracks, in degrees from the zenith, with north up and east to the right."""
    skies: dict[str, list[dict[str, object]]] = {}
    azimuth, elevation = schedule.columns["azimuth"], schedule.columns["elevation"]
    assert azimuth is not None and elevation is not None
    for number, own in enumerate(schedule.passes):
        index, tracks = _rows_of(schedule, number), skies.setdefault(own.station, [])
        radius = 90 - np.degrees(elevation[index])
        points = np.round(radius * [np.sin(azimuth[index]), -np.cos(azimuth[index])], 1).T.tolist()
        path = "M" + "L".join(dict.fromkeys(f"{x} {y}" for x, y in points))
        tracks.append({"number": number + 1, "path": path, "rise": points[0], "colour": colour(len(tracks))})
    return skies
