"""The Minor Planet Center's 80 columns: optical, spacecraft, roving and radar records."""

import math
import re

from erfa import DAU

from fitting.formats.designations import unpacked
from fitting.formats.minor_planets import Observer, Row, Rows, on_the_ground
from fitting.formats.source import COMMENT, Source
from jaxorb.environment.dates import day_number
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError

_DATE = r"[12]\d{3} [01]\d [0-3]\d\.\d"
SIGNATURE = re.compile(rf"^.{{0,15}}{_DATE}[\d ]{{5}}[\dCS ][\d ].{{43}}\w\d\d\"?$", re.M | re.ASCII)
_RECORD = re.compile(rf"(.*?)({_DATE}.*)", re.ASCII)
_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|```")
_ANGLE = re.compile(r"(\d\d)(?: ([ \d]\d))?(?: ([ \d]\d))?(\.\d*)? *", re.ASCII)
#: Column 15, as the mode of ADES. Records from spacecraft and roving observers do not say.
_MODES = {"CcD": "CCD", "B": "CMO", " PAZ": "PHO", "e": "ENC", "T": "MER", "M": "MIC", "E": "OCC"}
_MODES |= {"H": "PMT", "n": "VID", "NSVW": "UNK"}
_MODE_OF = {letter: mode for letters, mode in _MODES.items() for letter in letters}
_TWO_LINES = "SVWRQ"
_LEFT_OUT = {"X": "deleted observations", "x": "deleted observations", "O": "offsets from a planet"}


def read_mpc(source: Source) -> None:
    rows = Rows(source)
    # The MPC's own files nest one pair of lines within another.
    waiting: dict[str, list[tuple[int, str]]] = {}
    for number, text in enumerate(source.text.split("\n"), 1):
        if not text.strip() or COMMENT.match(text) or _HEADER.match(text.strip()):
            continue
        with source.at(number):
            card = _card(text)
            note, key = card[14], card[:12] + card[14:32].upper() + card[77:]
            if note in _LEFT_OUT:
                rows.skip(number, _LEFT_OUT[note])
            elif note in _TWO_LINES:
                waiting.setdefault(key, []).append((number, card))
            elif note in _TWO_LINES.lower():
                if not waiting.get(key):
                    raise InputError(f'this second line ("{note}" in column 15) has no first line.')
                _add_pair(rows, *waiting[key].pop(), card)
            elif note in _MODE_OF:
                rows.add(_optical(number, card))
            else:
                raise InputError(f'"{note}" in column 15 is no type of observation that jaxorb knows.')
    for number, card in (first for firsts in waiting.values() for first in firsts):
        raise source.error(f'this record ("{card[14]}" in column 15) lacks its second line.', number)
    rows.finish()


def _card(text: str) -> str:
    """The 80 columns, placed by the date, since pasting adds or strips the blanks before a designation."""
    match = _RECORD.fullmatch(text.rstrip().strip('"'))
    if not match or len(match[2]) != 65 or match[1][:-15].strip():
        raise InputError("expected an MPC record of 80 columns, with its date from column 16.")
    return match[1][-15:].rjust(15) + match[2]


def _add_pair(rows: Rows, line: int, first: str, second: str) -> None:
    if first[14] in "RQ":
        return _add_radar(rows, line, first, second)
    number = rows.source.number
    if first[14] == "S":
        if (unit := {"1": 1e3, "2": DAU}.get(second[32])) is None:
            raise InputError("column 33 gives the unit of a spacecraft's position: 1 for km, or 2 for au.")
        position = (unit * number(second[k : k + 12].replace(" ", ""), line + 1) for k in (34, 46, 58))
        observer = Observer("GCRF", "Earth", tuple(position))
    else:
        observer = on_the_ground(
            *(number(second[k:end], line + 1) for k, end in ((34, 44), (45, 55), (56, 61)))
        )
    with rows.source.at(line):
        rows.add(_optical(line, first)._replace(observer=observer))


def _dated(line: int, card: str, kind: str, values: tuple[float, ...]) -> Row:
    try:
        day, seconds = (
            day_number(int(card[15:19]), int(card[20:22]), int(card[23:25])),
            float(card[25:32]) * DAY,
        )
    except ValueError:
        raise InputError(f'"{card[15:32].strip()}" is not a date.') from None
    return Row(line, tuple(filter(None, unpacked(card[:12]))), card[77:], day, seconds, kind, values)


def _optical(line: int, card: str) -> Row:
    if card[44] not in "+-":
        raise InputError("column 45 holds the sign of the declination.")
    (hours, hour_step), (degrees, degree_step) = _angle(card[32:44]), _angle(card[45:56])
    values = math.radians(15 * hours), math.radians(-degrees if card[44] == "-" else degrees)
    time_step = DAY / 10 ** len(card[26:32].strip())
    return _dated(line, card, "astrometry", values)._replace(
        rounding=(time_step, math.radians(15 * hour_step), math.radians(degree_step)),
        mode=_MODE_OF[card[14]],
        catalogue=card[71].strip(),
    )


def _angle(text: str) -> tuple[float, float]:
    """Its value and the size of its last digit. Old records stop at the minutes, or at their decimals."""
    match = _ANGLE.fullmatch(text)
    parts = [float(part) for part in match.groups()[:3] if part] if match else []
    if not match or max(parts[1:], default=0) > 60:
        raise InputError(f'"{text.strip()}" is not an angle such as "04 50 03.06".')
    decimals, last = match[4] or ".", 60.0 ** (1 - len(parts))
    whole = sum(part / 60**place for place, part in enumerate(parts))
    return whole + last * float(f"0{decimals}"), last / 10 ** (len(decimals) - 1)


def _add_radar(rows: Rows, line: int, first: str, second: str) -> None:
    def implied(digits: str, whole: int) -> float:
        """The decimal point is implied, after so many columns."""
        text = f"{digits[:whole].replace(' ', '')}.{digits[whole:].rstrip().replace(' ', '0')}0"
        return rows.source.number(text, line)

    if second[32] not in "CS":
        raise InputError("column 33 says whether an echo is from the centre of mass (C) or the surface (S).")
    if not first[32:62].strip():
        raise InputError("this radar record has neither a delay nor a Doppler shift.")
    carrier = 1e6 * implied(first[62:68] + second[62:68], 5)
    for kind, start, unit in (("delay", 32, 1e-6), ("doppler", 47, 1.0)):
        if (field := first[start : start + 15]).strip():
            row = _dated(line, first, kind, (unit * implied(field, 11),))
            # Radar is referred to a whole second, which six decimals of a day miss by up to 0.04 s.
            row = row._replace(seconds=round(row.seconds), transmitter=first[68:71], carrier=carrier)
            sigma = unit * implied(second[start + 1 : start + 15], 10)
            rows.add_echo(row._replace(sigmas=(sigma,)), second[32] == "C")
