"""CCSDS Orbit Mean-Elements Messages (CCSDS 2023, section 4); SGP4's elements become a TLE."""

import json
import math

import erfa
import numpy as np

from fitting.formats.ccsds import COVARIANCE_KEYS, PROPERTIES, Block, Entry, check_end
from fitting.formats.conventions import center_name
from fitting.formats.names import cospar_id
from fitting.formats.records import MeanElements, StateRecord
from fitting.formats.source import Source
from fitting.formats.table_times import order_of_dates, standard_epoch
from jaxorb.errors import InputError
from jaxorb.files.columns import header_line, named_rows

#: Columns that mark a table as a list of these elements.
CSV_TITLES = ("MEAN_MOTION", "BSTAR")
_ANGLES = ("RA_OF_ASC_NODE", "INCLINATION", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
_DRAG_KEYS = ("BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT")
_DESCRIPTION = ("OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID", "EPHEMERIS_TYPE", "TIME_SYSTEM", "REF_FRAME")
_OTHER_KEYS = """CENTER_NAME REF_FRAME_EPOCH MEAN_ELEMENT_THEORY EPOCH SEMI_MAJOR_AXIS MEAN_MOTION
    ECCENTRICITY GM CLASSIFICATION_TYPE ELEMENT_SET_NO REV_AT_EPOCH BTERM AGOM COV_REF_FRAME"""
_SGP4_THEORIES = ("SGP4", "SGP/SGP4", "SGP", "SDP4", "TLE")
_EARTH_GM = 398600.4415  # km^3/s^2
_MINUTES = 1440.0
_SGP4_ZERO = 33281  # MJD of 1949-12-31
_LARGEST_CATALOGUE_NUMBER = 339999  # that a TLE can hold


def read_omm(source: Source, entries: list[Entry]) -> None:
    block = Block(source, entries, entries[0].line if entries else None)
    block.check_keys(
        [*_OTHER_KEYS.split(), *_ANGLES, *_DRAG_KEYS, *_DESCRIPTION, *PROPERTIES, *COVARIANCE_KEYS]
    )
    if block.text("MEAN_ELEMENT_THEORY", "SGP4").upper() in (*_SGP4_THEORIES, "SGP4-XP"):
        _add_elements(block)
        block.check_whole(_DRAG_KEYS, "drag terms")
    else:
        _add_as_osculating(block)
    if all(key in block for key in COVARIANCE_KEYS):
        source.warn("the covariance is not used, so no sigma that jaxorb gives includes it.", "left-out")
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
    if block.text("EPHEMERIS_TYPE") == "4" or block.text("MEAN_ELEMENT_THEORY").upper() == "SGP4-XP":
        raise source.error("these elements are for SGP4-XP, which is not supported.", block.line)
    block.choice("MEAN_ELEMENT_THEORY", _SGP4_THEORIES)
    block.choice("CENTER_NAME", ("EARTH",))
    block.choice("REF_FRAME", ("TEME",))
    epoch = block.epoch(block["EPOCH"]).in_scale("UTC")
    day, seconds = epoch.mjd()
    number = int(block.number("NORAD_CAT_ID", 0))
    eccentricity, motion = block.number("ECCENTRICITY"), block.number("MEAN_MOTION")
    older = block.text("MEAN_ELEMENT_THEORY").upper() == "SGP" and "BSTAR" not in block
    if older:
        source.warn("SGP's elements are taken as SGP4's with no drag, and hold only near their epoch.")
    drag = 0.0 if older else block.number("BSTAR")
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
    source.contents.mean_elements.append(
        MeanElements(identifier, epoch, first, second, name, block.properties())
    )


def _add_as_osculating(block: Block) -> None:
    """Elements of a theory that we lack still make an a priori orbit."""
    source, center = block.source, center_name(block["CENTER_NAME"].value)
    gm, e = 1e9 * block.number("GM", _EARTH_GM if center == "Earth" else None), block.number("ECCENTRICITY")
    if "SEMI_MAJOR_AXIS" in block:
        a = block.quantity("SEMI_MAJOR_AXIS", "length", "km")
    else:
        rate = block.number("MEAN_MOTION") * math.tau / 86400
        a = math.cbrt(gm / rate**2) if rate > 1e-20 else 0.0
    if not (0 <= e < 1 and a > 0 and gm > 0):
        raise source.error("these mean elements are not those of an ellipse.", block.line)
    node, inclination, perigee, mean = (block.quantity(key, "angle", "deg") % math.tau for key in _ANGLES)
    anomaly = math.pi  # from which Newton's method always converges
    for _ in range(50):
        anomaly -= (anomaly - e * math.sin(anomaly) - mean) / (1 - e * math.cos(anomaly))
    cos, sin, minor = math.cos(anomaly), math.sin(anomaly), math.sqrt(1 - e**2)
    speed = math.sqrt(gm / a) / (1 - e * cos)
    in_plane = np.array([[a * (cos - e), a * minor * sin, 0], [-speed * sin, speed * minor * cos, 0]])
    epoch = block.epoch(block["EPOCH"])
    frame, rotation = block.axes(epoch)
    state = in_plane @ erfa.rz(perigee, erfa.rx(inclination, erfa.rz(node, np.eye(3)))) @ rotation.T
    source.warn(
        f"the mean elements of {block.text('MEAN_ELEMENT_THEORY')} are taken as osculating. In low orbit "
        "that errs by 10 km at once and by up to 1500 km a day, so use them only to start a fit."
    )
    record = StateRecord(block.object(), epoch, state.ravel(), frame, center, properties=block.properties())
    source.contents.states.append(record)
