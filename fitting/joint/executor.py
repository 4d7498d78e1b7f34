"""Taking every arc through one step, in this process, on other cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from fitting.batch import executors
from fitting.batch.worker import ONE_FIT_AT_A_TIME, status_and_cause
from fitting.formats.result_json import FitStatus
from fitting.jobs.startup import start_jax
from jaxorb.errors import collected_warnings


class Failure(NamedTuple):
    status: FitStatus
    message: str


#: From a function and its arguments by arc to each arc's name, outcome and warnings, as they finish.
Executor = Callable[[Callable[..., Any], Iterable[tuple[str, tuple]]], Iterator[tuple[str, Any, list[str]]]]


@contextmanager
def executor(
    workers: int, scheduler: str | None, device: str | None, progress: Callable[[str], None]
) -> Iterator[Executor]:
    if scheduler:
        place: Any = executors.cluster(scheduler, progress)
    else:
        place = executors.processes(workers) if workers > 1 else nullcontext()
    with place as pool:

        def each(
            step: Callable[..., Any], arguments: Iterable[tuple[str, tuple]]
        ) -> Iterator[tuple[str, Any, list[str]]]:
            if pool is None:
                yield from ((name, *_attempt(step, own)) for name, own in arguments)
                return
            for (name, _), done in pool.each(partial(_attempt_remotely, step, device), arguments):
                yield name, *(done or (Failure(FitStatus.FAILED, executors.WORKERS_DIED), []))

        yield each


def _attempt(step: Callable[..., Any], arguments: tuple) -> tuple[Any, list[str]]:
    with ONE_FIT_AT_A_TIME, collected_warnings() as notes:
        try:
            return step(*arguments), notes
        except Exception as error:  # one arc's fault must spoil no other
            return Failure(*status_and_cause(error)), notes


def _attempt_remotely(
    step: Callable[..., Any], device: str | None, item: tuple[str, tuple]
) -> tuple[Any, list[str]]:
    start_jax(device)
    return _attempt(step, item[1])
