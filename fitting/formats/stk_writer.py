"""Writing an STK ephemeris (.e)."""

from collections.abc import Iterable

import numpy as np

from fitting.formats.ccsds_writer import plain
from fitting.formats.names import escaped
from fitting.formats.records import Ephemeris, finite, labelled
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

_ANYWHERE = {"GCRF": "ICRF", "EME2000": "J2000", "ECLIPJ2000": "J2000_Ecliptic"}
# About another body, STK takes these names for that body's own axes.
_OF_THE_EARTH = {"ITRF": "Fixed", "TEME": "TEMEOfDate", "TOD": "TrueOfDate", "MOD": "MeanOfDate"}
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def write_stk(ephemeris: Ephemeris, comments: Iterable[str] = ()) -> str:
    """In metres, and seconds from an epoch in UTC."""
    systems = _ANYWHERE | (_OF_THE_EARTH if ephemeris.center == "Earth" else {})
    if ephemeris.frame not in systems:
        raise InputError(f"STK has no {ephemeris.frame} about the {ephemeris.center}. Choose another frame.")
    # A whole minute is exact in every reader, and is never a leap second.
    year, month, day, hour, minute, _ = map(int, ephemeris.epochs[0].calendar("UTC"))
    start = Epoch.from_calendar(year, month, day, hour, minute, 0, "UTC")
    columns = [ephemeris.epochs - start, ephemeris.positions]
    columns += [] if ephemeris.velocities is None else [ephemeris.velocities]
    notes = labelled([ephemeris], comments)
    lines = [
        "stk.v.11.0",
        "# WrittenBy jaxorb",
        f"# object = {escaped(ephemeris.object)}",
        *(f"# {plain(line)}" for note in notes for line in note.splitlines()),
        "BEGIN Ephemeris",
        f"NumberOfEphemerisPoints {len(ephemeris.positions)}",
        f"ScenarioEpoch {day} {_MONTHS.split()[month - 1]} {year} {hour:02d}:{minute:02d}:00.000000",
        "InterpolationMethod Lagrange",
        f"InterpolationSamplesM1 {max(min(len(ephemeris.positions) - 1, 7), 1)}",
        f"CentralBody {plain(ephemeris.center)}",
        f"CoordinateSystem {systems[ephemeris.frame]}",
        "DistanceUnit Meters",
        "EphemerisTimePos" + "Vel" * (ephemeris.velocities is not None),
        *(" ".join(f"{value:.9f}" for value in row) for row in finite(np.column_stack(columns)).tolist()),
        "END Ephemeris",
    ]
    return "\n".join(lines) + "\n"
