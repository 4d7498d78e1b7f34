"""`jaxorb fit`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import check_device, start_jax

if TYPE_CHECKING:
    from fitting.inputs.data import Data
    from fitting.jobs.result import Result
    from fitting.joint.result import JointResult
    from fitting.report.exports import Export
    from fitting.report.folder import OutputFolder


def fit(
    inputs: common.Inputs,
    object_id: common.Object = None,
    estimate: common.Estimate = None,
    shared: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Fit all objects and arcs at once, with these in common."),
    ] = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    compare: common.Compare = None,
    optimizer: common.Optimizer = None,
    formulation: common.Formulation = None,
    solver: common.Solver = None,
    device: common.Device = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Processes for a joint solution. By default one a core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster for a joint solution.")
    ] = None,
    out: common.Out = Path("jaxorb-fit"),
    write: common.Write = None,
    frame: common.Frame = None,
    as_json: common.Json = False,
    quiet: common.Quiet = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 also if the model does not describe the data.")
    ] = False,
) -> None:
    """Fit an orbit and parameters to tracking data."""
    from fitting.joint.sources import one_arc, paths_of, sources_of
    from fitting.report.folder import FIT_FILES, OutputFolder

    settings = common.settings_from(
        assignments,
        object=object_id,
        estimate=estimate,
        shared=shared,
        forces=forces,
        compare=compare,
        optimizer=optimizer,
        formulation=formulation,
        solver=solver,
    )
    sources = sources_of(inputs, settings, None)
    folder = OutputFolder(out, "fit", paths_of(sources))
    check_device(device)
    start_jax("cpu" if scheduler else device)  # on a cluster, only the workers need the device

    from fitting.report.exports import Export

    result: Result | JointResult
    if data := one_arc(sources, scheduler):
        export = Export.of(write or (), frame, data)
        folder.check([*FIT_FILES, *export.names])
        result = fit_and_report(data, folder, as_json, export)
    else:
        from fitting.batch.worker import data_of
        from fitting.inputs.data import Data
        from fitting.joint.solve import fit_jointly
        from jaxorb._tools.devices import local_devices, usable_cores

        # A wrong format is refused before the work.
        Export.of(write or (), frame, sources if isinstance(sources, Data) else data_of(sources[0]))
        workers = workers or (usable_cores() if local_devices()[0].platform == "cpu" else 1)
        with common.progress() as show:
            result = fit_jointly(sources, None, show, workers, scheduler, device)
            show("Writing the results")
            result.save(out, write or (), frame)
        _say_joint(result, out, as_json)
    if (as_json or quiet) and (result.doubt or not result.converged):
        cause = result.message if data else result.doubt or result.message
        common.say(f"{result.status}: {cause}", err=True)
    if not result.converged or (strict and result.doubt):
        raise typer.Exit(1)


def fit_and_report(
    data: "Data", out: "OutputFolder", as_json: bool, export: "Export | None" = None
) -> "Result":
    from fitting.jobs.fit import fit as fit_data
    from fitting.report import outputs
    from fitting.report.text import summary

    with common.progress() as show:
        result = fit_data(data, None, show)
        show("Writing the results")
        written = outputs.save(result, out, export)
    contents = json.loads(written["result.json"])
    common.say_warnings(contents["warnings"])
    if as_json:
        typer.echo(written["result.json"], nl=False)
    else:
        common.inform(summary(result))
        common.say_tle(contents)
        common.inform(f"\nWrote {', '.join(written)} to {out.path}")
    return result


def _say_joint(result: "JointResult", out: Path, as_json: bool) -> None:
    arcs = (note for arc in result.arcs for note in arc.record["warnings"])
    common.say_warnings([*arcs, *result.warnings])
    if as_json:
        typer.echo(json.dumps(result.to_dict(), indent=1))
    else:
        common.inform(f"{result}\n\nWrote result.json, report.html and each arc's files to {out}")
