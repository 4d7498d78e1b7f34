"""The Minor Planet Center's 80 columns: optical, spacecraft, roving and radar records.

Find_Orb's finer forms of the time and the angles are read too.
"""

import math
import re
from collections.abc import Iterator

from erfa import DAU

from fitting.formats.designations import unpacked
from fitting.formats.minor_planets import Observer, Row, Rows, day_and_seconds, is_remark, on_the_ground
from fitting.formats.source import COMMENT, Source
from jaxorb.environment.dates import day_number
from jaxorb.environment.time_scales import DAY, MJD_ZERO
from jaxorb.errors import InputError

# 2013 02 13.14159, and Find_Orb's K130213.141592653, K130213:032353605, M056336.141592653 and Julian date.
_DATE = r"(?:[12]\d{3} [ 01]\d [ 0-3]\d\.|[H-KM2]\d{6}\.|[H-K]\d{6}:\d{6})"
_METRES = r"(?<![A-Za-z])2\d{6}\."  # in a table of positions; a Julian date follows the observation's type
# A rarer form must follow the letter of column 15, as tables of numbers have Julian dates too.
_START = rf"(?=[12]\d{{3}} [01]\d [0-3]\d\.\d[\d ]{{5}})|(?<=[A-Za-z])(?={_DATE})"
SIGNATURE = re.compile(rf"^.{{0,15}}({_START}).{{17}}[\dCS ][\d ].{{43}}\w\d\d\"?$", re.M | re.ASCII)
_TIME = re.compile(rf"({_DATE})(\d*) *", re.ASCII)
_DATED = re.compile(rf".{{0,15}}{_DATE}", re.ASCII)
_FEWEST_DIGITS = 18  # in a record
_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|```")
_DIRECTIVE = re.compile(
    r"(#|COM )(Weight|(Posn|Time) sigma|Sigmas|coord epoch|toffset|time|suppress_obs|ignore obs)\b"
)
_ANGLE = re.compile(r"(\d{3}|[ \d]\d)(?: ([ \d]\d))?(?: ([ \d]\d))?(\.\d*)? *", re.ASCII)
_PACKED_ANGLE = re.compile(r"^(\d\d)(\d\d)(\d\d)(?=\d)", re.ASCII)
#: Column 15, as the mode of ADES. Records from spacecraft and roving observers do not say.
_MODES = {"CcD": "CCD", "B": "CMO", " PAZ": "PHO", "e": "ENC", "T": "MER", "M": "MIC", "E": "OCC"}
_MODES |= {"H": "PMT", "n": "VID", "N": "NOR", "SVW": "UNK"}
_MODE_OF = {letter: mode for letters, mode in _MODES.items() for letter in letters}
#: "T" is a spacecraft's record if a "t" follows, and otherwise a transit circle's.
_TWO_LINES = "STVWRQ"
_LEFT_OUT = {"X": "deleted observations", "x": "deleted observations", "O": "offsets from a planet"}


def read_mpc(source: Source) -> None:
    rows = Rows(source)
    # The MPC's own files nest one pair of lines within another.
    waiting: dict[str, list[tuple[int, str]]] = {}
    for number, card in _cards(rows):
        with source.at(number):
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
        with source.at(number):
            if card[14] != "T":
                raise InputError(f'this record ("{card[14]}" in column 15) lacks its second line.')
            rows.add(_optical(number, card))
    rows.finish()


def _cards(rows: Rows) -> Iterator[tuple[int, str]]:
    """The records, placed by their ends, since pasting adds or strips the blanks before a designation."""
    for number, line in rows.source.lines():
        text = line.strip('"')
        if _DIRECTIVE.match(line):
            rows.skip(number, "Find_Orb's directives, which would change the times or the weights,")
        elif COMMENT.match(line) or _HEADER.match(line):
            continue
        elif 65 <= len(text) <= 80 and _TIME.fullmatch(text[-65:-48]):
            yield number, text.rjust(80)
        elif is_remark(text, 0 if _DATED.match(text) else _FEWEST_DIGITS):
            rows.skip(number, "remarks")
        else:
            raise rows.source.error(
                "expected an MPC record of 80 columns, with its date from column 16.", number
            )


def _add_pair(rows: Rows, line: int, first: str, second: str) -> None:
    if first[14] in "RQ":
        return _add_radar(rows, line, first, second)
    number = rows.source.number
    if first[14] in "ST":
        if (unit := {"1": 1e3, "2": DAU}.get(second[32])) is None:
            raise InputError("column 33 gives the unit of a spacecraft's position: 1 for km, or 2 for au.")
        position = (unit * number(second[k : k + 12].replace(" ", ""), line + 1) for k in (34, 46, 58))
        observer = Observer("GCRF", "Earth", tuple(position))
    else:
        observer = on_the_ground(
            *(number(second[k:end], line + 1) for k, end in ((34, 44), (45, 55), (56, 61)))
        )
    with rows.source.at(line):
        rows.add(_optical(line, first)._replace(observer=observer, mode="UNK"))


def _dated(line: int, card: str, kind: str, values: tuple[float, ...]) -> Row:
    day, seconds, step = _time(card[15:32])
    names = tuple(filter(None, unpacked(card[:12])))
    return Row(line, names, card[77:], day, seconds, kind, values, rounding=(step, 0.0, 0.0))


def _time(text: str) -> tuple[float, float, float]:
    """The modified Julian day, the seconds into it, and the seconds of the last digit."""
    whole, decimals = _TIME.findall(text)[0]
    fraction, parts = float(f"0.{decimals}"), 10 ** len(decimals)
    if whole[0] in "HIJK":  # the century, as in a designation
        whole = f"{int(whole[0], 36)}{whole[1:3]} {whole[3:5]} {whole[5:]}"
    if ":" in whole:
        day, seconds = day_and_seconds("{}-{}-{}T{}:{}:{}".format(whole[:4], *re.findall(r"\d\d", whole[4:])))
        return day, seconds + fraction, 1 / parts
    if " " in whole:
        try:
            day = day_number(*map(int, whole[:-1].split()))
        except ValueError:
            raise InputError(f'"{text.strip()}" is not a date.') from None
    else:
        start = int(whole[1:-1]) if whole[0] == "M" else int(whole[:-1]) - MJD_ZERO
        more, fraction = divmod(start % 1 + fraction, 1)
        day = start // 1 + more
    return day, fraction * DAY, DAY / parts


def _optical(line: int, card: str) -> Row:
    if not (signed := re.fullmatch(r"( ?)([+-])(.*)", card[44:56])):
        raise InputError("column 45 holds the sign of the declination.")
    turn = 1 if re.match(r"\d{3}[ .]", card[32:]) else 15  # three digits are degrees, and two are hours
    (east, east_step), (north, north_step) = _angle(card[32:44]), _angle(signed[1] + signed[3])
    values = math.radians(turn * east), math.radians(-north if signed[2] == "-" else north)
    row = _dated(line, card, "astrometry", values)
    return row._replace(
        rounding=(row.rounding[0], math.radians(turn * east_step), math.radians(north_step)),
        mode=_MODE_OF[card[14]],
        catalogue=card[71].strip(),
        program="" if card[13].isalpha() else card[13].strip(),  # a letter is a note
    )


def _angle(text: str) -> tuple[float, float]:
    """Its value and the size of its last digit. Old records stop at the minutes, or at their decimals."""
    match = _ANGLE.fullmatch(_PACKED_ANGLE.sub(r"\1 \2 \3.", text))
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
