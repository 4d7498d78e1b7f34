"""`fit_many`: one fit for every object or case."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from fitting.batch import checkpoint, executors
from fitting.batch.jobs import inputs_of, jobs_of
from fitting.batch.summary import TABLES, Summary
from fitting.batch.worker import Task
from fitting.jobs.startup import check_device
from fitting.report.folder import FIT_FILES, OutputFolder
from jaxorb.errors import InputError
from jaxorb.files.text import FilePath


def fit_many(
    inputs: FilePath | Iterable[FilePath],
    out: FilePath | None = None,
    *,
    only: Sequence[str] = (),
    workers: int = 1,
    scheduler: str | None = None,
    width: int = 1,
    device: str | None = None,
    full: bool = False,
    parquet: bool = False,
    progress: Callable[[str], None] = lambda text: None,
    advance: Callable[[int, int], None] = lambda done, total: None,
    summary_only: bool = False,
    **settings: Any,
) -> Summary:
    """Fit each object in the files, or each case file. Other keywords are settings, as for `fit`.

    With a folder `out`, each result is stored as it finishes, and what is there already is not fitted
    again. `workers` above 1 starts that many processes; `scheduler` is the address of a Dask cluster to
    use instead. Each worker solves `width` fits at once, under `vmap`. `full` writes every file of a
    single fit, and `summary_only` only its `result.json`.
    `advance` is told how many fits are done, and of how many.
    """
    if workers < 1 or width < 1:
        raise InputError(f"workers and width are at least 1, not {workers} and {width}.")
    if full and summary_only:
        raise InputError("full adds to each object's files, and summary_only leaves them out. Choose one.")
    check_device(device)
    if parquet:
        Summary.check_parquet()
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    jobs = jobs_of(inputs, settings, only)
    everything = [*jobs, *jobs_of(inputs, settings)] if only and out is not None else jobs
    folder = None if out is None else OutputFolder(out, "batch", inputs_of(everything))
    objects = None if out is None else Path(out).resolve() / "objects"
    records = {
        job.name: record
        for job in jobs
        if objects and (record := checkpoint.load(objects, job, full, not summary_only))
    }
    reused = len(records)
    pending = sorted((job for job in jobs if job.name not in records), key=lambda job: (job.band, -job.cost))
    if reused:
        progress(f"Resuming: {reused} of {len(jobs)} fits are done already")
    if objects and (stale := sum(checkpoint.exists(objects, job) for job in pending)):
        progress(f"Fitting {stale} again, since their inputs, settings or stored files have changed")

    tasks = [
        Task(pending[k : k + width], objects, full, summary_only, device, width)
        for k in range(0, len(pending), width)
    ]
    if scheduler and tasks:
        finished = executors.on_cluster(tasks, scheduler, progress)
    elif min(workers, len(tasks)) > 1:
        finished = executors.in_processes(tasks, min(workers, len(tasks)))
    else:
        finished = executors.in_this_process(tasks)
    if folder:
        folder.check(TABLES)
        for job in pending:
            folder.of_fit(job.folder).check([*FIT_FILES, *["orbit.oem"] * full])
        if tasks:  # an earlier batch's tables must not pass for those of a run that is cut short
            folder.remove(TABLES)
    advance(reused, len(jobs))
    again = []
    with closing(finished):
        for task, outcomes in finished:
            for job, outcome in zip(task.jobs, outcomes, strict=True):
                if folder:
                    checkpoint.store(folder, job, outcome, full)
                records[job.name] = outcome.record
                again += [job.name] * outcome.again
            advance(len(records), len(jobs))
    if again:
        progress(f"Fitted {len(again)} again alone, for a new start or a doubt")
    results = [records[job.name] | {"name": job.name, "folder": f"objects/{job.folder}"} for job in jobs]
    held = [job.folder for job in everything[len(jobs) :] if objects and checkpoint.load(objects, job, False)]
    summary = replace(
        Summary.of(results, reused),
        inputs=inputs_of(everything),
        also_current=held,
        fitted_again=again,
        has_reports=not summary_only,
    )
    if folder:
        summary.save(folder.path, parquet)
    return summary
