"""Names of array types."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
PathLoss = Callable[[Array], Any]
