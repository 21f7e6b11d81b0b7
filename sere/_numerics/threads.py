"""Threads: BLAS stays on one, and ours take whole pieces, so results ignore their number."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A thread's processor time, which a busy machine does not inflate. Windows counts it too coarsely.
_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time

_thread = threading.local()
_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def clock() -> float:
    """This thread's seconds of work."""
    return float(_seconds() - getattr(_thread, "uncounted", 0.0))


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For what a process does once, which no result's time should include."""
    stopped = clock()
    try:
        yield
    finally:
        _thread.uncounted = _seconds() - stopped


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search for libraries)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so it is lifted only when its last holder leaves."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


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
