"""Small helpers on arrays."""

from typing import Any

import numpy as np

from sere._types import Vector


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Vector:
    """top / bottom where that is positive."""
    return np.divide(
        top, bottom, out=np.full(np.broadcast(top, bottom).shape, otherwise), where=bottom > 0
    )
