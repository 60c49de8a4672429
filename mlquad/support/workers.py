"""Runs independent tasks on this machine's cores, or on the user's executor, and returns their results in order."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from mlquad.support.cpu_quota import cpu_quota
from mlquad.support.remote import Remote, in_order

_THREAD_VARIABLES = ("MLQUAD_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def thread_count() -> int:
    for name in _THREAD_VARIABLES:
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@cache
def _keep_freed_blocks() -> None:
    """glibc returns freed blocks to the system, and faults them in again at twice the cost of using them.

    It keeps those smaller than the largest that it has seen freed, up to 32 MB. This one is never touched.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


class _SerialBlas:
    """Holds BLAS to one thread while any of our work runs: its idle threads spin on the cores we need."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._modules_seen = 0

    def acquire(self) -> None:
        with self._lock:
            if self._users == 0:
                # Finding the libraries takes milliseconds, so look again only after an import.
                if self._modules_seen != len(sys.modules):
                    self._libraries = ThreadpoolController()
                    self._modules_seen = len(sys.modules)
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


class Workers:
    """Applies `function(shared, task)` to many tasks. Use it as a context manager.

    Results come back in task order, so sums do not depend on the number of threads.
    """

    def __init__(self, shared: Any, executor: Any = None) -> None:
        self.shared = shared
        # Work started from inside a task stays on that thread: the cores are already busy.
        inside_task = threading.current_thread().name.startswith("mlquad")
        self._threads = 1 if inside_task else thread_count()
        self._pool: ThreadPoolExecutor | None = None
        self._remote = None if executor is None else Remote(executor, shared)

    def __enter__(self) -> Self:
        _keep_freed_blocks()
        _SERIAL_BLAS.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        _SERIAL_BLAS.release()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
        if self._remote is not None:
            self._remote.close()

    def map(
        self, function: Callable[[Any, Any], Any], tasks: Iterable[Any], *, small: bool = False
    ) -> Iterator[Any]:
        """`small` marks a batch that takes less time than handing it to another thread would."""
        if self._remote is not None:
            return self._remote.map(function, tasks)
        if small or self._threads == 1:
            return (function(self.shared, task) for task in tasks)
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="mlquad")
        pool = self._pool
        submitted = ((None, pool.submit(function, self.shared, task)) for task in tasks)
        return in_order(submitted, 8 * self._threads, lambda _, future: future.result())
