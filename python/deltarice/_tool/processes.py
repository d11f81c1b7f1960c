"""A process that works for the command, and ends with it."""

import multiprocessing
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

from .atomic import abandon
from .system import STOP_SIGNALS, is_under_nohup


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            abandon(1)

    # Ctrl-C reaches the whole process group, and the parent handles it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in STOP_SIGNALS:
        if number != signal.SIGINT and not is_under_nohup(number):
            signal.signal(number, lambda number, _frame: abandon(128 + number))
    threading.Thread(target=watch, daemon=True).start()


def new_process() -> ProcessPoolExecutor:
    """A worker process, which is started when it gets its first task."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)
