"""From a batch's inputs to one job for each object or case."""

import functools
import hashlib
import importlib.metadata
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sgp4.api import Satrec

from fitting.formats.names import object_finder
from fitting.formats.records import Contents
from fitting.formats.spk import located
from fitting.inputs.case import read_case
from fitting.inputs.data import RECORDS, Data, read
from fitting.inputs.settings import Settings
from jaxorb.environment import data_folder, earth_orientation, space_weather
from jaxorb.errors import InputError, Note, unknown_name
from jaxorb.files.text import FilePath

# Their contents are part of every model, and they are updated without jaxorb.
_PACKAGES = ("jaxorb", "astropy-iers-data")


@dataclass(frozen=True)
class Job:
    """One fit. `source` is its data, or settings that name the files, or why neither could be had."""

    name: str
    source: Data | Settings | str
    fingerprint: str  #: changes whenever the answer might
    read_from: Sequence[str] = ()  #: the paths of its inputs, or of the whole batch's

    @property
    def folder(self) -> str:
        """Where its files go. Any name gives one plain folder of its own, on every file system."""
        if re.fullmatch(r"[A-Z]{0,2}\d[A-Z0-9-]{0,40}", self.name):
            return self.name
        plain = re.sub(r"[^A-Za-z0-9]+", "-", self.name).strip("-")[:40] or "object"
        return f"{plain}_{_digest(self.name)[:10]}"

    @property
    def band(self) -> int:
        """Of distance from the centre, in steps of 10%, where a position or an element set shows it."""
        if not isinstance(self.source, Data):
            return 0
        radii = [float(np.linalg.norm(own.positions[-1])) for own in self.source.records("ephemerides")[:1]]
        for own in self.source.records("mean_elements")[:1]:
            satellite = Satrec.twoline2rv(own.line1, own.line2)
            if rate := satellite.no_kozai / 60:
                radii.append(1e3 * (satellite.mu / rate**2) ** (1 / 3))
        return int(np.log(max([*radii, 1.0])) / np.log(1.1))

    @property
    def cost(self) -> int:
        """A rough measure, by which alike fits are put together."""
        if not isinstance(self.source, Data):
            return 0
        return sum(len(r.epochs) for r in self.source.records("tracks") or self.source.records("ephemerides"))


def jobs_of(inputs: Iterable[FilePath], settings: Mapping[str, Any], only: Sequence[str] = ()) -> list[Job]:
    """A job for each of several case files, or else for each object in the files. `only` picks by name."""
    paths = list(dict.fromkeys(os.path.abspath(file) for path in inputs for file in _files_in(Path(path))))
    given = Settings().updated(settings)
    if given.compare:
        settings = {**settings, "compare": [os.path.abspath(path) for path in given.compare]}
    cases = [path for path in paths if path.lower().endswith(".toml")]
    if len(cases) < 2:
        return object_jobs(read(paths, **settings), only)
    common, others = os.path.commonpath(cases), [path for path in paths if path not in cases]
    names = {Path(path).relative_to(common).as_posix()[: -len(".toml")]: path for path in cases}
    if unknown := set(only) - names.keys():
        raise InputError(unknown_name("case", min(unknown), names))
    hashed = functools.cache(_file_digest)
    for path in (*others, *given.compare):
        hashed(path)
    jobs = []
    for name in dict.fromkeys(only) or names:
        read_from = [names[name], *others]
        try:
            case = read_case(names[name], Settings()).updated(settings)
            case = case.updated({"inputs": [*case.inputs, *others]})
            read_from += [*case.inputs, *case.compare]
            fingerprint = _fingerprint(case, map(hashed, (*case.inputs, *case.compare)))
            jobs.append(Job(name, case, fingerprint, read_from))
        except InputError as error:
            jobs.append(Job(name, str(error), _digest(str(error)), read_from))
    return jobs


def inputs_of(jobs: Iterable[Job]) -> list[str]:
    """The paths of their files."""
    distinct = {id(job.read_from): job.read_from for job in jobs}  # thousands may share one list
    return [path for paths in distinct.values() for path in paths]


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its case files, or failing those for all its files."""
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    if not files:
        raise InputError("this folder holds no files.", path)
    return [file for file in files if file.suffix.lower() == ".toml"] or files


def object_jobs(data: Data, only: Sequence[str], apart: bool = False) -> list[Job]:
    sets = data.records("mean_elements")
    has_history = len(sets) > len({elements.object for elements in sets})
    if not (data.records("tracks") or data.records("ephemerides") or has_history):
        raise InputError(
            "there is nothing to fit. Give positions (SP3, OEM, CSV), station measurements (CRD, TDM, CSV) "
            "or case files."
        )
    # A file that names no object goes with the only object named, or else is an object of its own.
    named = replace(data, files=tuple(contents for contents in data.files if not contents.unnamed)).objects
    names = named if len(named) == 1 else data.objects
    chosen = list(only) or ([data.settings.object] if data.settings.object else [])
    called, compared_as = object_finder(data.files), object_finder((*data.files, *data.compared))
    for name in chosen:
        if not called(name):
            raise InputError(unknown_name("object", name, names))
    digests = [contents.sha256 for contents in (*data.files, *data.compared)]
    files, compared = ([_Shares(contents) for contents in group] for group in (data.files, data.compared))
    jobs, read_from = [], data.paths
    for name in dict.fromkeys(chosen or names):
        own = data.updated({"object": name})
        if len(names) > 1 or apart:
            aliases = [*called(name), *(other for alias in called(name) for other in called(alias))]
            aliases += [other for alias in aliases for other in compared_as(alias)]
            own = _own_data(own.settings, list(dict.fromkeys(aliases)), files, compared)
        jobs.append(Job(name, own, _fingerprint(own.settings, digests), read_from))
    return jobs


class _Shares:
    """A file, indexed by object. Among many objects, a file about one is never taken for another's."""

    def __init__(self, contents: Contents):
        self.contents, self.records = contents, dict[str, list[tuple[str, Any]]]()
        for kind in RECORDS:
            for record in getattr(contents, kind):
                self.records.setdefault(record.object, []).append((kind, record))

    def of(self, names: list[str]) -> Contents | None:
        if not self.records:
            return self.contents
        own = [entry for name in names for entry in self.records.get(name, ())]
        kept: dict[str, Any] = {kind: [record for k, record in own if k == kind] for kind in RECORDS}
        aliases = {name: self.contents.aliases[name] for name in names if name in self.contents.aliases}
        return replace(self.contents, **kept, aliases=aliases) if own else None


def _own_data(settings: Settings, names: list[str], files: list[_Shares], compared: list[_Shares]) -> Data:
    own, others = (tuple(filter(None, (file.of(names) for file in group))) for group in (files, compared))
    notes = [
        Note(
            f"{file.contents.path}: there is no ephemeris of {settings.object} to compare with.", "comparison"
        )
        for file in compared
        if file.of(names) is None
    ]
    own = (replace(own[0], warnings=[*own[0].warnings, *notes]), *own[1:])
    paths = {"inputs": [c.path for c in own], "compare": [c.path for c in others]}
    return Data(own, settings.updated(paths), others)


def _fingerprint(settings: Settings, digests: Iterable[str]) -> str:
    """Files count by content and role, so that moving them repeats nothing."""
    table = settings.table() | {"inputs": len(settings.inputs), "compare": len(settings.compare)}
    return _digest(json.dumps([_versions(), table, list(digests)], sort_keys=True))


def _versions() -> list[str]:
    """Of the packages, and of the tables that `jaxorb data update` has fetched."""
    tables = (data_folder() / table.FILE_NAME for table in (earth_orientation, space_weather))
    found = [(path, path.stat()) for path in tables if path.is_file()]
    digests = [_table_digest(path, stat.st_mtime_ns, stat.st_size) for path, stat in found]
    return [*map(_package_version, _PACKAGES), *digests]


_package_version = functools.cache(importlib.metadata.version)


@functools.cache
def _table_digest(path: Path, modified: int, size: int) -> str:
    return _file_digest(str(path))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _file_digest(path: str) -> str:
    try:
        with open(located(path), "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).", path) from None
