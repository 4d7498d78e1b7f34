"""From the inputs of a joint solution to the data of each of its arcs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.batch.jobs import Job
from fitting.batch.worker import data_of
from fitting.formats.records import Contents, with_rows
from fitting.inputs.data import Data
from fitting.inputs.observations import between
from fitting.inputs.settings import Settings, stated_time
from fitting.joint.sources import Sources, jobs_by_object
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

#: The share of its length under which a last arc joins the one before.
SHORTEST_LAST_ARC = 0.25
_MOST_ARCS = 100_000


def arcs_of(sources: Sources) -> list[Job]:
    """Each has a name of its own, and data that name what it shares."""
    arcs: dict[str, Job] = {}
    for job in jobs_by_object(sources) if isinstance(sources, Data) else sources:
        data = data_of(job)
        if any(contents.format == "result" for contents in data.files):
            raise InputError("a joint solution cannot continue an earlier fit. Give that fit's data instead.")
        length, shared = data.settings.arc, tuple(data.settings.shared)
        data = replace(data.replacing(arc=None, shared=[]), shared=shared)
        pieces = list(_cut(data.to_fit(), length)) if length else [data]
        for number, piece in enumerate(pieces, start=1):
            name = f"{job.name} arc {number}" if length else job.name
            name = f"{name} ({len(arcs) + 1})" if name in arcs else name
            arcs[name] = Job(name, piece, "", job.read_from)
    return list(arcs.values())


def _cut(data: Data, length: float) -> Iterator[Data]:
    """Arcs count from `start`, or from the first observation. A short last one joins that before it."""
    settings = data.settings
    if settings.epoch or data.own_model is not None:
        raise InputError("each arc has its own epoch and model, so arc goes with neither setting.")
    kinds = _fitted_kinds(data)
    records = between([record for kind in kinds for record in data.records(kind)], settings)
    first = stated_time(settings.start) if settings.start else min(record.epochs[0] for record in records)
    span = float(max(record.epochs[-1] for record in records) - first)
    if (count := max(int(span / length + 1 - SHORTEST_LAST_ARC), 1)) > _MOST_ARCS:
        raise InputError(f"arcs of {length:g} s would number {count}, over the limit of {_MOST_ARCS}.")

    def arc_of(epochs: Epoch) -> np.ndarray:
        return np.clip((np.asarray(epochs - first) + 1e-6) // length, 0, count - 1).astype(int)

    files = [_pieces(contents, kinds, arc_of) for contents in data.files]
    compared = [_pieces(contents, ("tracks", "ephemerides"), arc_of) for contents in data.compared]
    burns = [(int(arc_of(stated_time(burn.epoch))), burn) for burn in settings.burns]
    used = {int(k) for record in records for k in np.unique(arc_of(record.epochs))}
    for k in sorted(used):
        own, others = (tuple(filter(None, (pieces(k) for pieces in group))) for group in (files, compared))
        changes: dict[str, Any] = {"burns": [burn for number, burn in burns if number == k]}
        # Positions start an arc better than an orbit that is several arcs old.
        changes |= {"orbit": None} if k > min(used) and kinds == ("ephemerides",) else {}
        yield replace(data.replacing(**changes), files=own, compared=others)


def _fitted_kinds(data: Data) -> tuple[str, ...]:
    """Beside station measurements an ephemeris is only the a priori orbit, unless `types` says otherwise."""
    settings: Settings = data.settings
    if not data.records("tracks"):
        return ("ephemerides",)
    return ("tracks", "ephemerides") if "position" in (settings.types or ()) else ("tracks",)


def _pieces(contents: Contents, kinds: tuple[str, ...], arc_of: Any) -> Any:
    """A function from an arc's number to the file as that arc sees it, or None if it has nothing there."""
    by_arc: dict[int, dict[str, Any]] = {}
    for kind in kinds:
        for record in getattr(contents, kind):
            numbers = arc_of(record.epochs)
            order = np.argsort(numbers, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
                own = by_arc.setdefault(int(numbers[rows[0]]), {name: [] for name in kinds})
                own[kind].append(with_rows(record, rows))
    bare = replace(contents, **{kind: [] for kind in kinds})  # type: ignore[arg-type]
    rest = bare if bare.objects or bare.stations or not by_arc else None
    return lambda k: replace(contents, **by_arc[k]) if k in by_arc else rest
