"""JPL's binary ephemerides (SPK) of planets, moons, small bodies and spacecraft.

DE440 supplies any link between the object and the centre that the file lacks.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import erfa
import numpy as np

from fitting.formats.conventions import barycenter_note
from fitting.formats.limits import MAX_SEGMENTS
from fitting.formats.spk_segments import READERS
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY, J2000
from jaxorb.errors import InputError, unknown_name, warn
from jaxorb.files.text import FilePath

#: As an input, this name stands for the ephemeris that is installed with jaxorb.
SHIPPED = "de440"
_BARYCENTER = 0
# By NAIF's frame code, the matrix from the frame to the ICRF: J2000 and ECLIPJ2000.
_FRAMES = {1: np.eye(3), 17: erfa.rx(-ephemeris.OBLIQUITY, np.eye(3))}
_SLACK = 1e-3  # s
_FARTHEST, _LONGEST = 1e20, 1e13  # m from the centre, and s from J2000
_AT_ONCE = 10_000  # times, which bounds the memory that a segment's records take
# A summary holds two doubles and six integers, and the file says so in its own byte order.
_SUMMARY_SHAPES = struct.pack("<II", 2, 6), struct.pack(">II", 2, 6)


def is_shipped(path: FilePath) -> bool:
    return str(path).lower() == SHIPPED and not Path(path).is_file()


def located(path: FilePath) -> Path:
    """Where the input `path` lies on disk."""
    return Path(ephemeris.file() if is_shipped(path) else path)


class Kernel:
    """The segments of one file. Objects have NAIF's names, or their codes where they have none."""

    def __init__(self, path: FilePath, segments: list[Any], planets: list[Any]):
        self.path, self.segments, self.planets = path, segments, planets
        # By target. Of two segments that cover a time, the later in the file holds.
        self._links = defaultdict[int, list[Any]](list)
        for segment in reversed([*planets, *segments]):
            self._links[segment.target].append(segment)

    @property
    def objects(self) -> list[str]:
        return list(dict.fromkeys(_name(segment.target) for segment in self.segments))

    def code(self, name: str) -> int:
        """The NAIF code of an object of this file."""
        codes = [segment.target for segment in self.segments]
        wanted = (ephemeris.known_name(name) or name).strip().lower()
        # A planet's barycentre comes first, since DE440's masses are those of whole systems.
        for code in sorted(codes, key=abs):
            if wanted in (_name(code).lower(), str(code)):
                return code
        raise InputError(unknown_name("object", name, self.objects), self.path)

    def name(self, name: str) -> str:
        """An object's name in its standard spelling."""
        return _name(self.code(name))

    def usual_center(self, name: str, start: Epoch | None = None, stop: Epoch | None = None) -> str:
        """A spacecraft changes centres on its way: take the one that it has for longest in the span."""
        code = self.code(name)
        if _name(code) in ("Sun", "Earth"):
            return "Sun"
        zero, held = Epoch.from_julian(J2000, 0.0, "TDB"), defaultdict[int, float](float)
        first, last = start - zero if start else -np.inf, stop - zero if stop else np.inf
        for link in reversed(self.segments):
            if link.target == code:
                held[link.center] += max(min(link.end_second, last) - max(link.start_second, first), 0.0)
        center = max(held, key=held.__getitem__)
        return {_BARYCENTER: "Sun", 3: "Earth"}.get(center) or _name(center)

    def coverage(self, name: str | None = None) -> tuple[Epoch, Epoch]:
        code = name and self.code(name)
        own = [segment for segment in self.segments if name is None or segment.target == code]
        ends = min(s.start_second for s in own), max(s.end_second for s in own)
        first, last = (Epoch.from_julian(J2000, end / DAY, "TDB") for end in ends)
        return first, last

    def states(self, name: str, center: str, epochs: Epoch) -> np.ndarray:
        """Positions and velocities (n, 6) on ICRF axes, in m and m/s."""
        codes = {code for s in (*self.segments, *self.planets) for code in (s.target, s.center)}
        # As a centre, a planet's name means the planet itself where the file has it.
        called = [code for code in codes if center.lower() in (_name(code).lower(), str(code))]
        if not called:
            raise InputError(unknown_name("centre", center, map(_name, codes)), self.path)
        return self._relative(self.code(name), max(called), *epochs.julian("TDB"))

    def _relative(self, code: int, center: int, day: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        if code == center:
            return np.zeros((len(day), 6))
        if code == _BARYCENTER:
            return -self._relative(center, _BARYCENTER, day, fraction)
        links = self._links[code]
        if not links and 100 < code < 1000 and code % 100 == 99:
            if note := barycenter_note(code):
                warn(f"{self.path}: {note}", "file")
            return self._relative(code // 100, center, day, fraction)
        seconds = (day - J2000) * DAY + fraction * DAY
        states, missing = np.zeros((len(day), 6)), np.ones(len(day), bool)
        for link in links:
            rows = missing & (seconds >= link.start_second - _SLACK) & (seconds <= link.end_second + _SLACK)
            if rows.any():
                times = day[rows], fraction[rows]
                states[rows] = self._link(link, *times) + self._relative(link.center, center, *times)
                missing &= ~rows
        if missing.any():
            when = Epoch.from_julian(day[missing][0], fraction[missing][0], "TDB")
            raise InputError(f"there is no position of {_name(code)} at {when}.", self.path)
        return states

    def _link(self, segment: Any, day: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        if segment.data_type not in READERS:
            raise InputError(
                f"{_name(segment.target)} is stored as SPK type {segment.data_type}, and only types "
                f"{', '.join(map(str, READERS))} are read. Export it as an OEM or a table of positions.",
                self.path,
            )
        if segment.frame not in _FRAMES:
            raise InputError(f"NAIF frame {segment.frame} is not read, only J2000 and ECLIPJ2000.", self.path)
        parts = (slice(k, k + _AT_ONCE) for k in range(0, len(day), _AT_ONCE))
        with np.errstate(all="ignore"):
            states = np.vstack([READERS[segment.data_type](segment, day[k], fraction[k]) for k in parts])
            states = 1e3 * (states.reshape(-1, 3) @ _FRAMES[segment.frame].T).reshape(-1, 6)
        if not (np.abs(states) < _FARTHEST).all():
            raise ValueError("numbers that are too large or not finite")
        return states


@contextmanager
def open_spk(path: FilePath) -> Iterator[Kernel]:
    from jplephem.spk import SPK

    try:
        with located(path).open("rb") as stream, SPK(_array_file(stream, path)) as own:
            if not own.segments:
                raise InputError("this SPK file holds no segment.", path)
            if not all(-_LONGEST < s.start_second <= s.end_second < _LONGEST for s in own.segments):
                raise ValueError("a segment with impossible dates")
            yield Kernel(path, own.segments, ephemeris.kernel(ephemeris.file()).segments)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, OverflowError, OSError, RecursionError, struct.error) as error:
        raise InputError(f"this SPK file is damaged or cut short ({error}).", path) from None


def _array_file(stream: BinaryIO, path: FilePath) -> Any:
    """jplephem trusts the shape of the summaries and their chain, in which damage can make a loop."""
    from jplephem.daf import DAF

    if stream.read(16)[8:] not in _SUMMARY_SHAPES:
        raise ValueError("summaries of the wrong shape")
    stream.seek(0)
    daf, total = DAF(stream), 0
    for _, count, _ in daf.summary_records():
        if (total := total + max(int(count), 1)) > MAX_SEGMENTS:
            raise InputError(f"beyond the limit of {MAX_SEGMENTS} segments, or damaged.", path)
    return daf


def _name(code: int) -> str:
    from jplephem.names import target_names

    name = target_names.get(code, str(code)).replace("_", " ").title()
    return "Earth-Moon barycenter" if code == 3 else ephemeris.known_name(name) or name
