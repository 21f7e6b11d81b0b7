"""Compiling a study's kernels once for all workers, and importing what its first cell would."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import filelock

from pipeline import _flock
from pipeline._study.study import Study
from sere._internal import Kernels, compiled_mark

PATIENCE_SECONDS, _MOST_WAITS = 30.0, 10


def kernels_of(study: Study) -> list[Kernels]:
    return list(dict.fromkeys(map(_kernels_of_a_scheme, study.variants)))


def _kernels_of_a_scheme(study: Study) -> Kernels:
    return Kernels.of(
        study.config.methods,
        [model for model in study.models if model],
        is_general=study.is_general,
        channel=study.channels[-1] if study.has_matrices else {},
        antennas=study.most_antennas(),
        has_the_papers_gains=study.has_the_papers_gains,
        searches=study.searches,
    )


def is_compiled(study: Study) -> bool:
    return all(compiled_mark(kernels).exists() for kernels in kernels_of(study))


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
