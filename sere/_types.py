"""Aliases that state each array's shape and unit."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
"""Real numbers in double precision. The name gives the unit, and the docstring any further axes."""

Indices: TypeAlias = NDArray[np.int64]
"""(n,) indices or labels, from 0."""

Positions: TypeAlias = NDArray[np.float64]
"""(node, 2) x and y in metres."""

Block: TypeAlias = NDArray[Any]
"""(user, station) gains θ over the network's reference gain, in single or double precision."""

Array: TypeAlias = NDArray[Any]
"""A kernel's operand, whose precision follows the call."""

PathLoss: TypeAlias = Callable[[NDArray[np.float64]], NDArray[np.float64]]
"""Horizontal distances in metres to linear power gains θ of the same shape."""
