"""Means of logarithms from Laplace transforms: E ln X = ∫ (e⁻ˢ - E e⁻ˢˣ) ds / s.

The laws here have tails too heavy for a variance to describe them, but their transforms are tame.
Integrals are trapezoid sums over ln s.
"""

import numpy as np

from sere._estimators.quadrature import LARGEST_LOG_VARIANCE
from sere._types import Vector

_STEP, _WIDE_STEP = 0.7, 0.5
_GRID = np.exp(np.arange(-5.6, 9.2, _STEP))
_WIDE_GRID = np.exp(np.arange(-14, 14, _WIDE_STEP))
_STRONGEST_STREAMS = 24


def _exponent(weights: Vector, terms: Vector) -> Vector:
    """-ln of the weighted sum over the last axis but one."""
    return np.asarray(-np.log(np.maximum((weights[..., None, :] @ terms)[..., 0, :], 1e-300)))


def log_moments(terms: Vector, weights: Vector, together: Vector) -> tuple[Vector, Vector]:
    """For each term, the mean and variance of ln(the sum of the others), which is about 1.

    A term is given at weighted nodes, and counts as one of `together` equal copies.
    """
    s, copies = _WIDE_GRID, together[:, None]
    exponents = _exponent(weights, np.exp(-(copies * terms)[:, :, None] * s)) / copies
    gap = _WIDE_STEP * (np.exp(-s) - np.exp(exponents - exponents.sum(axis=0)))
    mean = gap.sum(axis=1)
    variance = -2 * (gap @ np.log(s) + np.euler_gamma * mean) - mean**2
    return mean, np.clip(variance, 0, LARGEST_LOG_VARIANCE)


def streams_transform(coherent: Vector, diffuse: Vector, leaks: Vector, weights: Vector) -> Vector:
    """(user, grid point): 1/Λ - 1/s, where e^-Λ is the transform of a sum of independent streams.

    Each is Rician, with these shares of the user's mean, and its diffuse part goes as its leak.
    Weak ones count as constants. That form of Λ is flat at small s, and so easy to interpolate.
    """
    count = min(_STRONGEST_STREAMS, len(leaks))
    top = np.argpartition(-(coherent + diffuse), count - 1, axis=1)[:, :count]
    coherent, diffuse = (np.take_along_axis(part, top, axis=1) for part in (coherent, diffuse))
    spread = 1 + (diffuse[:, :, None] * leaks[top])[..., None] * _GRID
    terms = np.exp(-coherent[:, :, None, None] * _GRID / spread) / spread
    weak = np.maximum(1 - (coherent + diffuse).sum(axis=1, keepdims=True), 0)
    return np.asarray(1 / (_exponent(weights[top], terms).sum(axis=1) + weak * _GRID) - 1 / _GRID)


def mean_log(transform: Vector, level: Vector, steady: Vector, fading: Vector) -> Vector:
    """E ln(1 + I + S) by user, for I of that transform and mean `level`, and a Rician S."""
    total = 1 + level + steady + fading
    s = np.maximum(level / total, 1e-12)[..., None] * _GRID
    place = np.clip(np.log(s / _GRID[0]) / _STEP, 0, len(_GRID) - 1.001)
    low, users = place.astype(np.int64), np.arange(len(level)).reshape(-1, *[1] * level.ndim)
    below = transform[users, low]
    exponent = 1 / (1 / s + below + (place - low) * (transform[users, low + 1] - below))
    spread = (fading / total)[..., None] * _GRID
    exponent += (1 + steady[..., None] / (1 + spread)) / total[..., None] * _GRID
    return np.asarray(
        np.log(total) + _STEP * (np.exp(-_GRID) - np.exp(-exponent) / (1 + spread)).sum(axis=-1)
    )
