"""Between ordinary arrays and *lanes*, where one entry holds a complex number for each lane."""

import math

import numpy as np

from sere._numerics.arrays import ordinary
from sere._numerics.jit import kernel
from sere._numerics.lanes import WIDTH
from sere._types import Array, Indices

# Numbers of each lane at a time. A run is read in one go, and then turned within the cache.
_RUN = 192
_STRIDE = _RUN + 16  # so that the lanes' runs do not compete for the same places in it


def empty_lanes(shape: tuple[int, ...], dtype: type) -> Array:
    """(*shape, real or imaginary, lane), from the start of a cache line.

    NumPy asks for huge pages, which large arrays of Numba's own would lack.
    """
    size = math.prod(shape) * 2 * WIDTH
    buffer: Array = np.empty(size + 16, dtype)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + size].reshape(*shape, 2, WIDTH)


def fill_lanes(rows: Array, first: int, entries: Indices, scale: float, lanes: Array) -> None:
    """From complex (lane, place), for the lanes from `first` on. The nearest fills any other.

    `entries` has each place's entry.
    """
    rows = ordinary(rows if rows.dtype == np.complex64 else rows.astype(complex, copy=False))
    _fill(rows.view(rows.real.dtype), first, entries, scale, lanes.reshape(-1))


def read_lanes(lanes: Array, first: int, entries: Indices, rows: Array) -> None:
    """The reverse, into `rows` of the same precision."""
    _read(lanes.reshape(-1), first, entries, rows.view(lanes.dtype))


@kernel
def _fill(rows: Array, first: int, entries: Indices, scale: float, lanes: Array) -> None:
    runs = np.empty(WIDTH * _STRIDE, lanes.dtype)
    for start in range(0, rows.shape[1], _RUN):
        count = min(_RUN, rows.shape[1] - start)
        for lane in range(WIDTH):
            source = rows[min(max(lane - first, 0), len(rows) - 1), start:]
            for j in range(count):
                runs[np.uint64(lane * _STRIDE + j)] = scale * source[j]
        for j in range(count):
            target = (2 * entries[(start + j) // 2] + j % 2) * WIDTH
            for lane in range(WIDTH):
                lanes[np.uint64(target + lane)] = runs[np.uint64(lane * _STRIDE + j)]


@kernel
def _read(lanes: Array, first: int, entries: Indices, rows: Array) -> None:
    runs = np.empty(WIDTH * _STRIDE, lanes.dtype)
    for start in range(0, rows.shape[1], _RUN):
        count = min(_RUN, rows.shape[1] - start)
        for j in range(count):
            source = (2 * entries[(start + j) // 2] + j % 2) * WIDTH
            for lane in range(WIDTH):
                runs[np.uint64(lane * _STRIDE + j)] = lanes[np.uint64(source + lane)]
        for row in range(len(rows)):
            target = rows[row, start:]
            for j in range(count):
                target[j] = runs[np.uint64((first + row) * _STRIDE + j)]
