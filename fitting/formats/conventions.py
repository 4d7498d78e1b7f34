"""The many spellings of frames, time scales, centres and units."""

import math
import re

import erfa
import numpy as np

from fitting.formats.source import Source
from jaxorb.environment import ephemeris, frames
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import SCALES
from jaxorb.errors import InputError, unknown_name

_LENGTHS = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_LENGTHS |= {"au": erfa.DAU, "ft": 0.3048}
_DEGREE = math.pi / 180
#: Kind of quantity -> unit -> its value in SI.
UNITS: dict[str, dict[str, float]] = {
    "length": _LENGTHS,
    "speed": {f"{name}/s": size for name, size in _LENGTHS.items()}
    | {"au/d": _LENGTHS["au"] / 86400, "m/y": 1 / 31557600, "mm/y": 1e-3 / 31557600},
    "angle": {"deg": _DEGREE, "rad": 1.0, "mrad": 1e-3, "mdeg": _DEGREE / 1e3, "h": 15 * _DEGREE}
    | {"arcmin": _DEGREE / 60, "arcsec": _DEGREE / 3600, "mas": _DEGREE / 3.6e6},
    "angular rate": {"deg/s": _DEGREE, "rad/s": 1.0},
    "frequency": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "pressure": {"pa": 1.0, "hpa": 100.0, "mbar": 100.0, "kpa": 1e3},
    "temperature": {"k": 1.0, "c": 1.0},
    "humidity": {"percent": 0.01, "fraction": 1.0},
    "time": {"s": 1.0, "min": 60.0, "h": 3600.0},
    "mass": {"kg": 1.0},
    "area": {"m**2": 1.0},
}
_UNIT_SPELLINGS = (
    (r"kilomet(er|re)s?", "km"),
    (r"met(er|re)s?", "m"),
    (r"degrees?|degs|°", "deg"),
    (r"^(deg ?c|celsius)$", "c"),
    (r"kelvin", "k"),
    (r"radians?", "rad"),
    (r"\bsec(onds?)?", "s"),
    (r"hours?", "h"),
    (r"days?", "d"),
    (r"y(ea)?r", "y"),
    (r"%|pct", "percent"),
    (r"^(k?m)ps$", r"\1/s"),
    (r"( per |[ /])([sdy])$|[ .*]s\^?-1$", r"/\2"),
    (r"/$", "/s"),
    (r"m\^?[2²]$", "m**2"),
)
_FRAMES = {
    "GCRF": r"[GI]CR[FS]\d?",
    "EME2000": r"EME(2000|00|2K)|(EARTH)?M?J2000(\.0|EQ)?|J2K",
    "ITRF": r"(ITR[FS]?|IG[SB]|SLRF?)\d*|ECE?F|ECR|WGS\d*|CTS|TRF|EARTHFIXED",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?|TRUEOFDATE",
    "MOD": r"MOD(EARTH)?|MEANOFDATE",
    "ECLIPJ2000": r"ECLIP(TIC)?((OF)?J?2000(\.0)?)?|(EARTH)?M?J2000EC(LIPTIC)?|EMO2000",
    "ECLIPDATE": r"(MEAN)?ECLIP(TIC)?(OF)?DATE|MOE",
}
#: Labels that leave the frame to a setting: those that say nothing, and those that only say it is inertial.
_NO_FRAME, _SOME_INERTIAL = r"|UNKNOWN|UNDEF(INED)?|NONE|N/A", r"ECI|(EARTH(CENTE?RED)?)?INERT(IAL)?"
#: Other clocks: the scale that each follows, and the seconds by which it runs behind.
_CLOCKS = {"GPST": ("GPS", 0), "GAL": ("GPS", 0), "GST": ("GPS", 0), "QZS": ("GPS", 0), "IRN": ("GPS", 0)}
_CLOCKS |= {"BDT": ("GPS", 14), "BDS": ("GPS", 14), "UTCG": ("UTC", 0), "GMT": ("UTC", 0), "TDT": ("TT", 0)}
_CLOCKS |= {"TERRESTRIAL TIME": ("TT", 0), "GPS TIME": ("GPS", 0)} | {name: (name, 0) for name in SCALES}
#: By NAIF code, a planet and how many km it strays from its system's barycentre: the sum over its large moons
#: of GM times semi-major axis, over the system's GM. Mars strays by less than a metre.
_STRAYING = {599: ("Jupiter", 230), 699: ("Saturn", 300), 799: ("Uranus", 45), 899: ("Neptune", 74)}
_STRAYING |= {999: ("Pluto", 2100)}


def unit_name(text: str) -> str:
    """A unit in the spelling of `UNITS`."""
    name = text.strip().lower()
    for pattern, replacement in _UNIT_SPELLINGS:
        name = re.sub(pattern, replacement, name)
    return name


def unit_size(kind: str, text: str) -> float:
    size = UNITS[kind].get(text) or UNITS[kind].get(unit_name(text))
    if size is None:
        raise InputError(unknown_name(f"unit of {kind}", text, UNITS[kind]))
    return size


def is_clock(label: str) -> bool:
    return label.strip().upper() in _CLOCKS


def clock(source: Source, label: str | None, line: int | None = None) -> tuple[str, float]:
    """The time scale of the file's `label` or else of the hint, and the seconds to add to its readings."""
    if label and is_clock(label):
        return _CLOCKS[label.strip().upper()]
    hint = source.hints.time_scale
    if not hint:
        cause = unknown_name("time scale", label, SCALES) if label else "the time scale is not stated."
        raise source.error(f"{cause} Say which it is, as in --set time_scale=UTC.", line)
    if not is_clock(hint):
        raise source.error(unknown_name("time_scale", hint, SCALES))
    if label:
        source.warn(f'the time scale "{label}" is taken as {hint}, as set.')
    return _CLOCKS[hint.strip().upper()]


def known_frame(label: str) -> str | None:
    name = _bare(label)
    return next((frame for frame, pattern in _FRAMES.items() if re.fullmatch(pattern, name)), None)


def frame_name(source: Source, label: str | None, line: int | None = None) -> str:
    """The frame of the file's `label`. The hint serves only if that names none."""
    if frame := known_frame(label or ""):
        return frame
    hint, inertial = source.hints.frame, re.fullmatch(_SOME_INERTIAL, _bare(label or ""))
    if label and not inertial and not re.fullmatch(_NO_FRAME, _bare(label)):
        advice = "No setting overrides it. If it is one of these, write that name in the file."
        raise source.error(f"{unknown_name('frame', label, _FRAMES)} {advice}", line)
    if inertial and known_frame(hint or "ITRF") == "ITRF":
        cause = f'"{label}" may be any inertial frame. Say which: --set frame=GCRF, EME2000, TEME or TOD.'
        raise source.error(cause, line)
    if not hint:
        cause = "the frame is not stated."
        raise source.error(f"{cause} Say which it is, as in --set frame=ITRF or --set frame=GCRF.", line)
    if not (frame := known_frame(hint)):
        raise source.error(unknown_name("frame", hint, _FRAMES))
    if label:
        source.warn(f'the frame "{label}" is taken as {frame}, as set.')
    return frame


def standard_axes(source: Source, frame: str, epochs: Epoch) -> tuple[str, np.ndarray]:
    """A frame that records may have, and the rotation from `frame` to it. The others become GCRF."""
    if frame not in ("TOD", "MOD", "ECLIPJ2000", "ECLIPDATE"):
        return frame, np.eye(3)
    if frame != "ECLIPJ2000":
        source.warn(
            f"{frame} is turned into GCRF by IAU 2006/2000; older theories differ by up to 0.1 arcsec."
        )
    return "GCRF", frames.rotation(epochs, frame, "GCRF")


def rotated(rotation: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", rotation, vectors)


def rtn_axes(states: np.ndarray) -> np.ndarray:
    """For each state (..., 6), the radial, transverse and normal unit vectors as rows."""
    radial, normal = states[..., :3], np.cross(states[..., :3], states[..., 3:])
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=-2)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def center_name(label: str) -> str:
    """Without any NAIF number, as in "Earth (399)". GMAT's Luna is the Moon."""
    name = " ".join(re.sub(r"\(-?\d+\)\s*$", "", label).replace("_", " ").split()).title()
    known = ephemeris.known_name("Moon" if name == "Luna" else name)
    return known if known in ephemeris.GM else name


def barycenter_note(naif_code: int) -> str | None:
    """What to tell the user where this body stands in for DE440's barycentre of its system."""
    if naif_code not in _STRAYING:
        return None
    name, distance = _STRAYING[naif_code]
    return (
        f"{name} ({naif_code}) is taken for the barycentre of its system ({naif_code // 100}), "
        f"which lies up to {distance} km away."
    )


def code(text: str) -> str:
    """A station's or an object's name, without the ".0" that a spreadsheet adds to a number."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _bare(label: str) -> str:
    return re.sub(r"[\s_-]", "", label.upper())
