"""`jaxorb propagate`."""

from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import start_jax


def propagate(
    orbit: Annotated[
        list[Path], typer.Argument(help="An OPM, TLE, case file or result.json, and any model files.")
    ],
    span: Annotated[
        str, typer.Option("--for", metavar="SPAN", help="Such as 3d or 90min; negative runs backward.")
    ] = "1d",
    step: Annotated[str, typer.Option(metavar="SPAN", help="The time between states.")] = "60s",
    object_id: common.Object = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    formulation: common.Formulation = None,
    solver: common.Solver = None,
    device: common.Device = None,
    out: common.OutUnlessJson = None,
    write: common.Write = None,
    frame: common.Frame = None,
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Propagate an orbit, and write its ephemeris. If it comes down, say when and where."""
    from fitting.inputs.data import read
    from fitting.inputs.settings import seconds
    from fitting.report.folder import OutputFolder

    flags = {"object": object_id, "forces": forces, "formulation": formulation, "solver": solver}
    duration, spacing = seconds(span), seconds(step)
    out = out or (None if as_json and not write else Path("jaxorb-propagate"))
    data = read(orbit, **common.settings_from(assignments, **flags))
    folder = OutputFolder(out, "propagate", data.paths) if out else None
    start_jax(device)

    from fitting.jobs.ephemeris import make_ephemeris
    from fitting.report.outputs import json_text

    with common.progress() as show:
        show("Compiling and propagating")
        run = make_ephemeris(data, duration, spacing, write or (), frame, folder)
    common.say_warnings(run.warnings)
    if folder:
        folder.write(run.files)
    if as_json:
        typer.echo(json_text(run.to_dict()), nl=False)
    else:
        states = run.ephemeris
        common.inform(
            f"{states.object}: {len(run.times)} states from {states.epochs[0]} to {states.epochs[-1]}"
            f", in {states.frame}"
        )
        common.say_assumed(run.assumed)
        common.say_tle(run.entries)
        common.inform(f"\nWrote {', '.join(run.files)} to {out}")
    if run.impact:
        common.say(f"impact: {run.impact}", err=as_json or quiet)
        raise typer.Exit(1)
