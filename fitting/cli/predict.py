"""`jaxorb predict`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import start_jax
from jaxorb.environment.time_scales import DAY


def predict(
    inputs: Annotated[
        list[Path], typer.Argument(help="A result.json, OPM, TLE or case file, and a file of stations.")
    ],
    span: Annotated[
        str | None,
        typer.Option("--for", metavar="SPAN", help="Such as 2d. Default: 1d, or 30d about the Sun."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="An epoch, or a span after the orbit's epoch."),
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Between rows. Default: 60s, or 1d about the Sun.")
    ] = None,
    min_elevation: Annotated[float, typer.Option(metavar="DEGREES", help="Where passes rise and set.")] = 0.0,
    only: Annotated[str, typer.Option(metavar="A,B", help="These stations, and not all.")] = "",
    station: Annotated[str, typer.Option(metavar="CODE,CODE", help="Observatories of the MPC.")] = "",
    object_id: common.Object = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    device: common.Device = None,
    out: common.OutUnlessJson = None,
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Predict passes with pointing, range and Doppler, or a minor planet's ephemeris."""
    from fitting.inputs.data import read
    from fitting.inputs.settings import seconds
    from fitting.report.folder import OutputFolder

    length, spacing = (None if text is None else seconds(text) for text in (span, step))
    out = out or (None if as_json else Path("jaxorb-predict"))
    data = read(inputs, **common.settings_from(assignments, object=object_id, forces=forces))
    folder = OutputFolder(out, "predict", data.paths) if out else None
    start_jax(device)

    from fitting.jobs.predict import Subject, predict_passes
    from fitting.jobs.predict_sky import predict_sky
    from fitting.report import minor_planets, passes
    from fitting.report.outputs import json_text
    from fitting.report.text import aligned

    codes = station.upper().replace(",", " ").split()
    lowest = math.radians(min_elevation)
    with common.progress() as show:
        show("Predicting")
        subject = Subject.of(data, start)
        names = subject.stations_in(only)
        usual = (30 * DAY, DAY) if subject.reference.center == "Sun" else (DAY, 60.0)
        grid = usual[0] if length is None else length, usual[1] if spacing is None else spacing
        if subject.reference.center == "Sun":
            sky = predict_sky(subject, *grid, lowest, [*codes, *names])
            entries = sky.to_dict()
            heading = minor_planets.sky_heading(sky)
            files = minor_planets.sky_files(sky)
            tables = [minor_planets.sky_table(sky), *minor_planets.encounter_tables(sky.encounters)]
        else:
            schedule = predict_passes(subject, *grid, lowest, names, codes)
            entries, heading = schedule.to_dict(), passes.heading(schedule)
            tables, files = [passes.pass_table(schedule)], passes.files_of(schedule) if out else {}
    common.say_warnings(entries["warnings"])
    comes_down = entries["status"] == "impact"
    if folder:
        folder.write(files)
    if as_json:
        typer.echo(json_text(entries), nl=False)
    if comes_down and (as_json or quiet):
        common.say(heading, err=True)
    if not as_json:
        common.inform(heading)
        for table in (table for table in tables if table.rows):
            common.inform(
                "\n".join(["", *aligned([table.header, *table.rows] if table.header else table.rows)])
            )
        common.say_assumed(entries["assumed"])
        common.inform(f"\nWrote {', '.join(files)} to {out}")
    if comes_down:
        raise typer.Exit(1)
