"""`jaxorb sensitivity`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import start_jax


def sensitivity(
    inputs: common.Inputs,
    span: Annotated[
        str | None, typer.Option("--for", metavar="SPAN", help="By default the data's or the plan's, or 1d.")
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="SPAN", help="The time between planned observations.")
    ] = None,
    form: Annotated[
        str, typer.Option(metavar="NAME", help="local (RTN), inertial, keplerian or equinoctial.")
    ] = "local",
    by: Annotated[
        str | None, typer.Option(metavar="A,B", help="The parameters to differentiate by, such as cd,mass.")
    ] = None,
    object_id: common.Object = None,
    estimate: common.Estimate = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    device: common.Device = None,
    out: common.Out = Path("jaxorb-sensitivity"),
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Show what depends on what, and how well it could be known.

    Given an orbit, it judges planned tracking. Given observations, it fits them and differentiates the fit.
    """
    from fitting.inputs.data import read
    from fitting.inputs.settings import seconds
    from fitting.report.folder import OutputFolder

    flags = {"object": object_id, "estimate": estimate, "forces": forces, "simulate.step": step}
    duration, names = seconds(span), None if by is None else [*dict.fromkeys(by.replace(",", " ").split())]
    data = read(inputs, **common.settings_from(assignments, **flags))
    folder = OutputFolder(out, "sensitivity", data.paths)
    start_jax(device)

    from fitting.report.outputs import json_text
    from fitting.sensitivity.page import page, summary
    from fitting.sensitivity.study import study
    from jaxorb.errors import collected_warnings

    with collected_warnings() as notes, common.progress() as show:
        found = study(data, duration, form, names, show)
    notes += [warning for contents in data.files for warning in contents.warnings]
    found = replace(found, warnings=list(dict.fromkeys([*notes, *found.warnings])))
    files = {"sensitivity.json": json_text(found.to_dict()), "sensitivity.html": page(found)}
    folder.write(files)
    common.say_warnings(found.warnings)
    if as_json:
        typer.echo(files["sensitivity.json"], nl=False)
    else:
        common.inform(f"{summary(found)}\n\nWrote {', '.join(files)} to {out}")
    if found.status != "done":
        if as_json or quiet:
            common.say(f"{found.status}: {found.message}", err=True)
        raise typer.Exit(1)
