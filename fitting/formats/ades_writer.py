"""Writing optical and radar astrometry as ADES PSV, within the IAU's general schema of 2022."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from erfa import DAS2R

from fitting.formats.ades import PROGRAMS
from fitting.formats.designations import COMET, PERMANENT
from fitting.formats.records import SIMULATED, Exposures, Track, finite
from fitting.formats.star_catalogues import catalogue_name
from jaxorb.environment import ephemeris
from jaxorb.errors import InputError, warn

_PROVISIONAL = re.compile(
    rf"\d{{4}} ([A-HJ-Y][A-HJ-Z]\d*|P-L|T-[123])|A[89]\d\d [A-HJ-Y][A-HJ-Z]|{COMET.pattern}", re.ASCII
)
_TEMPORARY = re.compile(r"[-\w]{1,8}", re.ASCII)
_PROGRAM_FIELDS = {character: field for field, character in PROGRAMS.items()}
#: What the schema asks of the fields that a track may lack, or that hold a user's own names.
_REQUIRED = dict.fromkeys(("stn", "trx", "rcv"), (r"\w{3,4}", "a code of 3 or 4 characters"))
_REQUIRED |= dict.fromkeys(("rmsDelay", "rmsDoppler"), (".+", "a sigma"))
_REQUIRED |= {"frq": (".+", "a carrier"), "artSat": (".{1,25}", "a name of up to 25 characters")}
Columns = Iterator[tuple[str, list[str]]]


def write_ades(tracks: Sequence[Track]) -> str:
    """A header row precedes each run of tracks with the same fields.

    There is no header block, since that must name a submitter and a telescope.
    """
    lines, header = ["# version=2022"], ""
    for track in tracks:
        if set(track.object + track.station) & set("|\r\n") or track.object.lstrip()[:1] in "#!":
            raise InputError(f'ADES cannot hold the names "{track.object}" and "{track.station}".')
        count = len(track.values)
        columns = {
            _name_field(track): [track.object] * count,
            "obsTime": [f"{text}Z" for text in track.epochs.iso("UTC")],
            **dict(_optical(track) if track.kind == "astrometry" else _radar(track)),
            **({"remarks": [SIMULATED] * count} if track.simulated else {}),
        }
        for field, (pattern, wanted) in _REQUIRED.items():
            if not all(re.fullmatch(pattern, text, re.ASCII) for text in columns.get(field, ())):
                warn(f"other programs may refuse this ADES file, as its {field} needs {wanted}.", "output")
        if header != (header := "|".join(columns)):
            lines.append(header)
        lines += map("|".join, zip(*columns.values(), strict=True))
    return "\n".join(lines) + "\n"


def _name_field(track: Track) -> str:
    """Only artSat takes any text."""
    if PERMANENT.fullmatch(track.object):
        return "permID"
    if _PROVISIONAL.fullmatch(track.object):
        return "provID"
    return "trkSub" if track.kind == "astrometry" and _TEMPORARY.fullmatch(track.object) else "artSat"


def _optical(track: Track) -> Columns:
    count, degrees = len(track.values), np.degrees(finite(track.values)).round(9)
    exposures = track.exposures or Exposures.unknown(count)
    yield "stn", [track.station] * count
    yield "ra", [f"{value % 360:.9f}" for value in degrees[:, 0]]
    yield "dec", [f"{value:.9f}" for value in degrees[:, 1]]
    if track.sigmas is not None:
        yield "rmsRA", _sigmas(track.sigmas[:, 0] / DAS2R, 7)
        yield "rmsDec", _sigmas(track.sigmas[:, 1] / DAS2R, 7)
    yield "rmsCorr", [_decimal(value, 13) if value else "" for value in exposures.correlations]
    yield "rmsTime", _sigmas(exposures.time_sigmas, 8)
    yield "mode", exposures.modes.tolist()
    yield "astCat", list(map(catalogue_name, exposures.catalogues))
    if exposures.programs is not None and any(exposures.programs):
        yield "prog", [_PROGRAM_FIELDS.get(program, program) for program in map(str, exposures.programs)]
    if exposures.observers is not None:
        # The schema's one centre is the Earth.
        x, y, z = (exposures.observers + ephemeris.position(exposures.center, "Earth", track.epochs)).T / 1e3
        fixed = exposures.frame == "ITRF"
        yield "sys", ["ITRF" if fixed else "ICRF_KM"] * count
        yield "ctr", ["399"] * count
        place = (np.degrees(np.arctan2(y, x)) % 360, np.hypot(x, y), z) if fixed else (x, y, z)
        for axis, values in enumerate(place, 1):
            yield f"pos{axis}", [_decimal(value, 13) for value in values]


def _radar(track: Track) -> Columns:
    count, is_delay = len(track.values), track.kind == "delay"
    if track.kind not in ("delay", "doppler"):
        raise InputError(f"ADES holds no {track.kind} measurements.")
    sigmas = np.zeros(count) if track.sigmas is None else track.sigmas[:, 0]
    yield "trx", [track.transmitter or track.station] * count
    yield "rcv", [track.station] * count
    yield track.kind, [_decimal(value, 14 if is_delay else 13) for value in finite(track.values)[:, 0]]
    yield f"rms{track.kind.title()}", _sigmas(sigmas * (1e6 if is_delay else 1.0), 6)
    yield "frq", [_decimal(track.carrier / 1e6, 16) if track.carrier else ""] * count


def _sigmas(values: np.ndarray, width: int) -> list[str]:
    """Empty where none is stated. The smallest is the last digit, since zero is not allowed."""
    return [_decimal(max(value, 0.1 ** (width - 2)), width) if value else "" for value in values]


def _decimal(value: float, width: int) -> str:
    """With no exponent, in so many characters besides the sign."""
    decimals = max(width - 1 - len(str(int(abs(value)))), 0)
    return np.format_float_positional(value, decimals, trim="-")
