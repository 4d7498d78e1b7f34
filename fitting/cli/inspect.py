"""`jaxorb inspect`: what files hold, as read."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from fitting.cli.common import Json, Quiet, inform, say_warnings
from fitting.formats.detect import NothingUsableError, read_file
from fitting.formats.hints import Hints
from fitting.formats.kinds import UNITS
from fitting.formats.model_files import add_model_facts
from fitting.formats.names import objects_called
from fitting.formats.records import Contents
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, JaxorbWarning, unknown_name, warning_entries

_UNITS = {"position": "m"} | UNITS
_LISTED = 12  # names on one line of text


def inspect(
    files: Annotated[list[Path], typer.Argument(help="Files of any format that jaxorb takes.")],
    object_id: Annotated[str | None, typer.Option("--object", help="Describe this object only.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="What a file leaves unsaid, such as frame=ITRF."),
    ] = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Show what each file holds, as read."""
    hints = Hints.parse([*([f"object={object_id}"] if object_id else []), *(settings or [])])
    read = [_read(path, hints) for path in files]
    chosen = objects_called(object_id, read) if object_id else None
    if object_id and not chosen:
        raise InputError(unknown_name("object", object_id, (name for c in read for name in c.objects)))
    descriptions = [describe(contents, chosen) for contents in read]
    if as_json or quiet:
        say_warnings(warning for contents in read for warning in contents.warnings)
    if as_json:
        typer.echo(json.dumps({"files": descriptions}, indent=2, allow_nan=False))
    else:
        inform("\n\n".join(map(_text, descriptions)))


def describe(contents: Contents, objects: Sequence[str] | None = None) -> dict[str, Any]:
    """One entry of the JSON's "files", for all objects or those given. Epochs are in UTC."""
    ephemerides, tracks = _of(objects, contents.ephemerides), _of(objects, contents.tracks)
    states, elements = _of(objects, contents.states), _of(objects, contents.mean_elements)
    series = [("position", e.epochs, e.positions) for e in ephemerides]
    series += [(track.kind, track.epochs, track.values) for track in tracks]
    epochs = Epoch.concatenate([own for _, own, _ in series] + [record.epoch for record in states + elements])
    order = np.lexsort((epochs.fraction, epochs.tai_seconds))
    with warnings.catch_warnings(action="ignore", category=JaxorbWarning):
        start, stop = (str(epochs[order[i]].in_scale("UTC")) if epochs else None for i in (0, -1))
    frames = [record.frame for record in ephemerides + states] + ["TEME"] * bool(elements)
    sites = tracks + contents.stations + contents.eccentricities + contents.station_effects
    return {
        "path": contents.path,
        "format": contents.format,
        "sha256": contents.sha256,
        "objects": [name for name in contents.objects or contents.aliases if not objects or name in objects],
        "start": start,
        "stop": stop,
        "time_scales": list(dict.fromkeys(own.scale for _, own, _ in series)),
        "frames": list(dict.fromkeys(frames + [track.frame for track in tracks if track.kind == "radec"])),
        "centers": list(dict.fromkeys(record.center for record in ephemerides + states)),
        "stations": list(dict.fromkeys(record.station for record in sites)),
        "measurements": {
            kind: _summary([(own, values) for name, own, values in series if name == kind])
            for kind in dict.fromkeys(name for name, _, _ in series)
        },
        "states": [{"object": s.object, "epoch": str(s.epoch), "state": s.state.tolist()} for s in states],
        "facts": _facts(contents, [record.properties for record in ephemerides + states]),
        **warning_entries(contents.warnings),
    }


def _of(objects: Sequence[str] | None, records: Sequence[Any]) -> list[Any]:
    return [record for record in records if objects is None or record.object in objects]


def _read(path: Path, hints: Hints) -> Contents:
    try:
        contents = read_file(path, hints)
    except NothingUsableError as error:
        if not error.contents.facts:
            raise
        return error.contents
    add_model_facts(contents)
    return contents


def _summary(series: list[tuple[Epoch, np.ndarray]]) -> dict[str, Any]:
    first = min(series, key=lambda one: one[0][0] - series[0][0][0])[1][0].tolist()
    return {"count": sum(len(values) for _, values in series), "first": first if first[1:] else first[0]}


def _facts(contents: Contents, properties: list[dict[str, float]]) -> dict[str, Any]:
    counts = {
        "station solutions": len(contents.stations),
        "eccentricities": len(contents.eccentricities),
        "station corrections": len(contents.station_effects),
        "element sets": len(contents.mean_elements),
        "manoeuvres": sum(len(state.manoeuvres) for state in contents.states),
    }
    stated = properties[0] if len(contents.objects) == 1 and properties else {}
    return contents.facts | stated | {name: count for name, count in counts.items() if count}


def _text(description: dict[str, Any]) -> str:
    rows, prefix = [("format", description["format"])], f"{Path(description['path']).name}: "
    for key in ("objects", "stations", "frames", "centers", "time_scales"):
        if names := description[key]:
            more = f", ... ({len(names)} in all)" if len(names) > _LISTED else ""
            rows.append((key.replace("_", " "), ", ".join(names[:_LISTED]) + more))
    if description["start"]:
        rows.append(("span", f"{description['start']} to {description['stop']}"))
    for kind, summary in description["measurements"].items():
        first, unit = summary["first"], _UNITS[kind]
        first, unit = (np.degrees(first), "deg") if unit == "rad" else (first, unit)
        rows.append((kind, f"{summary['count']}, the first {_numbers(first)} {unit}"))
    rows += [("state", f"{_numbers(state['state'])} m, m/s") for state in description["states"]]
    rows += [(name, str(value)) for name, value in description["facts"].items()]
    rows += [("warning", warning.removeprefix(prefix)) for warning in description["warnings"]]
    lines = [description["path"], *(f"  {name:<12} {value}" for name, value in rows)]
    return "\n".join(line.replace("\n", " ") for line in lines)


def _numbers(values: float | list[float]) -> str:
    return " ".join(f"{value:.13g}" for value in np.ravel(values))
