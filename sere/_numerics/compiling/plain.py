"""Kernels by Numba's public interface alone, for a Numba that our hooks do not fit."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba

_lock = threading.RLock()


@contextmanager
def jit_enabled() -> Iterator[None]:
    """Kernels cannot run as plain Python, so NUMBA_DISABLE_JIT is left to the user's own code."""
    with _lock:
        settings: Any = numba.config
        before, settings.DISABLE_JIT = settings.DISABLE_JIT, False
        try:
            yield
        finally:
            settings.DISABLE_JIT = before


def njit(function: Callable[..., Any], **options: Any) -> Any:
    with jit_enabled():
        return numba.njit(function, **options)


def plain_kernel(function: Callable[..., Any], fastmath: Any) -> Any:
    """Not cached, since Numba's own cache would miss damage, and changes to a called kernel."""
    return njit(function, nogil=True, error_model="numpy", fastmath=fastmath)


def warn_of_fallback(cause: Exception) -> None:
    warnings.warn(
        f"SERE cannot keep its kernels with Numba {numba.__version__}, so every process compiles "
        "them again. The rates are right. Install an older Numba or a newer SERE. "
        f"({type(cause).__name__}: {str(cause).partition(chr(10))[0]})",
        RuntimeWarning,
        stacklevel=2,
    )
