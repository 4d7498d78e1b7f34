"""What a worker does with a chunk of jobs. It writes nothing: the files go back to the command."""

import functools
import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fitting.batch.jobs import Job
from fitting.formats.result_json import FitStatus, ResultRecord
from fitting.formats.spk import located
from fitting.inputs.data import Data, read
from fitting.inputs.settings import Settings
from jaxorb.errors import InputError, JaxorbError

# A fit collects warnings, which are global to a process, and a Dask worker may have several threads.
ONE_FIT_AT_A_TIME = threading.Lock()


class Task(NamedTuple):
    jobs: list[Job]
    objects: Path | None  #: the folder that holds each job's folder, if files are wanted
    full: bool
    summary_only: bool
    device: str | None
    width: int


class JobOutput(NamedTuple):
    record: dict[str, Any]  #: as `result.json`
    files: dict[str, str]
    again: bool = False  #: whether the traced fit flagged it, so that it ran alone


def run_task(task: Task) -> list[JobOutput]:
    from fitting.jobs.startup import computing_on

    with ONE_FIT_AT_A_TIME, computing_on(task.device):
        if task.width == 1:
            return [_run_job(job, task, None) for job in task.jobs]
        done = _together(task)
        return [
            _run_job(job, task, done[job.name])._replace(again=done[job.name] is None) for job in task.jobs
        ]


def _together(task: Task) -> dict[str, Any]:
    """By name, what `fit_together` gives."""
    from fitting.batch.together import fit_together
    from jaxorb._tools.devices import local_devices

    readable, unread = {}, {}
    for job in task.jobs:
        try:
            readable[job.name] = data_of(job)
        except Exception as error:  # one object's fault must spoil no other
            unread[job.name] = error
    return unread | fit_together(readable, task.width, local_devices())


def run_remote_task(task: Task) -> list[JobOutput]:
    """The same in another process, which has JAX to set up."""
    from fitting.jobs.startup import start_jax

    start_jax(task.device)
    return run_task(task)


def failure(job: Job, status: FitStatus, message: str) -> JobOutput:
    """The outcome of a job that gave no result at all, with the keys of one that did."""
    settings = job.source.settings if isinstance(job.source, Data) else job.source
    name = getattr(settings, "object", None) or job.name
    return JobOutput(ResultRecord.without_orbit(status=status, message=message, object=name).to_dict(), {})


def _run_job(job: Job, task: Task, result: Any) -> JobOutput:
    from fitting.jobs.fit import fit
    from fitting.report.outputs import files_of, json_text

    if isinstance(result, Exception):
        return failure(job, *status_and_cause(result))
    try:
        result, files = result or fit(data_of(job)), {}
        record = result.to_dict()
        if task.objects and task.summary_only:
            files = {"result.json": json_text(record)}
        elif task.objects:
            files = files_of(result, task.objects / job.folder, task.full)
        # The joint covariance is large, and stays in the job's own result.json.
        return JobOutput({key: value for key, value in record.items() if key != "joint"}, files)
    except Exception as error:  # one object's fault must spoil no other
        return failure(job, *status_and_cause(error))


def status_and_cause(error: Exception) -> tuple[FitStatus, str]:
    cause = str(error) if isinstance(error, JaxorbError) else f"{type(error).__name__}: {error}"
    return FitStatus.BAD_INPUT if isinstance(error, InputError) else FitStatus.FAILED, cause


def data_of(job: Job) -> Data:
    if isinstance(job.source, str):
        raise InputError(job.source)
    return job.source if isinstance(job.source, Data) else _read_case(job.source)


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
        return read(settings.inputs, **settings.given())
    return replace(data, settings=settings)


@functools.lru_cache(maxsize=2)
def _read_once(inputs: tuple[str, ...], compare: tuple[str, ...], hints: tuple, stamps: tuple) -> Data:
    return read(inputs, compare=list(compare), **dict(hints))
