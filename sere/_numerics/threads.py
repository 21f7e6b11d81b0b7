"""Threads: BLAS stays on one, and ours take whole pieces, so results ignore their number."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A thread's processor time, which a busy machine does not inflate. Windows counts it too coarsely.
_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time

_thread = threading.local()
_lock = threading.Lock()
_holders = 0
_original: dict[Any, int] = {}
"""Each library's count of threads, as the first holder found it."""
_by_thread: set[Any] = set()
"""The libraries whose limit has proved to be each thread's own."""


def clock() -> float:
    """This thread's seconds of work."""
    return float(_seconds() - getattr(_thread, "uncounted", 0.0))


def clock_as_if_alone() -> float:
    """With the seconds that shared work has spared it."""
    return clock() + float(getattr(_thread, "spared", 0.0))


def count_as_spared(seconds: float) -> None:
    _thread.spared = getattr(_thread, "spared", 0.0) + seconds


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For what a process does once, which no result's time should include."""
    stopped = clock()
    try:
        yield
    finally:
        _thread.uncounted = _seconds() - stopped


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search for libraries)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """threadpoolctl's public call ignores all threads but the first that used it, from 3.8 on."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A limit that is the whole process's is lifted only when its last holder leaves."""
    global _holders
    if getattr(_thread, "holds", False):
        yield
        return
    with _lock:
        found = {library: library.get_num_threads() for library in _libraries()}
        if not _holders:
            _original.update(found)
        for library in (library for library, count in found.items() if count != 1):
            _by_thread.update([library] if _holders else [])
            _set_threads(library, 1)
        _holders, _thread.holds = _holders + 1, True
    try:
        yield
    finally:
        with _lock:
            _holders, _thread.holds = _holders - 1, False
            for library, count in found.items():
                if library in _by_thread or not _holders:
                    _set_threads(library, count if library in _by_thread else _original[library])


class OneAtATime:
    """A lock that can be pickled. A function of the user's may reuse a buffer, or keep state."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OneAtATime, ()


def ordered_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int
) -> Iterator[_Result]:
    """`map` on threads. Unlike `Executor.map` it runs little ahead, which bounds memory."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[_Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
