"""Writing one satellite's orbit as SP3-d (Hilla 2016)."""

import re
from collections.abc import Iterable

import numpy as np

from fitting import satellites
from fitting.formats.ccsds_writer import plain
from fitting.formats.records import Ephemeris, finite, labelled
from jaxorb.errors import InputError

COMMENT_WIDTH = 77
#: The field has five characters.
_FRAME_LABELS = {"EME2000": "EME00", "ECLIPJ2000": "ECLIP", "ECLIPDATE": "MOE"}
_OTHER_SATELLITE = "L99"
_FIRST_GPS_DAY, _LAST_DAY = 44244, 99999  # MJD
_FARTHEST, _LONGEST_STEP = 999998e3, 99999.0  # m, s
_NO_CLOCK = 999999.999999
_UNUSED_HEADER = (
    "%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
    *["%f  0.0000000  0.000000000  0.00000000000  0.000000000000000"] * 2,
    *["%i    0    0    0    0      0      0      0      0         0"] * 2,
)


def write_sp3(ephemeris: Ephemeris, comments: Iterable[str] = ()) -> str:
    """In GPS time. SP3 has one interval, so a last state that comes sooner than the others is left out."""
    code, (count, step) = _code(ephemeris.object), _even_part(ephemeris)
    epochs = ephemeris.epochs[:count]
    days, seconds = epochs.mjd("GPS")
    if ephemeris.center != "Earth" or np.abs(finite(ephemeris.positions)).max() > _FARTHEST:
        raise InputError("SP3 holds only orbits within a million kilometres of the Earth. Write csv or stk.")
    if days[0] < _FIRST_GPS_DAY or days[0] > _LAST_DAY or step > _LONGEST_STEP:
        raise InputError("SP3 holds only dates from 1980 to 2132, at steps of up to 27 h. Write csv or stk.")
    dates = [_date(text) for text in epochs.iso("GPS", 8)]
    week, weekday = divmod(int(days[0]) - _FIRST_GPS_DAY, 7)
    kind, frame = "P" if ephemeris.velocities is None else "V", ephemeris.frame
    notes = [f"Written by jaxorb: {ephemeris.object}, in {frame}", *labelled([ephemeris], comments)]
    notes = [plain(line) for note in notes for line in note.splitlines()]
    notes = [
        note[start : start + COMMENT_WIDTH] for note in notes for start in range(0, len(note), COMMENT_WIDTH)
    ]
    lines = [
        f"#d{kind}{dates[0]} {count:7d} ORBIT {_FRAME_LABELS.get(frame, frame):5} EXT JAXO",
        f"## {week:4d} {86400 * weekday + seconds[0]:15.8f} {step:14.8f} {days[0]:5.0f} "
        f"{seconds[0] / 86400:15.13f}",
        f"+    1   {code}" + "  0" * 16,
        *["+        " + "  0" * 17] * 4,
        *["++       " + "  0" * 17] * 5,
        f"%c {code[0]}  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        *_UNUSED_HEADER,
        *(f"/* {note}" for note in notes + [""] * (4 - len(notes))),
    ]
    columns = {"P": ephemeris.positions / 1e3}
    if ephemeris.velocities is not None:
        columns["V"] = 10 * finite(ephemeris.velocities)
    for row, date in enumerate(dates):
        lines.append(f"*  {date}")
        for letter, values in columns.items():
            lines.append(letter + code + "".join(f"{value:14.6f}" for value in (*values[row], _NO_CLOCK)))
    return "\n".join([*lines, "EOF", ""])


def _code(name: str) -> str:
    if re.fullmatch(r"[GRECJILS](?!00)\d\d", name, re.ASCII):
        return name
    return satellite.sp3 if (satellite := satellites.lookup(name)) else _OTHER_SATELLITE


def _even_part(ephemeris: Ephemeris) -> tuple[int, float]:
    """How many of the states are evenly spaced, and by how many seconds."""
    steps = np.diff(ephemeris.epochs - ephemeris.epochs[0])
    uneven = np.abs(steps - steps[:1]) > 1e-6
    if uneven[:-1].any():
        raise InputError("SP3 holds only evenly spaced states.")
    return len(steps) + 1 - int(uneven.sum()), float(steps[0]) if len(steps) else 1.0


def _date(iso: str) -> str:
    *fields, second = re.split("[-T:]", iso)
    return " ".join(f"{int(field):2d}" for field in fields) + f" {float(second):11.8f}"
