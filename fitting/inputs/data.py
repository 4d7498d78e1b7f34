"""The files of a run, read and sorted by what they hold."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fitting.formats.detect import NothingUsableError, read_file
from fitting.formats.in_memory import is_readable, is_table, read_object
from fitting.formats.names import object_finder, objects_called
from fitting.formats.records import Contents
from fitting.inputs.case import read_case
from fitting.inputs.sampling import with_spk_sampled
from fitting.inputs.settings import Settings
from fitting.inputs.tle_history import with_compared_sets_sampled, with_history_sampled
from jaxorb.errors import InputError, Note, unknown_name, warn

if TYPE_CHECKING:
    from fitting.measurements.base import AbstractMeasurement, Block
    from jaxorb.forces.base import AbstractForce
    from jaxorb.model import Model

RECORDS = ("ephemerides", "tracks", "states", "mean_elements")


@dataclass(frozen=True)
class Data:
    """The contents of the input files, those to compare with, and the settings that came with them."""

    files: tuple[Contents, ...]
    settings: Settings
    compared: tuple[Contents, ...] = ()
    #: Forces given as Python objects, which no file can hold.
    own_forces: Mapping[str, "AbstractForce"] = field(default_factory=dict)
    own_measurements: tuple["AbstractMeasurement | Block", ...] = ()
    #: In place of the one that the settings would build.
    own_model: "Model | None" = None
    before_choices: Settings | None = None
    #: In an arc of a joint solution, the parameters that it has in common with the others.
    shared: tuple[str, ...] = ()
    #: The absolute paths of the files that the run began with: the case file too, and other objects' files.
    read_from: tuple[str, ...] = ()

    @property
    def paths(self) -> list[str]:
        """Of every input, which no output may replace."""
        return [*self.read_from, *self.settings.inputs, *self.settings.compare]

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

    @property
    def stated(self) -> Settings:
        """What the user said, without our choices."""
        return self.before_choices or self.settings

    @property
    def chosen(self) -> list[str]:
        """The keys whose values we chose, in whole or in part."""
        stated = self.stated.table()
        return [key for key, value in self.settings.table().items() if stated.get(key) != value]

    def unstated_priors(self, sigmas: dict[str, float]) -> dict[str, float]:
        """Those of `sigmas` for whose family the user has given none, which a member's would override."""
        return {name: own for name, own in sigmas.items() if name.partition(".")[0] not in self.stated.prior}

    def choosing(self, choices: Mapping[str, Any]) -> "Data":
        """With settings that we chose, and the user did not."""
        return replace(self, settings=self.settings.updated(choices), before_choices=self.stated)

    def replacing(self, **values: Any) -> "Data":
        """With these whole settings, which are not checked, in place of ours."""
        return replace(self, settings=self.settings.model_copy(update=values), before_choices=self.stated)

    def updated(self, changes: Mapping[str, Any]) -> "Data":
        """With these settings changed, and the files read again if that changes how they read."""
        changes, model, compare = _apart(changes, self.own_model, self.settings)
        settings, files, compared = self.settings.updated(changes), self.files, self.compared
        # Only a table of positions takes its centre from the settings.
        centered = any(contents.format == "position-csv" for contents in (*files, *compared))
        center = self.settings.center if centered else settings.center
        hinted = settings.hints != replace(self.settings.hints, object=settings.object, center=center)
        if hinted:
            files = _read_all(self.settings.inputs, [c for c in files if c.in_memory], settings)
        if hinted or "compare" in changes:
            objects = compare if "compare" in changes else [c for c in compared if c.in_memory]
            compared = _read_all(settings.compare, objects, settings, "compared ")
        stated = self.before_choices and self.before_choices.updated(changes)
        return replace(
            self, files=files, settings=settings, compared=compared, own_model=model, before_choices=stated
        )

    def of_one_object(self) -> "Data":
        """Only the records of the object that the settings name, or of the only one there is."""
        return with_spk_sampled(self)._of_one_object()

    def to_fit(self) -> "Data":
        """As `of_one_object`. If there is nothing else to fit, its element sets become positions."""
        return with_compared_sets_sampled(with_history_sampled(self.of_one_object()))

    def _of_one_object(self) -> "Data":
        named = replace(self, files=tuple(contents for contents in self.files if not contents.unnamed))
        name, objects = self.settings.object, named.objects or self.objects[:1]
        if name is None and len(objects) > 1:
            listed = ", ".join(objects[:12]) + (", ..." if len(objects) > 12 else "")
            raise InputError(
                f"the files hold {len(objects)} objects ({listed}). Choose one with --object, or fit them "
                "all with jaxorb batch, or together with --shared."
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
            warn(f'the tracked object "{objects[0]}" is taken to be {name}.', "object-name")
            names |= set(objects_called(objects[0], self.files))
        called = object_finder(self.files)
        others = (
            {alias for other in set(objects) - names for alias in called(other)} - names if tracked else set()
        )
        files = tuple(
            _only(
                c, names, lenient=not (c.tracks or others & set(c.objects)) and (tracked or not c.ephemerides)
            )
            for c in self.files
        )
        for whole, kept in zip(self.files, files, strict=True):
            if tracked and set(whole.objects) - others and not (whole.tracks or kept.objects):
                warn(
                    f"{whole.path}: not used, as no object in it is called {name}. Pick one with --object.",
                    "left-out",
                )
        compared = tuple(_only(contents, names, lenient=True) for contents in self.compared)
        for contents in compared:
            if not (contents.ephemerides or contents.tracks or contents.mean_elements):
                raise InputError(
                    f"there is no ephemeris, TLE or tracking of {name} to compare with.", contents.path
                )
        return replace(self.choosing({"object": name}), files=files, compared=compared)


def read(*paths: Any, **settings: Any) -> Data:
    """Read tracking, station, orbit, model and case files. Keywords are settings, and override a case.

    Among the files may stand a dict or a DataFrame with a CSV's columns, what `simulate` returned, and
    measurements of your own class. `orbit` may be an `Orbit`, and `model` a `Model` to use in place of ours.
    """
    given, objects, measurements = _sorted(paths)
    settings, model, compare = _apart(settings, None, Settings())
    cases = [path for path in given if path.lower().endswith(".toml")]
    # A change such as "orbit.a" is whole only on top of its case file.
    chosen = Settings().updated({} if cases else settings)
    files = () if cases else _read_all(given, objects, chosen)
    if cases := cases or [contents.path for contents in files if contents.format == "case"]:
        if len(cases) > 1:
            raise InputError(f"give one case file, not {len(cases)}. To fit each, use jaxorb batch.")
        chosen = _overridden(read_case(cases[0], Settings()), settings)
        given = [*chosen.inputs, *(path for path in given if path != cases[0])]
        files = _read_all(given, objects, chosen)
    for contents in files:
        if contents.format == "case":
            raise InputError("a case file cannot name another case file.", contents.path)
    compared = _read_all(chosen.compare, compare, chosen, "compared ")
    data = Data(files, chosen.updated({"inputs": given}), compared, {}, tuple(measurements), model)
    return replace(data, read_from=tuple(map(os.path.abspath, (*cases, *data.paths))))


def as_data(
    inputs: Any, settings: Mapping[str, Any], own_forces: Mapping[str, "AbstractForce"] | None = None
) -> Data:
    """What `read` returned, or anything that it takes, with these settings on top."""
    data = inputs.updated(settings) if isinstance(inputs, Data) else read(inputs, **settings)
    return replace(data, own_forces=own_forces or data.own_forces)


def _sorted(inputs: Any) -> tuple[list[str], list[Any], list[Any]]:
    """Paths, objects that stand for files, and measurements, from lists within lists."""
    if isinstance(inputs, str | os.PathLike):
        return [str(inputs)], [], []
    if is_readable(inputs):
        return [], [inputs], []
    if hasattr(getattr(inputs, "measurement", inputs), "bias_scale"):
        return [], [], [inputs]
    if not isinstance(inputs, Iterable) or isinstance(inputs, bytes):
        keyword = {"Orbit": " Give it as orbit=.", "Model": " Give it as model=."}.get(
            type(inputs).__name__, ""
        )
        raise InputError(f"a {type(inputs).__name__} is no file, table or measurement.{keyword}")
    parts = [_sorted(item) for item in inputs]
    return tuple([item for part in parts for item in part[k]] for k in range(3))  # type: ignore[return-value]


def _apart(changes: Mapping[str, Any], model: Any, before: Settings) -> tuple[dict[str, Any], Any, list[Any]]:
    """The settings that a file can hold; the user's model; and the objects to compare with."""
    changes, compare = {key: value for key, value in changes.items() if value is not None}, list[Any]()
    model = changes.pop("model", model)
    if model is not None and not hasattr(model, "with_forces"):
        raise InputError(
            f"model is a jaxorb.Model, not a {type(model).__name__}. For one of ours, set forces."
        )
    if not isinstance(changes.get("compare", ""), str):
        changes["compare"], compare, measurements = _sorted(changes["compare"])
        if measurements:
            raise InputError("compare takes files and tables, not measurements of your own class.")
    if hasattr(orbit := changes.get("orbit"), "instant"):
        dated = [own.epoch for own in (orbit, model) if own is not None and own.instant is not None]
        if (epoch := next(iter(dated), changes.get("epoch", before.epoch))) is None:
            raise InputError("this orbit has no epoch. Give it one, or set epoch.")
        changes["orbit"] = {"epoch": str(epoch), "frame": "GCRF", "state": np.asarray(orbit.state).tolist()}  # type: ignore[union-attr]
    return changes, model, compare


def _overridden(case: Settings, changes: Mapping[str, Any]) -> Settings:
    """A new list of what to estimate takes with it the case's priors on what it drops."""
    if changes.get("estimate") is not None:
        names = Settings().updated({"estimate": changes["estimate"]}).estimate or ()
        families = {"position", "velocity", *(name.partition(".")[0].lower() for name in names)}
        priors = {name: sigma for name, sigma in case.prior.items() if name.partition(".")[0] in families}
        case = case.model_copy(update={"prior": priors})
    return case.updated(changes)


def _read_all(
    paths: Sequence[str], objects: Sequence[Any], settings: Settings, role: str = ""
) -> tuple[Contents, ...]:
    """A file with nothing usable, such as a day without passes, is refused only if all are so."""
    files: dict[str, Contents] = {}
    empty: list[NothingUsableError] = []
    for number, source in enumerate((*paths, *objects), start=1 - len(paths)):
        path = source if number < 1 else f"{role}{'table' if is_table(source) else 'data'} {number}"
        try:
            contents = (
                read_file(path, settings.hints) if number < 1 else read_object(source, path, settings.hints)
            )
        except NothingUsableError as error:
            empty.append(error)
            contents = replace(error.contents, warnings=[Note(str(error), "left-out")])
        first = files.setdefault(contents.sha256, contents)
        if first is not contents:
            first.warnings.append(Note(f"{path}: the same as {first.path}, so it is used once.", "left-out"))
    if empty and not any(contents.objects for contents in files.values()):
        raise empty[0]
    return tuple(files.values())


def _only(contents: Contents, names: set[str], lenient: bool) -> Contents:
    """Formats name objects differently, so an orbit file with a single object is taken at its word."""
    if contents.unnamed:
        return contents
    if lenient and len(contents.objects) == 1:
        if contents.objects[0] not in names:
            warn(
                f'{contents.path}: its object "{contents.objects[0]}" is taken to be {min(names)}.',
                "object-name",
            )
        return contents
    kept: dict[str, Any] = {
        kind: [r for r in getattr(contents, kind) if r.object in names] for kind in RECORDS
    }
    return replace(contents, **kept)
