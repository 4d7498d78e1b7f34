"""The tables of a minor planet: its elements, its encounters, and its place on the sky."""

import math

import erfa
import numpy as np
from erfa import DAS2R, DAU

from fitting.formats.records import labels
from fitting.formats.table_writer import csv_table
from fitting.inputs.reference import ReferenceSystem
from fitting.report.table import Table
from fitting.results.encounters import Encounters
from fitting.results.minor_planet import MinorPlanet
from fitting.results.sky_ephemeris import SkyEphemeris
from fitting.results.units import quantity, with_sigma
from jaxorb.environment.time_scales import DAY

_DEGREE = math.pi / 180
_AU, _DEG, _ARCSEC = (DAU, "au"), (_DEGREE, "deg"), (DAS2R, "arcsec")
_ELEMENT_UNITS = {"a": _AU, "q": _AU, "e": (1.0, "")}
#: Of the columns of a sky ephemeris. The rest are in degrees.
_COLUMN_UNITS = {
    **dict.fromkeys(("range", "sun_distance", "sigma_range"), _AU),
    **dict.fromkeys(("right_ascension_rate", "declination_rate"), (DAS2R / 60, "arcsec_min")),
    **dict.fromkeys(
        ("sigma_right_ascension", "sigma_declination", "ellipse_major", "ellipse_minor"), _ARCSEC
    ),
    "range_rate": (1e3, "km_s"),
}


def minor_planet_tables(found: MinorPlanet, reference: ReferenceSystem) -> list[Table]:
    elements = found.ecliptic.with_sigmas() | found.cometary.with_sigmas()
    time, sigma_time = elements.pop("perihelion_time")
    rows = [("elements", f"heliocentric, on the ecliptic of J2000, at {_date(reference, 0.0)}")]
    for name, (value, sigma) in elements.items():
        size, unit = _ELEMENT_UNITS.get(name, _DEG)
        rows.append((name.replace("_", " "), f"{with_sigma(value / size, sigma / size)} {unit}".strip()))
    # A comet's nearest perihelion may lie beyond any calendar.
    julian = float(sum(reference.epoch.julian("TDB"))) + time / DAY
    rows.append(("perihelion", f"JD {julian:.6f} TDB +- {quantity(sigma_time, 's')}"))
    return [Table("Elements", (), rows), *encounter_tables(found.encounters)]


def _date(reference: ReferenceSystem, time: float) -> str:
    epoch = reference.epochs(time)
    return f"{epoch.iso('TDB', 0)} TDB (JD {float(sum(epoch.julian('TDB'))):.6f})"


def encounter_tables(found: Encounters) -> list[Table]:
    rows = [
        (
            own.body,
            own.epoch.iso("UTC", 0),
            quantity(own.sigma_time, "s"),
            f"{own.distance / DAU:.7f} au",
            f"{own.distance / 1e3:.0f} km",
            quantity(own.sigma_distance, "m"),
            f"{own.speed / 1e3:.2f} km/s",
        )
        for own in found.approaches
    ]
    header = "close approach", "UTC", "sigma", "distance", "", "sigma", "speed"
    tables = [Table(f"Close approaches, to {found.span[1].iso('UTC')[:10]}", header, rows)]
    if fall := found.fall:
        sigmas = f"{quantity(fall.sigma_time, 's')} and {quantity(fall.sigma_place, 'm')}"
        events = {f"IMPACT on {fall.impact.body}": fall.impact, "entry": fall.entry}
        lines = [(name, f"{own.epoch.iso('UTC', 1)} UTC, {own.place}") for name, own in events.items() if own]
        lines.append(("sigmas", f"{sigmas}, for a path in a vacuum at {fall.speed / 1e3:.2f} km/s"))
        tables.append(Table("Impact", (), lines))
    return [table for table in tables if table.rows]


def sky_heading(sky: SkyEphemeris) -> str:
    start, stop = (end.iso("UTC", 0) for end in sky.encounters.span)
    label, end = " (simulated data)" * sky.simulated, ", when it comes down" * bool(sky.encounters.fall)
    return f"{sky.object}{label}: from {start} to {stop} UTC{end}. The ellipse is of one sigma."


def sky_table(sky: SkyEphemeris) -> Table:
    header = "UTC", "station", "RA", "Dec", "range", "elongation", "elevation", "ellipse", "angle"
    columns, rows = sky.table(), []

    def degrees(name: str, row: int) -> str:
        return "-" if (angle := columns[name][row]) is None else f"{math.degrees(angle):z.0f}"

    for row, epoch in enumerate(sky.reference.epochs(sky.times).iso("UTC", 0)):
        hours = erfa.a2tf(3, columns["right_ascension"][row])[1]
        (sign, arc) = erfa.a2af(2, columns["declination"][row])
        axes = [quantity(columns[f"ellipse_{axis}"][row], "rad") for axis in ("major", "minor")]
        rows.append(
            (
                epoch,
                sky.stations[row],
                "{:02d} {:02d} {:02d}.{:03d}".format(hours[0] % 24, *hours.tolist()[1:]),
                "{}{:02d} {:02d} {:02d}.{:02d}".format(sign.decode(), *arc.tolist()),
                f"{columns['range'][row] / DAU:.6f} au",
                degrees("elongation", row),
                degrees("elevation", row),
                " x ".join(axes) if columns["ellipse_major"][row] is not None else "-",
                degrees("ellipse_angle", row),
            )
        )
    return Table("Ephemeris", header, rows)


def sky_files(sky: SkyEphemeris) -> dict[str, str]:
    table = {"epoch_utc": sky.reference.epochs(sky.times).iso("UTC"), "station": sky.stations}
    for name, values in sky.columns.items():
        size, unit = _COLUMN_UNITS.get(name, _DEG)
        table[f"{name}_{unit}"] = [None if np.isnan(value) else value for value in (values / size).tolist()]
    rows = zip(*table.values(), strict=True)
    return {"ephemeris.csv": csv_table(list(table), rows, labels(sky.simulated, sky.doubt))}
