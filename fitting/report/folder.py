"""The output folder, through which every command writes.

No input is replaced. A file of the user's that is in the way, and an earlier run's file that this run does
not write again, are renamed. Nothing here imports JAX.
"""

import copy
import itertools
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from fitting.formats.records import SIMULATED
from jaxorb.errors import InputError, warn
from jaxorb.files.atomic import encoded, write_all
from jaxorb.files.text import FilePath

#: Those files of a fit that could also be among its inputs, besides the ephemerides.
FIT_FILES = ("orbit.opm", "residuals.csv", "accelerations.csv")
_CCSDS, _PAGE, _JSON = "^ORIGINATOR = JAXORB", "default-src 'none'; style-src", r'\A{\s*"format_version"'
_CASE, _CASE_AS_RUN = "case.toml", "case-as-run.toml"
_EPHEMERIDES = {
    "orbit.oem": _CCSDS,
    "orbit.omm": _CCSDS,
    "orbit.tle": r"\A1 .{62} 999\d\n2 .{61}    0\d$",
    "orbit.sp3": "Written by jaxorb",
    "orbit.e": "WrittenBy jaxorb",
    "orbit.csv": "^epoch_utc,object,frame,center,segment,",
}
#: For each command, the files that it may write, and the pattern that tells ours from a user's of that name.
_FILES: dict[str, dict[str, str]] = {
    "fit": {
        "result.json": _JSON,
        "checkpoint.json": _JSON,
        "report.html": _PAGE,
        "orbit.opm": _CCSDS,
        "residuals.csv": "^epoch_utc,type,station,component,residual,",
        "accelerations.csv": r"^epoch_utc,\w+_m_s2,.*,sigma_\w+_m_s2",
        **dict.fromkeys((_CASE, _CASE_AS_RUN), r"\A# Repeats a "),
        **_EPHEMERIDES,
    },
    "propagate": _EPHEMERIDES,
    "predict": {
        "passes.csv": "^pass,station,rise_utc,",
        "pointing.csv": "^epoch_utc,station,pass,azimuth_deg,",
        "passes.html": _PAGE,
        "ephemeris.csv": "^epoch_utc,station,right_ascension_deg,declination_deg,right_ascension_rate",
    },
    "simulate": dict.fromkeys(
        ("truth.oem", "truth.csv", "positions.csv", "tracking.tdm", "tracking.csv", "astrometry.psv"),
        SIMULATED,
    ),
    "sensitivity": {"sensitivity.json": _JSON, "sensitivity.html": _PAGE},
    "batch": {
        "results.json": _JSON,
        "results.csv": "^name,object,status,iterations,",
        "results.parquet": r"\APAR1",
        "report.html": _PAGE,
    },
    "demo": {},
}
_PATTERNS = {name: pattern for files in _FILES.values() for name, pattern in files.items()}
#: The subfolder that holds a folder for each of a command's fits.
_FITS = {"fit": "arcs", "batch": "objects"}
#: As inputs these are renamed, and not refused, so that a chain of fits can stay in one folder.
_CARRIED_ON = ("result.json", _CASE_AS_RUN)
_HEAD = 65536  # bytes


class OutputFolder:
    """Where `command` writes, having read `inputs`. It is checked at once, before any long work."""

    def __init__(self, path: FilePath, command: str, inputs: Iterable[FilePath]):
        self.path, self._command = Path(path), command
        self._inputs = {_identity(file) for file in inputs} - {None}
        existing = next(own for own in (self.path, *self.path.resolve().parents) if own.exists())
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise InputError("files cannot be written here. Choose another folder with --out.", path)

    def of_fit(self, name: str) -> "OutputFolder":
        """That of one arc of a joint solution, or of one object of a batch."""
        folder = copy.copy(self)
        folder.path, folder._command = self.path / _FITS[self._command] / name, "fit"
        return folder

    def check(self, names: Iterable[str]) -> None:
        """Refuse to write these if one is an input."""
        for name in names:
            if name not in (_CASE, *_CARRIED_ON) and self._is_input(self.path / name):
                cause = "this input would be overwritten. Choose another folder with --out."
                raise InputError(cause, self.path / name)

    def after_writing(self, file: str) -> str:
        """Where an input will be once a fit is written."""
        own = self.path / "result.json"
        return str(_earlier(own)) if own.is_file() and _identity(file) == _identity(own) else file

    def write(self, files: Mapping[str, str | bytes], fits: Collection[str] = ()) -> list[str]:
        """All the `files` or none, and return their names. `fits` are the subfolders that are current."""
        case = self.path / _CASE
        if case.is_file() and (self._is_input(case) or not _is_ours(case)):
            files = {_CASE_AS_RUN if name == _CASE else name: data for name, data in files.items()}
        self.check(files)
        in_the_way = [
            path
            for name, data in files.items()
            if (path := self.path / name).is_file()
            and (self._is_input(path) or not (_is_ours(path) or _holds(path, data)))
        ]
        moves = {path: _earlier(path) for path in (*in_the_way, *self._outdated(files))}
        for path in self._outdated_fits(fits):
            moves[path] = _unused(path.parent.with_name(f"earlier-{path.parent.name}") / path.name)
        write_all(self.path, files, moves)
        for path in in_the_way:
            warn(f"{path} was in the way, and is now {moves[path].name}.", "output")
        return list(files)

    def remove(self, names: Iterable[str]) -> None:
        """Delete our own files of these names, which this run is about to write again."""
        for path in (self.path / name for name in names):
            if _is_ours(path) and not self._is_input(path):
                path.unlink()

    def _superseded(self) -> list[str]:
        """This command, and those that write a file of the same name, unless this run reads their files."""
        return [
            command
            for command, names in _FILES.items()
            if command == self._command
            or (
                names.keys() & _FILES[self._command]
                and not any(self._is_input(self.path / name) for name in names)
            )
        ]

    def _outdated(self, written: Collection[str]) -> list[Path]:
        names = {name for command in self._superseded() for name in _FILES[command]}
        paths = (self.path / name for name in sorted(names.difference(written)))
        return [path for path in paths if _is_ours(path) and not self._is_input(path)]

    def _outdated_fits(self, current: Collection[str]) -> list[Path]:
        folders = [self.path / _FITS[command] for command in self._superseded() if command in _FITS]
        kept = {self.of_fit(name).path for name in current}
        return [
            path.parent
            for folder in folders
            for path in folder.glob("*/result.json")
            if path.parent not in kept
            and _is_ours(path)
            and not any(map(self._is_input, path.parent.rglob("*")))
        ]

    def _is_input(self, path: Path) -> bool:
        return _identity(path) in self._inputs


def _identity(path: FilePath) -> tuple[int, int] | None:
    """The same for every name of a file: through links, and in any letter case where that is ignored."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_ours(path: Path) -> bool:
    if path.name not in _PATTERNS or not path.is_file():
        return False
    with path.open("rb") as stream:
        return bool(re.search(_PATTERNS[path.name].encode(), stream.read(_HEAD), re.M))


def _holds(path: Path, data: str | bytes) -> bool:
    return path.stat().st_size == len(encoded(data)) and path.read_bytes() == encoded(data)


def _earlier(path: Path) -> Path:
    return _unused(path.with_name(f"earlier-{path.name}"))


def _unused(path: Path) -> Path:
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(own for own in itertools.chain([path], numbered) if not os.path.lexists(own))
