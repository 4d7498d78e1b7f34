"""JPL's binary ephemerides (SPK), with Chebyshev segments: those of planets, moons and some asteroids.

DE440 supplies any link between the object and the centre that the file lacks.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY, J2000
from jaxorb.errors import InputError, unknown_name
from jaxorb.files.text import FilePath

#: As an input, this name stands for the ephemeris that is installed with jaxorb.
SHIPPED = "de440"
_BARYCENTER = 0
# By NAIF's frame code, the matrix from the frame to the ICRF: J2000 and ECLIPJ2000.
_FRAMES = {1: np.eye(3), 17: erfa.rx(-ephemeris.OBLIQUITY, np.eye(3))}
_SLACK = 1e-3  # s


def is_shipped(path: FilePath) -> bool:
    return str(path).lower() == SHIPPED and not Path(path).is_file()


def located(path: FilePath) -> Path:
    """Where the input `path` lies on disk."""
    return Path(ephemeris.file() if is_shipped(path) else path)


class Kernel:
    """The segments of one file. Objects have NAIF's names, or their codes where they have none."""

    def __init__(self, path: FilePath, segments: list[Any], planets: list[Any]):
        self.path, self.segments, self.planets = path, segments, planets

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

    def usual_center(self, name: str) -> str:
        code = self.code(name)
        if _name(code) in ("Sun", "Earth"):
            return "Sun"
        center = next(segment.center for segment in self.segments[::-1] if segment.target == code)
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
        # Of two segments that cover a time, the later in the file holds.
        links = [s for s in (*self.planets, *self.segments) if s.target == code][::-1]
        if not links and 100 < code < 1000 and code % 100 == 99:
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
        if segment.data_type not in (2, 3):
            raise InputError(
                f"{_name(segment.target)} is stored as SPK type {segment.data_type}, and only types 2 and 3 "
                "are read. Export it as an OEM or a table of positions.",
                self.path,
            )
        if segment.frame not in _FRAMES:
            raise InputError(f"NAIF frame {segment.frame} is not read, only J2000 and ECLIPJ2000.", self.path)
        position, rate = segment.compute_and_differentiate(day, fraction)
        velocity = position[3:] if segment.data_type == 3 else rate / DAY
        states = 1e3 * np.hstack([(_FRAMES[segment.frame] @ part).T for part in (position[:3], velocity)])
        if not np.isfinite(states).all():
            raise ValueError("numbers that are not finite")
        return states


@contextmanager
def open_spk(path: FilePath) -> Iterator[Kernel]:
    from jplephem.spk import SPK

    try:
        with SPK.open(located(path)) as own, SPK.open(ephemeris.file()) as planets:
            if not own.segments:
                raise InputError("this SPK file holds no segment.", path)
            yield Kernel(path, own.segments, planets.segments)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, OverflowError, OSError, RecursionError, struct.error) as error:
        raise InputError(f"this SPK file is damaged or cut short ({error}).", path) from None


def _name(code: int) -> str:
    from jplephem.names import target_names

    name = target_names.get(code, str(code)).replace("_", " ").title()
    if code == 3:
        return "Earth-Moon barycenter"
    return ephemeris.known_name(name) or name.removesuffix(" Barycenter")
