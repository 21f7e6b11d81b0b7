"""Compiling or loading every kernel up front, so that no cell's time includes it."""

import hashlib
import sys
import warnings
from functools import cache
from typing import Any

from llvmlite.binding import get_host_cpu_name

import sere
from pipeline import _flock
from sere._internal import assemble, cache_folder, drop_in_square, sources_digest


@cache
def warm_up(general: bool = False) -> None:
    """The first worker compiles while all that share its cache wait; then they load at once.

    Without a lock each compiles for itself, which the cache allows.
    """
    folder = cache_folder()
    machine = hashlib.sha256(f"{sys.version} {get_host_cpu_name()}".encode()).hexdigest()[:16]
    compiled = folder / f"compiled{'-general' * general}.{sources_digest()}.{machine}.nbi"
    call_every_kernel = _call_the_general_kernels if general else _call_the_papers_kernels
    if not compiled.exists():
        lock = _flock.acquire(folder / f"compiling.{machine}.lock", wait=True)
        try:
            if not compiled.exists():
                call_every_kernel()
                compiled.touch()
                return
        finally:
            if lock:
                lock.release()
    call_every_kernel()


def _call_the_general_kernels() -> None:
    net = sere.Network.random(2, 4, 40)
    with warnings.catch_warnings(action="ignore"):
        sere.estimate(net, "sere_corrected", pilots=sere.Pilots(10))
        for precision in ("auto", "double"):
            sere.simulate(net, 1, pilots=sere.Pilots(10), precision=precision)


def _call_the_papers_kernels() -> None:
    shadowed: dict[str, Any] = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 1.0}
    with warnings.catch_warnings(action="ignore"):
        models: Any = ({}, shadowed, {"pathloss": sere.pathloss.UMi()})
        networks = [assemble(drop_in_square(4, 40, 0, 1, 2000), 2, 0, **model) for model in models]
        for net in (*networks, sere.Network.random(2, 0.9, 20)):
            for precision in ("auto", "double"):
                sere.estimate(net, "sere_corrected", precision=precision, noise_w=1e-18)
                sere.simulate(net, 1, precision=precision)
