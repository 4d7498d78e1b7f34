"""The IAU's Astrometry Data Exchange Standard (ADES), as PSV, XML, or CSV with its field names."""

import csv
import math
import re
import string
from collections.abc import Iterator

import numpy as np
from erfa import DAS2R, DAU

from fitting.formats.designations import PERMANENT, standard_designation
from fitting.formats.minor_planets import Observer, Row, Rows, date_order_of, day_and_seconds, on_the_ground
from fitting.formats.observatories import from_cylinder, observatory_code
from fitting.formats.source import Source
from fitting.formats.star_catalogues import catalogue_code
from fitting.formats.xml_elements import xml_tags
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError

SIGNATURE = re.compile(
    r"<(\w+:)?ades\b|^(?=.*\bobsTime\b)(?=.*\b(stn|rcv)\b).*[|,;\t]|^# ?version=20\d\d$", re.I | re.M
)
_OBSERVATIONS = ("OPTICAL", "OCCULTATION", "RADAR", "OFFSET")
_DELIMITERS = "|,;\t"
#: A field is titled obsTime, and none is a time of day, as in a row whose remark is that word.
_HEADER = re.compile(rf'(?!.*\d:\d\d)(.*[{_DELIMITERS}])?[ "]*obsTime[ "]*([{_DELIMITERS}]|$)', re.I)
_EMPTY = ("", "none", "null", "nan", "na")
#: The NAIF codes of the centres that the ephemeris holds. From Mars outward it has only barycentres.
CENTERS = {0: "Solar system barycenter", 10: "Sun", 399: "Earth", 301: "Moon", 3: "Earth-Moon barycenter"}
CENTERS |= {1: "Mercury", 199: "Mercury", 2: "Venus", 299: "Venus", 4: "Mars", 5: "Jupiter", 6: "Saturn"}
CENTERS |= {7: "Uranus", 8: "Neptune", 9: "Pluto"}
_BASE_62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
#: The MPC's character for each `prog`, which is its place in this list in base 62.
PROGRAMS = {
    _BASE_62[place // 62] + _BASE_62[place % 62]: character
    for place, character in enumerate(string.digits + "!\"#$%&'()*+,-./[\\]^_`{|}~:;<=>?@" + _BASE_62[10:])
}


class _Fields:
    """Those of one observation. Their names match in any case."""

    def __init__(self, source: Source, line: int, texts: dict[str, str], date_order: str | None):
        self.source, self.line, self.date_order = source, line, date_order
        self.texts = {name: text for name, text in texts.items() if text.lower() not in _EMPTY}

    def __contains__(self, name: str) -> bool:
        return name.upper() in self.texts

    def text(self, name: str, default: str | None = None) -> str:
        if (text := self.texts.get(name.upper(), default)) is None:
            raise InputError(f"this observation lacks {name}.")
        return text

    def number(self, name: str, default: float | None = None) -> float:
        if default is not None and name not in self:
            return default
        return self.source.number(self.text(name), self.line)


def read_ades(source: Source) -> None:
    rows, simulated = Rows(source), bool(re.search(r"^(! line |# ?)SIMULATED", source.text, re.M))
    date_order = date_order_of(source)
    for line, texts in _elements(source) if source.text.lstrip().startswith("<") else _table(source):
        fields = _Fields(source, line, texts, date_order)
        simulated |= fields.text("remarks", "").startswith("SIMULATED")
        with source.at(line):
            if "deprecated" in fields:
                rows.skip(line, "deprecated observations")
            elif "obsCenter" in fields:
                rows.skip(line, "offsets from a planet")
            elif "rcv" in fields:
                _add_radar(rows, fields)
            else:
                rows.add(_optical(fields))
    rows.finish(simulated)


def _elements(source: Source) -> Iterator[tuple[int, dict[str, str]]]:
    line, texts = 0, dict[str, str]()
    for tag in xml_tags(source):
        if tag.name not in _OBSERVATIONS:
            if not tag.opens:
                texts.setdefault(tag.name, tag.text)
        elif tag.opens:
            line, texts = tag.line, {}
        else:
            yield line, texts


def _table(source: Source) -> Iterator[tuple[int, dict[str, str]]]:
    """A PSV file may hold several blocks, each with a header row of its own."""
    titles, delimiter = list[str](), "|"
    for number, line in enumerate(source.text.split("\n"), 1):
        if not line.strip(f" `{_DELIMITERS}") or line.lstrip(' "')[:1] in "#!":
            continue
        if is_header := bool(_HEADER.match(line)):
            delimiter = max(_DELIMITERS, key=line.count)
        try:
            cells = line.split("|") if delimiter == "|" else next(csv.reader([line], delimiter=delimiter))
        except csv.Error as error:
            raise source.error(f"the file is not valid CSV ({error}).", number) from None
        cells = [cell.strip() for cell in cells]
        if is_header:
            titles = [cell.upper() for cell in cells]
        elif not titles:
            if re.search(r"\d\d:\d\d:\d\d.*[|,;]", line):  # and no mere title
                raise source.error("expected a header row that names the fields, such as obsTime.", number)
        elif len(cells) < len(titles) or (any(cells[len(titles) :]) and titles[-1] != "REMARKS"):
            raise source.error(f"the row has {len(cells)} fields, but the header has {len(titles)}.", number)
        else:
            yield number, dict(zip(titles, cells, strict=False))


def _dated(fields: _Fields, station: str, kind: str, values: tuple[float, ...]) -> Row:
    # Files in circulation hold the number under provID, or swap the two.
    names = [fields.text(name).removesuffix(".0") for name in ("permID", "provID") if name in fields]
    names = sorted(map(standard_designation, names), key=lambda name: not PERMANENT.fullmatch(name))
    names = names or [fields.text(name) for name in ("artSat", "trkSub") if name in fields][:1]
    when = day_and_seconds(fields.text("obsTime"), fields.date_order)
    return Row(
        fields.line, tuple(dict.fromkeys(names)), observatory_code(fields.text(station)), *when, kind, values
    )


def _optical(fields: _Fields) -> Row:
    occultation = "raStar" in fields and "ra" not in fields
    values = _beside_star(fields) if occultation else (fields.number("ra"), fields.number("dec"))
    polar = occultation and "dist" in fields and ("rmsDist" in fields or "rmsPA" in fields)
    east, north, correlation = (
        _polar_errors(fields)
        if polar
        else (fields.number(name, 0.0) for name in ("rmsRA", "rmsDec", "rmsCorr"))
    )
    program = fields.text("prog", "").removesuffix(".0")
    return _dated(fields, "stn", "astrometry", tuple(map(math.radians, values)))._replace(
        sigmas=(DAS2R * east, DAS2R * north),
        correlation=correlation,
        time_sigma=math.hypot(fields.number("rmsTime", 0.0), fields.number("uncTime", 0.0)),
        rounding=(
            1e-6 * DAY * fields.number("precTime", 0.0),
            15 * DAS2R * fields.number("precRA", 0.0),
            DAS2R * fields.number("precDec", 0.0),
        ),
        mode="OCC" if occultation else fields.text("mode", "UNK").upper(),
        catalogue=catalogue_code(fields.text("astCat", "UNK")),
        program=program and PROGRAMS.get(program.zfill(2), program),
        observer=_observer(fields) if "sys" in fields or "pos1" in fields else None,
    )


def _beside_star(fields: _Fields) -> tuple[float, float]:
    """In degrees. The offsets are arcseconds on the sky."""
    if "dist" in fields:
        distance, angle = fields.number("dist"), math.radians(fields.number("pa"))
        east, north = distance * math.sin(angle), distance * math.cos(angle)
    else:
        east, north = fields.number("deltaRA"), fields.number("deltaDec")
    declination = fields.number("decStar")
    right_ascension = fields.number("raStar") + east / 3600 / math.cos(math.radians(declination))
    return right_ascension % 360, declination + north / 3600


def _polar_errors(fields: _Fields) -> tuple[float, float, float]:
    """The sigmas east and north in arcseconds, and their correlation, from those of `dist` and `pa`."""
    if "rmsDist" not in fields or "rmsPA" not in fields:
        fields.source.warn("rmsDist and rmsPA are used only where an observation has both.")
        return 0.0, 0.0, 0.0
    outward, around = fields.number("rmsDist"), fields.number("dist") * math.radians(fields.number("rmsPA"))
    correlation, angle = fields.number("rmsCorr", 0.0), math.radians(fields.number("pa"))
    if min(outward, around) < 1e-12 or not abs(correlation) < 1:
        raise InputError("dist, rmsDist and rmsPA are positive, and rmsCorr lies between -1 and 1.")
    sin, cos = math.sin(angle), math.cos(angle)
    root = np.array([[sin, cos], [cos, -sin]]) * [outward, around]
    covariance = root @ [[1, correlation], [correlation, 1]] @ root.T
    east, north = np.sqrt(np.diag(covariance))
    return east, north, covariance[0, 1] / (east * north)


def _observer(fields: _Fields) -> Observer:
    system, code = fields.text("sys").upper(), fields.number("ctr")
    first, second, third = (fields.number(f"pos{axis}") for axis in "123")
    if system in ("ICRF_KM", "ICRF_AU") and code in CENTERS:
        unit = DAU if system == "ICRF_AU" else 1e3
        return Observer("GCRF", CENTERS[int(code)], (unit * first, unit * second, unit * third))
    if system == "WGS84" and code == 399:
        return on_the_ground(first, second, third)
    if system == "ITRF" and code == 399:
        if not 6300 < math.hypot(second, third) < 6500:
            raise InputError("an observer in ITRF is given by east longitude, and km from axis and equator.")
        return Observer("ITRF", "Earth", tuple(1e3 * from_cylinder(first, second, third)))
    raise InputError(
        f"an observer in {system} about the centre {code:g} cannot be placed. jaxorb takes WGS84 and ITRF "
        f"about 399, and ICRF_KM and ICRF_AU about {', '.join(map(str, sorted(CENTERS)))}."
    )


def _add_radar(rows: Rows, fields: _Fields) -> None:
    kinds = [kind for kind in ("delay", "doppler") if kind in fields]
    if not kinds:
        raise InputError("this radar observation has neither delay nor doppler.")
    for kind in kinds:
        sigma = 1e-6 * fields.number("rmsDelay", 0.0) if kind == "delay" else fields.number("rmsDoppler", 0.0)
        row = _dated(fields, "rcv", kind, (fields.number(kind),))._replace(
            sigmas=(sigma,),
            transmitter=observatory_code(fields.text("trx")),
            carrier=1e6 * fields.number("frq", 0.0) or None,
        )
        rows.add_echo(row, fields.number("com", 1.0) == 1)
