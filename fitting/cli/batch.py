"""`jaxorb batch`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.jobs.startup import start_jax
from jaxorb.errors import InputError

#: Fits side by side on one accelerator: if its memory is not known, and at most, since a chunk is also what a
#: killed run loses. The bytes are a guess that no GPU has checked; `solve_many` halves what is too wide.
_USUAL_WIDTH, _WIDEST, _BYTES_PER_FIT = 64, 256, 2**28


def batch(
    inputs: Annotated[list[Path], typer.Argument(help="Files with many objects, case files, or a folder.")],
    only: Annotated[
        list[str] | None, typer.Option("--object", metavar="ID", help="Only this object or case. Repeatable.")
    ] = None,
    estimate: common.Estimate = None,
    assignments: common.Set = None,
    forces: common.Forces = None,
    compare: common.Compare = None,
    optimizer: common.Optimizer = None,
    formulation: common.Formulation = None,
    solver: common.Solver = None,
    device: common.Device = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. By default one for each core of a CPU.")
    ] = None,
    width: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Fits in one vmapped call. 1 on a CPU; on a GPU, by its memory."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster to run on.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Add each object's ephemeris and force budget, which take longer.")
    ] = False,
    summary_only: Annotated[
        bool, typer.Option("--summary-only", help="Of each object's files, write only result.json.")
    ] = False,
    parquet: Annotated[bool, typer.Option("--parquet", help="Write results.parquet too.")] = False,
    out: common.Out = Path("jaxorb-batch"),
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Fit every object or case. Run it again to resume."""
    from fitting.batch.run import fit_many
    from fitting.formats.result_json import FitStatus
    from fitting.inputs.settings import Settings

    settings = common.settings_from(
        assignments,
        estimate=estimate,
        forces=forces,
        compare=compare,
        optimizer=optimizer,
        formulation=formulation,
        solver=solver,
    )
    Settings().updated(settings)  # so that no unknown setting is taken for an option of fit_many
    usual_workers, usual_width = _layout(device, bool(scheduler))
    with _progress_bar() as advance:
        summary = fit_many(
            inputs,
            out,
            only=only or (),
            workers=workers or usual_workers,
            scheduler=scheduler,
            width=width or usual_width,
            device=device,
            full=full,
            summary_only=summary_only,
            parquet=parquet,
            progress=lambda text: common.inform(text, err=True),
            advance=advance,
            **settings,
        )
    statuses = {result["status"] for result in summary.results}
    if as_json:
        bad = statuses == {FitStatus.BAD_INPUT}
        refusal = common.refusal(InputError(summary.results[0]["message"])) if bad else {}
        typer.echo(json.dumps(summary.to_dict() | refusal, indent=1, allow_nan=False))
    if quiet:
        common.say_warnings(f"{result['name']}: {result['remark']}" for result in summary.doubtful)
    common.inform(
        f"{summary.text()}\n\nWrote results.csv, report.html and each fit's files to {out}", err=as_json
    )
    if FitStatus.FAILED in statuses or not summary.converged:
        raise typer.Exit(2 if statuses == {FitStatus.BAD_INPUT} else 1)


def _layout(device: str | None, on_cluster: bool) -> tuple[int, int]:
    """The processes, and the fits side by side in each, that suit the device."""
    if on_cluster:
        return 1, 1 if device in (None, "cpu") else _USUAL_WIDTH
    start_jax(device)
    from jaxorb._tools.devices import local_devices, usable_cores

    devices = local_devices()
    if devices[0].platform == "cpu":
        return usable_cores(), 1
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_WIDTH * _BYTES_PER_FIT)
    return 1, int(min(max(memory // _BYTES_PER_FIT, 1), _WIDEST)) * len(devices)


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """On standard error: a bar on a terminal, and elsewhere a line for each tenth of the work."""
    if not common.is_live():
        shown: set[int] = set()

        def show(done: int, total: int) -> None:
            if (tenth := 10 * done // total) not in shown:
                shown.add(tenth)
                common.inform(f"{done} of {total} fits done", err=True)

        yield show
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task("Fitting", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
