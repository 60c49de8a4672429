"""Runs tasks on a user's executor or Dask client, sending the shared data to each worker only once."""

import itertools
import pickle
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mlquad.support.checks import Array
from mlquad.support.packing import pack

# What this process holds as a worker, by token. A plain executor cannot be told to forget, so the oldest go.
_HELD: dict[str, Any] = {}
_MOST_HELD = 4
_BUNDLES_A_THREAD = 2
_LARGEST_BUNDLE = 64
_LOCK = threading.Lock()


class _Missing:
    """A worker's answer when it does not hold the data."""


def _install(token: str, payload: bytes) -> None:
    with _LOCK:
        _HELD.setdefault(token, payload)
        for old in list(_HELD)[:-_MOST_HELD]:
            del _HELD[old]


def _forget(token: str) -> None:
    with _LOCK:
        _HELD.pop(token, None)


def _holds(token: str) -> bool:
    return token in _HELD


@dataclass(frozen=True)
class _Call:
    token: str
    function: Callable[[Any, Any], Any]
    task: Any
    payload: bytes | None = None


def _run(packed: Array) -> Any:
    call: _Call = pickle.loads(packed.data)
    if call.payload is not None:
        _install(call.token, call.payload)
    with _LOCK:
        if call.token not in _HELD:
            return _Missing()
        if isinstance(_HELD[call.token], bytes):
            _HELD[call.token] = pickle.loads(_HELD[call.token])
        shared = _HELD[call.token]
    return call.function(shared, call.task)


class Remote:
    def __init__(self, executor: Any, shared: Any) -> None:
        self._is_dask = hasattr(executor, "scheduler_info") and hasattr(executor, "submit")
        if not self._is_dask and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, got {type(executor).__name__}"
            )
        self._executor = executor
        self._shared = shared
        self._token = uuid.uuid4().hex
        self._window = 256
        if isinstance(executor, ThreadPoolExecutor):
            return
        try:
            self._payload = pack(shared)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(f"the integrand cannot be sent to other processes: {error}") from None
        if self._is_dask:
            self._bundle_count = _BUNDLES_A_THREAD * max(sum(executor.nthreads().values()), 2)
            self._window = 2 * self._bundle_count
            self._supply_dask()

    def _supply_dask(self) -> None:
        # Scattered data would be lost with a worker, and copied again whenever the scheduler drops a replica.
        held = self._executor.run(_holds, self._token, on_error="ignore")
        if lacking := [address for address, holds in held.items() if not holds]:
            self._executor.run(_install, self._token, self._payload, workers=lacking, on_error="ignore")

    def close(self) -> None:
        if self._is_dask and self._executor.status == "running":
            self._executor.run(_forget, self._token, on_error="ignore")

    def _submit(self, call: _Call) -> Any:
        if isinstance(self._executor, ThreadPoolExecutor):
            return self._executor.submit(call.function, self._shared, call.task)
        # Dask looks inside dataclasses for futures, and copies bytes several times. It does neither to an array.
        packed = np.frombuffer(pack(call), np.uint8)
        return self._executor.submit(_run, packed, **({"pure": False} if self._is_dask else {}))

    def _result(self, call: _Call, future: Any) -> Any:
        result = future.result()
        if isinstance(result, _Missing):  # A new worker, or one that has restarted.
            if self._is_dask:
                self._supply_dask()
            result = self._submit(call).result()
        if isinstance(result, _Missing):
            result = self._submit(replace(call, payload=self._payload)).result()
        return result

    def map(self, function: Callable[[Any, Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        calls = (
            _Call(self._token, partial(_each, function), bundle) for bundle in self._bundles(iter(tasks))
        )
        results = in_order(((call, self._submit(call)) for call in calls), self._window, self._result)
        with closing(results):
            for bundle in results:
                yield from bundle

    def _bundles(self, tasks: Iterator[Any]) -> Iterator[list[Any]]:
        """Tasks are sized for threads. A scheduler spends about as long on one as a worker does."""
        if not self._is_dask:
            yield from ([task] for task in tasks)
            return
        while taken := list(itertools.islice(tasks, _LARGEST_BUNDLE * self._bundle_count)):
            size = -(-len(taken) // self._bundle_count)
            yield from (taken[first : first + size] for first in range(0, len(taken), size))


class Loan:
    """An executor for work that may be asked for later. It is neither kept alive nor pickled."""

    def __init__(self, executor: Any = None) -> None:
        self._reference = None if executor is None else weakref.ref(executor)

    def __reduce__(self) -> tuple[Any, ...]:
        return Loan, ()

    def if_running(self) -> Any:
        executor = self._reference and self._reference()
        if executor is None or not isinstance(executor, Executor):
            return executor if getattr(executor, "status", None) == "running" else None
        try:
            executor.submit(int).result()
        except RuntimeError:  # It has been shut down, or has broken.
            return None
        return executor


def _each(function: Callable[[Any, Any], Any], shared: Any, tasks: list[Any]) -> list[Any]:
    return [function(shared, task) for task in tasks]


def in_order(
    submitted: Iterator[tuple[Any, Any]], window: int, result: Callable[[Any, Any], Any]
) -> Generator[Any, None, None]:
    """Results of lazily submitted (task, future) pairs, with at most `window` of them held at once."""
    pending: deque[tuple[Any, Any]] = deque()
    try:
        for pair in submitted:
            pending.append(pair)
            if len(pending) >= window:
                yield result(*pending.popleft())
        while pending:
            yield result(*pending.popleft())
    finally:
        for _, future in pending:
            future.cancel()
