"""Compiling or loading every kernel up front, so that no cell's time includes it."""

import hashlib
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numba

import sere
from sere._numerics.jit import private_temporary_folder


@cache
def warm_up() -> None:
    """The machine's first worker compiles while the others wait; then all load at once."""
    folder, source = private_temporary_folder(), Path(sere.__file__).parent
    changed = max(path.stat().st_mtime for path in source.rglob("*.py"))
    install = f"{source} {changed} {sys.version} {numba.__version__}"
    compiled = folder / f"compiled-{hashlib.sha256(install.encode()).hexdigest()[:16]}"
    with filelock.FileLock(folder / "compile.lock"):
        if not compiled.exists():
            _call_every_kernel()
            compiled.touch()
            return
    _call_every_kernel()


def _call_every_kernel() -> None:
    shadowed: dict[str, Any] = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 1.0}
    networks = [sere.Network.random(2, 4, 40, **model) for model in ({}, shadowed)]
    with warnings.catch_warnings(action="ignore"):
        for net in (*networks, sere.Network.random(2, 0.9, 20)):
            for precision in ("auto", "double"):
                sere.estimate(net, "sere_corrected", precision=precision, noise_w=1e-18)
                sere.simulate(net, 1, precision=precision)
