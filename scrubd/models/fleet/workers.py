"""Spreads simulations over all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from scrubd.core.errors import ScrubdError

WORKERS_MAX = 32  # past this, a batch is too small to gain from being split


class Workers(NamedTuple):
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
    cores: int


THIS_PROCESS = Workers(map, 1)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def all_cores() -> Iterator[Workers]:
    """Yield a worker for every core that this process may use."""
    cores = min(len(os.sched_getaffinity(0)), WORKERS_MAX)
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _follow_parent)
    try:
        pool.submit(int).result()  # forks the workers now, before a progress bar has a thread
        yield Workers(pool.map, cores)
    except BrokenExecutor:
        raise ScrubdError(
            "a simulation's process was killed, perhaps for want of memory",
            "run on fewer cores, as in `taskset -c 0,1 scrubd tune`",
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
