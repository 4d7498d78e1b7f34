"""Orbits as the GEORB program writes them: a header of "name : value" lines, then day, seconds and state."""

import re

from fitting.formats.conventions import clock, frame_name
from fitting.formats.records import Ephemeris
from fitting.formats.series import add_ephemeris
from fitting.formats.source import Source
from jaxorb.environment.epoch import Epoch

SIGNATURE = re.compile(r"^GEORB\s+format", re.I | re.M)


def read_georb(source: Source) -> None:
    header, lines = {}, source.lines()
    for _, line in lines:
        if line.lower() == "end_of_header":
            break
        key, _, value = line.partition(":")
        header[" ".join(key.lower().split())] = " ".join(value.split())
    if not re.search(r"\bX ?\(m\).*Vx ?\(m/s", header.get("data lines format", ""), re.I):
        raise source.error("only GEORB files of positions in m and velocities in m/s are read.")
    body = [(number, line.split()) for number, line in lines]
    if not body:
        raise source.error("no states follow end_of_header; the file may be cut short.")
    numbers, words = [number for number, _ in body], [row for _, row in body]
    rows = source.rows(words, numbers, 8)
    if len(words[-1]) == 8:
        source.check_last_value([row[7] for row in words], numbers[-1])
    scale, behind = clock(source, header.get("time scale"))
    epochs = (
        source.converted(lambda part: Epoch.from_mjd(part[:, 0], part[:, 1], scale), rows, numbers) + behind
    )
    hours = header.get("orbit arc length (hours)", "")
    if re.fullmatch(r"\d+\.?\d*", hours) and (epochs - epochs[0]).max() < 3600 * float(hours) - 60:
        source.warn(
            f"the states span less than the {hours} hours announced; the file may be cut short.", "cut-short"
        )
    name = header.get("orbiting object/satellite") or source.hints.object or "UNKNOWN"
    frame = frame_name(source, header.get("reference frame"))
    add_ephemeris(source, Ephemeris(name, epochs, rows[:, 2:5], frame, velocities=rows[:, 5:]))
