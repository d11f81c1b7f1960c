"""Runs tasks in processes here, or on a Dask cluster. A crash costs only its own file."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack

from ..failure import Failure, one_line, printable, require_extra
from ..processes import new_process
from ..report import Report
from ..system import cpu_count
from .tasks import Task


def _share_cpus(jobs: int) -> None:
    """Sets the environment that new processes inherit."""
    threads = max(1, cpu_count() // jobs)
    if "OMP_NUM_THREADS" not in os.environ and "RAYON_NUM_THREADS" not in os.environ:
        os.environ.setdefault("DELTARICE_THREADS", str(threads))
    for library in ("OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def _keep_out_of_numbas_cache() -> None:
    """Keeps workers from writing numba's cache. Concurrent writers corrupt it, and legend-lh5io
    then crashes in every later run. See https://github.com/numba/numba/issues/10128.
    """
    for library in ("LH5", "LGDO"):
        os.environ.setdefault(f"{library}_CACHE", "false")


def _crashed(task: Task, error: BaseException) -> Report:
    return task.failed(f"{printable(task.path)}: its worker failed: {one_line(error)}")


def in_processes(tasks: Iterable[Task], jobs: int) -> Iterator[Report]:
    """Runs the tasks in processes. Each has its own pool, so that a crash breaks no other task."""
    _share_cpus(jobs)
    if jobs > 1:
        _keep_out_of_numbas_cache()
    waiting = iter(tasks)
    running: dict[Future[Report], tuple[Task, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []

    def start(task: Task) -> None:
        pool = idle.pop() if idle else new_process()
        try:
            running[pool.submit(task.run)] = task, pool
        except BrokenExecutor:  # The worker died between two files.
            start(task)

    try:
        while True:
            for task in itertools.islice(waiting, jobs - len(running)):
                start(task)
            if not running:
                return
            # A time limit, because on Windows Ctrl-C does not end a wait.
            for future in wait(running, 0.5, return_when=FIRST_COMPLETED).done:
                task, pool = running.pop(future)
                report = _crashed(task, error) if (error := future.exception()) else future.result()
                if "error" in report:
                    # After a failure the process is replaced, since HDF5 may hold a file that it
                    # cannot close.
                    pool.shutdown()
                else:
                    idle.append(pool)
                yield report
    finally:
        for pool in idle:
            pool.shutdown()


def _on_worker(task: Task) -> Report:
    # The cluster decides how many tasks share a machine.
    os.environ.setdefault("DELTARICE_THREADS", "1")
    _keep_out_of_numbas_cache()
    return task.run()


def on_cluster(tasks: Iterable[Task], scheduler: str, jobs: int) -> Iterator[Report]:
    """Dask runs a dead worker's task again, which is safe because outputs appear by rename."""
    require_extra("dask", "distributed", "--scheduler")
    from distributed import Client, LocalCluster, as_completed

    with ExitStack() as stack:
        cluster = scheduler
        if scheduler == "local":
            _share_cpus(jobs)
            local = LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            cluster = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(cluster))
        except (OSError, ValueError) as error:
            raise Failure(
                f"cannot reach the scheduler {printable(scheduler)}: {one_line(error)}"
            ) from None

        waiting = iter(tasks)
        running = {}
        finishing = as_completed()

        def submit(count: int) -> None:
            for task in itertools.islice(waiting, count):
                future = client.submit(_on_worker, task, pure=False)
                running[future] = task
                finishing.add(future)

        # Enough to keep a large cluster busy, and few enough to spare its scheduler.
        submit(10_000)
        for future in finishing:
            task = running.pop(future)
            try:
                yield future.result()
            except Exception as error:
                yield _crashed(task, error)
            future.release()
            submit(1)
