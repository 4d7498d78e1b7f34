"""`jaxorb simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import start_jax
from jaxorb.errors import collected_warnings, warning_entries


def simulate(
    case: Annotated[list[Path], typer.Argument(help="A case file, or an orbit file and station files.")],
    span: Annotated[str | None, typer.Option("--for", metavar="SPAN", help="Such as 3d.")] = None,
    step: Annotated[str | None, typer.Option(metavar="SPAN", help="The time between observations.")] = None,
    object_id: common.Object = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    out: common.Out = Path("jaxorb-simulate"),
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Make tracking data with noise, labelled as simulated."""
    from fitting.inputs.data import read
    from fitting.report.folder import OutputFolder

    flags = {"object": object_id, "forces": forces, "simulate.span": span, "simulate.step": step}
    data = read(case, **common.settings_from(assignments, **flags))
    folder = OutputFolder(out, "simulate", data.paths)
    start_jax()

    from fitting.jobs import simulate as simulation

    with collected_warnings() as notes, common.progress() as show:
        show("Compiling and simulating")
        simulated = simulation.simulate(data)
    common.say_warnings(notes)
    files = folder.write(simulated.files())
    counts = {"position": len(simulated.positions.epochs)} if simulated.positions else {}
    for track in simulated.tracks:
        counts[track.kind] = counts.get(track.kind, 0) + len(track.values)
    if as_json:
        entries = {"simulated": True, "counts": counts, "files": [str(out / name) for name in files]}
        typer.echo(json.dumps(entries | {"doubt": simulated.doubt} | warning_entries(notes)))
    else:
        listed = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        common.inform(f"Simulated measurements: {listed}\nWrote {', '.join(files)} to {out}")
