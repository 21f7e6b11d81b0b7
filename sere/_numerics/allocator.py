"""Keeping freed memory for the next block of gains."""

import ctypes
import os
import platform

import numpy as np

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_LARGEST_KEPT_BYTES = 2**24


def keep_freed_memory() -> None:
    """Keep glibc from mapping each tile anew, since page faults cost as much as filling a tile.

    glibc raises its limits by itself once it has freed a block this large, except under the
    variable with which Dask starts workers.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)
