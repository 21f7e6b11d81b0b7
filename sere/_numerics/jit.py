"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sere._numerics.compiling import plain
from sere._types import Array, Vector

_compiled: Callable[..., Any]
try:
    from sere._numerics.compiling.dispatch import Kernel as _compiled

    _compiled(lambda: None, fastmath=False)
except Exception as error:  # a new Numba may have moved what we hook into
    plain.warn_of_fallback(error)
    _compiled = plain.plain_kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, because the
# precision guards test for them.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, free to reorder arithmetic.

    Keep a loop's sum in a local variable. One in an array is added up in an order that depends on
    where the arrays lie in memory, so its last bit would differ from run to run.
    """
    return cast(_Function, _compiled(function, fastmath=_REORDER))


def exact_kernel(function: _Function) -> _Function:
    """Compile on first use, with the arithmetic as written: the same bits on every processor."""
    # Left out, it would inherit the caller's flags.
    return cast(_Function, _compiled(function, fastmath=False))


def inlined_kernel(function: _Function) -> _Function:
    """A formula that is written into each kernel that calls it, under that kernel's rules."""
    return cast(_Function, plain.njit(function, inline="always"))


@kernel
def dot(a: Array, b: Array) -> float:
    """Not by BLAS, which would have to be held to one thread."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def summed(values: Vector) -> float:
    """`values.sum()`, which Numba is slow to compile."""
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@kernel
def maximum(values: Array) -> Any:
    """`values.max()`, which Numba takes half a second to compile."""
    found = values[0]
    for j in range(len(values)):
        if values[j] > found or values[j] != values[j]:
            found = values[j]
    return found


@kernel
def aligned_empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + 16, dtype)
    skip = (64 - int(buffer.ctypes.data % 64)) // buffer.itemsize
    return buffer[skip : skip + size]


@kernel
def aligned_zeros(rows: int, length: int, dtype: np.dtype[Any]) -> Array:
    """Many rows at once, because allocating each costs as much as filling it."""
    out = aligned_empty(rows * length, dtype)
    for j in range(len(out)):
        out[j] = 0
    return out.reshape(rows, length)
