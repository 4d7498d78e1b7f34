"""The inputs of a fit, and whether they make a joint solution. Nothing here imports JAX."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fitting.batch.jobs import Job, inputs_of, jobs_of, object_jobs
from fitting.batch.worker import data_of
from fitting.formats.names import object_finder
from fitting.formats.records import Track, with_rows
from fitting.inputs.data import Data, as_data
from fitting.inputs.sampling import with_spk_sampled
from fitting.inputs.settings import stated_time
from fitting.measurements.position import STATE_PARTS
from jaxorb.errors import InputError

if TYPE_CHECKING:
    from jaxorb.forces.base import AbstractForce

Sources = Data | list[Job]
#: The prior of this name gives each range link a bias.
LINK_BIAS = "link_bias"
_MOST_LINKED = 16  # satellites, since the cost of one problem grows as the cube of their number


def sources_of(
    inputs: Any, settings: Mapping[str, Any], own_forces: Mapping[str, "AbstractForce"] | None
) -> Sources:
    """The data. Several case files, or several results of `read`, stay apart if they share parameters."""
    if settings.get("shared") and isinstance(inputs, list | tuple):
        if inputs and all(isinstance(item, Data) for item in inputs):
            return [job for item in inputs for job in jobs_by_object(as_data(item, settings, own_forces))]
        if (
            sum(
                isinstance(item, str | os.PathLike) and str(item).lower().endswith(".toml") for item in inputs
            )
            > 1
        ):
            cases = jobs_of(inputs, settings)
            return [replace(job, source=as_data(data_of(job), {}, own_forces)) for job in cases]
    return as_data(inputs, settings, own_forces)


def paths_of(sources: Sources) -> list[str]:
    """Of every input."""
    return sources.paths if isinstance(sources, Data) else inputs_of(sources)


def one_arc(sources: Sources, scheduler: str | None = None) -> Data | None:
    """The data, unless they make a joint solution."""
    if not isinstance(sources, Data) or sources.settings.is_joint or link_tracks(sources):
        return None
    if scheduler:
        raise InputError("one arc runs in this process. A scheduler serves a joint solution or a batch.")
    return sources


def link_tracks(data: Data) -> list[Track]:
    """Those whose station has no coordinates, and is another object of the files."""
    kinds = {"range", "range_rate"}.intersection(data.settings.types or ("range", "range_rate"))
    ranged = [track for track in data.records("tracks") if track.kind in kinds]
    names = {track.station for track in ranged} - {own.station for own in data.records("stations")}
    called = object_finder(data.files if names else ())
    linked = (t for t in ranged if t.station in names and t.object not in (called(t.station) or [t.object]))
    return [track for track in linked if data.settings.spans(track.epochs).any()]


def linked_jobs(data: Data) -> tuple[list[Job], dict[tuple[str, str, str], list[Track]]]:
    """Each satellite with its own data, all at one epoch; and the links by target, observer and kind."""
    settings, tracks = data.settings, link_tracks(data)
    if settings.arc:
        raise InputError("satellites with links are fitted as one arc, so arc cannot be set.")
    apart = set(map(id, tracks))
    files = tuple(replace(c, tracks=[own for own in c.tracks if id(own) not in apart]) for c in data.files)
    priors = {name: sigma for name, sigma in settings.prior.items() if name != LINK_BIAS}
    rest = replace(data, files=files, settings=settings.model_copy(update={"prior": priors, "object": None}))
    records, called = [*rest.records("tracks"), *rest.records("ephemerides")], object_finder(files)
    observed = list(dict.fromkeys(called(record.object)[0] for record in records))
    unnamed = {id(own) for contents in data.files if contents.unnamed for own in contents.tracks}

    def member(name: str) -> str:
        if not (found := called(name)) or found[0] not in observed:
            raise InputError(
                f"{name} has a link, and needs positions or station measurements of its own too."
            )
        return found[0]

    links: dict[tuple[str, str, str], list[Track]] = {}
    for track in tracks:
        if track.transmitter:
            raise InputError(
                f"the link of {track.object} and {track.station} is three-way, which is not modelled."
            )
        others = [name for name in observed if name != member(track.station)]
        target = others[0] if id(track) in unnamed and len(others) == 1 else member(track.object)
        kept = with_rows(track, settings.spans(track.epochs))
        links.setdefault((target, member(track.station), track.kind), []).append(kept)
    linked = [name for key in links for name in key[:2]]
    names = list(dict.fromkeys([member(settings.object), *linked] if settings.object else observed))
    if len(names) > _MOST_LINKED:
        raise InputError(
            f"{len(names)} satellites are over the limit of {_MOST_LINKED} with links. Set object."
        )
    if not settings.epoch and data.own_model is None:
        first = min(own.epochs[0] for own in [*records, *tracks] if own.object in names or id(own) in apart)
        first = max(first, stated_time(settings.start)) if settings.start else first
        rest = replace(rest, settings=rest.settings.updated({"epoch": str(first)}))
    jobs = []
    for job in jobs_by_object(rest, names):
        own = data_of(job)
        kinds = {track.kind for track in own.records("tracks")} | (
            set(STATE_PARTS) if own.records("ephemerides") else set()
        )
        types = settings.types and [kind for kind in settings.types if kind in kinds]
        jobs.append(
            replace(
                job, source=replace(own, settings=own.settings.model_copy(update={"types": types or None}))
            )
        )
    return jobs, links


def jobs_by_object(data: Data, only: Sequence[str] = ()) -> list[Job]:
    """Of every object or, with each one's records set apart, of `only` some."""
    if data.own_measurements and (len(data.objects) > 1 or data.settings.arc):
        raise InputError(
            "measurements of your own class belong to one arc. Give a list with a read() for each."
        )
    if not data.objects:
        return [Job(data.settings.object or "object", data, "", data.paths)]
    own: dict[str, Any] = {
        "own_forces": data.own_forces,
        "own_model": data.own_model,
        "own_measurements": data.own_measurements,
    }
    return [
        replace(job, source=replace(data_of(job), **own))
        for job in object_jobs(with_spk_sampled(data), only, bool(only))
    ]
