"""Compiling a study's kernels once for all workers, and importing what its first cell would."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import filelock

from pipeline import _flock
from pipeline._study.study import Study
from pipeline._sweep.costs import work_of
from sere._internal import Kernels, compiled_mark

PATIENCE_SECONDS, _MOST_WAITS = 30.0, 10


def kernels_of(study: Study) -> list[Kernels]:
    first = {dim: labels[0] for dim, labels in study.labels.items()}
    each = (
        Kernels.of(work_of(one, one.sizes_at(first)), one.most_antennas()) for one in study.variants
    )
    return list(dict.fromkeys(each))


@cache
def warm_up(kernels: Kernels) -> None:
    """The first worker compiles while all that share its cache wait; then they load at once.

    Without a lock each compiles for itself, which the cache allows.
    """
    compiled = compiled_mark(kernels)
    if not os.path.exists(compiled):
        with _turn(compiled):
            if not os.path.exists(compiled):
                kernels.compile()
                with suppress(OSError):  # the cache may be another user's
                    compiled.touch()
                return
    kernels.compile()


@contextmanager
def _turn(compiled: Path) -> Iterator[None]:
    """Waits only while the holder adds to the cache, since it may be frozen or on a dead node."""
    path, lock = compiled.with_name(f"{compiled.name.partition('.')[0]}.lock"), None
    with suppress(OSError):  # the lock may be another user's
        for _ in range(_MOST_WAITS):
            before = path.parent.stat().st_mtime_ns
            with suppress(filelock.Timeout):
                lock = _flock.acquire(path, PATIENCE_SECONDS)
                break
            if path.parent.stat().st_mtime_ns == before:
                break
    try:
        yield
    finally:
        if lock:
            lock.release()
