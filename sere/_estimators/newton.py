"""Newton's method for p = 1 / (1 + load(p)), where plain iteration crawls: for K near N.

The solution minimises ln det Φ⁻¹ + Σ n (p - ln p), which is convex in ln p. n counts the antennas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sere._types import Vector

MOST_STEPS = 300


class Point(NamedTuple):
    """The equations at one p."""

    load: Vector
    log_determinant: float
    solve: Callable[[Vector, Vector, float], tuple[Vector, int]]
    """From a diagonal, a right side and the residual: the linearised solution, and its passes."""
    kept: Any
    """What the caller needs of the last point."""


def solve(
    point_at: Callable[[Vector], Point], antennas: Vector, p: Vector, tolerance: float
) -> tuple[Vector, Any, int, float]:
    """Returns p, its point's `kept`, the passes and the largest relative residual."""

    def evaluate(p: Vector) -> tuple[Point, float]:
        point = point_at(p)
        return point, float(point.log_determinant + antennas @ (p - np.log(p)))

    (point, level), passes = evaluate(p), 0
    for steps in range(MOST_STEPS + 1):
        ratio = p * (1 + point.load)
        if not (error := float(np.abs(ratio - 1).max())) > tolerance or steps == MOST_STEPS:
            break
        diagonal = ratio * (1 + 1e-13) / (antennas * p**2)  # definite despite rounding
        x, more = point.solve(diagonal, (1 - ratio) / p, error)
        step = x / (antennas * p)
        step *= min(1.0, 4 / np.abs(step).max())
        while not (found := evaluate(p * np.exp(step)))[1] <= level and np.abs(step).max() > 0.1:
            step /= 2
        p, (point, level), passes = p * np.exp(step), found, passes + more + 1
    return p, point.kept, passes, error
