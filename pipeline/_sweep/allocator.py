"""Keeping freed memory for the next block of gains."""

import ctypes
import os
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_LARGEST_KEPT_BYTES = 2**24


@cache
def keep_freed_memory() -> None:
    """Dask starts workers with a variable that makes glibc map each large array anew.

    Faulting in its pages costs as much as filling them. These are the limits that glibc reaches by
    itself in other processes.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)
