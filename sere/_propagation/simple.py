"""Path-loss models with no randomness of their own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._types import Vector


@dataclass(frozen=True)
class ThreeSlope:
    """The paper's model: θ = d^-3.5 beyond d1, d1^-1.5 d^-2 down to d0, and flat below d0.

    It has no intercept, so its gains are not physical: at 100 m, 34 dB over `LogDistance`'s.
    """

    d0_m: float = 10.0
    d1_m: float = 50.0

    def __post_init__(self) -> None:
        _checks.number("d0_m", self.d0_m, 1e-3, 1e6)
        _checks.number("d1_m", self.d1_m, self.d0_m, 1e6)

    def __call__(self, distance_m: ArrayLike) -> Vector:
        distance = np.maximum(np.asarray(distance_m, dtype=np.float64), self.d0_m)
        return distance**-2 * np.maximum(distance, self.d1_m) ** -1.5


@dataclass(frozen=True)
class LogDistance:
    """θ in dB = intercept_db - slope_db log10(d / 1 m), with d² = distance² + height².

    The defaults are the cell-free textbook's. The law is held flat below d = 1 m.
    """

    intercept_db: float = -30.5
    slope_db: float = 36.7
    height_m: float = 10.0

    def __post_init__(self) -> None:
        _checks.number("intercept_db", self.intercept_db, -300, 100)
        _checks.number("slope_db", self.slope_db, 0, 100)
        _checks.number("height_m", self.height_m, 0, 1e7)

    def __call__(self, distance_m: ArrayLike) -> Vector:
        squared = np.asarray(distance_m, dtype=np.float64) ** 2 + self.height_m**2
        return 10 ** (self.intercept_db / 10) * np.maximum(squared, 1.0) ** (-self.slope_db / 20)
