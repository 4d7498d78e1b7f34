"""The state vectors that Planet publishes for its fleet (planet.states), one satellite on each line.

After the hardware ID come seconds of TT from J2000, the state in EME2000 in m and m/s, and the ballistic
coefficients of drag and of radiation pressure in kg/m^2. One that was not fitted is "inf".
"""

import re
from itertools import dropwhile

import numpy as np

from fitting.formats.limits import MAX_SEGMENTS, check
from fitting.formats.records import StateRecord
from fitting.formats.source import Source
from jaxorb.environment.ephemeris import RADIUS
from jaxorb.environment.epoch import Epoch

_ID, _GAP = r"(?:[0-9a-f]{1,4}|s\d+)", r"""[ \t,;|"]+"""
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?(?:[de][+-]?\d+)?"
#: With no header to go by, the last value sets a line apart from that of any other table.
SIGNATURE = re.compile(
    rf'^"?{_ID}{_GAP}\d{{9,10}}(?:[.,]\d+)?(?>{_GAP}(?:{_NUMBER}|inf)){{7}}'
    rf'{_GAP}(?:inf|\d[.,]\d{{15}}[de]\+\d\d)[ \t,;|"]*$',
    re.I | re.M,
)
_WORDS = 10
_COEFFICIENTS = ("drag_ballistic_coefficient", "srp_ballistic_coefficient")


def read_planet(source: Source) -> None:
    # Titles may stand above the first state.
    records = list(dropwhile(lambda r: not re.search(r"\d{9}", " ".join(r[1])), source.records()))
    check(source, len(records), MAX_SEGMENTS, "states")
    lines = [line for line, _ in records]
    if wrong := [line for line, words in records if len(words) != _WORDS]:
        raise source.error("expected an ID, a time, 6 numbers of a state and 2 coefficients.", wrong[0])
    source.check_last_value([words[-1] for _, words in records], lines[-1])
    times = source.split_numbers([words[1] for _, words in records], lines)
    noon = Epoch.parse("2000-01-01T12:00:00 TT")
    epochs = source.converted(lambda part: noon + part[:, 0] + part[:, 1], times, lines)
    states = source.rows([words[2:] for _, words in records], lines, 6)
    for (line, words), epoch, state in zip(records, epochs, states, strict=True):
        if np.linalg.norm(state[:3]) < RADIUS["Earth"]:
            raise source.error("this position lies inside the Earth. Planet's states are in metres.", line)
        fitted = {
            name: source.number(word, line)
            for name, word in zip(_COEFFICIENTS, words[8:], strict=True)
            if word.lower() != "inf"
        }
        if min(fitted.values(), default=1.0) <= 0:
            source.warn(
                f"a ballistic coefficient of {words[0]} is not positive, so its own are left out.", "left-out"
            )
            fitted = {}
        source.contents.states.append(StateRecord(words[0], epoch, state, "EME2000", properties=fitted))
