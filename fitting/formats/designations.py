"""The designations of minor planets and comets, packed as the Minor Planet Center defines them."""

import re
import string

_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_ORDER = "ABCDEFGHJKLMNOPQRSTUVWXYZ"  # of discovery within a half-month
_COMETS = "PCDXAI"
#: A number, as "433", "1P" or "73P-B".
PERMANENT = re.compile(r"\d+([PDI](-[A-Z]+)?)?", re.ASCII)
#: A comet's provisional designation, as "C/1996 B2" or "P/2016 BA14".
COMET = re.compile(r"[ACDPX]/\d{4} [A-Z]{1,2}\d*(-[A-Z])?", re.ASCII)


def unpacked(field: str) -> tuple[str, str]:
    """The permanent and the provisional or temporary designation in columns 1 to 12. Either may be empty."""
    number, rest = field[:5], field[5:].strip()
    if re.fullmatch(rf"(\d{{4}}| {{4}})[{_COMETS}]", number, re.ASCII):
        permanent = f"{int(number[:4])}{number[4]}" if number[:4].strip() else ""
        if permanent and re.fullmatch("[a-z]{1,2}", rest):
            return f"{permanent}-{rest.upper()}", ""
        # An interstellar object's first designation was that of a comet, but for 'Oumuamua's.
        kind = "A" if permanent == "1I" else number[4].replace("I", "C")
        provisional = rest and f"{kind}/{_provisional(rest)}"
        fragment = "".join(re.findall(r"-[A-Z]$", provisional))
        return permanent and permanent + fragment, provisional
    if re.fullmatch(r"[0-9A-Za-z]\d{4}", number, re.ASCII):
        return str(_base_62(number[0]) * 10_000 + int(number[1:])), _provisional(rest)
    if re.fullmatch("~[0-9A-Za-z]{4}", number):
        return str(620_000 + _base_62(number[1:])), _provisional(rest)
    return "", field.strip() if number.strip() else _provisional(rest)


def standard_designation(name: str) -> str:
    """Before 1925 an "A" stands for the year's first digit, which many programs leave in place."""
    return re.sub(r"^1(?=(8\d\d|9[01]\d|92[0-4]) [A-Y][A-Z]$)", "A", name)


def _provisional(packed: str) -> str:
    """An observer's temporary name is left as it is."""
    if match := re.fullmatch(r"(PL|T[123])S(\d{4})", packed, re.ASCII):
        return f"{match[2]} {match[1][0]}-{match[1][1]}"
    if match := re.fullmatch("_([0-9A-Za-z])([A-Y])([0-9A-Za-z]{4})", packed):
        cycle, place = divmod(_base_62(match[3]), len(_ORDER))
        return f"{2000 + _base_62(match[1])} {match[2]}{_ORDER[place]}{620 + cycle}"
    if not (match := re.fullmatch(r"([A-K])(\d\d)([A-Y])([0-9A-Za-z])(\d)([0A-Za-z])", packed, re.ASCII)):
        return packed
    century, year, half_month, tens, units, last = match.groups()
    start, count = f"{_base_62(century)}{year} {half_month}", 10 * _base_62(tens) + int(units)
    if last.isupper():
        return standard_designation(f"{start}{last}{count or ''}")
    return f"{start}{count}" + (f"-{last.upper()}" if last != "0" else "")


def _base_62(digits: str) -> int:
    return sum(_DIGITS.index(digit) * 62**place for place, digit in enumerate(reversed(digits)))
