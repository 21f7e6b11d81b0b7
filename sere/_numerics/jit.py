"""How kernels are compiled and cached."""

import getpass
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from sere._types import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, because the
# precision guards test for them.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def private_temporary_folder() -> Path:
    """This user's folder under the temporary directory, which nobody else can write to."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container whose user has no name
        user = "user"
    folder = Path(tempfile.gettempdir(), f"sere-{user}")
    fresh = Path(tempfile.mkdtemp(prefix="sere-"))
    folder.mkdir(mode=0o700, exist_ok=True)
    found, expected = folder.lstat(), fresh.lstat()
    if found.st_uid != expected.st_uid or stat.S_IMODE(found.st_mode ^ expected.st_mode):
        return fresh
    fresh.rmdir()
    return folder


def _compile(function: _Function, **options: Any) -> _Function:
    decorate = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    try:
        return cast(_Function, decorate(function))
    except RuntimeError:  # Numba can write neither beside the source nor under the home folder
        numba.config.CACHE_DIR = str(private_temporary_folder())  # type: ignore[attr-defined]
        return cast(_Function, decorate(function))


def kernel(function: _Function) -> _Function:
    """Compile on first use, free to reorder arithmetic."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: _Function) -> _Function:
    """Compile on first use, with the arithmetic as written: the same bits on every processor."""
    return _compile(function)


@kernel
def aligned_empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + 16, dtype)
    skip = (64 - int(buffer.ctypes.data % 64)) // buffer.itemsize
    return buffer[skip : skip + size]
