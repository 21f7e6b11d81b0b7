"""Small helpers on arrays."""

from typing import Any, TypeVar

import numpy as np

from sere._types import Array, Vector

_Array = TypeVar("_Array", bound=Array)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Vector:
    """top / bottom where that is positive."""
    return np.divide(
        top, bottom, out=np.full(np.broadcast(top, bottom).shape, otherwise), where=bottom > 0
    )


def ordinary(array: _Array) -> _Array:
    """Contiguous and writable, since each other kind of array would compile a kernel anew."""
    return array if array.flags.carray else array.copy()
