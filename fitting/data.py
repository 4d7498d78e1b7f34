"""The files of a run, read and sorted by what they hold."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from fitting.case import read_case
from fitting.formats.detect import NothingUsableError, read_file
from fitting.formats.names import object_finder, objects_called
from fitting.formats.records import Contents
from fitting.sampling import with_spk_sampled
from fitting.settings import Settings
from jaxorb.errors import InputError, unknown_name, warn
from jaxorb.files.text import FilePath

if TYPE_CHECKING:
    from jaxorb.forces.base import AbstractForce

RECORDS = ("ephemerides", "tracks", "states", "mean_elements")


@dataclass(frozen=True)
class Data:
    """The contents of the input files, those to compare with, and the settings that came with them."""

    files: tuple[Contents, ...]
    settings: Settings
    compared: tuple[Contents, ...] = ()
    #: Forces given as Python objects, which no file can hold.
    own_forces: Mapping[str, "AbstractForce"] = field(default_factory=dict)

    def records(self, kind: str) -> list[Any]:
        """All records of one field of `Contents`, such as "tracks"."""
        return [record for contents in self.files for record in getattr(contents, kind)]

    def path_of(self, format_name: str) -> str | None:
        """The one file of this format, if there is one."""
        paths = [contents.path for contents in self.files if contents.format == format_name]
        if len(paths) > 1:
            raise InputError(f"give one {format_name} file, not {len(paths)}: {', '.join(paths)}.")
        return paths[0] if paths else None

    @property
    def objects(self) -> list[str]:
        """The distinct objects that are observed or, failing those, that have an orbit."""
        called = object_finder(self.files)
        for kinds in (("tracks",), ("ephemerides",), RECORDS):
            distinct: list[str] = []
            seen: set[str] = set()
            for name in dict.fromkeys(record.object for kind in kinds for record in self.records(kind)):
                if name not in seen:
                    distinct.append(name)
                    seen.update(called(name))
            if distinct:
                return distinct
        return []

    @property
    def simulated(self) -> bool:
        return any(record.simulated for record in self.records("tracks") or self.records("ephemerides"))

    def updated(self, changes: Mapping[str, Any]) -> "Data":
        """With these settings changed, and the files read again if that changes how they read."""
        settings = self.settings.updated(changes)
        unchanged = replace(self.settings.hints, object=settings.object, center=settings.center)
        if settings.hints != unchanged and settings.inputs:
            again = read(*settings.inputs, **{**self.settings.table(), **changes, "inputs": None})
            return replace(again, own_forces=self.own_forces)
        compared = (
            self.compared
            if settings.compare == self.settings.compare
            else _read_all(settings.compare, settings)
        )
        return Data(self.files, settings, compared, self.own_forces)

    def of_one_object(self) -> "Data":
        """Only the records of the object that the settings name, or of the only one there is."""
        return with_spk_sampled(self)._of_one_object()

    def _of_one_object(self) -> "Data":
        named = replace(self, files=tuple(contents for contents in self.files if not contents.unnamed))
        name, objects = self.settings.object, named.objects or self.objects[:1]
        if name is None and len(objects) > 1:
            listed = ", ".join(objects[:12]) + (", ..." if len(objects) > 12 else "")
            raise InputError(
                f"the files hold {len(objects)} objects ({listed}). Choose one with --object, or fit them "
                "all with jaxorb batch."
            )
        if name is not None and objects and not objects_called(name, self.files):
            raise InputError(unknown_name("object", name, objects))
        name = name or next(iter(objects), None)
        if name is None:
            return self
        names = set(objects_called(name, self.files))
        names |= {other for known in names for other in objects_called(known, (*self.files, *self.compared))}
        tracked = bool(self.records("tracks"))
        if tracked and named.records("tracks") and not names & set(objects):
            # The name is that of an orbit file, as "G16" is in an SP3, and the tracking has its own.
            if len(objects) > 1:
                raise InputError(unknown_name("tracked object", name, objects))
            warn(f'the tracked object "{objects[0]}" is taken to be {name}.')
            names |= set(objects_called(objects[0], self.files))
        files = tuple(
            _only(c, names, lenient=not c.tracks and (tracked or not c.ephemerides)) for c in self.files
        )
        for whole, kept in zip(self.files, files, strict=True):
            if tracked and whole.objects and not (whole.tracks or kept.objects):
                warn(f"{whole.path}: not used, as no object in it is called {name}. Pick one with --object.")
        compared = tuple(_only(contents, names, lenient=True) for contents in self.compared)
        for contents in compared:
            if not contents.ephemerides:
                raise InputError(f"there is no ephemeris of {name} to compare with.", contents.path)
        return Data(files, self.settings.updated({"object": name}), compared, self.own_forces)


def read(*paths: FilePath | Iterable[FilePath], **settings: Any) -> Data:
    """Read tracking, station, orbit, model and case files. Keywords are settings, and override a case."""
    given = [str(p) for path in paths for p in ([path] if isinstance(path, str | os.PathLike) else path)]
    cases = [path for path in given if path.lower().endswith(".toml")]
    # A change such as "orbit.a" is whole only on top of its case file.
    chosen = Settings().updated({} if cases else settings)
    files = () if cases else _read_all(given, chosen)
    if cases := cases or [contents.path for contents in files if contents.format == "case"]:
        if len(cases) > 1:
            raise InputError(f"give one case file, not {len(cases)}. To fit each, use jaxorb batch.")
        chosen = _overridden(read_case(cases[0], Settings()), settings)
        given = [*chosen.inputs, *(path for path in given if path != cases[0])]
        files = _read_all(given, chosen)
    for contents in files:
        if contents.format == "case":
            raise InputError("a case file cannot name another case file.", contents.path)
    return Data(files, chosen.updated({"inputs": given}), _read_all(chosen.compare, chosen))


def _overridden(case: Settings, changes: Mapping[str, Any]) -> Settings:
    """A new list of what to estimate takes with it the case's priors on what it drops."""
    if changes.get("estimate") is not None:
        names = Settings().updated({"estimate": changes["estimate"]}).estimate or ()
        families = {"position", "velocity", *(name.partition(".")[0].lower() for name in names)}
        priors = {name: sigma for name, sigma in case.prior.items() if name.partition(".")[0] in families}
        case = case.model_copy(update={"prior": priors})
    return case.updated(changes)


def _read_all(paths: Iterable[str], settings: Settings) -> tuple[Contents, ...]:
    """A file with nothing usable, such as a day without passes, is refused only if all are so."""
    files: dict[str, Contents] = {}
    empty: list[NothingUsableError] = []
    for path in paths:
        try:
            contents = read_file(path, settings.hints)
        except NothingUsableError as error:
            empty.append(error)
            contents = replace(error.contents, warnings=[str(error)])
        first = files.setdefault(contents.sha256, contents)
        if first is not contents:
            first.warnings.append(f"{path}: the same as {first.path}, so it is used once.")
    if empty and not any(contents.objects for contents in files.values()):
        raise empty[0]
    return tuple(files.values())


def _only(contents: Contents, names: set[str], lenient: bool) -> Contents:
    """Formats name objects differently, so an orbit file with a single object is taken at its word."""
    if contents.unnamed:
        return contents
    if lenient and len(contents.objects) == 1:
        if contents.objects[0] not in names:
            warn(f'{contents.path}: its object "{contents.objects[0]}" is taken to be {min(names)}.')
        return contents
    kept: dict[str, Any] = {
        kind: [r for r in getattr(contents, kind) if r.object in names] for kind in RECORDS
    }
    return replace(contents, **kept)
