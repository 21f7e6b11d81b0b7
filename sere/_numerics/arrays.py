"""Small helpers on arrays."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from sere._numerics.jit import exact_kernel
from sere._types import Array, Indices, Vector

_Array = TypeVar("_Array", bound=Array)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Vector:
    """top / bottom where that is positive."""
    out = np.empty(np.broadcast(top, bottom).shape)
    out.fill(otherwise)  # np.full would take as long as all the rest
    return np.divide(top, bottom, out=out, where=bottom > 0)


def is_finite(array: Array) -> bool:
    """Whether all its values are. Their sum is quicker to test, though it may overflow."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(array.sum()) or np.isfinite(array).all())


def ordinary(array: _Array) -> _Array:
    """Contiguous and writable, since each other kind of array would compile a kernel anew."""
    return array if array.flags.carray else array.copy()


def read_only(array: _Array) -> _Array:
    view = array.view()
    view.flags.writeable = False
    return view


@exact_kernel
def sums_by(labels: Indices, rows: Vector, count: int) -> Vector:
    """Each row's sums by label, from 0 to `count` - 1. No row's bits depend on the others."""
    sums = np.zeros((len(rows), count))
    for row in range(len(rows)):
        for j in range(len(labels)):
            sums[row, np.uint64(labels[j])] += rows[row, j]
    return sums


class Ragged(NamedTuple):
    """Rows of differing lengths, in the two arrays that kernels take."""

    values: Indices
    starts: Indices
    """Where each row begins, and where the last ends."""

    @classmethod
    def of(cls, rows: Indices, values: Indices, count: int) -> "Ragged":
        """From each value's row, which must ascend."""
        return cls(np.ascontiguousarray(values), rows.searchsorted(np.arange(count + 1)))

    def span(self, row: int) -> slice:
        return slice(self.starts.item(row), self.starts.item(row + 1))

    def row(self, row: int) -> Indices:
        return self.values[self.span(row)]

    def rows(self) -> Indices:
        """Each value's row."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
