"""Compiling a study's kernels once for all workers, and importing what its first cell would.

What only a few cells need, such as a fallback to double precision, is compiled when it is met.
"""

import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import filelock

import sere
from pipeline import _flock
from pipeline._config.schema import MONTE_CARLO
from pipeline._study.study import Study
from sere._internal import ESTIMATORS, compiled_mark

PATIENCE_SECONDS, _MOST_WAITS = 30.0, 10


class Needs(NamedTuple):
    methods: tuple[str, ...]
    precisions: tuple[str, ...]
    has_the_papers_gains: bool
    is_general: bool


def needs_of(study: Study) -> Needs:
    precisions = tuple(sorted(set(study.values_of("precision"))))
    return Needs(
        tuple(sorted(study.config.methods)),
        precisions,
        study.has_the_papers_gains,
        study.is_general,
    )


@cache
def warm_up(needs: Needs) -> None:
    """The first worker compiles while all that share its cache wait; then they load at once.

    Without a lock each compiles for itself, which the cache allows.
    """
    compiled = compiled_mark(needs)
    if not os.path.exists(compiled):
        with _turn(compiled):
            if not os.path.exists(compiled):
                _rehearse(needs)
                with suppress(OSError):  # the cache may be another user's
                    compiled.touch()
                return
    _rehearse(needs)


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


def warm_up_everything() -> None:
    """For tests and benchmarks."""
    methods = (MONTE_CARLO, "sere", "sere_corrected")
    for papers_gains, general in ((True, False), (False, False), (True, True)):
        warm_up(Needs(methods, ("auto", "double"), papers_gains, general))


def _rehearse(needs: Needs) -> None:
    net = sere.Network.random(2, 4, 40, shadowing_db=0 if needs.has_the_papers_gains else 1)
    models: list[dict[str, Any]] = [{}, {"pilots": sere.Pilots(10)}] if needs.is_general else [{}]
    with warnings.catch_warnings(action="ignore"):
        for method, precision, model in itertools.product(needs.methods, needs.precisions, models):
            if method == MONTE_CARLO:
                sere.simulate(net, 1, precision=precision, **model)
            elif not model or ESTIMATORS[method].general:
                sere.estimate(net, method, precision=precision, **model)
