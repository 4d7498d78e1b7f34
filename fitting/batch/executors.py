"""Where chunks run: in this process, in a process for each core, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import Any, NamedTuple

from fitting.batch.worker import JobOutput, Task, failure, run_remote_task, run_task
from fitting.formats.result_json import FitStatus
from jaxorb.errors import InputError, JaxorbError, NoAnswerError

Finished = Generator[tuple[Task, list[JobOutput]], None, None]
#: A fit's matrices are small, so a process for each core is quicker than threads inside each process.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC"), "1")
WORKERS_DIED = "every worker that tried it died."
_RESUME = " What has finished is kept: run the same command again to resume."
_CONNECT_SECONDS = 10
_MOST_ON_WINDOWS = 61  # processes that one pool can wait for


def in_this_process(tasks: Iterable[Task]) -> Finished:
    return ((task, run_task(task)) for task in tasks)


class Pool(NamedTuple):
    executor: Executor
    #: How many items may be out at a time, so that memory does not grow with the work.
    window: Callable[[], int]
    #: What an item raises that has killed every worker that tried it.
    fatal: tuple[type[Exception], ...] = ()

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Each item with what `function` gives for it, as they finish. That is None if its workers died."""
        queued, running = iter(items), dict[Future, Any]()
        while True:
            for item in islice(queued, max(self.window() - len(running), 0)):
                running[self.executor.submit(function, item)] = item
            if not running:
                return
            for future in wait(running, timeout=2, return_when=FIRST_COMPLETED).done:
                yield (
                    running.pop(future),
                    None if isinstance(future.exception(), self.fatal) else future.result(),
                )


def in_processes(tasks: Iterable[Task], workers: int) -> Finished:
    return _in_pool(tasks, processes(workers, _RESUME))


def on_cluster(tasks: Iterable[Task], address: str, progress: Callable[[str], None]) -> Finished:
    return _in_pool(tasks, cluster(address, progress, _RESUME))


def _in_pool(tasks: Iterable[Task], place: AbstractContextManager[Pool]) -> Finished:
    with place as pool:
        for task, outputs in pool.each(run_remote_task, tasks):
            yield task, outputs or [failure(job, FitStatus.FAILED, WORKERS_DIED) for job in task.jobs]


@contextmanager
def processes(workers: int, advice: str = "") -> Iterator[Pool]:
    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    others = set(multiprocessing.active_children())
    with _environment(ONE_THREAD):
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            yield Pool(pool, lambda: 2 * workers)
        except BrokenProcessPool:
            raise NoAnswerError(
                f"a worker died, perhaps for lack of memory (see --workers).{advice}"
            ) from None
        finally:
            # They hold nothing unsaved, and may be a minute from the end of a compilation.
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str, progress: Callable[[str], None], advice: str = "") -> Iterator[Pool]:
    """Dask itself runs again whatever a lost worker held."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with pip install "jaxorb[dask]".') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}).") from None
    with client:
        if not client.nthreads():
            progress("Waiting for a Dask worker to join")
        executor = client.get_executor(pure=False)
        try:
            yield Pool(executor, lambda: 2 * max(len(client.nthreads()), 1), (distributed.KilledWorker,))
        except JaxorbError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise NoAnswerError(f"the cluster failed ({cause}). Is jaxorb on every worker?{advice}") from None
        finally:
            executor.shutdown(wait=False)


def _follow_parent() -> None:
    """Leave Ctrl-C to the command, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _environment(defaults: dict[str, str]) -> Iterator[None]:
    added = defaults.keys() - os.environ.keys()
    os.environ.update({name: defaults[name] for name in added})
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
