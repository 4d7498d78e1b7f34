"""What a worker does with a chunk of jobs. It writes nothing: the files go back to the command."""

import functools
import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fitting.batch.jobs import Job
from fitting.data import Data, read
from fitting.formats.spk import located
from fitting.result_file import FORMAT_VERSION
from fitting.settings import Settings
from jaxorb.errors import InputError, JaxorbError

#: Statuses besides a fit's own: this job's input is wrong; something unforeseen stopped it.
BAD_INPUT, FAILED = "bad-input", "failed"
# A fit collects warnings, which are global to a process, and a Dask worker may have several threads.
_ONE_CHUNK_AT_A_TIME = threading.Lock()


class Task(NamedTuple):
    jobs: list[Job]
    objects: Path | None  #: the folder that holds each job's folder, if files are wanted
    full: bool
    device: str | None
    width: int


class Outcome(NamedTuple):
    record: dict[str, Any]  #: as `result.json`
    files: dict[str, str]


def run_task(task: Task) -> list[Outcome]:
    fits = [functools.partial(_run_job, job, task) for job in task.jobs]
    with _ONE_CHUNK_AT_A_TIME:
        if task.width == 1:
            return [fit() for fit in fits]
        from fitting.batch.side_by_side import side_by_side
        from jaxorb.devices import local_devices

        return side_by_side(fits, task.width, local_devices())


def run_remote_task(task: Task) -> list[Outcome]:
    """The same in another process, which has JAX to set up."""
    from fitting.startup import start_jax

    start_jax(task.device)
    return run_task(task)


def failure(job: Job, status: str, message: str) -> Outcome:
    """The outcome of a job that gave no result at all, with the keys of one that did."""
    settings = job.source.settings if isinstance(job.source, Data) else job.source
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "message": message,
        "doubt": "",
        "iterations": 0,
        "object": getattr(settings, "object", None) or job.name,
        **dict.fromkeys(("epoch", "frame", "center", "state", "elements", "covariance")),
        "parameters": {},
        "residuals": {},
        "warnings": [],
    }
    return Outcome(record, {})


def _run_job(job: Job, task: Task) -> Outcome:
    from fitting import determination, outputs

    if isinstance(job.source, str):
        return failure(job, BAD_INPUT, job.source)
    try:
        result = determination.fit(job.source if isinstance(job.source, Data) else _read_case(job.source))
        files = outputs.files_of(result, task.objects / job.folder, task.full) if task.objects else {}
        return Outcome(result.to_dict(), files)
    except Exception as error:  # one object's fault must spoil no other
        cause = str(error) if isinstance(error, JaxorbError) else f"{type(error).__name__}: {error}"
        return failure(job, BAD_INPUT if isinstance(error, InputError) else FAILED, cause)


def _read_case(settings: Settings) -> Data:
    """Cases that name the same files read them once."""
    hints = tuple(vars(replace(settings.hints, object=None)).items())
    try:
        stamps = tuple(os.stat(located(path)).st_mtime_ns for path in (*settings.inputs, *settings.compare))
    except OSError as error:
        raise JaxorbError(
            f"a worker cannot read {error.filename}. Cases need a shared file system."
        ) from None
    data = _read_once(tuple(settings.inputs), tuple(settings.compare), hints, stamps)
    if any(contents.unnamed for contents in (*data.files, *data.compared)):
        return read(settings.inputs, **settings.table())
    return replace(data, settings=settings)


@functools.lru_cache(maxsize=2)
def _read_once(inputs: tuple[str, ...], compare: tuple[str, ...], hints: tuple, stamps: tuple) -> Data:
    return read(inputs, compare=list(compare), **dict(hints))
