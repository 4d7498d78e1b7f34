"""JPL's table of radar delays and Doppler shifts."""

import re

from fitting.formats.designations import COMET
from fitting.formats.minor_planets import Row, Rows, date_order_of, day_and_seconds, is_remark
from fitting.formats.observatories import observatory_code
from fitting.formats.source import COMMENT, Source, split_words

_DATE = r"\b(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/. ](?:\d\d?|[A-Za-z]{3})[-/. ]\d{4})[\sT]\d\d?:\d\d:\d\d"
_TWO_NUMBERS = r'([\s,;"]+[-+\d.E]+){2}|([\s;"]+[-+\d,E]+){2}'
SIGNATURE = re.compile(rf'{_DATE}Z?({_TWO_NUMBERS})[\s,;"]+(us|Hz)[\s,;"]', re.I)
_LINE = re.compile(rf"(.*?)[\s,;]*({_DATE})Z?(.*)", re.ASCII)
_NAME = re.compile(r"(\d+[PDI]?)(?:[ /]+(?![A-Z]{2}\d*$)([^(]*?))? *(?:\((.+)\))?|\((.+)\)", re.ASCII)
_FRAGMENT = re.compile(r"(\d+[PD])(?:/.*)?(-[A-Z]{1,2})(?:/.*)?", re.ASCII)
#: JPL's numbers of antennas, as observatory codes.
_ANTENNAS = {"-1": "251", "-2": "254", "-9": "256", "-13": "252", "-14": "253", "-25": "257", "-38": "255"}
_ANTENNAS |= {"-35": "263", "-36": "264", "-43": "265", "-47": "271", "-73": "259"}
_FEWEST_DIGITS = 18  # in a row
_UNITS = {"us": ("delay", 1e-6), "hz": ("doppler", 1.0)}
_OF_CENTRE = {"C": True, "COM": True, "P": False, "PP": False}


def read_jpl_radar(source: Source) -> None:
    rows, date_order = Rows(source), date_order_of(source)
    for number, line in source.lines():
        if COMMENT.match(line):
            continue
        match = _LINE.fullmatch(line.replace('"', ""))
        if not match and is_remark(line, _FEWEST_DIGITS):
            rows.skip(number, "remarks")
            continue
        words = split_words(match[3]) if match else []
        bounce = [word for word in words if word.upper() in _OF_CENTRE]  # before the frequency, or last
        words = [word for word in words if word not in bounce]
        if not match or len(words) != 6 or len(bounce) != 1 or words[2].lower() not in _UNITS:
            raise source.error(
                "expected an object, UTC, a value, its sigma, us or Hz, the frequency in MHz, the receiver, "
                "the transmitter, and C or P.",
                number,
            )
        kind, unit = _UNITS[words[2].lower()]
        value, sigma, megahertz = (source.number(words[k], number) for k in (0, 1, 3))
        receiver, transmitter = (
            _ANTENNAS.get(word.removesuffix(".0"), observatory_code(word)) for word in words[4:]
        )
        names = _names(match[1])
        with source.at(number):
            row = Row(
                number,
                names,
                receiver,
                *day_and_seconds(match[2], date_order),
                kind,
                (unit * value,),
                (unit * sigma,),
            )
            row = row._replace(transmitter=transmitter, carrier=1e6 * megahertz)
            rows.add_echo(row, _OF_CENTRE[bounce[0].upper()])
    rows.finish()


def _names(text: str) -> tuple[str, ...]:
    """The MPC's designation first, from "433 Eros (A898 PA)", "73P/Name 3-B" or "C/1996 B2 (Name)"."""
    if fragment := _FRAGMENT.fullmatch(text):
        return (fragment[1] + fragment[2],)
    named, comet = _NAME.fullmatch(re.sub(r"^\((\d+)\)", r"\1", text)), COMET.search(text)
    return tuple(filter(None, named.groups() if named else [comet[0] if comet else text]))
