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
from sere._internal import ESTIMATORS, Model, OwnFunction, compiled_mark

PATIENCE_SECONDS, _MOST_WAITS = 30.0, 10


class Needs(NamedTuple):
    methods: tuple[str, ...]
    precisions: tuple[str, ...]
    has_the_papers_gains: bool
    is_general: bool
    kinds: tuple[tuple[str, str, str, str], ...] = ()
    """The link, processing, bound and allocation of settings that have kernels of their own."""
    correlated_antennas: tuple[int, ...] = ()


def _searches(model: Model) -> bool:
    return model.searches and not isinstance(model.allocation, OwnFunction)


def needs_of(study: Study) -> list[Needs]:
    return list(dict.fromkeys(map(_needs_of, study.variants)))


def _needs_of(study: Study) -> Needs:
    precisions = tuple(sorted(set(study.values_of("precision"))))
    kinds = {
        (one.link, one.processing, one.bound, "sum_rate" if _searches(one) else "equal")
        for one in study.models
        if one and (_searches(one) or not one.is_central_downlink)
    }
    return Needs(
        tuple(sorted(study.config.methods)),
        precisions,
        study.has_the_papers_gains,
        study.is_general,
        tuple(sorted(kinds)),
        tuple(sorted(study.most_antennas())) if any(study.correlated) else (),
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
    """With 2 and 4 correlated antennas; each further count has kernels of its own."""
    methods = (MONTE_CARLO, "sere", "sere_corrected")
    for papers_gains, general in ((True, False), (False, False), (True, True)):
        warm_up(Needs(methods, ("auto", "double"), papers_gains, general))
    kinds = (
        ("uplink", "local", "ergodic", "sum_rate"),
        ("uplink", "central", "estimated", "equal"),
    )
    warm_up(Needs(methods, ("auto", "double"), False, True, kinds, (2, 4)))


def _rehearse(needs: Needs) -> None:
    shadowing_db, scattering = 0 if needs.has_the_papers_gains else 1, sere.LocalScattering()
    nets = [sere.Network.random(2, 4, 40, shadowing_db=shadowing_db)] + [
        sere.Network.random(1, N, 4, antennas=N, correlation=scattering)
        for N in needs.correlated_antennas
    ]
    general: dict[str, Any] = {"pilots": sere.Pilots(3)}
    names = "link", "processing", "bound", "allocation"
    models = [{}, general][: 1 + needs.is_general]
    models += [
        general | {"serving": 2} | dict(zip(names, kind, strict=True)) for kind in needs.kinds
    ]
    cases = itertools.product(nets, needs.methods, needs.precisions, models)
    with warnings.catch_warnings(action="ignore"):
        for net, method, precision, model in cases:
            if method == MONTE_CARLO:
                sere.simulate(net, 1, precision=precision, **model)
            elif (net is nets[0] and not model) or ESTIMATORS[method].general:
                sere.estimate(net, method, precision=precision, **model)
