"""Small helpers on arrays."""

from typing import Any, TypeVar

import numpy as np

from sere._types import Array, Indices, Vector

_Array = TypeVar("_Array", bound=Array)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Vector:
    """top / bottom where that is positive."""
    out = np.empty(np.broadcast(top, bottom).shape)
    out.fill(otherwise)  # np.full would take as long as all the rest
    return np.divide(top, bottom, out=out, where=bottom > 0)


def ordinary(array: _Array) -> _Array:
    """Contiguous and writable, since each other kind of array would compile a kernel anew."""
    return array if array.flags.carray else array.copy()


def sums_by(labels: Indices, rows: Vector, count: int) -> Vector:
    """Each row's sums by label, from 0 to `count` - 1. No row's bits depend on the others."""
    places = np.arange(len(rows))[:, None] * count + labels
    sums = np.bincount(places.ravel(), rows.ravel(), len(rows) * count)
    return np.asarray(sums, float).reshape(len(rows), count)
