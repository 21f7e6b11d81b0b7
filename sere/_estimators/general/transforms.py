"""Means of logarithms from Laplace transforms: E ln X = ∫ (e⁻ˢ - E e⁻ˢˣ) ds / s.

The laws here have tails too heavy for a variance to describe them, but their transforms are tame.
Integrals are trapezoid sums over ln s.
"""

import numpy as np

from sere._estimators.quadrature import LARGEST_LOG_VARIANCE
from sere._numerics.jit import kernel
from sere._types import Indices, Vector

_STEP, _WIDE_STEP = 0.7, 0.5
_GRID = np.exp(np.arange(-5.6, 9.2, _STEP))
_WIDE_GRID = np.exp(np.arange(-14, 14, _WIDE_STEP))
_SUM_OF_EXPONENTIALS = float(np.exp(-_GRID).sum())
_STRONGEST_STREAMS, _NEGLIGIBLE_EXPONENT = 24, 36.0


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


def strongest_streams(power: Vector) -> Indices:
    """(user, place), from what each user hears of each stream. The others count as constants."""
    count = min(_STRONGEST_STREAMS, len(power))
    return np.ascontiguousarray(np.argpartition(-power, count - 1, axis=1)[:, :count])


@kernel
def streams_transform(
    top: Indices, coherent: Vector, diffuse: Vector, unit: float, leaks: Vector, weights: Vector
) -> Vector:
    """At each grid point 1/Λ - 1/s, where e^-Λ is the transform of a sum of independent streams.

    Each is Rician, with these powers times `unit` as its shares of the mean, and its diffuse part
    goes as its leak. That form of Λ is flat at small s, and so easy to interpolate.
    """
    points, weak = len(_GRID), 1.0
    exponent, product, one = np.zeros(points), np.ones(points), np.empty(points)
    for i in top:
        steady, fading = coherent[i] * unit, diffuse[i] * unit
        weak -= steady + fading
        for g in range(points):
            one[g] = 0.0
        for n in range(leaks.shape[1]):
            chance, spread = weights[i, n], fading * leaks[i, n]
            if steady > 0:
                for g in range(points):
                    shrunk = 1 / (1 + spread * _GRID[g])
                    one[g] += chance * shrunk * np.exp(-min(steady * _GRID[g] * shrunk, 700.0))
            else:
                for g in range(points):
                    one[g] += chance / (1 + spread * _GRID[g])
        for g in range(points):  # one logarithm serves many streams
            if product[g] * one[g] < 1e-200:
                exponent[g], product[g] = exponent[g] - np.log(product[g]), 1.0
            product[g] *= max(one[g], 1e-300)
    for g in range(points):
        exponent[g] = (
            1 / (exponent[g] - np.log(product[g]) + max(weak, 0.0) * _GRID[g]) - 1 / _GRID[g]
        )
    return exponent


@kernel
def mean_log(transform: Vector, level: float, steady: float, fading: float) -> float:
    """E ln(1 + I + S), for I of that transform and mean `level`, and a Rician S."""
    total, integral = 1 + level + steady + fading, _SUM_OF_EXPONENTIALS
    share = max(level / total, 1e-12)
    shift, last = np.log(share) / _STEP, len(_GRID) - 1.001
    for g in range(len(_GRID)):
        place, s = min(max(shift + g, 0.0), last), share * _GRID[g]
        low = int(place)
        flat = transform[low] + (place - low) * (transform[low + 1] - transform[low])
        shrunk = 1 / (1 + fading / total * _GRID[g])
        exponent = s / (1 + s * flat) + (1 + steady * shrunk) / total * _GRID[g]
        if exponent < _NEGLIGIBLE_EXPONENT:
            integral -= np.exp(-exponent) * shrunk
    return float(np.log(total) + _STEP * integral)
