"""JPL's table of radar delays and Doppler shifts."""

import re

from fitting.formats.minor_planets import Row, Rows, day_and_seconds
from fitting.formats.observatories import observatory_code
from fitting.formats.source import COMMENT, Source

_DATE = r"\d{4}-\d\d-\d\d[\sT]\d\d:\d\d:\d\d"
SIGNATURE = re.compile(rf'{_DATE}([\s,;"]+[-+\d.E]+){{2}}[\s,;"]+(us|Hz)[\s,;"]', re.I)
_LINE = re.compile(rf"(.*?)[\s,;]*({_DATE})(.*)", re.ASCII)
_NAME = re.compile(r"(\d+[PDI]?)(?:[ /]+(?![A-Z]{2}\d*$)([^(]*?))? *(?:\((.+)\))?|\((.+)\)", re.ASCII)
#: JPL's numbers of antennas, as observatory codes.
_ANTENNAS = {"-1": "251", "-2": "254", "-9": "256", "-13": "252", "-14": "253", "-25": "257", "-38": "255"}
_UNITS = {"us": ("delay", 1e-6), "hz": ("doppler", 1.0)}
_OF_CENTRE = {"C": True, "COM": True, "P": False, "PP": False}


def read_jpl_radar(source: Source) -> None:
    rows = Rows(source)
    for number, line in source.lines():
        if COMMENT.match(line):
            continue
        match = _LINE.fullmatch(line.replace('"', ""))
        words = re.findall(r"[^\s,;]+", match[3]) if match else []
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
        named = _NAME.fullmatch(match[1])
        names = tuple(filter(None, named.groups() if named else [match[1]]))
        with source.at(number):
            row = Row(
                number, names, receiver, *day_and_seconds(match[2]), kind, (unit * value,), (unit * sigma,)
            )
            row = row._replace(transmitter=transmitter, carrier=1e6 * megahertz)
            rows.add_echo(row, _OF_CENTRE[bounce[0].upper()])
    rows.finish()
