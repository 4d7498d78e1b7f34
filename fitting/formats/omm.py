"""CCSDS Orbit Mean-Elements Messages (CCSDS 2023, section 4) that hold SGP4 elements."""

import json
import math

from fitting.formats.ccsds import COVARIANCE_KEYS, Block, Entry, check_end
from fitting.formats.names import cospar_id
from fitting.formats.records import MeanElements
from fitting.formats.source import Source
from fitting.formats.table_times import order_of_dates, standard_epoch
from jaxorb.errors import InputError
from jaxorb.files.columns import header_line, named_rows

#: Columns that mark a table as a list of these elements.
CSV_TITLES = ("MEAN_MOTION", "BSTAR")
_ANGLES = ("RA_OF_ASC_NODE", "INCLINATION", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
_DRAG_KEYS = ("BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT")
_DESCRIPTION = ("OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID", "EPHEMERIS_TYPE", "TIME_SYSTEM", "REF_FRAME")
_MINUTES = 1440.0
_SGP4_ZERO = 33281  # MJD of 1949-12-31
_LARGEST_CATALOGUE_NUMBER = 339999  # that a TLE can hold


def read_omm(source: Source, entries: list[Entry]) -> None:
    block = Block(source, entries, entries[0].line if entries else None)
    _add_elements(block)
    block.check_whole(_DRAG_KEYS, "drag terms")
    block.check_whole(COVARIANCE_KEYS, "covariance")
    check_end(source, entries, ["BSTAR"])  # SGP4 does not use the other two


def read_omm_json(source: Source) -> None:
    """The JSON lists of CelesTrak and Space-Track, which use the keywords of the OMM."""
    try:
        found = json.loads(source.text, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError) as error:
        cause = "broken JSON; the file may be damaged or cut short."
        raise source.error(cause, getattr(error, "lineno", None)) from None
    for count, item in enumerate(found if isinstance(found, list) else [found], 1):
        if not isinstance(item, dict):
            raise source.error("expected a list of objects with the keywords of an OMM.")
        try:
            _add_listed(source, {key: value for key, value in item.items() if isinstance(value, str)}, 0)
        except InputError as error:
            cause = str(error).removeprefix(f"{source.path}: ")
            raise source.error(f"element set {count}: {cause}") from None


def read_omm_csv(source: Source) -> None:
    """The same lists as CSV."""
    header = header_line(source.text, *CSV_TITLES) or 0
    needed = ("EPOCH", "MEAN_MOTION", "ECCENTRICITY", *_ANGLES, "BSTAR")
    optional = (*_DRAG_KEYS[1:], *_DESCRIPTION)
    rows = list(named_rows(source.text.split("\n"), header, source.path, needed, optional))
    order = order_of_dates(source, [cells[0] for _, cells in rows])
    for line, cells in rows:
        values = dict(zip(needed + optional, cells, strict=True))
        with source.at(line):
            # A spreadsheet may drop the seconds, which are hundreds of kilometres.
            if cells[0].count(":") < 2:
                raise InputError(f'EPOCH "{cells[0][:60]}" lacks its seconds. Use the file as published.')
            # A scale written after the time stays there, to be checked against TIME_SYSTEM.
            values["EPOCH"] = " ".join(standard_epoch(cells[0], "", order))
        _add_listed(source, values, line)


def _add_listed(source: Source, values: dict[str, str], line: int) -> None:
    entries = [Entry(key.strip().upper(), value.strip(), line) for key, value in values.items()]
    block = Block(source, entries, line)
    block.entries.setdefault("TIME_SYSTEM", Entry("TIME_SYSTEM", "UTC", line))
    _add_elements(block)


def _add_elements(block: Block) -> None:
    """The elements are rounded to the digits of a TLE, which moves a low orbit by some metres."""
    from sgp4.api import WGS72, Satrec
    from sgp4.exporter import export_tle

    source = block.source
    if block.text("EPHEMERIS_TYPE") == "4":
        raise source.error("these elements are for SGP4-XP, which is not supported.", block.line)
    block.choice("MEAN_ELEMENT_THEORY", ("SGP4", "SGP/SGP4", "SGP", "SDP4", "TLE"))
    block.choice("REF_FRAME", ("TEME",))
    epoch = block.epoch(block["EPOCH"]).in_scale("UTC")
    day, seconds = epoch.mjd()
    number = int(block.number("NORAD_CAT_ID", 0))
    eccentricity, motion, drag = (block.number(key) for key in ("ECCENTRICITY", "MEAN_MOTION", "BSTAR"))
    slope, curvature = block.number("MEAN_MOTION_DOT", 0), block.number("MEAN_MOTION_DDOT", 0)
    possible = (
        0 <= eccentricity < 1 and 1e-3 < motion < 20 and max(map(abs, (drag / 1e3, slope, curvature))) < 1
    )
    if not (possible and 1957 <= epoch.calendar()[0] < 2057):
        cause = "the epoch, eccentricity, mean motion or drag terms are outside SGP4's range."
        raise source.error(cause, block.line)
    node, inclination, perigee, anomaly = (block.quantity(key, "angle", "deg") % math.tau for key in _ANGLES)
    if inclination > math.pi:
        raise source.error("INCLINATION must be from 0 to 180 degrees.", block.line_of("INCLINATION"))
    satellite = Satrec()
    satellite.sgp4init(
        WGS72,
        "i",
        number if 0 <= number <= _LARGEST_CATALOGUE_NUMBER else 0,
        float(day - _SGP4_ZERO + seconds / 86400),
        drag if abs(drag) > 1e-10 else 0.0,
        slope * math.tau / _MINUTES**2,
        curvature * math.tau / _MINUTES**3 if abs(curvature) > 1e-10 else 0.0,
        eccentricity,
        perigee,
        inclination,
        anomaly,
        motion * math.tau / _MINUTES,
        node,
    )
    satellite.classification = "U"
    satellite.intldesg = (cospar_id(block.text("OBJECT_ID")) or "")[2:].replace("-", "")
    name = block.text("OBJECT_NAME")
    identifier = str(number) if number else block.object()
    source.alias(identifier, name, block.text("OBJECT_ID"))
    first, second = export_tle(satellite)
    source.contents.mean_elements.append(MeanElements(identifier, epoch, first, second, name))
